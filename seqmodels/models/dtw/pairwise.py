"""Dynamic time warping (Sakoe and Chiba, 1978) and soft-DTW between pairs of sequences.

    cost(x, y) = min over monotonic paths of  sum of weight * distance(x[i], y[j]) + penalties

A path runs from the first frames of both sequences to their last frames, and the weights come from
the step pattern. The recursion itself is in ops/dtw.py.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.base.devices import to_device
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.tracing import is_tracing, not_compiled
from seqmodels.emissions.frames import fill_padding
from seqmodels.ops.dtw import Warping, all_pairs, padded_warp_cost, warp_cost, warp_paths

MAX_CELLS = 1 << 27  # in one pair's cost table, if a path or a gradient needs all of it


def dtw(
    x: Any,
    y: Any,
    x_lengths: Any = None,
    y_lengths: Any = None,
    *,
    distance: str = "euclidean",
    steps: str = "symmetric1",
    penalty: float = 0.0,
    band: float | None = None,
) -> Tensor:
    """Compute the cost of the best dynamic time warping path between pairs of sequences.

    The distance that dtaidistance and tslearn report is `dtw(x, y, distance="squared").sqrt()`. The
    cost has first derivatives with respect to `x` and `y`, but no second derivatives.

    Args:
        x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as arrays,
            tensors or DataFrames. A 2-D array is one sequence; pass `list(x)` if each row is a
            series.
        y: Sequences in the same forms, with as many features. Each is paired with the corresponding
            `x`. If either side is one sequence, it is paired with all of the other's.
        x_lengths: The lengths `[B]` of the sequences in `x`, if they are padded or concatenated.
        y_lengths: The lengths `[B]` of the sequences in `y`, if they are padded or concatenated.
        distance: The distance between two frames: "euclidean", "squared" (Euclidean), "manhattan"
            or "cosine". Default "euclidean". It is tslearn's and librosa's `metric`.
        steps: The step pattern. "symmetric1" advances either sequence or both by one frame.
            "symmetric2" does too, but counts the distance twice after a diagonal step. "asymmetric"
            advances `x` by one frame and `y` by 0, 1 or 2. Default "symmetric1".
        penalty: A cost added for each step off the diagonal. Default 0.
        band: The Sakoe-Chiba radius: how far a path may stray from the line between the two
            corners, in frames of the shorter sequence. Even the narrowest band contains a path.
            Default None, for no limit. It is dtaidistance's `window` and tslearn's
            `sakoe_chiba_radius`.

    Returns:
        The summed distances and penalties along the best path: a scalar for two single sequences,
        and otherwise `[B]`.

    Raises:
        SeqmodelsError: If the product of a pair's lengths exceeds 134 million (`dtw_matrix` has no
            such limit), or if the steps are asymmetric and `y` is at least twice as long as `x`.

    Examples:
        >>> from seqmodels import dtw
        >>> float(dtw([1.0, 2.0, 3.0], [1.0, 2.0, 2.0, 4.0]))
        1.0
    """
    warping = Warping(distance, steps, penalty, band)
    return _costs(*_sides(x, y, x_lengths, y_lengths), warping, 0.0)


def dtw_path(
    x: Any,
    y: Any,
    x_lengths: Any = None,
    y_lengths: Any = None,
    *,
    distance: str = "euclidean",
    steps: str = "symmetric1",
    penalty: float = 0.0,
    band: float | None = None,
) -> Any:
    """Find the best dynamic time warping path between pairs of sequences.

    Args:
        x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as arrays,
            tensors or DataFrames. A 2-D array is one sequence; pass `list(x)` if each row is a
            series.
        y: Sequences in the same forms, with as many features. Each is paired with the corresponding
            `x`. If either side is one sequence, it is paired with all of the other's.
        x_lengths: The lengths `[B]` of the sequences in `x`, if they are padded or concatenated.
        y_lengths: The lengths `[B]` of the sequences in `y`, if they are padded or concatenated.
        distance: The distance between two frames: "euclidean", "squared" (Euclidean), "manhattan"
            or "cosine". Default "euclidean". It is tslearn's and librosa's `metric`.
        steps: The step pattern. "symmetric1" advances either sequence or both by one frame.
            "symmetric2" does too, but counts the distance twice after a diagonal step. "asymmetric"
            advances `x` by one frame and `y` by 0, 1 or 2. Default "symmetric1".
        penalty: A cost added for each step off the diagonal. Default 0.
        band: The Sakoe-Chiba radius: how far a path may stray from the line between the two
            corners, in frames of the shorter sequence. Even the narrowest band contains a path.
            Default None, for no limit. It is dtaidistance's `window` and tslearn's
            `sakoe_chiba_radius`.

    Returns:
        The path `[L, 2]`, whose rows are (frame of `x`, frame of `y`), for two single sequences.
        Otherwise a list with one path for each pair.

    Raises:
        SeqmodelsError: If the product of a pair's lengths exceeds 134 million, or if the steps are
            asymmetric and `y` is at least twice as long as `x`.

    Examples:
        >>> from seqmodels import dtw_path
        >>> dtw_path([1.0, 2.0, 3.0], [1.0, 2.0, 2.0, 3.0]).tolist()
        [[0, 0], [1, 1], [1, 2], [2, 3]]
    """
    warping = Warping(distance, steps, penalty, band)
    x, y = _convert(x, y, x_lengths, y_lengths)
    first, second, form = _pair_up(x.require_sorted("x"), y.require_sorted("y"), warping)
    return form.per_sequence(warp_paths(first, second, warping))


def dtw_matrix(
    x: Any,
    y: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
    *,
    prune: float = math.inf,
    distance: str = "euclidean",
    steps: str = "symmetric1",
    penalty: float = 0.0,
    band: float | None = None,
) -> Tensor:
    """Compute the dynamic time warping cost of every pair of sequences from two sets.

    The result has no gradient. On a CPU only three columns of each cost table are stored, so there
    is no limit on the sequences' lengths.

    Args:
        x: N sequences, as a list of `[T]` or `[T, D]` arrays, or a batch `[N, T, D]`. For a 2-D
            array, pass `list(x)` if each row is a series, or `[x]` if it is one sequence.
        y: M sequences with as many features. By default `x` is compared with itself.
        x_lengths: The lengths `[N]` of the sequences in `x`, if they are padded or concatenated.
        y_lengths: The lengths `[M]` of the sequences in `y`, if they are padded or concatenated.
        prune: Abandon a pair that costs more than this many times the least cost in its row, which
            saves time. At least 1; by default nothing is pruned.
        distance: The distance between two frames: "euclidean", "squared" (Euclidean), "manhattan"
            or "cosine". Default "euclidean". It is tslearn's and librosa's `metric`.
        steps: The step pattern. "symmetric1" advances either sequence or both by one frame.
            "symmetric2" does too, but counts the distance twice after a diagonal step. "asymmetric"
            advances `x` by one frame and `y` by 0, 1 or 2. Default "symmetric1".
        penalty: A cost added for each step off the diagonal. Default 0.
        band: The Sakoe-Chiba radius: how far a path may stray from the line between the two
            corners, in frames of the shorter sequence. Even the narrowest band contains a path.
            Default None, for no limit. It is dtaidistance's `window` and tslearn's
            `sakoe_chiba_radius`.

    Returns:
        The costs `[N, M]`. A cost is infinite if the pair was pruned or has no path.

    Examples:
        >>> import numpy as np
        >>> from seqmodels import dtw_matrix
        >>> dtw_matrix([np.zeros(2), np.ones(3)], [np.full(3, 2.0)]).tolist()
        [[6.0], [3.0]]
    """
    if not prune >= 1:
        raise SeqmodelsError(f"expected prune to be 1 or more, got {prune}")
    warping = Warping(distance, steps, penalty, band)
    sides = (as_sequences(x, x_lengths),) if y is None else _convert(x, y, x_lengths, y_lengths)
    if all(side.form == "single" for side in sides) and sides[0].frames.shape[1] > 1:
        raise SeqmodelsError(
            f"an array of shape {list(sides[0].frames.shape)} could be one series or several; "
            "pass list(x) if each row is a series, or [x] if each row is a frame"
        )
    return all_pairs(sides[0].split(), None if y is None else sides[-1].split(), warping, prune)


def soft_dtw(
    x: Any,
    y: Any,
    x_lengths: Any = None,
    y_lengths: Any = None,
    *,
    gamma: float = 1.0,
    distance: str = "squared",
    steps: str = "symmetric1",
    penalty: float = 0.0,
    band: float | None = None,
) -> Tensor:
    """Compute soft-DTW, a differentiable soft minimum of the costs of all warping paths.

    The minimum in the DTW recursion is replaced by `-gamma * log(sum(exp(-cost / gamma)))` (Cuturi
    and Blondel, 2017). The result can be negative. It has first derivatives only. The product of a
    pair's lengths may be at most 134 million.

    Args:
        x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as arrays,
            tensors or DataFrames. A 2-D array is one sequence; pass `list(x)` if each row is a
            series.
        y: Sequences in the same forms, with as many features. Each is paired with the corresponding
            `x`. If either side is one sequence, it is paired with all of the other's.
        x_lengths: The lengths `[B]` of the sequences in `x`, if they are padded or concatenated.
        y_lengths: The lengths `[B]` of the sequences in `y`, if they are padded or concatenated.
        gamma: The smoothing temperature, 0 or more; 0 gives ordinary DTW. Default 1.
        distance: The distance between two frames: "euclidean", "squared" (Euclidean), "manhattan"
            or "cosine". Default "squared". It is tslearn's and librosa's `metric`.
        steps: The step pattern. "symmetric1" advances either sequence or both by one frame.
            "symmetric2" does too, but counts the distance twice after a diagonal step. "asymmetric"
            advances `x` by one frame and `y` by 0, 1 or 2. Default "symmetric1".
        penalty: A cost added for each step off the diagonal. Default 0.
        band: The Sakoe-Chiba radius: how far a path may stray from the line between the two
            corners, in frames of the shorter sequence. Even the narrowest band contains a path.
            Default None, for no limit. It is dtaidistance's `window` and tslearn's
            `sakoe_chiba_radius`.

    Returns:
        A scalar for two single sequences, and otherwise `[B]`.

    Examples:
        >>> import torch
        >>> from seqmodels import soft_dtw
        >>> x = torch.zeros(3, requires_grad=True)
        >>> soft_dtw(x, torch.ones(4), gamma=0.1).backward()
        >>> bool((x.grad < 0).all())
        True
    """
    warping = Warping(distance, steps, penalty, band)
    return _costs(*_sides(x, y, x_lengths, y_lengths), warping, gamma)


def soft_dtw_divergence(
    x: Any,
    y: Any,
    x_lengths: Any = None,
    y_lengths: Any = None,
    *,
    gamma: float = 1.0,
    distance: str = "squared",
    steps: str = "symmetric1",
    penalty: float = 0.0,
    band: float | None = None,
) -> Tensor:
    """Compute the soft-DTW divergence, which is 0 for equal sequences and never negative.

        soft_dtw(x, y) - (soft_dtw(x, x) + soft_dtw(y, y)) / 2

    The result is clamped at 0, because it is proved non-negative only for some distances, and
    rounding can make it slightly negative. It has first derivatives only.

    Args:
        x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as arrays,
            tensors or DataFrames. A 2-D array is one sequence; pass `list(x)` if each row is a
            series.
        y: Sequences in the same forms, with as many features. Each is paired with the corresponding
            `x`. If either side is one sequence, it is paired with all of the other's.
        x_lengths: The lengths `[B]` of the sequences in `x`, if they are padded or concatenated.
        y_lengths: The lengths `[B]` of the sequences in `y`, if they are padded or concatenated.
        gamma: The smoothing temperature, 0 or more; 0 gives ordinary DTW. Default 1.
        distance: The distance between two frames: "euclidean", "squared" (Euclidean), "manhattan"
            or "cosine". Default "squared". It is tslearn's and librosa's `metric`.
        steps: The step pattern. "symmetric1" advances either sequence or both by one frame.
            "symmetric2" does too, but counts the distance twice after a diagonal step. "asymmetric"
            advances `x` by one frame and `y` by 0, 1 or 2. Default "symmetric1".
        penalty: A cost added for each step off the diagonal. Default 0.
        band: The Sakoe-Chiba radius: how far a path may stray from the line between the two
            corners, in frames of the shorter sequence. Even the narrowest band contains a path.
            Default None, for no limit. It is dtaidistance's `window` and tslearn's
            `sakoe_chiba_radius`.

    Returns:
        A scalar for two single sequences, and otherwise `[B]`.

    Examples:
        >>> from seqmodels import soft_dtw_divergence
        >>> float(soft_dtw_divergence([1.0, 2.0, 3.0], [1.0, 2.0, 3.0]))
        0.0
    """
    first, second = _sides(x, y, x_lengths, y_lengths)
    cost = partial(_costs, warping=Warping(distance, steps, penalty, band), gamma=gamma)
    return (cost(first, second) - (cost(first, first) + cost(second, second)) / 2).clamp(min=0)


class _Padded(NamedTuple):
    """Sequences `[B, T, D]` with lengths `[B]`, and whether the user gave just one sequence."""

    frames: Tensor
    lengths: Tensor
    is_single: bool


def _sides(x: Any, y: Any, x_lengths: Any, y_lengths: Any) -> tuple[Any, Any]:
    """Convert two user inputs to `Sequences`, or under the compiler or `torch.func` to `_Padded`.

    Those cannot read a tensor's values, so they skip the check that all values are finite.
    """
    if is_tracing():
        first, second = _as_padded(x, x_lengths), _as_padded(y, y_lengths)
        if first is not None and second is not None:
            return first, second
    return _convert(x, y, x_lengths, y_lengths)


def _as_padded(data: Any, lengths: Any) -> _Padded | None:
    """Pad an array, a tensor or a list of tensors. Return None for joined or other input."""
    if isinstance(data, list | tuple) and data and isinstance(data[0], Tensor) and lengths is None:
        lengths = [item.shape[0] for item in data]
        data = pad_sequence([item.reshape(item.shape[0], -1) for item in data], batch_first=True)
    if isinstance(data, np.ndarray):
        data = torch.as_tensor(data)
    if not isinstance(data, Tensor) or data.ndim not in ((1, 2, 3) if lengths is None else (3,)):
        return None
    frames = data if data.ndim == 3 else data.reshape(1, data.shape[0], -1)
    is_narrow = frames.is_floating_point() and frames.dtype != torch.float64
    frames = frames.float() if is_narrow else frames.double()
    if lengths is None:
        return _Padded(frames, torch.full(frames.shape[:1], frames.shape[1]), data.ndim < 3)
    sizes = torch.as_tensor(lengths).long()
    return _Padded(fill_padding(frames, sizes), sizes, False)


def _padded_costs(x: _Padded, y: _Padded, warping: Warping, gamma: float) -> Tensor:
    (n, _, width), (m, _, other_width) = x.frames.shape, y.frames.shape
    if width != other_width or (n != m and min(n, m) > 1):
        raise SeqmodelsError(
            f"cannot pair x, {list(x.frames.shape)}, with y, {list(y.frames.shape)}"
        )
    dtype = torch.promote_types(x.frames.dtype, y.frames.dtype)
    first, second = (side.frames.to(dtype).expand(max(n, m), -1, -1) for side in (x, y))
    lengths = [to_device(side.lengths, first.device).expand(max(n, m)) for side in (x, y)]
    costs = padded_warp_cost(first, second, torch.stack(lengths, 1), warping, gamma)
    return costs[0] if x.is_single and y.is_single else costs


@not_compiled
def _convert(x: Any, y: Any, x_lengths: Any, y_lengths: Any) -> tuple[Sequences, Sequences]:
    """Convert two user inputs to `Sequences` with the same features, dtype and device."""
    first = as_sequences(x, x_lengths, name="x")
    width, names = first.frames.shape[1], Names(first.origin.columns)
    second = as_sequences(y, y_lengths, n_features=width, name="y", names=names)
    dtype = torch.promote_types(first.frames.dtype, second.frames.dtype)
    device = next((s.frames.device for s in (first, second) if not s.frames.is_cpu), None)
    converted = partial(as_sequences, dtype=dtype, device=device)
    return converted(first), converted(second)


def _costs(x: Any, y: Any, warping: Warping, gamma: float) -> Tensor:
    """Return the DTW cost between the i-th sequences of `x` and `y`; soft-DTW if `gamma` > 0."""
    if not 0 <= gamma < math.inf:
        raise SeqmodelsError(f"expected a finite gamma of 0 or more, got {gamma}")
    if isinstance(x, _Padded):
        return _padded_costs(x, y, warping, gamma)
    first, second, form = _pair_up(x, y, warping)
    return form.per_sequence(warp_cost(first, second, warping, gamma))


def _pair_up(
    first: Sequences, second: Sequences, warping: Warping
) -> tuple[list[Tensor], list[Tensor], Sequences]:
    """Pair the sequences of two sets, repeating a single one, and check that each pair can warp.

    Return two lists of equal length, and the input whose form (single or batch) results should
    take.
    """
    if len(first) != len(second) and min(len(first), len(second)) > 1:
        raise SeqmodelsError(
            f"expected as many sequences in y as the {len(first)} in x, got {len(second)}; "
            "dtw_matrix compares all pairs"
        )
    count = max(len(first), len(second))
    left, right = (side.split() * (count // len(side)) for side in (first, second))
    for n, m in zip(map(len, left), map(len, right), strict=True):
        if warping.steps == "asymmetric" and m > 2 * n - 1:
            raise SeqmodelsError(
                f"no path fits: with asymmetric steps, {n} frames of x reach at most "
                f"{2 * n - 1} frames of y, got {m}"
            )
        if n * m > MAX_CELLS:
            raise SeqmodelsError(
                f"expected at most {MAX_CELLS:,} pairs of frames, got {n} times {m}; "
                "dtw_matrix has no such limit"
            )
    return left, right, second if first.form == "single" else first
