"""The Gaussian mixture emission: its density, sufficient statistics, M-step and splitting.

    p(x | state u) = sum_m weight[u, m] * N(x; mean[u, m], covariance[u, m])

Let gamma[t] be a component's posterior at frame t, and r[t] = x[t] - mean. The M-step is

    weight      proportional to sum_t gamma[t]
    mean        += shift,    shift = sum_t gamma[t] r[t] / sum_t gamma[t]
    covariance  = sum_t gamma[t] r[t] r[t]' / sum_t gamma[t] - shift shift'

as in Rabiner, "A tutorial on hidden Markov models" (1989). The class begins with the plain tensor
definitions, and ends with the choice among the faster equivalents in `kernels/`.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, Self

import torch
from torch import Tensor, nn

from seqmodels.base.copies import shallow_copy
from seqmodels.base.devices import to_device, to_widest_float
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.frames import fill_padding
from seqmodels.emissions.gaussian import full
from seqmodels.emissions.gaussian.array_methods import GaussianArrayMethods
from seqmodels.emissions.gaussian.kernels import dense_cpu, diagonal_cpu, diagonal_tensor
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components, QuadraticExpansion
from seqmodels.emissions.gaussian.missing import WithGaps
from seqmodels.emissions.tables import trainable
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu.frame_kernel import FrameKernel

if TYPE_CHECKING:
    from seqmodels.ops.pruned import DeferredScores

SPLIT_DISTANCE = 0.2  # standard deviations by which each half of a split component moves
DENSITY_METHODS = {"residuals", "component_log_densities", "sufficient_statistics"}
REPLACED_BY_KERNEL = {
    "all_states": DENSITY_METHODS,
    "graph_states": DENSITY_METHODS | {"forward", "statistics"},
    "pruned": DENSITY_METHODS | {"forward", "statistics"},
    "m_step": {"_update_gaussians"},
}


class GaussianMixture(GaussianArrayMethods):
    """An emission with a mixture of Gaussians for each state.

    The M-step leaves a parameter unchanged if it does not require gradients.

    To change the density, subclass and override `residuals` or `component_log_densities`. The
    fast kernels are then disabled, and scoring uses memory proportional to B * T * U * M * D.

    Args:
        n_columns: The number of states U.
        n_features: The number of features D in a frame.
        n_components: The number of components M in each state. Default 1. `split` adds more.
        covariance: "diag" (the default), "full", "tied" (one full covariance for all states and
            components) or "spherical" (one variance for each component).
        variance_floor: The smallest variance, as a fraction of the data's. Default 0.01.
        min_occupancy: The M-step removes a component with fewer expected frames than this, unless
            it is its state's heaviest. Default 0.9.
        mean_prior: The weight, in frames, with which a component's mean is shrunk toward its
            state's mean. Default 0.
        variance_prior: The weight, in frames, with which a component's covariance is shrunk toward
            the average covariance in its state. Default 0.

    Attributes:
        kernels: The fast kernels that are valid for the class. "all_states" scores a whole batch,
            "graph_states" only the states in each sequence's graph, and "pruned" only those
            within a beam. "m_step" is the compiled update. A subclass loses a kernel if it
            overrides a method that the kernel replaces, unless it declares `kernels` itself.

    Examples:
        >>> import torch
        >>> from seqmodels.emissions.gaussian import GaussianMixture
        >>> mixture = GaussianMixture(n_columns=1, n_features=1)
        >>> x, lengths = torch.tensor([[[1.0], [3.0]]]), torch.tensor([2])
        >>> mixture.update(mixture.statistics(x, lengths, torch.ones(1, 2, 1)))
        >>> mixture.means.item(), mixture.covariances.item()
        (2.0, 1.0)
    """

    kernels: ClassVar[tuple[str, ...]] = ("all_states", "graph_states", "pruned", "m_step")

    def residuals(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Subtract each component's mean from the frames `[B, T, D]`, giving `[B, T, U, M, D]`."""
        return fill_padding(x, lengths)[:, :, None, None] - self.means

    def component_log_densities(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Compute each component's log weight plus Gaussian log density, `[B, T, U, M]`."""
        r = self.residuals(x, lengths)
        if self.is_correlated:
            r = r + torch.einsum("umij,btumj->btumi", self.shear.tril(-1), r)
        return self._log_constants() - 0.5 * (r**2 / self.log_variances.exp()).sum(4)

    def sufficient_statistics(self, x: Tensor, lengths: Tensor, gamma: Tensor) -> Statistics:
        """Sum 1, z and z z' over frames, weighted by component posteriors `gamma` `[B, T, U, M]`.

        z is the residual, followed by the predictors of a subclass that has any. The `counts`,
        `sums` and `products` begin with the axes `[U, M]`.
        """
        predictors = self.design_rows(x, lengths)[:, None, None, self.n_features :]
        predictors = predictors.unflatten(0, x.shape[:2]).expand(*gamma.shape, -1)
        z = torch.cat([self.residuals(x, lengths), predictors], 4).to(gamma)
        sums = torch.einsum("btum,btumi->umi", gamma, z)
        products = torch.einsum("btum,btumi,btumj->umij", gamma, z, z)
        if self.is_diagonal:
            sums, products = sums[:, :, None], products.diagonal(0, 2, 3)[:, :, None, None]
        return {"counts": gamma.sum((0, 1)), "sums": sums, "products": products}

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        """Compute each state's log density `[B, T, U]` of the frames `x` `[B, T, D]`."""
        x = self._checked(x)
        if self.supports_kernel("all_states"):
            return self._kernel_scores(x, lengths, active)
        return self.component_log_densities(x, lengths).logsumexp(3)

    def frame_context(self) -> tuple[int, int]:
        return self.n_past_frames(), 0

    @torch.no_grad()
    def scorer(self) -> Callable[[Tensor, Tensor], Tensor]:
        if (
            self.supports_kernel("graph_states")
            and self.is_diagonal
            and uses_cpu_kernels(self.means)
        ):
            return diagonal_cpu.scorer(self._components())
        return self

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Compute the weighted moments of the residuals about the current means, for EM.

        For the G components in use, these are `counts` `[G]`, `sums` `[G, D]` and `products`
        `[G, D, D]`. A diagonal model has `sums` `[G, K, D]` and `products` `[G, K, K, D]`, where
        K is 1 plus the number of lags.
        """
        x = self._checked(x)
        if self.supports_kernel("all_states"):
            return self._kernel_statistics(x, lengths, posteriors)
        gamma = posteriors[..., None] * self.component_log_densities(x, lengths).softmax(3)
        sums = self.sufficient_statistics(x, lengths, to_widest_float(gamma))
        return {k: v[self.live] if self.n_components > 1 else v[:, 0] for k, v in sums.items()}

    def component_posteriors(self, frames: Tensor, columns: Tensor) -> Tensor:
        """Compute P(component | frame, state) `[N, M]` for frames `[N, D]` in the given states."""
        frames, scales = self._checked(frames), (-0.5 * self._log_variances()).exp()
        size, distances = max(1, 2**18 // self.means[0].numel()), []
        for x, u in zip(frames.split(size), columns.long().split(size), strict=True):
            residuals = x[:, None] - self.means.index_select(0, u)
            if self.is_correlated:
                shear = self.shear.expand(*self.means.shape, -1)[u].tril(-1)
                residuals = residuals + (shear @ residuals[..., None])[..., 0]
            distances.append((residuals * scales.index_select(0, u)).square().sum(2))
        return (self._log_constants()[columns.long()] - 0.5 * torch.cat(distances)).softmax(1)

    @property
    def takes_offsets(self) -> bool:
        return True

    def with_offsets(self, offsets: Tensor, means: Tensor, variances: Tensor) -> Self:
        adapted = shallow_copy(self)
        adapted.means = nn.Parameter(self.means + offsets[:, None], requires_grad=False)
        return adapted

    def with_gaps(self) -> Emission:
        """Return a wrapper that marginalises NaN values. A custom density raises an error."""
        return WithGaps(self) if self.supports_kernel("all_states") else super().with_gaps()

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """Run the M-step for the means, covariances and mixture weights."""
        # The statistics from `narrowed` include the unused components.
        if self.n_components > 1 and len(statistics["counts"]) > self.live.sum():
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

    def _update_gaussians(self, has_data: Tensor, statistics: Statistics) -> None:
        """Re-estimate the means and covariances of the components in the mask `has_data` `[U, M]`.

        The statistics have one row for each of those components.
        """
        shift, scatter = self._mean_and_covariance(statistics)
        held = shift.flatten(1) * ~trainable(self.means)[has_data]
        if self.is_diagonal:
            scatter = scatter.flatten(1) + held**2
        else:
            scatter = scatter + held[:, None] * held[..., None]
        self._apply_update(has_data, statistics["counts"], shift.flatten(1) - held, scatter)

    def _mean_and_covariance(self, statistics: Statistics) -> tuple[Tensor, Tensor]:
        """Convert weighted sums into each component's mean `[G, K, ...]` and covariance.

        The covariance is `[G, K, K, ...]`. If the means are frozen, the returned mean is zero and
        the second moments are not centred.
        """
        sums = statistics["sums"]
        counts = statistics["counts"].view(-1, *[1] * (sums.ndim - 1))
        shift = sums / counts * self.means.requires_grad
        return shift, statistics["products"] / counts[:, None] - shift[:, None] * shift[:, :, None]

    def _apply_update(
        self, has_data: Tensor, counts: Tensor, shift: Tensor, scatter: Tensor
    ) -> None:
        """Add `shift` `[G, D]` to the means and store new covariances, applying priors and floors.

        `has_data` `[U, M]` selects the G components, and `counts` `[G]` are their occupancies.
        `scatter` is their new variances `[G, D]` or covariances `[G, D, D]`.
        """
        means, log_variances = self.means, self.log_variances
        if self.mean_prior and means.requires_grad:
            old = means[has_data]
            shift = _shrink_to_state_mean(has_data, counts, old + shift, self.mean_prior) - old
        if self.variance_prior:
            scatter = _shrink_to_state_mean(has_data, counts, scatter, self.variance_prior)
        means.add_(torch.zeros_like(means).masked_scatter_(has_data[..., None], shift.to(means)))
        if not log_variances.requires_grad:
            return
        floor = self.variance_floor * self.spread.double()
        if self.covariance == "tied":
            has_data = has_data.new_ones(1, 1)
            scatter = torch.tensordot(counts / counts.sum(), scatter, 1)[None]
        if self.covariance == "spherical":
            floor, scatter = floor.mean(), scatter.mean(1, keepdim=True)
        if self.is_correlated:
            shear, logs = full.factorised(full.floored(scatter, floor))
            self.shear.masked_scatter_(has_data[..., None, None], shear.to(means.dtype))
        else:
            logs = scatter.clamp_min(floor).log_()
        log_variances.masked_scatter_(has_data[..., None], logs.to(means.dtype))

    def _update_weights(self, counts: Tensor) -> None:
        """Set the mixture weights from occupancies `[U, M]`, removing rarely used components."""
        self.occupancy.copy_(counts)
        if self.n_components > 1 and self.weight_logits.requires_grad:
            heaviest = counts.argmax(1, keepdim=True)
            kept = counts * (counts >= self.min_occupancy).scatter(1, heaviest, True)
            totals = kept.sum(1, keepdim=True)
            logits = torch.where(totals > NO_DATA, (kept / totals).log(), self.weight_logits)
            self.weight_logits.copy_(logits)

    @torch.no_grad()
    def split(self, targets: Tensor) -> None:
        """Grow each state to `targets` `[U]` components by repeatedly splitting its heaviest one.

        The two halves share the weight equally, and their means move in opposite directions.
        """
        targets = torch.as_tensor(targets, device=self.means.device)
        self._add_slots(int(targets.max()))
        while len(states := (self.live.sum(1) < targets).nonzero()[:, 0]):
            old, new = self.weight_logits[states].argmax(1), self.live[states].byte().argmin(1)
            self.weight_logits[states, old] -= math.log(2)
            self.occupancy[states, old] /= 2
            for values in self._per_component().values():
                values[states, new] = values[states, old]
            # Each slot has its own direction, so that repeated splits are not collinear.
            seeded = torch.Generator().manual_seed(0)
            signs = torch.randn(self.means.shape[1:], generator=seeded).sign().to(self.means)
            step = SPLIT_DISTANCE * signs[new] * (0.5 * self._log_variances()[states, old]).exp()
            self.means[states, old] -= step
            self.means[states, new] += step

    def _per_component(self) -> dict[str, Tensor]:
        """Return, by name, the tensors whose second axis indexes mixture components."""
        shared = ("log_variances", "shear") if self.covariance == "tied" else ()
        parameters = {name: value for name, value in self.named_parameters() if name not in shared}
        return parameters | {"occupancy": self.occupancy}

    def _add_slots(self, n_components: int) -> None:
        """Pad every tensor's component axis to `n_components`, with components of zero weight."""
        extra = n_components - self.n_components
        if extra <= 0:
            return
        for name, values in self._per_component().items():
            shape = (len(values), extra, *values.shape[2:])
            free = values.new_full(shape, -torch.inf if name == "weight_logits" else 0)
            wider = torch.cat([values, free], 1)
            if isinstance(values, nn.Parameter):
                wider = nn.Parameter(wider, values.requires_grad)
            setattr(self, name, wider)
        self.n_components = n_components

    @classmethod
    def supports_kernel(cls, name: str) -> bool:
        """Return whether this class may use the fast implementation `name`, such as "m_step".

        The nearest `kernels` declaration in the inheritance order decides. It does not apply if a
        class that comes earlier overrides a method listed in `REPLACED_BY_KERNEL[name]`.
        """
        for base in cls.__mro__:
            if "kernels" in vars(base):
                return name in vars(base)["kernels"]
            if vars(base).keys() & REPLACED_BY_KERNEL[name]:
                break
        return False

    @property
    def supports_pruning(self) -> bool:
        """Whether `deferred` can score this emission's states on demand, for beam pruning."""
        return self.is_diagonal and self.supports_kernel("pruned")

    def deferred(self, x: Tensor, lengths: Tensor) -> "DeferredScores | None":
        """Return lazy log densities, which forward-backward evaluates only within its beam.

        Return None unless the mixtures are diagonal and the compiled CPU code supports this batch.
        """
        if not (self.supports_pruning and uses_cpu_kernels(x := self._checked(x))):
            return None
        from seqmodels.emissions.gaussian.kernels.pruned import DeferredGaussians

        return DeferredGaussians(self._components(), x, lengths)

    def narrowed(self, x: Tensor, lengths: Tensor, graphs: GraphBatch) -> QuadraticExpansion | None:
        """Return an object that computes scores and statistics only for the states in `graphs`.

        Each sequence is scored under the states of its own alignment graph. The result is None
        unless the mixtures are diagonal and run as PyTorch operations, not compiled CPU loops.
        """
        is_supported = self.is_diagonal and self.supports_kernel("graph_states")
        if not is_supported or uses_cpu_kernels(x := self._checked(x)):
            return None
        columns = graphs.used_columns()
        columns = columns if len(columns) == 1 else columns[graphs.graph_of]
        return QuadraticExpansion(self._components(), x, lengths, to_device(columns, x.device))

    def frame_kernel(self, x: Tensor, lengths: Tensor) -> FrameKernel | None:
        """Return compiled CPU code that scores all states at once, or None if it is not fastest."""
        if not (self.supports_kernel("all_states") and uses_cpu_kernels(x := self._checked(x))):
            return None
        if not self.is_diagonal:
            return dense_cpu.Full(self.normals(), self.centre, self.lags, x, lengths)
        if self.lags or self.n_columns > dense_cpu.MAX_DIAGONAL_STATES:
            return None
        return self._dense_diagonal_kernel(x, lengths).packed()

    def _kernel_scores(self, x: Tensor, lengths: Tensor, active: Tensor | None) -> Tensor:
        """Compute log densities `[B, T, U]` with the fastest implementation for this batch."""
        can_be_dense = active is None and not torch.is_grad_enabled()
        if can_be_dense and (dense := self.frame_kernel(x, lengths)):
            return torch.from_numpy(dense.scores())
        if self.is_diagonal:
            return _diagonal_kernels(x).scores(self._components(), x, lengths, active)
        return full.scores(self.normals(), self.design_rows(x, lengths)).unflatten(0, x.shape[:2])

    def _kernel_statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Compute the sufficient statistics with the fastest implementation for this batch."""
        if dense := self.frame_kernel(x, lengths):
            return dense.statistics(posteriors)
        if self.is_diagonal:
            return _diagonal_kernels(x).moments(self._components(), x, lengths, posteriors)
        return full.moments(self.normals(), self.design_rows(x, lengths), posteriors.flatten(0, 1))

    def _updated_by_kernel(self, statistics: Statistics) -> bool:
        """Try to update means and variances with one compiled call, and return whether it was done.

        For a small model this is much faster than the many tensor operations of the plain M-step.
        """
        means, logs = self.means, self.log_variances
        is_simple = self.covariance == "diag" and not (self.mean_prior or self.variance_prior)
        is_simple = is_simple and not hasattr(means, "frozen_entries")
        if not (is_simple and self.supports_kernel("m_step") and uses_cpu_kernels(means)):
            return False
        floor = self.variance_floor * self.spread.numpy()
        return dense_cpu.update_diagonal(statistics, self.weight_logits, floor, means, logs)

    @once_per_batch
    def _dense_diagonal_kernel(self, x: Tensor, lengths: Tensor) -> dense_cpu.Diagonal:
        return dense_cpu.Diagonal(self.weight_logits, self.means, self.log_variances, x, lengths)

    def _components(self) -> Components:
        """Return the diagonal mixtures' log constants, centred means and inverse deviations."""
        scales = (-0.5 * self._log_variances()).exp()
        no_lags = self.means.new_zeros(1, 1, 0, self.n_features)
        return Components(
            self._log_constants(), self.means - self.centre, scales, no_lags, self.centre, ()
        )


def _shrink_to_state_mean(has_data: Tensor, counts: Tensor, values: Tensor, prior: float) -> Tensor:
    """Shrink components' values `[G, ...]` toward the count-weighted average in their state.

    `has_data` `[U, M]` selects the G components. The average has the weight of `prior` frames.
    """
    states, counts = has_data.nonzero()[:, 0], counts.view(-1, *[1] * (values.ndim - 1))
    sums, frames = (
        terms.new_zeros(len(has_data), *terms.shape[1:]).index_add_(0, states, terms)[states]
        for terms in (counts * values, counts)
    )
    return (counts * values + prior * sums / frames) / (counts + prior)


def _diagonal_kernels(x: Tensor) -> ModuleType:
    """Return the module that scores diagonal mixtures on `x`: compiled CPU loops or PyTorch."""
    return diagonal_cpu if uses_cpu_kernels(x) else diagonal_tensor
