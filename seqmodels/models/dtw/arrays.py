"""Dynamic time warping on your own arrays (Sakoe and Chiba, 1978; the recursion is in ops/dtw.py).

    cost(x, y) = min over monotonic paths of  sum of weight * distance(x[i], y[j]) + penalties
    a class    = a few templates; a sequence belongs to the class of the nearest one

Every function takes what `data.arrays.as_sequences` does. `Warping` explains `distance`, `steps`,
`penalty` and `band`.
"""

import logging
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.gradients import without_gradient
from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.other_names import names_checked
from seqmodels.arrays.storage import Saved
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.ops.dtw import Warping, all_pairs, warp_cost, warp_paths

log = logging.getLogger(__name__)

TEMPLATES = ("all", "medoids", "averages")
MAX_CELLS = 1 << 27  # of one pair's table, where a path or a gradient needs all of it
MAX_CANDIDATES = 1000  # medoids are sought among this many examples


@names_checked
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
    """The cost of the best warp of each `x` to its `y`; one sequence is paired with all others."""
    return _costs(*_alike(x, y, x_lengths, y_lengths), Warping(distance, steps, penalty, band), 0.0)


@names_checked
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
    """Each pair's best path [L,2], as rows of (frame of x, frame of y)."""
    warping = Warping(distance, steps, penalty, band)
    first, second, form = _pairs(*_alike(x, y, x_lengths, y_lengths), warping)
    return form.per_sequence(warp_paths(first, second, warping))


@names_checked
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
    """The costs [N,M] of all pairs of `x` and `y`, or of `x` and itself. A pair is infinite if no
    path fits, or if it costs more than `prune` times the least in its row, which saves time."""
    if not prune >= 1:
        raise SeqmodelsError(f"expected prune to be 1 or more, got {prune}")
    warping = Warping(distance, steps, penalty, band)
    sides = (as_sequences(x, x_lengths),) if y is None else _alike(x, y, x_lengths, y_lengths)
    if all(side.form == "single" for side in sides) and sides[0].frames.shape[1] > 1:
        log.warning(
            "an array of shape %s is one series of that many frames and features, so the matrix "
            "is 1 by 1; if each row is a series, pass list(x) or x[:, :, None]",
            list(sides[0].frames.shape),
        )
    return all_pairs(sides[0].split(), None if y is None else sides[-1].split(), warping, prune)


@names_checked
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
    """A differentiable soft minimum over all warps."""
    warping = Warping(distance, steps, penalty, band)
    return _costs(*_alike(x, y, x_lengths, y_lengths), warping, gamma)


@names_checked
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
    """`soft_dtw` less half of each side's with itself: 0 for equal sequences, never negative."""
    first, second = _alike(x, y, x_lengths, y_lengths)
    cost = partial(_costs, warping=Warping(distance, steps, penalty, band), gamma=gamma)
    # Only some distances are proved to keep it positive, and rounding can undo that.
    return (cost(first, second) - (cost(first, first) + cost(second, second)) / 2).clamp(min=0)


class DTW(Saved):
    """The templates of one class: "all" its examples, or `n_templates` "medoids" or "averages".

    `fit` sets `sizes` and `n_features`, the shapes of the templates.
    """

    @names_checked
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
        """Choose the templates afresh. Averages take `max_iter` rounds of warping and averaging."""
        examples = chosen = self._training_data(x, lengths, afresh=True).split()
        if self.templates != "all":
            chosen = [examples[k] for k in medoids(examples, self.n_templates, self.warping)]
        for _ in range(max_iter if self.templates == "averages" else 0):
            chosen = _averaged(chosen, examples, self.warping)
        self.frames = nn.Parameter(torch.cat(chosen))
        self.sizes, self.n_features = tuple(map(len, chosen)), self.frames.shape[1]
        return self

    def sequences(self) -> list[Tensor]:
        """The templates, [S,D] each."""
        if not self.sizes:
            raise SeqmodelsError("this DTW has no templates yet; call fit first")
        return list(self.frames.detach().split(self.sizes))

    def log_prob(self, x: Any, lengths: Any = None) -> Tensor:
        """Minus the cost of the nearest template, per frame of the warp: a score, not a density.

        It is differentiable, in the templates too, if `x` requires gradients.
        """
        templates, like = self.sequences(), self.frames
        data = self._sequences_like(like, x, lengths, self.n_features)
        examples, sizes = data.split(), torch.tensor(self.sizes)
        scales = _path_weights(data.lengths, sizes, self.warping).to(like)
        # A pair cannot win if it costs more than the widest ratio of scales times the least.
        prune = float((scales.amax(1) / scales.amin(1)).max()) * 1.001
        costs, nearest = (all_pairs(examples, templates, self.warping, prune) / scales).min(1)
        if data.frames.requires_grad:
            learned = like.split(self.sizes)
            costs = warp_cost(examples, [learned[k] for k in nearest.tolist()], self.warping)
            costs = costs / scales.gather(1, nearest[:, None])[:, 0]
        scores = data.per_sequence(-costs)
        return scores if data.frames.requires_grad else without_gradient(scores)

    forward = log_prob


