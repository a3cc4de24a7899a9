"""Views of a padded batch: which frames are real, what came before each, and what can be kept."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")
_remembered: ContextVar[dict | None] = ContextVar("remembered", default=None)


def valid_frames(x: Tensor, lengths: Tensor) -> Tensor:
    """True [B,T] where `x` [B,T,...] is not padding."""
    return torch.arange(x.shape[1], device=x.device) < lengths.to(x.device)[:, None]


def fill_padding(x: Tensor, lengths: Tensor, value: float = 0) -> Tensor:
    """`x` [B,T,D] with this value in its padding."""
    return x.masked_fill(~valid_frames(x, lengths)[..., None], value)


def lagged(x: Tensor, lags: Sequence[int]) -> Tensor:
    """`x[:, t - lag]` for each lag, [B,T,D] to [B,T,L,D], with zeros before a sequence starts."""
    shifted = [torch.nn.functional.pad(x, (0, 0, lag, 0))[:, : x.shape[1]] for lag in lags]
    return torch.stack(shifted, 2)


@contextmanager
def fixed_batches() -> Iterator[None]:
    """Promise that no batch of frames changes inside the block, as none does during EM."""
    token = _remembered.set({})
    try:
        yield
    finally:
        _remembered.reset(token)


def once_per_batch(method: Callable[[Any, Tensor, Tensor], Result]) -> Callable[..., Result]:
    """For a method of frames and lengths that copies no learned value: in `fixed_batches`, it runs
    once for each batch. Callers must not change its result."""

    @wraps(method)
    def remembering(self: Any, x: Tensor, lengths: Tensor) -> Result:
        if (known := _remembered.get()) is None:
            return method(self, x, lengths)
        key = method, self, x  # tensors hash by identity
        if key not in known:
            known[key] = method(self, x, lengths)
        return known[key]

    return remembering
