"""Delta features and frame splicing for padded batches."""

import torch
from torch import Tensor

DELTA_REACH = 2  # frames on each side in the regression


def splice(x: Tensor, lengths: Tensor, context: int) -> Tensor:
    """Concatenate each frame with its neighbours, earliest first.

    Each sequence's first and last frames are repeated beyond its ends, and padding is never read.

    Args:
        x: Padded frames `[B, T, C]`.
        lengths: The number of valid frames `[B]` in each sequence.
        context: The number of neighbours on each side.

    Returns:
        The spliced frames `[B, T, C * (2 * context + 1)]`.
    """
    return _extend(x, lengths, context).unfold(1, 2 * context + 1, 1).transpose(2, 3).flatten(2)


def add_deltas(x: Tensor, lengths: Tensor, order: int = 2) -> Tensor:
    """Append delta features, computed by linear regression over two frames on each side.

    Each sequence's first and last frames are repeated beyond its ends, as in Kaldi, and padding is
    never read.

    Args:
        x: Padded frames `[B, T, C]`.
        lengths: The number of valid frames `[B]` in each sequence.
        order: The highest derivative. The default, 2, gives deltas and delta-deltas.

    Returns:
        The frames followed by each order of deltas, `[B, T, C * (order + 1)]`.
    """
    n_frames = x.shape[1]
    slopes = _extend(x, lengths, order * DELTA_REACH)
    steps = range(1, DELTA_REACH + 1)
    norm = 2 * sum(step**2 for step in steps)
    parts = [slopes.narrow(1, order * DELTA_REACH, n_frames)]
    for remaining in reversed(range(order)):
        source, width = slopes, slopes.shape[1] - 2 * DELTA_REACH
        slopes = source.new_zeros(len(x), width, x.shape[2])
        for step in steps:
            slopes.add_(source.narrow(1, DELTA_REACH + step, width), alpha=step / norm)
            slopes.sub_(source.narrow(1, DELTA_REACH - step, width), alpha=step / norm)
        parts.append(slopes.narrow(1, remaining * DELTA_REACH, n_frames))
    return torch.cat(parts, 2)


def _extend(x: Tensor, lengths: Tensor, margin: int) -> Tensor:
    """Pad to `[B, T + 2 * margin, C]` by repeating each sequence's first and last valid frames."""
    n_sequences, n_frames, _ = x.shape
    last = torch.as_tensor(lengths, device=x.device)[:, None] - 1
    times = torch.arange(-margin, n_frames + margin, device=x.device).minimum(last).clamp(min=0)
    rows = times + n_frames * torch.arange(n_sequences, device=x.device)[:, None]
    return x.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)
