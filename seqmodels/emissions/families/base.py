"""Distributions under which a frame's features are independent. A NaN is a missing value."""

from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import once_per_batch, valid_frames
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.thin import crossed, product

BLOCK = 2**16  # values whose terms are computed together, within a CPU's cache
PRIOR_DRAWS = 10_000
IMPOSSIBLE = -1e100  # stands in for the log of 0 in products, where 0 times infinity would be NaN
Rows = Array | slice


class Family(Emission):
    """Every parameter is [U,D], and the first is the one that tells states apart.

    `variance_floor` bounds how narrow a state may become.
    """

    accepts_gaps = True
    support = "finite numbers"  # for the error that names a value outside it
    typical = 0.0  # a value within it, which takes the place of gaps and padding
    is_discrete = False

    def __init__(self, n_columns: int, n_features: int, variance_floor: float = 1e-6) -> None:
        super().__init__()
        self.n_columns, self.n_features, self.variance_floor = n_columns, n_features, variance_floor

    def supports(self, x: Tensor) -> Tensor:
        """True for the values that have a density."""
        return x.isfinite()

    def distribution(self, stats: Any, rows: Rows) -> Any:
        """The distribution of these states' frames [...,D], from the module `scipy.stats`."""
        raise NotImplementedError

    def tails(self, x: Array) -> tuple[Array, Array]:
        """`tail_probabilities` in each state [N,U,D], for values [N,1,D]."""
        distribution = self._distribution(slice(None))
        half = distribution.pmf(x) / 2 if self.is_discrete else 0
        return distribution.cdf(x) - half, distribution.sf(x) + half

    def location_parameters(self) -> list[Tensor]:
        return [next(self.parameters())]

    def start_for(self, frames: Tensor, kept: list[Tensor]) -> None:
        """Every state becomes the distribution of all the frames, unless all tables are kept."""
        n_kept = len(set(map(id, kept)) & set(map(id, self.parameters())))
        if n_kept < len(self.tables()):
            everyone = frames.new_ones(()).expand(len(frames), self.n_columns)
            self.update(self.statistics_of_frames(frames, everyone))

    def statistics_of(self, other: Self) -> Statistics:
        states = np.arange(self.n_columns).repeat(PRIOR_DRAWS)
        like = self.location_parameters()[0]
        x = torch.from_numpy(other.sample(states, np.random.default_rng(0))).to(like)
        weights = self.posteriors_of_guess(torch.from_numpy(states).to(like.device)) / PRIOR_DRAWS
        return self.statistics_of_frames(x, weights)

    def statistics_of_frames(self, frames: Tensor, weights: Tensor) -> Statistics:
        """`statistics` of one sequence [N,D], under its states' `weights` [N,U]."""
        return self.statistics(frames[None], torch.tensor([len(frames)]), weights[None])

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        return self._distribution(states).rvs((len(states), self.n_features), random_state=rng)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        values, known = self.known_values(x, lengths)
        tails = np.stack(self.tails(values.numpy(force=True)[:, None]), -1)
        mixed = torch.einsum("nu,nudk->ndk", weights.flatten(0, 1), torch.tensor(tails).to(weights))
        return mixed.masked_fill(~known[..., None], torch.nan).unflatten(0, x.shape[:2])

    def known_values(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The checked values [B*T,D] in float64, with `typical` for gaps and padding, and where
        they are known: [B*T,D], or [B*T,1] if no frame has a gap."""
        if x.shape[2] != self.n_features:
            raise SeqmodelsError(f"expected {self.n_features} features a frame, got {x.shape[2]}")
        known, values = valid_frames(x, lengths).view(-1, 1), x.flatten(0, 1).double()
        if values.detach().sum().isnan():
            known = known & (values == values)
        if not known.all():
            values = values.where(known, self.typical)
        if (right := self.supports(values)).count_nonzero() < right.numel():
            raise SeqmodelsError(f"expected {self.support}, got {values[~right][0]:g}")
        return values, known

    def new_parameter(self, value: float = 0.0) -> nn.Parameter:
        return nn.Parameter(torch.full((self.n_columns, self.n_features), value))

    def _distribution(self, rows: Rows) -> Any:
        from scipy import stats  # which takes half a second

        return self.distribution(stats, rows)


class ExponentialFamily(Family):
    """log p(x) = sum_k terms(x)[k] * multipliers()[k] + multipliers()[-1] + log_base(x).

    Scores and statistics are then one matrix product each, and the terms are computed once.
    """

    def terms(self, x: Tensor) -> list[Tensor]:
        """K functions of the values [N,D]."""
        raise NotImplementedError

    def log_base(self, x: Tensor) -> Tensor | None:
        """The part [N,D] that is the same in all states, if there is one."""
        return None

    def multipliers(self) -> list[Tensor]:
        """K + 1 tensors [U,D] in float64. The last is the constant."""
        raise NotImplementedError

    def estimate(self, means: list[Tensor], fed: Tensor) -> None:
        """The M-step, from the terms' weighted means [U,D], where `fed` [U,D] is True."""
        raise NotImplementedError

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        # In float64, because the terms nearly cancel for a narrow state.
        (design, base), (*multipliers, constants) = self._design(x, lengths), self.multipliers()
        if design.shape[1] < (len(multipliers) + 1) * self.n_features:
            constants = constants.sum(1, keepdim=True)
        table = torch.cat([*multipliers, constants], 1).T
        scores = product(design, table.clamp_min(IMPOSSIBLE), base)
        if table.isneginf().any():
            scores = scores.masked_fill(scores < IMPOSSIBLE / 2, -torch.inf)
        return scores.to(self.location_parameters()[0].dtype).unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        sums = crossed(self._design(x, lengths)[0], posteriors.flatten(0, 1).double()).T
        n_copies = -sums.shape[1] % self.n_features  # of a count that all features share
        return {"sums": torch.cat([sums, sums[:, -1:].expand(-1, n_copies)], 1)}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        *sums, counts = statistics["sums"].split(self.n_features, 1)
        self.estimate([one / counts for one in sums], counts > NO_DATA)

    @once_per_batch
    def _design(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor | None]:
        """The terms [B*T,K*D], then `known_values`' marks, with 0 for gaps. And any log base."""
        size = max(1, BLOCK // x[0].numel()) if x.is_cpu and x.numel() else max(1, len(x))
        has_gaps, designs, bases = bool(x.detach().sum().isnan()), [], []
        for block in zip(x.split(size), lengths.split(size), strict=True):
            values, known = self.known_values(*block)
            terms, base = self.terms(values), self.log_base(values)
            marks = known.double().expand_as(values) if has_gaps else known.double()[:, :1]
            if not known.all():
                terms = [term * marks for term in terms]
                base = None if base is None else base * marks
            designs.append(torch.cat([*terms, marks], 1))
            bases += [] if base is None else [base.sum(1, keepdim=True)]
        return torch.cat(designs), torch.cat(bases) if bases else None


def assign(parameter: Tensor, values: Tensor, where: Tensor) -> Tensor:
    """Write part of an M-step, unless the parameter is frozen. Returns it in float64."""
    if parameter.requires_grad:
        parameter.copy_(values.where(where & values.isfinite(), parameter))
    return parameter.double()


def assign_chances(logits: Tensor, chances: Tensor, where: Tensor) -> None:
    """The same for logits. Only a probability that was set to 0 or 1 is so."""
    assign(logits, chances.logit(1e-12), where & logits.isfinite())


def newton_step(slope: Tensor, bend: Tensor) -> Tensor:
    """Toward a maximum, from the first and second derivatives. It is at most 1, and uphill."""
    return slope / (-bend).maximum(slope.abs())


def numpy_rows(parameter: Tensor, rows: Rows) -> Array:
    return parameter.double().numpy(force=True)[rows]


def states_with(marks: Tensor) -> list[int]:
    """The states that have any True in `marks` [U,D]."""
    return marks.any(1).nonzero()[:, 0].tolist()


def is_count(x: Tensor) -> Tensor:
    return x == x.round().abs_()
