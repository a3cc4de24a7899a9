"""The autoregressive HMM: each state predicts a frame from earlier ones, and scores what is left.

    x[t] = mean + sum_i a[i] * (x[t - lag[i]] - centre) + noise,    noise ~ N(0, diag(variance))

The a[i] are diagonal. Training adds them at zero to a trained HMM, and goes on with EM, whose
M-step is weighted least squares. `centre` is the training data's mean. It also stands in for the
frames before a sequence starts, so lags never cross sequences and the first frames have a density.

Source: Jia and Li, "Relax frame independence assumption for standard HMMs by state dependent
auto-regressive feature models". The mixture that this extends is in emissions/gaussian, and
what only arrays need of it is in dynamics.py.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.models.ar_hmm.dynamics import DAMPING, LinearDynamics, checked_lags


class Autoregressive(LinearDynamics):
    """`coefficients` [U,M,L,D] has 1 in place of M if `sharing` is "state", and of U too if "all".

    `ridge` is a prior toward zero, worth that many frames: a lone coefficient estimated from n
    frames shrinks by n / (n + ridge), whatever the features' scale.
    """

    def __init__(
        self,
        n_columns: int,
        n_features: int,
        n_components: int = 1,
        variance_floor: float = 0.01,
        min_occupancy: float = 0.9,
        lags: Sequence[int] = (1,),
        sharing: str = "state",
        ridge: float = 0.0,
        covariance: str = "diag",
        mean_prior: float = 0.0,
        variance_prior: float = 0.0,
    ) -> None:
        check_choice("covariance", covariance, ("diag", "spherical"))
        super().__init__(
            n_columns,
            n_features,
            n_components,
            covariance,
            variance_floor,
            min_occupancy,
            mean_prior,
            variance_prior,
        )
        self.lags, self.sharing, self.ridge = checked_lags(lags), sharing, ridge
        self.coefficients = nn.Parameter(torch.zeros(*self._owners(), len(lags), n_features))

    @classmethod
    def from_gaussian(
        cls,
        mixture: GaussianMixture,
        lags: Sequence[int],
        sharing: str = "state",
        ridge: float = 0.0,
    ) -> Autoregressive:
        """A copy of the mixture with zero coefficients, which gives the same scores."""
        settings = mixture.settings()
        if settings["covariance"] != "diag" or mixture.lags:
            raise SeqmodelsError("AR terms can be added only to a plain diagonal Gaussian mixture")
        emission = cls(**settings, lags=lags, sharing=sharing, ridge=ridge).to(mixture.means)
        emission.load_state_dict(mixture.state_dict(), strict=False)
        return emission

    @property
    def lag_matrices(self) -> Tensor:
        """Every component's coefficients as matrices [U,M,L,D,D]."""
        return torch.diag_embed(self.coefficients.expand(*self.weight_logits.shape, -1, -1))

    def figures(self) -> dict[str, float]:
        return {"ar_coefficient_rms": self.coefficients.square().mean().sqrt().item()}

    def unpredictable(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (-1, self.n_features))[:, 1:].isnan().any(1)

    def _components(self) -> Components:
        return super()._components()._replace(coefficients=self.coefficients, lags=self.lags)

    def _update_gaussians(self, fed: Tensor, statistics: Statistics) -> None:
        """Weighted least squares for each feature, in the coefficients and the means together."""
        shift, scatter = self._centred(statistics)
        step = self._coefficient_step(fed, statistics["counts"], scatter)
        self.coefficients.add_(step)
        # The new residual is the old one less the step's prediction.
        step = step.expand(*fed.shape, -1, -1)[fed]
        mix = torch.cat([torch.ones_like(step[:, :1]), -step], 1)
        variances = (mix[:, None] * scatter * mix[:, :, None]).sum((1, 2))
        self._write(fed, statistics["counts"], (mix * shift).sum(1), variances)

    def _coefficient_step(self, fed: Tensor, counts: Tensor, scatter: Tensor) -> Tensor:
        present = self.coefficients.double().flatten(0, 1).mT  # [C,D,L], for C sets of coefficients
        if not self.coefficients.requires_grad:
            return torch.zeros_like(self.coefficients, dtype=torch.float64)
        owners = torch.arange(len(present), device=fed.device).view(self.coefficients.shape[:2])

        def pooled(values: Tensor) -> Tensor:
            total = values.new_zeros(len(present), *values.shape[1:])
            return total.index_add(0, owners.expand_as(fed)[fed], values)

        # Components that share coefficients count by their frames and their inverse variances.
        weights = counts[:, None] * (-self._log_variances()[fed].double()).exp()
        table = pooled(weights[..., None, None] * scatter.permute(0, 3, 1, 2))
        past, cross = table[..., 1:, 1:], table[..., 1:, 0]
        energy = past.diagonal(dim1=2, dim2=3).clamp_min(0)
        frames = pooled(counts)[:, None, None]
        prior = self.ridge * energy / frames.clamp_min(1e-30)
        damping = DAMPING * (energy + frames) + (frames == 0)
        step = torch.linalg.solve(past + torch.diag_embed(prior + damping), cross - prior * present)
        return step.mT.reshape(self.coefficients.shape)
