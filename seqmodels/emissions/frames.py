"""Views of a padded batch: which frames are real, and what came before each."""

from collections.abc import Sequence

import torch
from torch import Tensor


def valid_frames(x: Tensor, lengths: Tensor) -> Tensor:
    """True [B,T] where `x` [B,T,...] is not padding."""
    return torch.arange(x.shape[1], device=x.device) < lengths.to(x.device)[:, None]


def lagged(x: Tensor, lags: Sequence[int]) -> Tensor:
    """`x[:, t - lag]` for each lag, [B,T,D] to [B,T,L,D], with zeros before a sequence starts."""
    shifted = [torch.nn.functional.pad(x, (0, 0, lag, 0))[:, : x.shape[1]] for lag in lags]
    return torch.stack(shifted, 2)
