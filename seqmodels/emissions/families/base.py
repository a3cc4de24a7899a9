"""Base classes of distributions whose features are independent given the state.

NaN marks a missing value.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.families.kernels import IMPOSSIBLE, MAX_ELEMENTS, Linear
from seqmodels.emissions.families.parametric import Parametric
from seqmodels.emissions.frames import valid_frames
from seqmodels.emissions.tables import trainable
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.rows import has_finite_sum

PRIOR_DRAWS = 10_000  # samples per state from which a prior's statistics are estimated


class Family(Parametric):
    """An emission that models each feature independently with one parametric distribution.

    Every parameter has shape `[U, D]`, and the first one registered is the location parameter.

    Attributes:
        variance_floor: The lower bound on a state's variance, in a form that suits the subclass.
    """

    def __init__(self, n_columns: int, n_features: int, variance_floor: float = 1e-6) -> None:
        super().__init__()
        self.n_columns, self.n_features, self.variance_floor = n_columns, n_features, variance_floor

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        """Return the distribution's name in `scipy.stats`, and its arguments, each `[U, D]`."""
        raise NotImplementedError

    def cdf(self) -> Callable[[Array], Array]:
        return self._frozen().cdf

    def tails(self, x: Array) -> tuple[Array, Array]:
        """Compute each state's lower and upper tail probabilities `[N, U, D]` at `x` `[N, 1, D]`.

        Each tail includes half of any mass at the value itself.
        """
        distribution = self._frozen()
        half = distribution.pmf(x) / 2 if self.is_discrete else 0
        return distribution.cdf(x) - half, distribution.sf(x) + half

    def at_variance_floor(self) -> Tensor:
        """Return a mask `[U, D]` of the states and features whose variance is at its floor."""
        return torch.zeros(self.n_columns, self.n_features, dtype=torch.bool)

    def collapsed_states(self) -> list[int]:
        return self.at_variance_floor().any(1).nonzero()[:, 0].tolist()

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        """Flat start: fit every state to all the frames `[N, D]`.

        Nothing is done if every parameter is in `kept`, those that the caller will restore.
        """
        n_kept = len(set(map(id, kept)) & set(map(id, self.parameters())))
        if n_kept < len(self.tables()):
            weights = frames.new_ones(()).expand(len(frames), self.n_columns)
            self.update(self.statistics_of_frames(frames, weights))

    def prior_statistics(self, other: Self) -> Statistics:
        """Return the expected sufficient statistics of one frame per state, for use as a prior.

        They are estimated by sampling from `other`, an emission of the same type and shape.
        """
        states = np.arange(self.n_columns).repeat(PRIOR_DRAWS)
        like = self.location_parameters()[0]
        x = torch.from_numpy(other.sample(states, np.random.default_rng(0))).to(like)
        weights = self.initial_posteriors(torch.from_numpy(states).to(like.device)) / PRIOR_DRAWS
        return self.statistics_of_frames(x, weights)

    def statistics_of_frames(self, frames: Tensor, weights: Tensor) -> Statistics:
        """Compute the sufficient statistics of frames `[N, D]` under state posteriors `[N, U]`."""
        return self.statistics(frames[None], torch.tensor([len(frames)]), weights[None])

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        return self._frozen(states).rvs((len(states), self.n_features), random_state=rng)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        values, known = self.known_values(x, lengths)
        tails = np.stack(self.tails(values.numpy(force=True)[:, None]), -1)
        mixed = torch.einsum("nu,nudk->ndk", weights.flatten(0, 1), torch.tensor(tails).to(weights))
        return mixed.masked_fill(~known[..., None], torch.nan).unflatten(0, x.shape[:2])

    def known_values(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Flatten and validate frames `[B, T, D]`, replacing NaN and padding with `fill_value`.

        Returns:
            The float64 values `[B * T, D]`, and a mask of the observed ones. The mask is
            `[B * T, D]`, or `[B * T, 1]` if the batch contains no NaN.
        """
        if x.shape[2] != self.n_features:
            raise SeqmodelsError(f"expected {self.n_features} features a frame, got {x.shape[2]}")
        known, values = valid_frames(x, lengths).view(-1, 1), x.flatten(0, 1).double()
        if not has_finite_sum(values):
            known = known & (values == values)
        if not known.all():
            values = values.where(known, self.fill_value)
        self.check_support(values)
        return values, known

    def new_parameter(self, value: float = 0.0) -> nn.Parameter:
        """Create a parameter `[U, D]` filled with `value`."""
        return nn.Parameter(torch.full((self.n_columns, self.n_features), value))

    def _frozen(self, states: Array | slice = slice(None)) -> Any:
        """Return the SciPy distribution of the given states, by default all of them."""
        from scipy import stats  # imported here because it takes half a second

        name, arguments = self.distribution()
        arrays = {k: v.double().numpy(force=True)[states] for k, v in arguments.items()}
        return getattr(stats, name)(**arrays)


class Design(NamedTuple):
    """The part of an exponential family's log densities that depends only on a batch's frames.

    Attributes:
        rows: Each frame's K * D sufficient statistics, which are 0 for missing values and padding.
        has_indicators: Whether there are any such values. Each row then ends with indicators of the
            observed values: D of them, or one if the batch contains no NaN.
        base: The frames' log base measure `[B * T, 1]`, or None.
    """

    rows: Tensor
    has_indicators: bool
    base: Tensor | None


class ExponentialFamily(Family):
    """A distribution whose log density is linear in K sufficient statistics of the value.

    With T = `terms(x)` and eta = `natural_parameters()`:

        log p(x) = sum_k T[k] * eta[k] + eta[K] + log_base_measure(x)

    Scores and statistics are therefore one matrix product each, and T is computed once per batch.
    """

    is_compiled = True

    def terms(self, x: Tensor) -> list[Tensor]:
        """Compute the K sufficient statistics, each `[N, D]`, of the values `x` `[N, D]`."""
        raise NotImplementedError

    def log_base_measure(self, x: Tensor) -> Tensor | None:
        """Compute the state-independent term `[N, D]` of the log density, or None if it is 0."""
        return None

    def frame_base_measures(self, x: Tensor, known: Tensor) -> Tensor | None:
        """Sum `log_base_measure` over each frame's `known` values, giving `[N, 1]` or None."""
        base = self.log_base_measure(x)
        return None if base is None else (base * known).sum(1, keepdim=True)

    def natural_parameters(self) -> list[Tensor]:
        """Return the K natural parameters and then the constant term, each `[U, D]` in float64."""
        raise NotImplementedError

    def estimate(self, means: list[Tensor], has_data: Tensor) -> None:
        """Run the M-step from the posterior-weighted mean `[U, D]` of each sufficient statistic.

        Only the entries where `has_data` `[U, D]` is True are updated.
        """
        raise NotImplementedError

    def log_densities(self, x: Tensor) -> Tensor:
        (*eta, total), base = self.natural_parameters(), self.log_base_measure(x)
        for term, parameter in zip(self.terms(x), eta, strict=True):
            total = total + term * parameter.clamp_min(IMPOSSIBLE)
        return total if base is None else total + base

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        # In float64, because the terms nearly cancel for a narrow state.
        dtype = self.location_parameters()[0].dtype
        if not torch.is_grad_enabled() and (kernel := self.frame_kernel(x, lengths)):
            return torch.from_numpy(kernel.scores()).to(dtype)
        design = self._design(x, lengths)
        table = self._coefficients(design).clamp_min(IMPOSSIBLE)
        offsets = table[-1] if design.base is None else table[-1] + design.base
        scores = torch.addmm(offsets, design.rows, table[:-1])
        if (table == IMPOSSIBLE).any():
            scores = scores.masked_fill(scores < IMPOSSIBLE / 2, -torch.inf)
        return scores.to(dtype).unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        if kernel := self.frame_kernel(x, lengths):
            return kernel.statistics(posteriors)
        design, weights = self._design(x, lengths), posteriors.flatten(0, 1).double().T
        sums = torch.cat([weights @ design.rows, weights.sum(1, keepdim=True)], 1)
        return self._to_statistics(design, sums)

    def frame_kernel(self, x: Tensor, lengths: Tensor) -> Linear | None:
        n_parameters = self.n_columns * self.n_features * len(self._parameters)
        if n_parameters > MAX_ELEMENTS or not uses_cpu_kernels(x):
            return None
        design, shape = self._design(x, lengths), (*x.shape[:2], self.n_columns)
        table = self._coefficients(design)
        return Linear(shape, design.rows, table, design.base, partial(self._to_statistics, design))

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        *sums, counts = statistics["sums"].split(self.n_features, 1)
        self.estimate([one / counts for one in sums], counts > NO_DATA)

    def _coefficients(self, design: Design) -> Tensor:
        """Return the states' coefficients of the design's columns, then of 1: `[K, U]`."""
        *eta, constants = self.natural_parameters()
        if design.rows.shape[1] < (len(eta) + 1) * self.n_features:
            constants = constants.sum(1, keepdim=True)
        no_intercept = [torch.zeros_like(constants[:, :1])] if design.has_indicators else []
        return torch.cat([*eta, constants, *no_intercept], 1).T

    def _to_statistics(self, design: Design, sums: Tensor) -> Statistics:
        """Convert the weighted sums `[U, K]` of the design's columns, then of 1, for `update`."""
        sums = sums[:, :-1] if design.has_indicators else sums
        n_copies = -sums.shape[1] % self.n_features  # copies of a count shared by all features
        return {"sums": torch.cat([sums, sums[:, -1:].expand(-1, n_copies)], 1)}

    @once_per_batch
    def _design(self, x: Tensor, lengths: Tensor) -> Design:
        values, known = self.known_values(x, lengths)
        columns, base = self.terms(values), self.frame_base_measures(values, known)
        if has_indicators := not known.all():
            columns = [*(term * known for term in columns), known.double()]
        rows = torch.cat(columns, 1) if len(columns) > 1 else columns[0]
        return Design(rows, has_indicators, base)


def assign(parameter: Tensor, values: Tensor, where: Tensor) -> Tensor:
    """Copy the finite `values` into a parameter where the mask is True, unless it is frozen.

    Return the parameter's resulting values in float64.
    """
    if parameter.requires_grad:
        parameter.copy_(values.where(where & values.isfinite() & trainable(parameter), parameter))
    return parameter.double()


def assign_probability(logits: Tensor, probabilities: Tensor, where: Tensor) -> None:
    """Store probabilities as logits where the mask is True, unless the logits are frozen.

    A probability already fixed at 0 or 1 stays so, and no other becomes exactly 0 or 1.
    """
    assign(logits, probabilities.logit(1e-12), where & logits.isfinite())


def newton_step(gradient: Tensor, curvature: Tensor) -> Tensor:
    """Compute a Newton step toward a maximum, limited to be uphill and at most 1 in size."""
    return gradient / (-curvature).maximum(gradient.abs())


def is_count(x: Tensor) -> Tensor:
    return x == x.round().abs_()
