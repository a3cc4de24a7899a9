"""Gaussian mixtures: p(x | state) = sum_m weight[m] * N(x; mean[m], covariance[m])."""

import logging
import math
from types import ModuleType
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.clustering import k_means, standardised
from seqmodels.base.constraints import NonNegative, PositiveInt
from seqmodels.base.devices import to_device
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import once_per_batch, valid_frames
from seqmodels.emissions.gaussian import full
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.gaussian.kernels import dense_cpu, diagonal_cpu, diagonal_tensor
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components
from seqmodels.emissions.gaussian.missing import WithGaps
from seqmodels.emissions.sampling import draw_from_rows
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import is_compiled
from seqmodels.ops.rows import mean_and_variance

if TYPE_CHECKING:
    from seqmodels.ops.pruned import DeferredScores

log = logging.getLogger(__name__)

COVARIANCES = ("diag", "full", "tied", "spherical")
SPLIT_DISTANCE = 0.2  # standard deviations that each half of a split component moves


class GaussianMixture(Emission):
    """U states of up to M components over D features. A weight logit of -inf marks a free slot.

    A full covariance is a diagonal one over the decorrelated residual `r + tril(shear, -1) @ r`.
    "tied" is one full covariance for all, and "spherical" one variance for each component.
    Variances stay above `variance_floor` times the data's. The M-step drops a component that has
    fewer than `min_occupancy` frames, and skips a parameter that does not require gradients.

    A component's mean is blended with `mean_prior` frames' worth of its state's mean, and its
    covariance with `variance_prior` frames' worth of the average in its state.
    """

    lags: tuple[int, ...] = ()
    centre: Tensor  # [D], the data's mean
    spread: Tensor  # [D], the data's variance
    occupancy: Tensor  # [U,M], expected frames at the last M-step

    def __init__(
        self,
        n_columns: int,
        n_features: int,
        n_components: PositiveInt = 1,
        covariance: str = "diag",
        variance_floor: NonNegative = 0.01,
        min_occupancy: NonNegative = 0.9,
        mean_prior: NonNegative = 0.0,
        variance_prior: NonNegative = 0.0,
    ) -> None:
        super().__init__()
        check_choice("covariance", covariance, COVARIANCES)
        self.n_columns, self.n_features, self.n_components = n_columns, n_features, n_components
        self.covariance = covariance
        self.variance_floor, self.min_occupancy = variance_floor, min_occupancy
        self.mean_prior, self.variance_prior = mean_prior, variance_prior
        shape = (n_columns, n_components, n_features)
        self.weight_logits = nn.Parameter(torch.zeros(shape[:2]))
        self.means = nn.Parameter(torch.zeros(shape))
        owners = (1, 1) if covariance == "tied" else shape[:2]
        width = 1 if covariance == "spherical" else n_features
        self.log_variances = nn.Parameter(torch.zeros(*owners, width))
        if self.is_correlated:
            self.shear = nn.Parameter(torch.zeros(*owners, n_features, n_features))
        self.register_buffer("centre", torch.zeros(n_features))
        self.register_buffer("spread", torch.ones(n_features))
        self.register_buffer("occupancy", torch.zeros(shape[:2]))

    @property
    def live(self) -> Tensor:
        """True [U,M] for the components in use."""
        return self.weight_logits > -torch.inf

    @property
    def is_diagonal(self) -> bool:
        """Whether each feature is modelled on its own. The statistics then have a row for each."""
        return not self.is_correlated

    @property
    def is_correlated(self) -> bool:
        return self.covariance in ("full", "tied")

    @property
    def covariances(self) -> Tensor:
        """The covariance matrices [U,M,D,D]."""
        root = torch.diag_embed((0.5 * self._log_variances()).exp())
        if self.is_correlated:
            root = torch.linalg.solve_triangular(self.shear, root, upper=False, unitriangular=True)
        return root @ root.mT

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        x = self._checked(x)
        if active is None and not torch.is_grad_enabled() and (fast := self._dense(x, lengths)):
            return fast.scores(x, lengths)
        if self.is_diagonal:
            return _backend(x).scores(self._components(), x, lengths, active)
        return full.scores(self.normals(), self.rows(x, lengths)).unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Counts, sums and products of the live components' residuals about their present means."""
        x = self._checked(x)
        if fast := self._dense(x, lengths):
            return fast.moments(x, lengths, posteriors)
        if self.is_diagonal:
            return _backend(x).moments(self._components(), x, lengths, posteriors)
        return full.moments(self.normals(), self.rows(x, lengths), posteriors.flatten(0, 1))

    def deferred(self, x: Tensor, lengths: Tensor) -> "DeferredScores | None":
        if not (self.is_plain and _backend(x := self._checked(x)) is diagonal_cpu):
            return None
        from seqmodels.emissions.gaussian.kernels.pruned import DeferredGaussians

        return DeferredGaussians(self._components(), x, lengths)

    def narrowed(
        self, x: Tensor, lengths: Tensor, graphs: GraphBatch
    ) -> diagonal_tensor.Products | None:
        """On the tensor path: scores and statistics of only the states that each graph reads."""
        if not (self.is_plain and _backend(x := self._checked(x)) is diagonal_tensor):
            return None
        columns = graphs.read_columns()
        columns = columns if len(columns) == 1 else columns[graphs.graph_of]
        return diagonal_tensor.Products(
            self._components(), x, lengths, to_device(columns, x.device)
        )

    @property
    def is_plain(self) -> bool:
        """Whether it is diagonal, and no subclass scores or counts in a way of its own."""
        own = type(self).forward, type(self).statistics
        return self.is_diagonal and own == (GaussianMixture.forward, GaussianMixture.statistics)

    def statistics_of(self, other: Self) -> Statistics:
        counts = other.weight_logits.softmax(1)[self.live].double()
        offsets = (other.means - self.means)[self.live].double()
        squares = other.covariances[self.live] + offsets[:, None] * offsets[..., None]
        sums, products = counts[:, None] * offsets, counts[:, None, None] * squares
        if self.is_diagonal:
            sums, products = sums[:, None], products.diagonal(dim1=1, dim2=2)[:, None, None]
        return {"counts": counts, "sums": sums, "products": products}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        if self.n_components > 1 and len(statistics["counts"]) > self.live.sum():  # see `narrowed`
            statistics = {name: sums[self.live.flatten()] for name, sums in statistics.items()}
        counts, shape = statistics["counts"], self.weight_logits.shape
        if counts.shape[0] == shape.numel():
            occupancy = counts.view(shape)
        else:
            occupancy = counts.new_zeros(shape).masked_scatter_(self.live, counts)
        if not self._updated_by_kernel(statistics):
            if counts.min() <= NO_DATA:
                statistics = {name: sums[counts > NO_DATA] for name, sums in statistics.items()}
            if len(statistics["counts"]):
                self._update_gaussians(occupancy > NO_DATA, statistics)
        self._update_weights(occupancy)

    def _updated_by_kernel(self, statistics: Statistics) -> bool:
        """`_update_gaussians` in one call, where its many small ones would be slow."""
        means, log_variances = self.means, self.log_variances
        needs_more = self.lags or self.mean_prior or self.variance_prior
        if needs_more or self.covariance != "diag" or not is_compiled(means):
            return False
        floor = self.variance_floor * self.spread.numpy()
        return dense_cpu.update_diagonal(
            statistics, self.weight_logits, floor, means, log_variances
        )

    def _update_gaussians(self, fed: Tensor, statistics: Statistics) -> None:
        """Estimate the components marked in `fed` [U,M], from statistics with a row for each."""
        shift, scatter = self._centred(statistics)
        scatter = scatter.flatten(1) if self.is_diagonal else scatter
        self._write(fed, statistics["counts"], shift.flatten(1), scatter)

    def _centred(self, statistics: Statistics) -> tuple[Tensor, Tensor]:
        """The mean [G,K,...] and covariance [G,K,K,...] of the summed values."""
        sums = statistics["sums"]
        counts = statistics["counts"].view(-1, *[1] * (sums.ndim - 1))
        shift = sums / counts * self.means.requires_grad
        return shift, statistics["products"] / counts[:, None] - shift[:, None] * shift[:, :, None]

    def _write(self, fed: Tensor, counts: Tensor, shift: Tensor, scatter: Tensor) -> None:
        """Move the means by `shift` [G,D], and floor variances [G,D] or covariances [G,D,D]."""
        means, log_variances = self.means, self.log_variances
        if self.mean_prior and means.requires_grad:
            shift = _blended(fed, counts, means[fed] + shift, self.mean_prior) - means[fed]
        if self.variance_prior:
            scatter = _blended(fed, counts, scatter, self.variance_prior)
        means.add_(torch.zeros_like(means).masked_scatter_(fed[..., None], shift.to(means.dtype)))
        if not log_variances.requires_grad:
            return
        floor = self.variance_floor * self.spread.double()
        if self.covariance == "tied":
            fed = fed.new_ones(1, 1)
            scatter = torch.tensordot(counts / counts.sum(), scatter, 1)[None]
        if self.covariance == "spherical":
            floor, scatter = floor.mean(), scatter.mean(1, keepdim=True)
        if self.is_correlated:
            shear, logs = full.factorised(full.floored(scatter, floor))
            self.shear.masked_scatter_(fed[..., None, None], shear.to(means.dtype))
        else:
            logs = scatter.clamp_min(floor).log_()
        log_variances.masked_scatter_(fed[..., None], logs.to(means.dtype))

    def _update_weights(self, counts: Tensor) -> None:
        self.occupancy.copy_(counts)
        if self.n_components > 1 and self.weight_logits.requires_grad:
            heaviest = counts.argmax(1, keepdim=True)
            kept = counts * (counts >= self.min_occupancy).scatter(1, heaviest, True)
            totals = kept.sum(1, keepdim=True)
            logits = torch.where(totals > NO_DATA, (kept / totals).log(), self.weight_logits)
            self.weight_logits.copy_(logits)

    @torch.no_grad()
    def start_flat(self, mean: Tensor, variance: Tensor) -> None:
        """Make every state the data's one Gaussian [D]. This also fixes the centre and floor."""
        mean, variance = torch.as_tensor(mean), torch.as_tensor(variance)
        constant = variance <= (1e-12 * mean) ** 2
        if constant.any():
            log.warning("features %s are constant", constant.nonzero()[:, 0].tolist())
        self.centre.copy_(mean)
        self.spread.copy_(variance.masked_fill(constant, 1))
        self.start_from(mean, variance, torch.zeros(len(self.means)))

    @torch.no_grad()
    def start_from(self, means: Tensor, variances: Tensor, counts: Tensor) -> None:
        """Make each state one Gaussian: means and variances [U,D], from `counts` [U] frames."""
        variances = torch.as_tensor(variances).to(self.spread)
        self.means.copy_(torch.as_tensor(means)[..., None, :])
        floored = variances.clamp_min(self.variance_floor * self.spread)
        floored = floored[..., None, :].expand_as(self.means)
        if self.covariance in ("tied", "spherical"):
            floored = floored.mean((0, 1) if self.covariance == "tied" else 2, keepdim=True)
        self.log_variances.copy_(floored.log())
        if self.is_correlated:
            self.shear.zero_()
        self.weight_logits.fill_(-torch.inf)[:, 0] = 0
        self.occupancy.zero_()[:, 0] = torch.as_tensor(counts)

    @torch.no_grad()
    def split(self, targets: Tensor) -> None:
        """Grow each state to `targets` [U] components by halving its heaviest, again and again."""
        targets = torch.as_tensor(targets, device=self.means.device)
        self._widen(int(targets.max()))
        while len(states := (self.live.sum(1) < targets).nonzero()[:, 0]):
            old, new = self.weight_logits[states].argmax(1), self.live[states].byte().argmin(1)
            self.weight_logits[states, old] -= math.log(2)
            self.occupancy[states, old] /= 2
            for values in self._per_component().values():
                values[states, new] = values[states, old]
            # Each slot has a direction of its own, so that repeated splits leave one line.
            seeded = torch.Generator().manual_seed(0)
            signs = torch.randn(self.means.shape[1:], generator=seeded).sign().to(self.means)
            step = SPLIT_DISTANCE * signs[new] * (0.5 * self._log_variances()[states, old]).exp()
            self.means[states, old] -= step
            self.means[states, new] += step

    def component_posteriors(self, frames: Tensor, columns: Tensor) -> Tensor:
        """P(component | frame, state) [N,M], for frames [N,D] that are in states `columns` [N]."""
        frames, scales = self._checked(frames), (-0.5 * self._log_variances()).exp()
        size, distances = max(1, 2**18 // self.means[0].numel()), []
        for x, u in zip(frames.split(size), columns.long().split(size), strict=True):
            residuals = x[:, None] - self.means[u]
            if self.is_correlated:
                shear = self.shear.expand(*self.means.shape, -1)[u].tril(-1)
                residuals = residuals + (shear @ residuals[..., None])[..., 0]
            distances.append((residuals * scales[u]).square().sum(2))
        return (self._constants()[columns.long()] - 0.5 * torch.cat(distances)).softmax(1)

    def normals(self) -> Normals:
        """The components with their whitening matrices, for `rows`."""
        shear = torch.eye(self.n_features, dtype=self.means.dtype, device=self.means.device)
        if self.is_correlated:
            shear = shear + self.shear.tril(-1)
        whitening = (-0.5 * self._log_variances()).exp()[..., None] * shear
        return Normals(self._constants(), self.means - self.centre, whitening, whitening[..., :0])

    def rows(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Each frame about the centre, then what predicts it, with 0 for padding: [B*T,D+R]."""
        return torch.where(valid_frames(x, lengths)[..., None], x - self.centre, 0).flatten(0, 1)

    def unpredictable(self, rows: Tensor) -> Tensor:
        """True [N,D] for the features whose prediction would need a missing value."""
        return rows.new_zeros((len(rows), self.n_features), dtype=torch.bool)

    def with_gaps(self) -> Emission:
        return WithGaps(self)

    def tables(self) -> dict[str, Table]:
        """They leave out the axis of components if there is one a state, and shared axes."""
        weights = {"weights": Table.probabilities(self.weight_logits, "state", "component")}
        return (
            (weights if self.n_components > 1 else {}) | self._mean_tables() | self._spread_table()
        )

    def location_parameters(self) -> list[Tensor]:
        return [self.means]

    def start_for(self, frames: Tensor, kept: list[Tensor]) -> None:
        if (self.spread == 1).all():
            weight_logits = self.weight_logits.clone()
            self.start_flat(*mean_and_variance(frames[:, : self.n_features]))
            self.weight_logits.copy_(weight_logits)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return frames[:, : self.n_features]

    def finish_start(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """Move each state's components, copies of one Gaussian, to clusters of its frames."""
        if self.n_components == 1 or not self.means.requires_grad:
            return
        known = np.where(np.isnan(frames), self.centre.numpy(force=True), frames)
        for state in np.unique(states):
            own = known[states == state]
            clusters = k_means(standardised(own), self.n_components, rng)
            for component in np.unique(clusters):
                self.means[state, component] = torch.from_numpy(own[clusters == component].mean(0))

    def collapsed_states(self) -> list[int]:
        """Constant features, whose `spread` is 1, do not count."""
        spread, live = self.spread.double().numpy(force=True), self.live.numpy(force=True)
        floor = self.variance_floor * (spread.mean() if self.covariance == "spherical" else spread)
        # A direction at the floor can leave D times as much to the feature that completes it.
        bound = 1.01 * floor * (self.n_features if self.is_correlated else 1)
        narrow = (self.log_variances.double().numpy(force=True) < np.log(bound)) & live[..., None]
        if not narrow.any():
            return []
        if self.is_correlated:
            relative = self.covariances.double().numpy(force=True) / np.sqrt(np.outer(floor, floor))
            narrow = narrow & (np.linalg.eigvalsh(relative)[..., :1] < 1.05)
        narrow = narrow & ~(narrow[live].all(0) & (spread == 1))
        return np.flatnonzero(narrow.any((1, 2))).tolist()

    def reorder(self, order: list[int]) -> None:
        super().reorder(order)
        self.occupancy.copy_(self.occupancy[order])

    def expected(self) -> Tensor:
        return (self.weight_logits.softmax(1)[..., None] * self.means).sum(1)

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        return self.sample_components(states, rng)[1] + self.centre.numpy(force=True)

    def sample_components(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A component [T] for each of the states [T], and its mean plus noise about the centre."""
        normals = self.normals()
        components = draw_from_rows(normals.weights().numpy(force=True), states, rng)
        roots = np.linalg.inv(normals.whitening.double().numpy(force=True))
        frames = rng.normal(size=(len(states), self.n_features))
        for state, component in np.ndindex(roots.shape[:2]):
            here = (states == state) & (components == component)
            frames[here] = frames[here] @ roots[state, component].T
        return components, frames + normals.means.numpy(force=True)[states, components]

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        """Of each feature on its own, whatever the frame's others are."""
        normals, rows = self.normals(), self.rows(self._checked(x), lengths)
        deviations = normals.whitening.inverse().norm(dim=3)[:, :, None]

        def tails(residuals: Tensor) -> Tensor:
            z = residuals / deviations / math.sqrt(2)
            return torch.stack([-z, z], 4).double().erfc() / 2

        unknown = rows[:, : self.n_features].isnan() | self.unpredictable(rows)
        found = full.averaged(normals, rows.nan_to_num(), weights.flatten(0, 1), tails)
        return found.masked_fill(unknown[..., None], torch.nan).unflatten(0, x.shape[:2])

    def _mean_tables(self) -> dict[str, Table]:
        return {"means": self._table(self.means, "feature")}

    def _spread_table(self) -> dict[str, Table]:
        logs, is_tied = self.log_variances, self.covariance == "tied"
        if self.covariance == "spherical":
            table = self._table(logs)._replace(read=lambda: logs[..., 0].exp().squeeze(1))
        else:
            table = self._table(logs, "feature", is_shared=is_tied)
            table = table._replace(read=lambda: logs.exp().squeeze(1))
        if not self.is_correlated:
            return {"variances": table._replace(stored=lambda v: (v.log(),), rule="positive")}

        def in_use() -> tuple[Tensor, Tensor]:
            used = self._in_use(logs)
            return used[..., None].expand_as(self.shear).tril(-1), used

        def read() -> Tensor:
            return self.covariances[0, 0] if is_tied else self.covariances.squeeze(1)

        axes, stores = (*table.axes, "feature"), (self.shear, logs)
        return {"covariances": Table(stores, axes, read, full.factorised, "covariances", in_use)}

    def _table(self, parameter: Tensor, *axes: str, is_shared: bool = False) -> Table:
        """For a parameter [U or 1, M or 1, ...] that is stored as it is written."""
        owners = () if is_shared else ("state", "component")[: 1 + (parameter.shape[1] > 1)]
        return Table(
            (parameter,),
            (*owners, *axes),
            read=lambda: parameter[0, 0] if is_shared else parameter.squeeze(1),
            stored=lambda table: (table,),
            in_use=lambda: (self._in_use(parameter),),
        )

    def _in_use(self, parameter: Tensor) -> Tensor:
        live = self.live if parameter.shape[1] > 1 else self.live.new_ones(1, 1)
        return live.view(*live.shape, *[1] * (parameter.ndim - 2)).expand_as(parameter)

    def _dense(self, x: Tensor, lengths: Tensor) -> dense_cpu.Diagonal | dense_cpu.Full | None:
        """The kernels that score every state, where those are the fastest for this batch."""
        if not is_compiled(x):
            return None
        if not self.is_diagonal:
            return dense_cpu.Full(self.normals(), self.centre, self.lags)
        if self.lags or self.n_columns > dense_cpu.MAX_DIAGONAL_STATES:
            return None
        return self._diagonal(x, lengths)

    @once_per_batch
    def _diagonal(self, x: Tensor, lengths: Tensor) -> dense_cpu.Diagonal:
        return dense_cpu.Diagonal(self.weight_logits, self.means, self.log_variances)

    def _log_variances(self) -> Tensor:
        """Every component's [U,M,D], whatever is shared."""
        return self.log_variances.expand_as(self.means)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    def _checked(self, x: Tensor) -> Tensor:
        if x.shape[-1] != (width := self.n_features + self.n_regressors):
            raise SeqmodelsError(f"expected {width} features a frame, got {x.shape[-1]}")
        return x if x.dtype == (dtype := self.means.dtype) else x.to(dtype)

    def _constants(self) -> Tensor:
        """Each component's log weight plus the log of its density's peak: [U,M]."""
        volume = self._log_variances().sum(2) + self.n_features * math.log(2 * math.pi)
        return self.weight_logits.log_softmax(1).sub(volume, alpha=0.5)

    def _components(self) -> Components:
        scales = (-0.5 * self._log_variances()).exp()
        no_lags = self.means.new_zeros(1, 1, 0, self.n_features)
        return Components(
            self._constants(), self.means - self.centre, scales, no_lags, self.centre, ()
        )

    def _per_component(self) -> dict[str, Tensor]:
        """The tensors whose second axis runs over components."""
        shared = ("log_variances", "shear") if self.covariance == "tied" else ()
        own = {name: value for name, value in self.named_parameters() if name not in shared}
        return {**own, "occupancy": self.occupancy}

    def _widen(self, n_components: int) -> None:
        extra = n_components - self.n_components
        if extra <= 0:
            return
        for name, values in self._per_component().items():
            shape = (len(values), extra, *values.shape[2:])
            free = values.new_full(shape, -torch.inf if name == "weight_logits" else 0)
            wider = torch.cat([values, free], 1)
            is_parameter = isinstance(values, nn.Parameter)
            setattr(
                self, name, nn.Parameter(wider, values.requires_grad) if is_parameter else wider
            )
        self.n_components = n_components


def _blended(fed: Tensor, counts: Tensor, values: Tensor, prior: float) -> Tensor:
    """The values [G,...] of the `fed` components, with `prior` frames of their state's average."""
    states, counts = fed.nonzero()[:, 0], counts.view(-1, *[1] * (values.ndim - 1))
    sums, frames = (
        own.new_zeros(len(fed), *own.shape[1:]).index_add_(0, states, own)[states]
        for own in (counts * values, counts)
    )
    return (counts * values + prior * sums / frames) / (counts + prior)


def _backend(x: Tensor) -> ModuleType:
    return diagonal_cpu if is_compiled(x) else diagonal_tensor
