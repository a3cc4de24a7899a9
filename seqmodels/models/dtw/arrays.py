"""A nearest-template model of time series, under the dynamic time warping (DTW) cost.

A class is represented by its examples, their k-medoids, or their DTW barycentre averages.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.storage import Saved, needs_float64
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.ops.dtw import Warping, all_pairs, warp_cost, warp_paths

TEMPLATES = ("all", "medoids", "averages")
MAX_CANDIDATES = 1000  # medoids are sought among this many examples
MEDOID_ITERATIONS = 20  # at most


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

    _row_order = "time"  # warping needs no even spacing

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
    @needs_float64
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
