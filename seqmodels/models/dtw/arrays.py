"""Dynamic time warping on your own arrays (Sakoe and Chiba, 1978; the recursion is in ops/dtw.py).

    cost(x, y) = min over monotonic paths of  sum of weight * distance(x[i], y[j]) + penalties
    a class    = a few templates; a sequence belongs to the class of the nearest one

Every function takes what `data.arrays.as_sequences` does. `options` are those of `Warping`:
`distance`, `steps`, `penalty` and `band`.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.storage import Saved
from seqmodels.data.arrays import Sequences, as_sequences
from seqmodels.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.ops.dtw import Warping, all_pairs, warp_cost, warp_paths

TEMPLATES = ("all", "medoids", "averages")
MAX_CELLS = 1 << 27  # of one pair's table, where a path or a gradient needs all of it
MAX_CANDIDATES = 1000  # medoids are sought among this many examples


def dtw(x: Any, y: Any, x_lengths: Any = None, y_lengths: Any = None, **options: Any) -> Tensor:
    """The cost of the best warp of each `x` to its `y`; one sequence is paired with all others."""
    return soft_dtw(x, y, x_lengths, y_lengths, gamma=0.0, **{"distance": "euclidean", **options})


def dtw_path(x: Any, y: Any, x_lengths: Any = None, y_lengths: Any = None, **options: Any) -> Any:
    """Each pair's best path [L,2], as rows of (frame of x, frame of y)."""
    warping = Warping(**options)
    first, second, form = _pairs(x, y, x_lengths, y_lengths, warping)
    return form.per_sequence(warp_paths(first, second, warping))


def dtw_matrix(
    x: Any,
    y: Any = None,
    x_lengths: Any = None,
    y_lengths: Any = None,
    *,
    prune: float = math.inf,
    **options: Any,
) -> Tensor:
    """The costs [N,M] of all pairs of `x` and `y`, or of `x` and itself. A pair is infinite if no
    path fits, or if it costs more than `prune` times the least in its row, which saves time."""
    if not prune >= 1:
        raise SeqmodelsError(f"expected prune to be 1 or more, got {prune}")
    if y is None:
        return all_pairs(as_sequences(x, x_lengths).split(), None, Warping(**options), prune)
    first, second = _alike(x, y, x_lengths, y_lengths)
    return all_pairs(first.split(), second.split(), Warping(**options), prune)


def soft_dtw(
    x: Any,
    y: Any,
    x_lengths: Any = None,
    y_lengths: Any = None,
    *,
    gamma: float = 1.0,
    **options: Any,
) -> Tensor:
    """A differentiable soft minimum over all warps, of squared distances by default."""
    if not 0 <= gamma < math.inf:
        raise SeqmodelsError(f"expected a finite gamma of 0 or more, got {gamma}")
    warping = Warping(**{"distance": "squared", **options})
    first, second, form = _pairs(x, y, x_lengths, y_lengths, warping)
    return form.per_sequence(warp_cost(first, second, warping, gamma))


def soft_dtw_divergence(
    x: Any, y: Any, x_lengths: Any = None, y_lengths: Any = None, **options: Any
) -> Tensor:
    """`soft_dtw` less half of each side's with itself: 0 for equal sequences, never negative."""
    first, second = _alike(x, y, x_lengths, y_lengths)
    own = soft_dtw(first, first, **options) + soft_dtw(second, second, **options)
    # Only some distances are proved to keep it positive, and rounding can undo that.
    return (soft_dtw(first, second, **options) - own / 2).clamp(min=0)


class DTW(Saved):
    """The templates of one class: "all" its examples, or `n_templates` "medoids" or "averages".

    `fit` sets `sizes` and `n_features`, the shapes of the templates.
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
        data = as_sequences(
            x,
            lengths,
            n_features=self.n_features,
            dtype=like.dtype,
            device=like.device,
            names=self.names.get("x"),
        )
        examples, sizes = data.split(), torch.tensor(self.sizes)
        scales = _path_weights(data.lengths, sizes, self.warping).to(like)
        # A pair cannot win if it costs more than the widest ratio of scales times the least.
        prune = float((scales.amax(1) / scales.amin(1)).max()) * 1.001
        costs, nearest = (all_pairs(examples, templates, self.warping, prune) / scales).min(1)
        if data.frames.requires_grad:
            learned = like.split(self.sizes)
            costs = warp_cost(examples, [learned[k] for k in nearest.tolist()], self.warping)
            costs = costs / scales.gather(1, nearest[:, None])[:, 0]
        return data.per_sequence(-costs)

    forward = log_prob


def medoids(examples: Sequence[Tensor], count: int, warping: Warping) -> list[int]:
    """The places of at most `count` examples that leave the others close to one of them.

    They are added greedily, and then each moves to the middle of its cluster until none does.
    """
    places = np.unique(np.linspace(0, len(examples) - 1, MAX_CANDIDATES).round().astype(int))
    if count >= len(places):
        return places.tolist()
    candidates = [examples[place] for place in places]
    lengths = torch.tensor([len(one) for one in candidates])
    found = all_pairs(candidates, None, warping).cpu() / _path_weights(lengths, lengths, warping)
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
    rows, columns = (torch.tensor([len(one) for one in side]) for side in (examples, templates))
    costs = all_pairs(examples, templates, warping).cpu() / _path_weights(rows, columns, warping)
    nearest = costs.argmin(1).tolist()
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


def _path_weights(rows: Tensor, columns: Tensor, warping: Warping) -> Tensor:
    """What costs [N,M] are divided by, so that long and short templates compare."""
    if warping.steps == "asymmetric":
        return rows[:, None].expand(-1, len(columns))
    return rows[:, None] + columns


def _alike(x: Any, y: Any, x_lengths: Any, y_lengths: Any) -> tuple[Sequences, Sequences]:
    first = as_sequences(x, x_lengths, name="x")
    second = as_sequences(y, y_lengths, n_features=first.frames.shape[1], name="y")
    dtype = torch.promote_types(first.frames.dtype, second.frames.dtype)
    device = next((s.frames.device for s in (first, second) if not s.frames.is_cpu), None)
    return tuple(as_sequences(side, dtype=dtype, device=device) for side in (first, second))  # type: ignore[return-value]


def _pairs(
    x: Any, y: Any, x_lengths: Any, y_lengths: Any, warping: Warping
) -> tuple[list[Tensor], list[Tensor], Sequences]:
    """Two lists of one length, and the side whose form the results take."""
    first, second = _alike(x, y, x_lengths, y_lengths)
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
