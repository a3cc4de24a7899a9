"""Operations that accept both NumPy arrays and tensors, so each feature extractor is written once.

NumPy is faster on a short clip, and torch gives gradients.
"""

from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from seqmodels.base.tracing import is_tracing

Array = Any  # a NumPy array or a tensor; functions return the type that they are given


def library_of(x: Array) -> Any:
    """Return the `torch` module for a tensor, and `numpy` for an array."""
    return torch if isinstance(x, Tensor) else np


def as_array_like(constant: np.ndarray, x: Array) -> Array:
    """Convert `constant` to the array library and device of `x`."""
    return torch.as_tensor(constant, device=x.device) if isinstance(x, Tensor) else constant


def as_numpy(x: Array) -> np.ndarray:
    """Return an array or tensor as a NumPy array, detached from any gradient."""
    if isinstance(x, Tensor) and is_tracing():  # `torch.func.grad` hides a tensor's memory
        return np.array(x.tolist(), str(x.dtype).removeprefix("torch."))
    return x.numpy(force=True) if isinstance(x, Tensor) else x


def as_float64(x: Array) -> Array:
    return x.double() if isinstance(x, Tensor) else x.astype(np.float64)


def windows(x: Array, starts: np.ndarray, length: int) -> Array:
    """Cut samples `x` `[N]` into float64 frames `[T, length]` that begin at `starts` `[T]`."""
    if isinstance(x, Tensor):
        return x.double()[as_array_like(starts[:, None] + np.arange(length), x)]
    return sliding_window_view(as_float64(x), length)[starts]
