"""Sufficient statistics of frames (count, sum, sum of squares), and their means and variances."""

import torch
from torch import Tensor


def moment_rows(frames: Tensor) -> Tensor:
    """Return the float64 row `[1, x, x * x]` for each frame `x` of `[N, D]`, as `[N, 1 + 2D]`."""
    frames = frames.double()
    return torch.cat([frames.new_ones(len(frames), 1), frames, frames * frames], 1)


def mean_and_variance(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and variance `[..., D]` from (count, sum, sum of squares) `[..., 1 + 2D]`."""
    mean, square = (moments[..., 1:] / moments[..., :1]).chunk(2, -1)
    return mean, square - mean * mean
