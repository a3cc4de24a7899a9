"""Padding masks and time shifts for batches of frames."""

from collections.abc import Sequence

import torch
from torch import Tensor


def valid_frames(x: Tensor, lengths: Tensor) -> Tensor:
    """Return a mask `[B, T]` that is True where the batch `x` `[B, T, ...]` is not padding."""
    return torch.arange(x.shape[1], device=x.device) < lengths.to(x.device)[:, None]


def fill_padding(x: Tensor, lengths: Tensor, value: float = 0) -> Tensor:
    """Return a copy of the frames `x` `[B, T, D]` with the padding set to `value`."""
    return x.masked_fill(~valid_frames(x, lengths)[..., None], value)


def lagged(x: Tensor, lags: Sequence[int]) -> Tensor:
    """Stack `x[:, t - lag]` for each of L lags, turning `[B, T, D]` into `[B, T, L, D]`.

    Frames before the start of a sequence are zeros.
    """
    shifted = [torch.nn.functional.pad(x, (0, 0, lag, 0))[:, : x.shape[1]] for lag in lags]
    return torch.stack(shifted, 2)
