"""Dynamic time warping on arrays (Sakoe and Chiba, 1978).

    cost(x, y) = min over monotonic paths of  sum of weight * distance(x[i], y[j]) + penalties

A path runs from the first frames of both sequences to their last frames, and the weights come from
the step pattern. The `DTW` model represents a class by a few templates, and scores a sequence by
the nearest one. The recursion itself is in ops/dtw.py.
"""

import logging
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.storage import Saved
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.ops.dtw import Warping, all_pairs, warp_cost, warp_paths

log = logging.getLogger(__name__)

TEMPLATES = ("all", "medoids", "averages")
MAX_CELLS = 1 << 27  # in one pair's cost table, if a path or a gradient needs all of it
MAX_CANDIDATES = 1000  # medoids are sought among this many examples
MEDOID_ITERATIONS = 20  # at most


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
    return _costs(*_convert(x, y, x_lengths, y_lengths), warping, 0.0)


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
    first, second, form = _pair_up(*_convert(x, y, x_lengths, y_lengths), warping)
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
        x: N sequences, as a list of `[T]` or `[T, D]` arrays, or a batch `[N, T, D]`. A 2-D array
            is one sequence; pass `list(x)` if each row is a series.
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
        log.warning(
            "an array of shape %s is one series of that many frames and features, so the matrix "
            "is 1 by 1; if each row is a series, pass list(x) or x[:, :, None]",
            list(sides[0].frames.shape),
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
    return _costs(*_convert(x, y, x_lengths, y_lengths), warping, gamma)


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
    first, second = _convert(x, y, x_lengths, y_lengths)
    cost = partial(_costs, warping=Warping(distance, steps, penalty, band), gamma=gamma)
    return (cost(first, second) - (cost(first, first) + cost(second, second)) / 2).clamp(min=0)


class DTW(Saved):
    """A set of templates for one class, which scores a sequence by its DTW cost to the nearest.

    Wrap it in `SequenceClassifier` for nearest-template classification. In the step pattern, `x` is
    the sequence that is scored and `y` the template.

    Args:
        templates: Which templates `fit` keeps: "all" the examples (the default), the most central
            examples ("medoids"), or DTW barycentres that start from the medoids ("averages").
        n_templates: The number of medoids or averages. Default 1. Medoids are chosen among at most
            1,000 evenly spaced examples.
        distance: The distance between two frames: "euclidean", "squared" (Euclidean), "manhattan"
            or "cosine". Default "euclidean". It is tslearn's and librosa's `metric`.
        steps: The step pattern. "symmetric1" advances either sequence or both by one frame.
            "symmetric2" does too, but counts the distance twice after a diagonal step. "asymmetric"
            advances `x` by one frame and `y` by 0, 1 or 2. Default "symmetric2".
        penalty: A cost added for each step off the diagonal. Default 0.
        band: The Sakoe-Chiba radius: how far a path may stray from the line between the two
            corners, in frames of the shorter sequence. Even the narrowest band contains a path.
            Default None, for no limit. It is dtaidistance's `window` and tslearn's
            `sakoe_chiba_radius`.
        sizes: The templates' lengths in frames. `fit` sets them, and `load` passes them.
        n_features: The number of features in a frame. `fit` sets it, and `load` passes it.

    Attributes:
        frames: The concatenated templates `[sum(sizes), D]`, a trainable parameter.

    Examples:
        >>> import numpy as np
        >>> from seqmodels import DTW
        >>> model = DTW("averages").fit([np.linspace(0, 1, n) for n in (8, 12)])
        >>> rising, falling = model.log_prob([np.linspace(0, 1, 30), np.linspace(1, 0, 30)])
        >>> bool(rising > falling)
        True
    """

    def __init__(
        self,
        templates: str = "all",
        n_templates: int = 1,
        distance: str = "euclidean",
        steps: str = "symmetric2",
        penalty: float = 0.0,
        band: float | None = None,
        sizes: Sequence[int] = (),
        n_features: int = 0,
    ) -> None:
        super().__init__()
        check_choice("templates", templates, TEMPLATES)
        check_counts(n_templates=n_templates)
        self.templates, self.n_templates = templates, n_templates
        self.distance, self.steps, self.penalty, self.band = distance, steps, penalty, band
        self.warping = Warping(distance, steps, penalty, band)
        self.sizes, self.n_features = tuple(sizes), n_features
        self.frames = nn.Parameter(torch.zeros(sum(sizes), n_features))

    @torch.no_grad()
    def fit(self, x: Any, lengths: Any = None, *, max_iter: int = 10) -> Self:
        """Choose templates from example sequences, replacing any previous templates.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            max_iter: The number of rounds of warping and averaging, if `templates` is "averages".
                Default 10.

        Returns:
            The fitted model.
        """
        examples = chosen = self._training_data(x, lengths, afresh=True).split()
        if self.templates != "all":
            chosen = [examples[k] for k in medoids(examples, self.n_templates, self.warping)]
        for _ in range(max_iter if self.templates == "averages" else 0):
            chosen = _barycentres(chosen, examples, self.warping)
        self.frames = nn.Parameter(torch.cat(chosen))
        self.sizes, self.n_features = tuple(map(len, chosen)), self.frames.shape[1]
        return self

    def sequences(self) -> list[Tensor]:
        """Return the templates as a list of `[T, D]` tensors, without gradients."""
        if not self.sizes:
            raise SeqmodelsError("this DTW has no templates yet; call fit first")
        return list(self.frames.detach().split(self.sizes))

    def log_prob(self, x: Any, lengths: Any = None) -> Tensor:
        """Score sequences by the negative length-normalised DTW cost to the nearest template.

        The cost is divided by the sum of the two lengths, or with asymmetric steps by the length of
        the sequence. The score ranks classes, but is not a log density. If `x` requires gradients,
        it is differentiable with respect to both `x` and the templates.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.

        Returns:
            A scalar for one sequence, and otherwise `[B]`.
        """
        templates, frames = self.sequences(), self.frames
        data = self._sequences_like(frames, x, lengths, self.n_features)
        examples, sizes = data.split(), torch.tensor(self.sizes)
        scales = _normalisers(data.lengths, sizes, self.warping).to(frames)
        # Prune by raw cost only where normalisation cannot make the template the nearest.
        prune = float((scales.amax(1) / scales.amin(1)).max()) * 1.001
        costs, nearest = (all_pairs(examples, templates, self.warping, prune) / scales).min(1)
        if data.frames.requires_grad:
            learned = frames.split(self.sizes)
            costs = warp_cost(examples, [learned[k] for k in nearest.tolist()], self.warping)
            costs = costs / scales.gather(1, nearest[:, None])[:, 0]
        return data.per_sequence(-costs)

    forward = log_prob


def medoids(examples: Sequence[Tensor], count: int, warping: Warping) -> list[int]:
    """Return the sorted indices of at most `count` k-medoids of the examples under DTW.

    The medoids are initialised greedily. Each is then replaced by the most central member of its
    cluster, until none changes.
    """
    indices = np.unique(np.linspace(0, len(examples) - 1, MAX_CANDIDATES).round().astype(int))
    if count >= len(indices):
        return indices.tolist()
    candidates = [examples[index] for index in indices]
    pair_costs = _costs_per_frame(candidates, None, warping)
    no_path_cost = 2 * float(pair_costs[pair_costs.isfinite()].max()) + 1
    costs = pair_costs.nan_to_num(posinf=no_path_cost).double().numpy()
    chosen, nearest = list[int](), np.full(len(indices), np.inf)
    for _ in range(count):
        totals = np.minimum(costs, nearest[:, None]).sum(0)
        totals[chosen] = np.inf
        chosen.append(int(totals.argmin()))
        nearest = np.minimum(nearest, costs[:, chosen[-1]])
    for _ in range(MEDOID_ITERATIONS):
        clusters = costs[:, chosen].argmin(1)
        clusters[chosen] = range(count)
        members = (np.flatnonzero(clusters == cluster) for cluster in range(count))
        previous, chosen = chosen, [int(m[costs[np.ix_(m, m)].sum(0).argmin()]) for m in members]
        if chosen == previous:
            break
    return sorted(indices[chosen].tolist())


def _barycentres(templates: list[Tensor], examples: list[Tensor], warping: Warping) -> list[Tensor]:
    """Run one iteration of DTW barycentre averaging, and return the new templates.

    Each example is aligned to its nearest template, and each template frame becomes the mean of the
    frames aligned to it.
    """
    nearest = _costs_per_frame(examples, templates, warping).argmin(1).tolist()
    paths = warp_paths(examples, [templates[k] for k in nearest], warping)
    averages = []
    for k, template in enumerate(templates):
        members = [n for n, assigned in enumerate(nearest) if assigned == k]
        if members:
            frames = torch.cat([examples[n][paths[n][:, 0]] for n in members])
            rows = torch.cat([paths[n][:, 1:] for n in members]).expand_as(frames)
            template = template.scatter_reduce(0, rows, frames, "mean", include_self=False)
        averages.append(template)
    return averages


def _costs_per_frame(x: list[Tensor], y: list[Tensor] | None, warping: Warping) -> Tensor:
    """Return length-normalised DTW costs [N,M] on the CPU; `y=None` compares `x` with itself."""
    x_lengths, y_lengths = (torch.tensor([len(frames) for frames in side]) for side in (x, y or x))
    return all_pairs(x, y, warping).cpu() / _normalisers(x_lengths, y_lengths, warping)


def _normalisers(x_lengths: Tensor, y_lengths: Tensor, warping: Warping) -> Tensor:
    """Return the divisors [N,M] that make DTW costs comparable across sequence lengths."""
    if warping.steps == "asymmetric":
        return x_lengths[:, None].expand(-1, len(y_lengths))
    return x_lengths[:, None] + y_lengths


def _convert(x: Any, y: Any, x_lengths: Any, y_lengths: Any) -> tuple[Sequences, Sequences]:
    """Convert two user inputs to `Sequences` with the same features, dtype and device."""
    first = as_sequences(x, x_lengths, name="x")
    second = as_sequences(
        y, y_lengths, n_features=first.frames.shape[1], name="y", names=Names(first.origin.columns)
    )
    dtype = torch.promote_types(first.frames.dtype, second.frames.dtype)
    device = next((s.frames.device for s in (first, second) if not s.frames.is_cpu), None)
    converted = partial(as_sequences, dtype=dtype, device=device)
    return converted(first), converted(second)


def _costs(x: Sequences, y: Sequences, warping: Warping, gamma: float) -> Tensor:
    """Return the DTW cost of each pair of sequences, or the soft-DTW cost if `gamma` > 0."""
    if not 0 <= gamma < math.inf:
        raise SeqmodelsError(f"expected a finite gamma of 0 or more, got {gamma}")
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