def medoids(examples: Sequence[Tensor], count: int, warping: Warping) -> list[int]:
    """The places of at most `count` examples that leave the others close to one of them.

    They are added greedily, and then each moves to the middle of its cluster until none does.
    """
    places = np.unique(np.linspace(0, len(examples) - 1, MAX_CANDIDATES).round().astype(int))
    if count >= len(places):
        return places.tolist()
    candidates = [examples[place] for place in places]
    found = _costs_per_frame(candidates, None, warping)
    costs = found.nan_to_num(posinf=2 * float(found[found.isfinite()].max()) + 1).double().numpy()
    chosen, nearest = list[int](), np.full(len(places), np.inf)
    for _ in range(count):
        totals = np.minimum(costs, nearest[:, None]).sum(0)
        totals[chosen] = np.inf
        chosen.append(int(totals.argmin()))
        nearest = np.minimum(nearest, costs[:, chosen[-1]])
    for _ in range(20):
        clusters = costs[:, chosen].argmin(1)
        clusters[chosen] = range(count)
        members = (np.flatnonzero(clusters == cluster) for cluster in range(count))
        before, chosen = chosen, [int(m[costs[np.ix_(m, m)].sum(0).argmin()]) for m in members]
        if chosen == before:
            break
    return sorted(places[chosen].tolist())


def _averaged(templates: list[Tensor], examples: list[Tensor], warping: Warping) -> list[Tensor]:
    """Each template frame becomes the mean of the frames that its nearest examples warp to it."""
    nearest = _costs_per_frame(examples, templates, warping).argmin(1).tolist()
    paths = warp_paths(examples, [templates[k] for k in nearest], warping)
    averages = []
    for k, template in enumerate(templates):
        own = [place for place, other in enumerate(nearest) if other == k]
        if own:
            frames = torch.cat([examples[place][paths[place][:, 0]] for place in own])
            rows = torch.cat([paths[place][:, 1:] for place in own]).expand_as(frames)
            template = template.scatter_reduce(0, rows, frames, "mean", include_self=False)
        averages.append(template)
    return averages


def _costs_per_frame(x: list[Tensor], y: list[Tensor] | None, warping: Warping) -> Tensor:
    """Of all pairs of `x` and `y`, or of `x` and itself: [N,M] on the host."""
    rows, columns = (torch.tensor([len(one) for one in side]) for side in (x, y or x))
    return all_pairs(x, y, warping).cpu() / _path_weights(rows, columns, warping)


def _path_weights(rows: Tensor, columns: Tensor, warping: Warping) -> Tensor:
    """What costs [N,M] are divided by, so that long and short templates compare."""
    if warping.steps == "asymmetric":
        return rows[:, None].expand(-1, len(columns))
    return rows[:, None] + columns


def _alike(x: Any, y: Any, x_lengths: Any, y_lengths: Any) -> tuple[Sequences, Sequences]:
    first = as_sequences(x, x_lengths, name="x")
    second = as_sequences(
        y, y_lengths, n_features=first.frames.shape[1], name="y", names=Names(first.origin.columns)
    )
    dtype = torch.promote_types(first.frames.dtype, second.frames.dtype)
    device = next((s.frames.device for s in (first, second) if not s.frames.is_cpu), None)
    converted = partial(as_sequences, dtype=dtype, device=device)
    return converted(first), converted(second)


def _costs(x: Sequences, y: Sequences, warping: Warping, gamma: float) -> Tensor:
    if not 0 <= gamma < math.inf:
        raise SeqmodelsError(f"expected a finite gamma of 0 or more, got {gamma}")
    first, second, form = _pairs(x, y, warping)
    return form.per_sequence(warp_cost(first, second, warping, gamma))


def _pairs(
    first: Sequences, second: Sequences, warping: Warping
) -> tuple[list[Tensor], list[Tensor], Sequences]:
    """Two lists of one length, and the side whose form the results take."""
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
