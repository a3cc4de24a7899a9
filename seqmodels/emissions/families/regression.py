"""A generalised linear model in each state (the GLM-HMM). With regressors u, in state s,

    link(mean[t]) = link(mean[s]) + gains[s] @ u[t]

so a family's own parameters are those at u = 0. The link is the scale on which the family stores
its location: the identity, a log or a logit. See McCullagh and Nelder, "Generalized linear models".

The M-step is one Newton step on the posterior-weighted log-likelihood, in all the parameters at
once. Its derivatives come from automatic differentiation of the family's `log_densities`.
"""

from collections.abc import Callable
from copy import copy
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.array_interface import ForecastInputs
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.families.base import IMPOSSIBLE
from seqmodels.emissions.families.parametric import Parametric
from seqmodels.emissions.frames import fill_padding, valid_frames
from seqmodels.emissions.least_squares import newton_direction, pooled_residuals, residual_moments
from seqmodels.emissions.tables import Table, trainable

BLOCK = 2**19  # frames * location parameters that are differentiated at once
MAX_STEP = 3.0  # the largest change of a log or a logit at any frame, in one M-step
MAX_HALVINGS = 10
INITIAL_STEPS = 2
INITIAL_SMOOTHING = 0.1  # of a discrete family's posteriors, which could separate its values


class WeightedFrames(NamedTuple):
    """Frames with their state posteriors. A regression has no smaller sufficient statistics."""

    values: Tensor  # [N,1,D]
    regressors: Tensor  # [N,E]
    weights: Tensor  # [N,U,D] or [N,U,1], 0 for a missing value


