import gc
import weakref

from seqmodels.base.weak_cache import weak_cache


class Owner:
    pass


def test_results_are_cached_for_each_owner_and_freed_with_it():
    @weak_cache(maxsize=2)
    def pair(owner, number):
        return [owner, number]

    first, second = Owner(), Owner()
    assert pair(first, 1) is pair(first, 1)
    assert pair(first, 1) is not pair(second, 1)
    assert pair(first, 2)[1] == 2
    reference = weakref.ref(first)
    del first
    gc.collect()
    assert reference() is None
