"""The storage, derived forms and flat start of a Gaussian mixture's parameters."""

import logging
import math

import torch
from torch import Tensor, nn

from seqmodels.base.constraints import NonNegative, PositiveInt
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.emissions.base import Emission
from seqmodels.emissions.frames import valid_frames
from seqmodels.emissions.gaussian.full import Normals

log = logging.getLogger(__name__)

COVARIANCES = ("diag", "full", "tied", "spherical")


class GaussianParameters(Emission):
    """The parameters of U Gaussian mixtures, each of up to M components over D features.

    `GaussianMixture` adds the density and M-step, and documents the constructor's arguments.

    Attributes:
        weight_logits: Unnormalised log weights `[U, M]`. Minus infinity marks an unused slot.
        means: Component means `[U, M, D]`.
        log_variances: `[U, M, D]`, with size 1 on any axis over which variances are shared.
        shear: For full and tied covariances, matrices whose strict lower triangles decorrelate a
            residual r. The variances are those of `r + tril(shear, -1) @ r`.
        lags: The lags of the past frames on which the means depend. A plain mixture has none.
        centre: The training data's mean `[D]`.
        spread: The variance `[D]` to which the floor is relative: that of the training data, or in
            `seqmodels.HMM` that of its noise.
        occupancy: Each component's expected number of frames `[U, M]` at the last M-step.
    """

    lags: tuple[int, ...] = ()
    centre: Tensor
    spread: Tensor
    occupancy: Tensor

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
        """A mask `[U, M]` of the components in use, which are those with nonzero weight."""
        return self.weight_logits > -torch.inf

    @property
    def is_diagonal(self) -> bool:
        """Whether features are modelled independently, so statistics are kept for each feature."""
        return not self.is_correlated

    @property
    def is_correlated(self) -> bool:
        """Whether the covariance matrices have off-diagonal terms."""
        return self.covariance in ("full", "tied")

    @property
    def covariances(self) -> Tensor:
        """The covariance matrices `[U, M, D, D]` of each state's M components."""
        root = torch.diag_embed((0.5 * self._log_variances()).exp())
        if self.is_correlated:
            root = torch.linalg.solve_triangular(self.shear, root, upper=False, unitriangular=True)
        return root @ root.mT

    @torch.no_grad()
    def start_flat(self, mean: Tensor, variance: Tensor) -> None:
        """Flat start: set every state to one Gaussian with the data's mean and variance `[D]`.

        This also records them as `centre` and `spread`, which fixes the variance floor.
        """
        mean, variance = torch.as_tensor(mean), torch.as_tensor(variance)
        constant = variance <= (1e-12 * mean) ** 2
        if constant.any():
            log.warning("features %s are constant", constant.nonzero()[:, 0].tolist())
        self.centre.copy_(mean)
        self.spread.copy_(variance.masked_fill(constant, 1))
        self.start_from(mean, variance, torch.zeros(len(self.means)))

    @torch.no_grad()
    def start_from(self, means: Tensor, variances: Tensor, counts: Tensor) -> None:
        """Set each state to a single Gaussian with the given means and variances `[U, D]`.

        `counts` `[U]` are the numbers of frames behind them. Variances are floored.
        """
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

    def normals(self) -> Normals:
        """Return the components' means, whitening matrices and log constants, for `full.scores`."""
        shear = torch.eye(self.n_features, dtype=self.means.dtype, device=self.means.device)
        if self.is_correlated:
            shear = shear + self.shear.tril(-1)
        whitening = (-0.5 * self._log_variances()).exp()[..., None] * shear
        no_slopes = whitening[..., :0]
        return Normals(self._log_constants(), self.means - self.centre, whitening, no_slopes)

    def design_rows(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Flatten a batch into a regression's design matrix `[B * T, D + R]`.

        A row is a frame minus the training data's mean, then the R predictors of that frame (lagged
        frames and exogenous regressors; a plain mixture has none). Padding becomes 0.
        """
        return torch.where(valid_frames(x, lengths)[..., None], x - self.centre, 0).flatten(0, 1)

    def missing_predictors(self, rows: Tensor) -> Tensor:
        """Return a mask `[N, D]` of the features whose mean depends on a NaN predictor.

        `rows` `[N, D + R]` are frames followed by their predictors, as `design_rows` returns them.
        """
        return rows.new_zeros((len(rows), self.n_features), dtype=torch.bool)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    def _checked(self, x: Tensor) -> Tensor:
        """Check the number of features in `x`, and cast it to the parameters' dtype."""
        if x.shape[-1] != (width := self.n_features + self.n_regressors):
            raise SeqmodelsError(f"expected {width} features a frame, got {x.shape[-1]}")
        return x if x.dtype == (dtype := self.means.dtype) else x.to(dtype)

    def _log_variances(self) -> Tensor:
        """Return the log variances expanded to `[U, M, D]`, repeating any that are shared."""
        return self.log_variances.expand_as(self.means)

    def _log_constants(self) -> Tensor:
        """Compute each component's log weight plus log normalising constant, `[U, M]`."""
        volume = self._log_variances().sum(2) + self.n_features * math.log(2 * math.pi)
        return self.weight_logits.log_softmax(1).sub(volume, alpha=0.5)
