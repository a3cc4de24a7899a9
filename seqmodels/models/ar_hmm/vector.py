"""The vector autoregressive emission, with full lag matrices and exogenous regressors u.

    x[t] = mean + sum_i A[i] @ (x[t - lag[i]] - centre) + gains @ u[t] + noise

The M-step is multivariate weighted least squares. The first frames, `sharing` and `ridge` are
treated as in `Autoregressive`. With no lags, this is a switching regression.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.tables import Table
from seqmodels.models.ar_hmm.dynamics import DAMPING, LinearDynamics, checked_lags


class VectorAutoregressive(LinearDynamics):
    """A Gaussian mixture emission whose means are linear in whole past frames and in regressors.

    Its input `[B, T, D + E]` is each frame followed by its E = `n_regressors` regressors.

    Attributes:
        coefficients: The lag matrices `[U, M, L, D, D]`, with a row for each predicted feature.
        gains: The regressors' coefficients `[U, M, D, E]`. In both tensors, the axes that
            `sharing` shares have size 1.
    """

    is_diagonal = False
    kernels = ("all_states",)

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
        shape = n_columns, n_features, n_components
        super().__init__(*shape, covariance, variance_floor, min_occupancy)
        self.lags = checked_lags(lags) if len(lags) else ()
        self.n_regressors, self.ridge, self.sharing = n_regressors, ridge, sharing
        owners = self._owners()
        self.coefficients = nn.Parameter(torch.zeros(*owners, len(lags), n_features, n_features))
        self.gains = nn.Parameter(torch.zeros(*owners, n_features, n_regressors))

    def residuals(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Compute each component's vector autoregressive prediction error, `[B, T, U, M, D]`."""
        normals, rows = self.normals(), self.design_rows(x, lengths).unflatten(0, x.shape[:2])
        prediction = torch.einsum("umdr,btr->btumd", normals.slopes, rows[..., self.n_features :])
        return rows[:, :, None, None, : self.n_features] - normals.means - prediction

    def component_log_densities(self, x: Tensor, lengths: Tensor) -> Tensor:
        normals = self.normals()
        white = torch.einsum("umij,btumj->btumi", normals.whitening, self.residuals(x, lengths))
        return normals.constants - 0.5 * white.square().sum(4)

    @property
    def lag_matrices(self) -> Tensor:
        return self.coefficients.expand(*self.weight_logits.shape, -1, -1, -1)

    def normals(self) -> Normals:
        normals, gains = super().normals(), self.gains.expand(*self.means.shape, -1)
        return normals._replace(slopes=torch.cat([normals.slopes, gains], 3))

    def missing_predictors(self, rows: Tensor) -> Tensor:
        return rows[:, self.n_features :].isnan().any(1, keepdim=True).expand(-1, self.n_features)

    def _slope_tables(self) -> dict[str, Table]:
        gains = self._table(self.gains, "feature", "regressor", is_shared=self.sharing == "all")
        return super()._slope_tables() | ({"gains": gains} if self.n_regressors else {})

    def _update_gaussians(self, has_data: Tensor, statistics: Statistics) -> None:
        """Run the M-step: weighted least squares in the lag matrices, gains and means jointly."""
        self._regress(has_data, statistics["counts"], *self._mean_and_covariance(statistics))

    def _regress(self, has_data: Tensor, counts: Tensor, shift: Tensor, scatter: Tensor) -> None:
        """Update the regression coefficients, means and noise covariances by least squares.

        `shift` `[G, D + R]` and `scatter` `[G, D + R, D + R]` are the mean and covariance of
        (residual, predictors) in the G components of the mask `has_data` `[U, M]`.
        """
        d, n_lags = self.n_features, len(self.lags)
        step = self._slope_step(has_data, counts, shift, scatter)
        self.coefficients.add_(step[..., : n_lags * d].unflatten(3, (n_lags, d)).transpose(2, 3))
        self.gains.add_(step[..., n_lags * d :])
        # The new residual is the old one minus the prediction made by the change in slopes.
        step = step.expand(*has_data.shape, -1, -1)[has_data]
        mix = torch.cat([torch.eye(d).to(step).expand(len(step), d, d), -step], 2)
        noise = mix @ scatter @ mix.mT
        noise = noise if self.is_correlated else noise.diagonal(dim1=1, dim2=2)
        self._apply_update(has_data, counts, (mix @ shift[..., None])[..., 0], noise)

    def _slope_step(
        self, has_data: Tensor, counts: Tensor, shift: Tensor, scatter: Tensor
    ) -> Tensor:
        """Solve the normal equations for the change `[U or 1, M or 1, D, R]` in the R slopes.

        The slopes are the lag matrices and the gains, side by side. Frozen ones do not change.
        """
        d = self.n_features
        free_lags = [self.coefficients.requires_grad] * len(self.lags) * d
        free = shift.new_tensor(free_lags + [self.gains.requires_grad] * self.n_regressors)
        energy = scatter.diagonal(dim1=1, dim2=2)[:, d:].clamp_min(0)
        step = shift.new_zeros(*self._owners(), d, len(free))
        owners = torch.arange(step.shape[:2].numel(), device=has_data.device).view(step.shape[:2])
        owners = owners.expand_as(has_data)[has_data]
        added, cross = DAMPING * (energy + 1e-3 * shift[:, d:] ** 2), scatter[:, :d, d:]
        if self.ridge:
            prior = self.ridge * energy / torch.bincount(owners, counts)[owners, None]
            slopes = VectorAutoregressive.normals(self).slopes[has_data]
            added, cross = added + prior, cross - prior[:, None] * slopes
        inputs = scatter[:, d:, d:] * free * free[:, None] + torch.diag_embed(added)
        cross = cross * free
        if step.shape[:2] == has_data.shape:  # unshared slopes do not depend on the covariance
            step[has_data] = _solve_normal_equations(inputs, cross.mT).mT
            return step
        # Components that share slopes are weighted by their frame counts and precision matrices.
        whitening = VectorAutoregressive.normals(self).whitening[has_data].double()
        weights = counts[:, None, None] * (whitening.mT @ whitening)
        for owner in owners.unique() if len(free) else ():
            members = owners == owner
            gram = torch.einsum("gde,grs->dres", weights[members], inputs[members])
            right = (weights[members] @ cross[members]).sum(0).view(-1, 1)
            solution = _solve_normal_equations(gram.flatten(2).flatten(0, 1), right)
            step.flatten(0, 1)[owner] = solution.view(d, -1)
        return step


def _solve_normal_equations(gram: Tensor, right: Tensor) -> Tensor:
    """Solve `gram @ step = right`, giving a zero step to any predictor that is always 0."""
    unused = gram.diagonal(dim1=-2, dim2=-1) <= 0
    return torch.linalg.solve(gram + torch.diag_embed(unused.to(gram)), right)
