"""Gaussian mixtures: p(x | state) = sum_m weight[m] * N(x; mean[m], covariance[m])."""

import logging
import math
from types import ModuleType

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.discrete import draw_from_rows
from seqmodels.emissions.frames import valid_frames
from seqmodels.emissions.gaussian import cpu, full, tensor
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.gaussian.tensor import Components
from seqmodels.errors import SeqmodelsError
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.recursion import backend_for

logger = logging.getLogger(__name__)

SPLIT_DISTANCE = 0.2  # standard deviations that each half of a split component moves


class GaussianMixture(Emission):
    """U states of up to M components over D features. A weight logit of -inf marks a free slot.

    A full covariance is a diagonal one over the decorrelated residual `r + tril(shear, -1) @ r`.
    Variances stay above `variance_floor` times the data's. The M-step drops a component that has
    fewer than `min_occupancy` frames, and skips a parameter that does not require gradients.
    """

    lags: tuple[int, ...] = ()
    n_regressors = 0
    centre: Tensor  # [D], the data's mean
    spread: Tensor  # [D], the data's variance
    occupancy: Tensor  # [U,M], expected frames at the last M-step

    def __init__(
        self,
        n_columns: int,
        n_features: int,
        n_components: int = 1,
        covariance: str = "diag",
        variance_floor: float = 0.01,
        min_occupancy: float = 0.9,
    ) -> None:
        super().__init__()
        if covariance not in ("diag", "full"):
            raise SeqmodelsError(f'covariance must be "diag" or "full", got {covariance!r}')
        self.n_columns, self.n_features, self.n_components = n_columns, n_features, n_components
        self.covariance = covariance
        self.variance_floor, self.min_occupancy = variance_floor, min_occupancy
        shape = (n_columns, n_components, n_features)
        self.weight_logits = nn.Parameter(torch.zeros(shape[:2]))
        self.means = nn.Parameter(torch.zeros(shape))
        self.log_variances = nn.Parameter(torch.zeros(shape))
        if covariance == "full":
            self.shear = nn.Parameter(torch.zeros(*shape, n_features))
        self.register_buffer("centre", torch.zeros(n_features))
        self.register_buffer("spread", torch.ones(n_features))
        self.register_buffer("occupancy", torch.zeros(shape[:2]))

    @property
    def live(self) -> Tensor:
        """True [U,M] for the components in use."""
        return self.weight_logits > -torch.inf

    @property
    def is_diagonal(self) -> bool:
        """Whether each feature is modelled on its own, as the fast kernels need."""
        return self.covariance == "diag"

    @property
    def covariances(self) -> Tensor:
        """The covariance matrices [U,M,D,D]."""
        root = torch.diag_embed((0.5 * self.log_variances).exp())
        if self.covariance == "full":
            root = torch.linalg.solve_triangular(self.shear, root, upper=False, unitriangular=True)
        return root @ root.mT

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        x = self._checked(x)
        if self.is_diagonal:
            return _backend(x).scores(self._components(), x, lengths, active)
        scores = full.scores(self.normals(), self._rows(x, lengths))
        return scores.unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Counts, sums and products of the live components' residuals about their present means."""
        x = self._checked(x)
        if self.is_diagonal:
            return _backend(x).moments(self._components(), x, lengths, posteriors)
        return full.moments(self.normals(), self._rows(x, lengths), posteriors.flatten(0, 1))

    def statistics_of(self, other: "GaussianMixture") -> Statistics:
        """What one frame a state, drawn from `other`, is expected to add."""
        if self.lags:
            raise SeqmodelsError("the prior of an autoregressive emission is its `ridge`")
        counts = other.weight_logits.softmax(1)[self.live].double()
        offsets = (other.means - self.means)[self.live].double()
        squares = other.covariances[self.live] + offsets[:, None] * offsets[..., None]
        sums, products = counts[:, None] * offsets, counts[:, None, None] * squares
        if self.is_diagonal:
            sums, products = sums[:, None], products.diagonal(dim1=1, dim2=2)[:, None, None]
        return {"counts": counts, "sums": sums, "products": products}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        live, counts = self.live, statistics["counts"]
        occupancy = counts.new_zeros(live.shape).masked_scatter_(live, counts)
        if counts.min() <= NO_DATA:
            statistics = {name: sums[counts > NO_DATA] for name, sums in statistics.items()}
        self._update_gaussians(occupancy > NO_DATA, statistics)
        self._update_weights(occupancy)

    def _update_gaussians(self, fed: Tensor, statistics: Statistics) -> None:
        """Estimate the components marked in `fed` [U,M], from statistics with a row for each."""
        shift, scatter = self._centred(statistics)
        self._write(fed, shift.flatten(1), scatter[:, 0, 0] if self.is_diagonal else scatter)

    def _centred(self, statistics: Statistics) -> tuple[Tensor, Tensor]:
        """The mean [G,K,...] and covariance [G,K,K,...] of the summed values."""
        sums = statistics["sums"]
        counts = statistics["counts"].view(-1, *[1] * (sums.ndim - 1))
        shift = sums / counts * self.means.requires_grad
        return shift, statistics["products"] / counts[:, None] - shift[:, None] * shift[:, :, None]

    def _write(self, fed: Tensor, shift: Tensor, scatter: Tensor) -> None:
        """Move the means by `shift` [G,D], and floor variances [G,D] or covariances [G,D,D]."""
        self.means.index_put_((fed,), shift.to(self.means.dtype), accumulate=True)
        if not self.log_variances.requires_grad:
            return
        floor = self.variance_floor * self.spread.double()
        if self.covariance == "full":
            shear, log_variances = full.factorised(full.floored(scatter, floor))
            self.shear[fed] = shear.to(self.means.dtype)
        else:
            log_variances = scatter.clamp_min(floor).log()
        self.log_variances.masked_scatter_(fed[..., None], log_variances.to(self.means.dtype))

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
            logger.warning("features %s are constant", constant.nonzero()[:, 0].tolist())
        self.centre.copy_(mean)
        self.spread.copy_(variance.masked_fill(constant, 1))
        self.start_from(mean, variance, torch.zeros(self.n_columns))

    @torch.no_grad()
    def start_from(self, means: Tensor, variances: Tensor, counts: Tensor) -> None:
        """Make each state one Gaussian: means and variances [U,D], from `counts` [U] frames."""
        variances = torch.as_tensor(variances).to(self.spread)
        self.means.copy_(torch.as_tensor(means)[..., None, :])
        floored = variances.clamp_min(self.variance_floor * self.spread)
        self.log_variances.copy_(floored.log()[..., None, :])
        if self.covariance == "full":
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
            step = SPLIT_DISTANCE * signs[new] * (0.5 * self.log_variances[states, old]).exp()
            self.means[states, old] -= step
            self.means[states, new] += step

    def component_posteriors(self, frames: Tensor, columns: Tensor) -> Tensor:
        """P(component | frame, state) [N,M], for frames [N,D] that are in states `columns` [N]."""
        frames, scales = self._checked(frames), (-0.5 * self.log_variances).exp()
        size, distances = max(1, 2**18 // self.means[0].numel()), []
        for x, u in zip(frames.split(size), columns.long().split(size), strict=True):
            residuals = x[:, None] - self.means[u]
            if self.covariance == "full":
                residuals = residuals + (self.shear[u].tril(-1) @ residuals[..., None])[..., 0]
            distances.append((residuals * scales[u]).square().sum(2))
        return (self._constants()[columns.long()] - 0.5 * torch.cat(distances)).softmax(1)

    def expected(self) -> Tensor:
        """Each state's mean [U,D]."""
        return (self.weight_logits.softmax(1)[..., None] * self.means).sum(1)

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Frames [T,D] for the states [T]."""
        return self.sample_components(states, rng)[1]

    def sample_components(
        self, states: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A component [T] for each of the states [T], and its mean plus noise [T,D]."""
        components = draw_from_rows(self.weight_logits.softmax(1).numpy(force=True), states, rng)
        roots = np.linalg.inv(self.normals().whitening.double().numpy(force=True))
        frames = rng.normal(size=(len(states), self.n_features))
        for state, component in np.ndindex(roots.shape[:2]):
            here = (states == state) & (components == component)
            frames[here] = frames[here] @ roots[state, component].T
        return components, frames + self.means.numpy(force=True)[states, components]

    def normals(self) -> Normals:
        """The components with their whitening matrices, for rows about the centre."""
        shear = torch.eye(self.n_features).to(self.means)
        if self.covariance == "full":
            shear = shear + self.shear.tril(-1)
        whitening = (-0.5 * self.log_variances).exp()[..., None] * shear
        return Normals(self._constants(), self.means - self.centre, whitening, whitening[..., :0])

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    def _checked(self, x: Tensor) -> Tensor:
        if x.shape[-1] != (width := self.n_features + self.n_regressors):
            raise SeqmodelsError(f"expected {width} features a frame, got {x.shape[-1]}")
        return x.to(self.means.dtype)

    def _constants(self) -> Tensor:
        """Each component's log weight plus the log of its density's peak: [U,M]."""
        volume = self.log_variances.sum(2) + self.n_features * math.log(2 * math.pi)
        return self.weight_logits.log_softmax(1).sub(volume, alpha=0.5)

    def _components(self) -> Components:
        scales, no_lags = (
            (-0.5 * self.log_variances).exp(),
            self.means.new_zeros(1, 1, 0, self.n_features),
        )
        return Components(
            self._constants(), self.means - self.centre, scales, no_lags, self.centre, ()
        )

    def _rows(self, x: Tensor, lengths: Tensor) -> Tensor:
        return torch.where(valid_frames(x, lengths)[..., None], x - self.centre, 0).flatten(0, 1)

    def _per_component(self) -> dict[str, Tensor]:
        """The tensors whose second axis runs over components."""
        return {**dict(self.named_parameters()), "occupancy": self.occupancy}

    def _widen(self, n_components: int) -> None:
        extra = n_components - self.n_components
        if extra <= 0:
            return
        for name, values in self._per_component().items():
            shape = (self.n_columns, extra, *values.shape[2:])
            free = values.new_full(shape, -torch.inf if name == "weight_logits" else 0)
            wider = torch.cat([values, free], 1)
            is_parameter = isinstance(values, nn.Parameter)
            setattr(
                self, name, nn.Parameter(wider, values.requires_grad) if is_parameter else wider
            )
        self.n_components = n_components


def _backend(x: Tensor) -> ModuleType:
    compiled = x.device.type == backend_for(x.device) == "cpu" and x.dtype in cpu.NEGLIGIBLE
    return cpu if compiled else tensor