class Regression(Emission):
    """An emission whose location is linear in regressors, on the scale of its link function.

    Its input `[B, T, D + E]` is each frame followed by its E regressors.

    Args:
        family: The distribution of a frame at regressors of 0.
        n_regressors: The number of regressors, E.
        sharing: "all" for one set of gains in all states; otherwise each state has its own.

    Attributes:
        gains: The regressors' coefficients `[U, K, E]` for K features or categories, or
            `[1, K, E]` if they are shared.
    """

    accepts_gaps = True

    def __init__(self, family: Parametric, n_regressors: int, sharing: str = "state") -> None:
        super().__init__()
        self.family, self.n_regressors, self.sharing = family, n_regressors, sharing
        self.n_columns, self.n_features = family.n_columns, family.n_features
        self.takes_symbols, self.takes_labels = family.takes_symbols, family.takes_labels
        self.is_discrete, self.has_totals = family.is_discrete, family.has_totals
        self.support = family.support
        location = self._location.detach()[: 1 if sharing == "all" else None]
        self.gains = nn.Parameter(location.new_zeros(*location.shape, n_regressors))

    def supports(self, x: Tensor) -> Tensor:
        """Return a mask of the values of `x` that are in the family's support."""
        return self.family.supports(x)

    def supports_all(self, x: Tensor) -> bool:
        """Return whether each value of `x` is in the family's support, or is NaN."""
        return self.family.supports_all(x)

    def at(self, regressors: Tensor) -> Parametric:
        """Return the family with parameters `[N, U, K]`, those at the regressors `[N, E]`."""
        return self._shifted(list(self.family.parameters()), self._predictor(regressors))

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        values, regressors, known = self._split(x, lengths)
        scores = (self.at(regressors).log_densities(values) * known).sum(2)
        scores = scores.masked_fill(~(scores > IMPOSSIBLE / 2), -torch.inf)
        return scores.to(self.gains.dtype).unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Any:
        values, regressors, known = self._split(x, lengths)
        columns = values, regressors, posteriors.flatten(0, 1)[..., None] * known
        size = max(1, BLOCK // self._location.numel())
        blocks = zip(*(column.split(size) for column in columns), strict=True)
        return {"frames": [WeightedFrames(*block) for block in blocks]}

    def prior_statistics(self, other: Self) -> Statistics:
        raise SeqmodelsError("an emission with regressors takes no prior; the transitions do")

    @torch.no_grad()
    def update(self, statistics: Any) -> None:
        """Take a Newton step, and halve it for each feature until its likelihood does not fall."""
        device = self.gains.device
        blocks = [WeightedFrames(*(v.to(device) for v in block)) for block in statistics["frames"]]
        terms = zip(*map(self._derivatives, blocks), strict=True)
        before, gradient, curvature = (reduce(torch.add, term) for term in terms)
        steps = self._limited(self._newton_steps(gradient, curvature), blocks)
        parameters, bounds = [*self.family.parameters(), self.gains], self._bounds()
        old, sizes = [value.clone() for value in parameters], torch.ones_like(before)
        for halving in range(MAX_HALVINGS + 1):
            for value, start, step, limits in zip(parameters, old, steps, bounds, strict=True):
                change = step * sizes.view(-1, *[1] * (step.ndim - 2))
                value.copy_((start + change).clamp(*limits).where(change != 0, start))
            if halving == MAX_HALVINGS:
                break
            after = sum((self.at(u).log_densities(x) * w).sum((0, 1)) for x, u, w in blocks)
            if (is_better := after >= before - 1e-12 * abs(before)).all():
                break
            sizes = sizes.where(is_better, sizes / 2 * (halving + 1 < MAX_HALVINGS))

    def tables(self) -> dict[str, Table]:
        """Return the family's tables and `gains`.

        Gains of categories are on the log odds against the first that is possible.
        """
        is_shared, axis = self.sharing == "all", self._location_table().axes[1]

        def read() -> Tensor:
            gains = self.gains - self._of_reference(self.gains)
            return gains[0] if is_shared else gains

        gains = Table.plain(self.gains, *["state"] * (not is_shared), axis, "regressor")
        gains = gains._replace(read=read, in_use=lambda: (self._gains_in_use(),))
        return self.family.tables() | {"gains": gains}

    def derived_tables(self) -> dict[str, Table]:
        """Return `intercepts`, the locations on the scale of the link, unless that is a table."""
        if (table := self._location_table()).rule == "finite":
            return {}

        def read() -> Tensor:
            values = self._location[..., None]
            return (values - self._of_reference(values))[..., 0].nan_to_num(0, 0, 0)

        return {"intercepts": Table.plain(self._location, *table.axes)._replace(read=read)}

    def location_parameters(self) -> list[Tensor]:
        return [self._location]

    def collapsed_states(self) -> list[int]:
        return self.family.collapsed_states()

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        self.family.initialise_from_frames(frames[:, : self.n_features], kept)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        values, regressors = np.hsplit(frames, [self.n_features])
        return pooled_residuals(self.family.points_to_cluster(values, rng), regressors)

    def moments_to_cluster(self, frames: Array, lengths: Array) -> Array:
        residuals = self.points_to_cluster(frames, np.random.default_rng(0))
        return residual_moments(residuals, frames[:, self.n_features :])

    def initial_posteriors(self, columns: Tensor) -> Tensor:
        share = INITIAL_SMOOTHING * self.is_discrete
        return (1 - share) * self.family.initial_posteriors(columns) + share / self.n_columns

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """Fit the family alone to the initial `states`, and then take a few Newton steps."""
        x, lengths = torch.from_numpy(frames).to(self.gains)[None], torch.tensor([len(frames)])
        weights = self.initial_posteriors(torch.from_numpy(states).to(x.device))[None]
        if self.gains.requires_grad:
            self.gains.mul_(~trainable(self.gains))
            values = x[..., : self.n_features]
            self.family.update(self.family.statistics(values, lengths, weights))
            self.family.finish_initialisation(frames[:, : self.n_features], states, rng)
        statistics = self.statistics(x, lengths, weights)
        for _ in range(INITIAL_STEPS):
            self.update(statistics)

    def with_totals(self, totals: Tensor) -> Self:
        view = copy(self)
        vars(view)["_modules"] = {"family": self.family.with_totals(totals)}
        return view

    @torch.no_grad()
    def sample_after(
        self, past: Array, states: Array, regressors: Array, rng: np.random.Generator
    ) -> Array:
        family, rows = self._at_array(regressors), np.arange(len(states))
        chosen = {name: value[rows, states] for name, value in family.named_parameters()}
        return family.with_parameters(chosen).sample_each(rng)

    def forecast_frames(self, outlook: ForecastInputs, weights: Array) -> Array:
        return self._at_array(outlook.regressors).forecast_frames(outlook, weights)

    def forecast_cdf(self, weights: Array, regressors: Array) -> Callable[[Array], Array]:
        return self._at_array(regressors).forecast_cdf(weights, regressors[:, :0])

    def bin_probabilities(self, edges: Array, weights: Array, regressors: Array) -> Array:
        return self._at_array(regressors).bin_probabilities(edges, weights, regressors[:, :0])

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self._frame_by_frame("fitted_frames", x, lengths, weights)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self._frame_by_frame("tail_probabilities", x, lengths, weights)

    @property
    def _location(self) -> Tensor:
        return self.family.location_parameters()[0]

    def _location_table(self) -> Table:
        return next(iter(self.family.tables().values()))

    def _at_array(self, regressors: Array) -> Parametric:
        return self.at(torch.tensor(regressors).to(self.gains))

    def _predictor(self, regressors: Tensor, gains: Tensor | None = None) -> Tensor:
        """Return the linear predictor `[N, U, K]` at the regressors `[N, E]`."""
        gains = (self.gains if gains is None else gains).double()
        products = (regressors.double() @ gains.flatten(0, 1).T).unflatten(1, gains.shape[:2])
        return products.expand(-1, self.n_columns, -1)

    def _shifted(self, parameters: list[Tensor], predictor: Tensor) -> Parametric:
        """Return the family with these `parameters`, the first shifted by the linear predictor."""
        location = parameters[0] + self.family.location_shift(predictor)
        values = [location, *(value.double().expand_as(location) for value in parameters[1:])]
        names = (name for name, _ in self.family.named_parameters())
        return self.family.with_parameters(dict(zip(names, values, strict=True)))

    def _frame_by_frame(self, method: str, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        """Call a method of the family, on each frame as a sequence with its own parameters."""
        values, family = x[..., : self.n_features], self.at(self._split(x, lengths)[1])
        lengths = valid_frames(x, lengths).flatten().long()
        result = getattr(family, method)(
            values.flatten(0, 1)[:, None], lengths, weights.flatten(0, 1)[:, None]
        )
        return result[:, 0].unflatten(0, x.shape[:2]).to(weights)

    @once_per_batch
    def _split(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values `[N, 1, D]`, regressors `[N, E]`, and indicators of the observed values."""
        values, known = self.family.known_values(x[..., : self.n_features], lengths)
        regressors = fill_padding(x[..., self.n_features :], lengths).flatten(0, 1).double()
        return values[:, None], regressors, known[:, None].double()

    def _of_reference(self, values: Tensor) -> Tensor:
        """Select `[U, 1, E]` from `[U, K, E]` at the first possible category; 0 for features."""
        if not self.family.has_softmax:
            return values.new_zeros(())
        return values.take_along_dim(self._possible(len(values)).byte().argmax(1)[:, None, None], 1)

    def _possible(self, n_rows: int) -> Tensor:
        """Return a mask of the finite locations in each state, or in any state if `n_rows` is 1."""
        finite = self._location.isfinite()
        return finite.any(0, keepdim=True) if n_rows == 1 else finite

    def _gains_in_use(self) -> Tensor:
        used = self._possible(len(self.gains))
        used = used & (used.cumsum(1) > 1) if self.family.has_softmax else used
        return used[..., None].expand_as(self.gains)

    def _bounds(self) -> list[tuple[Any, Any]]:
        """Return the least and greatest values of each of the family's parameters and the gains."""
        known, unbounded = self.family.bounds(), (-torch.inf, torch.inf)
        return [known.get(k, unbounded) for k, _ in self.family.named_parameters()] + [unbounded]

    def _by_feature(self, values: Tensor) -> Tensor:
        """Rearrange `[U, K, ...]` as `[D, U, entries]`, for the D independent features."""
        values = values.expand(self.n_columns, *values.shape[1:])
        if self.family.has_softmax:
            return values.flatten(1)[None]
        return values.reshape(*values.shape[:2], -1).transpose(0, 1)

    def _derivatives(self, block: WeightedFrames) -> tuple[Tensor, Tensor, Tensor]:
        """Return each feature's weighted log-likelihood `[D]`, and each state's gradient
        `[D, U, P]` and negated Hessian `[D, U, P, P]` in its P parameters, with the gains last.

        A frame's density depends only on its own copy of the parameters and its linear predictor,
        so one backward pass differentiates all the frames, states and features.
        """
        predictor, has_softmax = self._predictor(block.regressors), self.family.has_softmax
        copies = [value.double().expand_as(predictor) for value in self.family.parameters()]
        copies = [v[:, :, None] if has_softmax else v[..., None] for v in (*copies, predictor)]
        width = copies[0].shape[3]
        with torch.inference_mode(False), torch.enable_grad():
            local = torch.cat(copies, 3).clone().requires_grad_()
            *parameters, predictor = (part.flatten(2) for part in local.split(width, 3))
            densities = self._shifted(parameters, predictor).log_densities(block.values.clone())
            totals = (densities * block.weights.clone()).sum((0, 1))
            (first,) = torch.autograd.grad(totals.sum(), local, create_graph=True)
            sums = first.sum((0, 1, 2))
            units = torch.eye(len(sums)).to(sums)
            rows = [torch.autograd.grad(sums, local, unit, retain_graph=True)[0] for unit in units]
        # By the chain rule, the family's parameters have the input 1 and the gains the regressors.
        inputs = nn.functional.pad(block.regressors, (1, 0), value=1)
        index = torch.arange(len(rows) * inputs.shape[1]).view(len(rows), -1)
        index = torch.cat([index[:-width, 0], index[-width:, 1:].flatten()])
        gradient = torch.einsum("nuda,ni->duai", first.detach().nan_to_num(), inputs)
        products = inputs[:, :, None] * inputs[:, None]
        hessian = torch.einsum("nudab,nij->duaibj", torch.stack(rows, 3).nan_to_num(), products)
        hessian = hessian.flatten(4).flatten(2, 3)[:, :, index[:, None], index]
        return totals.detach(), gradient.flatten(2)[..., index], -hessian

    def _newton_steps(self, gradient: Any, curvature: Any) -> list[Tensor]:
        """Return the Newton step of each of the family's parameters, and then of the gains."""
        parameters = [*self.family.parameters(), self.gains]
        masks = [trainable(value) & value.isfinite() for value in parameters]
        masks[-1] = masks[-1] & self._gains_in_use()
        sizes = [self._by_feature(value).shape[2] for value in parameters]
        free = []
        for value, mask, slope, (low, high) in zip(
            parameters, masks, gradient.split(sizes, 2), self._bounds(), strict=True
        ):
            at_low, at_high = self._by_feature(value <= low), self._by_feature(value >= high)
            free.append(self._by_feature(mask) & ~at_low.where(slope < 0, at_high))
        owners = torch.arange(self.n_columns, device=gradient.device)[:, None].repeat(1, sum(sizes))
        owners[:, -sizes[-1] :] *= self.sharing != "all"
        steps = newton_direction(gradient, curvature, torch.cat(free, 2), owners).transpose(0, 1)
        pairs = zip(parameters, steps.split(sizes, 2), strict=True)
        return [step[: len(value)].reshape(value.shape) for value, step in pairs]

    def _limited(self, steps: list[Tensor], blocks: list[WeightedFrames]) -> list[Tensor]:
        """Shorten the steps so that no log or logit changes by over `MAX_STEP` at any frame."""
        changes = [step.abs() for step in steps[1:-1]]
        if self._location_table().rule != "finite":
            moved = (steps[0] + self._predictor(b.regressors, steps[-1]) for b in blocks)
            changes += [one.abs().amax(0) for one in moved]
        largest = torch.stack(changes).amax(0)
        largest = largest.amax(1, keepdim=True) if self.family.has_softmax else largest
        largest = largest.amax(0, keepdim=True) if self.sharing == "all" else largest
        scales = MAX_STEP / largest.clamp_min(MAX_STEP)
        return [*(step * scales for step in steps[:-1]), steps[-1] * scales[..., None]]
