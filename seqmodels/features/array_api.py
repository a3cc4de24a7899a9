"""What lets an analysis be written once: for NumPy, which is faster on a short clip, and for
torch, which gives gradients."""

from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

Array = Any  # a NumPy array or a tensor; a function answers in the kind that it is given


def library_of(x: Array) -> Any:
    return torch if isinstance(x, Tensor) else np


def as_array_like(constant: np.ndarray, x: Array) -> Array:
    """The constant in the library, and on the device, of `x`."""
    return torch.as_tensor(constant, device=x.device) if isinstance(x, Tensor) else constant


def as_numpy(x: Array) -> np.ndarray:
    """For decisions, which have no gradient."""
    return x.numpy(force=True) if isinstance(x, Tensor) else x


def as_float64(x: Array) -> Array:
    return x.double() if isinstance(x, Tensor) else x.astype(np.float64)


def windows(x: Array, starts: np.ndarray, length: int) -> Array:
    """Copies [t, length] of the stretches of `x` [N] that begin at `starts` [t]."""
    if isinstance(x, Tensor):
        return x[as_array_like(starts[:, None] + np.arange(length), x)]
    return sliding_window_view(x, length)[starts]
