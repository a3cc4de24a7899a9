"""Autoregressive Gaussian mixtures with full lag matrices and outside regressors u.

    x[t] = mean + sum_i A[i] @ (x[t - lag[i]] - centre) + gains @ u[t] + noise

The first frames, `sharing` and `ridge` are treated as in `Autoregressive`. With no lags this is a
switching regression.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.tables import Table
from seqmodels.models.ar_hmm.dynamics import DAMPING, LinearDynamics, checked_lags


class VectorAutoregressive(LinearDynamics):
    """Takes each frame followed by its E regressors: [B,T,D+E]. The `coefficients` [U,M,L,D,D]
    have a row for each predicted feature. They and the `gains` [U,M,D,E] are shared alike.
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
        sharing: str = "component",
    ) -> None:
        super().__init__(
            n_columns, n_features, n_components, covariance, variance_floor, min_occupancy
        )
        self.lags = checked_lags(lags) if len(lags) else ()
        self.n_regressors, self.ridge, self.sharing = n_regressors, ridge, sharing
        owners = self._owners()
        self.coefficients = nn.Parameter(torch.zeros(*owners, len(lags), n_features, n_features))
        self.gains = nn.Parameter(torch.zeros(*owners, n_features, n_regressors))

    @property
    def lag_matrices(self) -> Tensor:
        return self.coefficients.expand(*self.weight_logits.shape, -1, -1, -1)

    def normals(self) -> Normals:
        normals, gains = super().normals(), self.gains.expand(*self.means.shape, -1)
        return normals._replace(slopes=torch.cat([normals.slopes, gains], 3))

    def unpredictable(self, rows: Tensor) -> Tensor:
        return rows[:, self.n_features :].isnan().any(1, keepdim=True).expand(-1, self.n_features)

    def _slope_tables(self) -> dict[str, Table]:
        gains = self._table(self.gains, "feature", "regressor", is_shared=self.sharing == "all")
        return super()._slope_tables() | ({"gains": gains} if self.n_regressors else {})

    def _update_gaussians(self, fed: Tensor, statistics: Statistics) -> None:
        """Least squares in the slopes and the means together."""
        self._regress(fed, statistics["counts"], *self._centred(statistics))

    def _regress(self, fed: Tensor, counts: Tensor, shift: Tensor, scatter: Tensor) -> None:
        """From the mean [G,D+R] and the covariance [G,D+R,D+R] of [residual, predictors]."""
        d, n_lags = self.n_features, len(self.lags)
        step = self._slope_step(fed, counts, shift, scatter)
        self.coefficients.add_(step[..., : n_lags * d].unflatten(3, (n_lags, d)).transpose(2, 3))
        self.gains.add_(step[..., n_lags * d :])
        # The new residual is the old one less the step's prediction.
        step = step.expand(*fed.shape, -1, -1)[fed]
        mix = torch.cat([torch.eye(d).to(step).expand(len(step), d, d), -step], 2)
        noise = mix @ scatter @ mix.mT
        noise = noise if self.is_correlated else noise.diagonal(dim1=1, dim2=2)
        self._write(fed, counts, (mix @ shift[..., None])[..., 0], noise)

    def _slope_step(self, fed: Tensor, counts: Tensor, shift: Tensor, scatter: Tensor) -> Tensor:
        """The change [U or 1, M or 1, D, R] in each set of slopes."""
        d, normals = self.n_features, VectorAutoregressive.normals(self)
        free = torch.tensor(
            [self.coefficients.requires_grad] * len(self.lags) * d
            + [self.gains.requires_grad] * self.n_regressors
        ).to(shift)
        energy = scatter.diagonal(dim1=1, dim2=2)[:, d:].clamp_min(0)
        step = shift.new_zeros(*self._owners(), d, len(free))
        owners = torch.arange(step.shape[:2].numel(), device=fed.device).view(step.shape[:2])
        owners = owners.expand_as(fed)[fed]
        prior = self.ridge * energy / torch.bincount(owners, counts)[owners, None]
        damping = DAMPING * (energy + 1e-3 * shift[:, d:] ** 2)
        inputs = scatter[:, d:, d:] * free * free[:, None] + torch.diag_embed(prior + damping)
        cross = (scatter[:, :d, d:] - prior[:, None] * normals.slopes[fed]) * free
        if step.shape[:2] == fed.shape:  # all features share predictors, so the noise cancels
            step[fed] = _solved(inputs, cross.mT).mT
            return step
        # Components that share slopes count by their frames and their precisions.
        whitening = normals.whitening[fed].double()
        weights = counts[:, None, None] * (whitening.mT @ whitening)
        for owner in owners.unique() if len(free) else ():
            own = owners == owner
            table = (
                torch.einsum("gde,grs->dres", weights[own], inputs[own]).flatten(2).flatten(0, 1)
            )
            found = _solved(table, (weights[own] @ cross[own]).sum(0).view(-1, 1))
            step.flatten(0, 1)[owner] = found.view(d, -1)
        return step


def _solved(table: Tensor, right: Tensor) -> Tensor:
    """Normal equations, in which a predictor that is always 0 gets no step."""
    unused = table.diagonal(dim1=-2, dim2=-1) <= 0
    return torch.linalg.solve(table + torch.diag_embed(unused.to(table)), right)
