"""A cache for values that depend only on a batch of frames, reused across EM iterations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

from torch import Tensor

Result = TypeVar("Result")
_cache: ContextVar[dict | None] = ContextVar("batch_cache", default=None)


@contextmanager
def fixed_batches() -> Iterator[None]:
    """Enable the cache of `once_per_batch` methods. Batches must not change inside the block."""
    token = _cache.set({})
    try:
        yield
    finally:
        _cache.reset(token)


def once_per_batch(method: Callable[[Any, Tensor, Tensor], Result]) -> Callable[..., Result]:
    """Decorate a method of `(x, lengths)` so that it runs once per batch inside `fixed_batches`.

    Outside such a block the method runs on every call. Its result must not contain copies of
    learned parameters, which would go stale, and callers must not modify the result.
    """

    @wraps(method)
    def cached(self: Any, x: Tensor, lengths: Tensor) -> Result:
        if (results := _cache.get()) is None:
            return method(self, x, lengths)
        key = method, self, x  # tensors hash by identity
        if key not in results:
            results[key] = method(self, x, lengths)
        return results[key]

    return cached
