"""A cache whose entries are freed together with the object that they were computed from."""

from collections.abc import Callable
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, proxy

Result = TypeVar("Result")


def weak_cache(maxsize: int) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Return a decorator that caches `maxsize` results for each value of the first argument.

    Unlike `lru_cache`, it does not keep that argument alive. The function receives a weak proxy in
    its place, which the result may refer to. All arguments must be positional and hashable.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        caches = WeakKeyDictionary[Any, Callable[..., Result]]()

        @wraps(function)
        def cached(owner: Any, *arguments: Any) -> Result:
            if owner not in caches:
                caches[owner] = lru_cache(maxsize)(partial(function, proxy(owner)))
            return caches[owner](*arguments)

        return cached

    return decorate
