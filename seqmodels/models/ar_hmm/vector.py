"""Autoregressive Gaussian mixtures with full lag matrices and outside regressors u.

    x[t] = mean + sum_i A[i] @ (x[t - lag[i]] - centre) + gains @ u[t] + noise

The first frames and `ridge` are treated as in `autoregressive`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import lagged, valid_frames
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.models.ar_hmm import DAMPING, checked_lags


class VectorAutoregressive(GaussianMixture):
    """Takes each frame followed by its E regressors: [B,T,D+E]. Every component has its own
    `coefficients` [U,M,L,D,D], with a row for each predicted feature, and `gains` [U,M,D,E].
    """

    is_diagonal = False

    def __init__(
        self,
        n_columns: int,
        n_features: int,
        n_components: int = 1,
        covariance: str = "full",
        variance_floor: float = 0.01,
        min_occupancy: float = 0.9,
        lags: Sequence[int] = (1,),
        n_regressors: int = 0,
        ridge: float = 0.0,
    ) -> None:
        super().__init__(
            n_columns, n_features, n_components, covariance, variance_floor, min_occupancy
        )
        self.lags, self.n_regressors, self.ridge = checked_lags(lags), n_regressors, ridge
        shape = (n_columns, n_components)
        self.coefficients = nn.Parameter(torch.zeros(*shape, len(lags), n_features, n_features))
        self.gains = nn.Parameter(torch.zeros(*shape, n_features, n_regressors))

    @property
    def lag_matrices(self) -> Tensor:
        return self.coefficients

    def normals(self) -> Normals:
        slopes = torch.cat([self.coefficients.transpose(2, 3).flatten(3), self.gains], 3)
        return super().normals()._replace(slopes=slopes)

    def _rows(self, x: Tensor, lengths: Tensor) -> Tensor:
        centre = nn.functional.pad(self.centre, (0, self.n_regressors))
        centred = torch.where(valid_frames(x, lengths)[..., None], x - centre, 0)
        frames, regressors = centred.split([self.n_features, self.n_regressors], 2)
        return torch.cat([lagged(frames, (0, *self.lags)).flatten(2), regressors], 2).flatten(0, 1)

    def _update_gaussians(self, fed: Tensor, statistics: Statistics) -> None:
        """Least squares. All features share regressors, so the covariance plays no part."""
        (shift, scatter), d = self._centred(statistics), self.n_features
        n_past = len(self.lags) * d
        free = torch.tensor(
            [self.coefficients.requires_grad] * n_past
            + [self.gains.requires_grad] * self.n_regressors
        ).to(shift)
        inputs, cross = scatter[:, d:, d:] * free * free[:, None], scatter[:, d:, :d]
        energy = scatter.diagonal(dim1=1, dim2=2)[:, d:].clamp_min(0)
        prior = self.ridge * energy / statistics["counts"][:, None]
        damping = DAMPING * (energy + 1e-3 * shift[:, d:] ** 2)
        present = self.normals().slopes[fed].mT
        step = torch.linalg.solve(
            inputs + torch.diag_embed(prior + damping + (damping == 0)),
            (cross - prior[..., None] * present) * free[:, None],
        )
        change = step.to(self.means.dtype)
        self.coefficients[fed] += change[:, :n_past].unflatten(1, (-1, d)).mT
        self.gains[fed] += change[:, n_past:].mT
        # The new residual is the old one less the step's prediction.
        mix = torch.cat([torch.eye(d).to(step).expand(len(step), d, d), -step.mT], 2)
        noise = mix @ scatter @ mix.mT
        noise = noise if self.covariance == "full" else noise.diagonal(dim1=1, dim2=2)
        self._write(fed, (mix @ shift[..., None])[..., 0], noise)
