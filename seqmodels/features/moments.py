"""Sums of frames that add over batches, and the means and variances that they give."""

import torch
from torch import Tensor


def moment_rows(frames: Tensor) -> Tensor:
    """Frames [N,D] to float64 rows of [1, x, x * x]."""
    frames = frames.double()
    return torch.cat([frames.new_ones(len(frames), 1), frames, frames * frames], 1)


def mean_and_variance(moments: Tensor) -> tuple[Tensor, Tensor]:
    """Sums of such rows [...,1+2D] to [...,D] each."""
    mean, square = (moments[..., 1:] / moments[..., :1]).chunk(2, -1)
    return mean, square - mean * mean
