"""The autoregressive HMM's emission: its density, sufficient statistics and M-step.

Sources: Jia and Li, "Relax frame independence assumption for standard HMMs by state dependent
auto-regressive feature models" (2001), whose symbols are used here, and Shannon, Zen and Byrne,
"Autoregressive models for statistical parametric speech synthesis" (2013).

Density. Each mixture component predicts every feature of the frame o[t] from that feature's past:

    o[t] = sum_i a[i] * p[t, i] + e + n[t],    n[t] ~ N(0, diag W)
    p[t, i] = o[t - lag[i]] - centre

a is `coefficients`, e is `means`, and log W is `log_variances`. `centre` is the training data's
mean, and subtracting it only reparameterises e. Before a sequence starts p is 0, so lags never
cross sequences and the first frames have a density. In Shannon et al.'s terms, the summarisers
are the lagged frames, e is the bias, and W is the variance.

Statistics. With a component's posterior gamma[t] and z[t] = (n[t], p[t]), EM accumulates for each
feature the sums over t of gamma, gamma z and gamma z z'.

M-step. This is weighted least squares for each feature, in a and e jointly. With S the weighted
covariance of z, and no ridge:

    delta_a = inverse(S_pp) S_pn        (Jia and Li print this without the inverse)
    a += delta_a
    e += v' mean(z),    W = v' S v,    where v = (1, -delta_a)

Jia and Li give coupled formulas for a, e and W in terms of the raw frames. The step above solves
them together, as increments from the residuals, and has the same fixed point. Components k that
share coefficients pool their equations: S_pp and S_pn become sums of gamma[k] S[k] / W[k]. The
M-step is `_update_gaussians`, and `_solve_least_squares` finds delta_a.

Recipe. Train an HMM, add zero coefficients, and continue EM. See `add_autoregression` in
`stages.py`, and `conf/model/ar_hmm.yaml`. `conf/model/ar_hmm_paper.yaml` follows Jia and Li.

The methods below are the plain definitions. The kernels in `emissions/gaussian/kernels/` compute
the same density and statistics faster, and are tested against them. Mixture weights, variance
floors and splitting are inherited from `emissions/gaussian/mixture.py`.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import fill_padding, lagged
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.models.ar_hmm.dynamics import DAMPING, LinearDynamics, checked_lags


class Autoregressive(LinearDynamics):
    """A diagonal Gaussian mixture emission whose means depend linearly on each feature's past.

    Args:
        n_columns: The number of states U.
        n_features: The number of features D in a frame.
        n_components: The number of components M in each state. Default 1.
        variance_floor: The smallest variance, as a fraction of the data's. Default 0.01.
        min_occupancy: The M-step removes a component with fewer expected frames. Default 0.9.
        lags: The L distinct positive lags, in frames. Default `(1,)`.
        sharing: Whether there is a set of coefficients for each "component", for each "state"
            (the default), or one for "all" states.
        ridge: The weight, in frames, of a prior that shrinks coefficients toward zero. A single
            coefficient estimated from n frames shrinks by n / (n + ridge), at any feature scale.
            Default 0.
        covariance: "diag" (the default) or "spherical".
        mean_prior: The weight, in frames, of shrinking a mean toward its state's. Default 0.
        variance_prior: The weight, in frames, of shrinking a variance toward its state's average.
            Default 0.

    Attributes:
        coefficients: The AR coefficients `[U, M, L, D]`, with size 1 on the axes that are shared.
    """

    kernels: ClassVar[tuple[str, ...]] = ("all_states", "graph_states", "pruned")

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
        regularisation = variance_floor, min_occupancy, mean_prior, variance_prior
        super().__init__(n_columns, n_features, n_components, covariance, *regularisation)
        self.lags, self.sharing, self.ridge = checked_lags(lags), sharing, ridge
        self.coefficients = nn.Parameter(torch.zeros(*self._owners(), len(lags), n_features))

    def past_frames(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Return the centred lagged frames p as `[B, T, 1, 1, L, D]`, to broadcast over states."""
        return lagged(fill_padding(x - self.centre, lengths), self.lags)[:, :, None, None]

    def residuals(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Compute each component's error n = o - sum_i a[i] p[i] - e, `[B, T, U, M, D]`."""
        o, a, e = fill_padding(x, lengths)[:, :, None, None], self.coefficients, self.means
        return o - (a * self.past_frames(x, lengths)).sum(4) - e

    def component_log_densities(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Compute each component's log weight plus its residual's log density, `[B, T, U, M]`.

        A state's log density is their log-sum-exp over the M components.
        """
        n, log_w = self.residuals(x, lengths), self.log_variances
        log_normal = -0.5 * (math.log(2 * math.pi) + log_w + n**2 / log_w.exp()).sum(4)
        return self.weight_logits.log_softmax(1) + log_normal

    def sufficient_statistics(self, x: Tensor, lengths: Tensor, gamma: Tensor) -> Statistics:
        """Sum 1, z and z z' over frames, weighted by component posteriors `gamma` `[B, T, U, M]`.

        For each feature, z is the K = 1 + L values (residual, lagged frames). Return `counts`
        `[U, M]`, `sums` `[U, M, K, D]` and `products` `[U, M, K, K, D]`.
        """
        past = self.past_frames(x, lengths).expand(*gamma.shape, -1, -1)
        z = torch.cat([self.residuals(x, lengths)[..., None, :], past], 4).to(gamma)
        return {
            "counts": gamma.sum((0, 1)),
            "sums": torch.einsum("btum,btumid->umid", gamma, z),
            "products": torch.einsum("btum,btumid,btumjd->umijd", gamma, z, z),
        }

    def _update_gaussians(self, has_data: Tensor, statistics: Statistics) -> None:
        """Run the M-step for the AR coefficients, means and variances, by weighted least squares.

        The statistics have one row for each component in the mask `has_data` `[U, M]`.
        """
        counts, (z_mean, z_covariance) = statistics["counts"], self._mean_and_covariance(statistics)
        delta_a = self._solve_least_squares(has_data, counts, z_covariance)
        self.coefficients.add_(delta_a)
        delta_a = delta_a.expand(*has_data.shape, -1, -1)[has_data]
        v = torch.cat([torch.ones_like(delta_a[:, :1]), -delta_a], 1)
        delta_e, w = (v * z_mean).sum(1), (v[:, None] * z_covariance * v[:, :, None]).sum((1, 2))
        self._apply_update(has_data, counts, delta_e, w)

    def _solve_least_squares(
        self, has_data: Tensor, counts: Tensor, z_covariance: Tensor
    ) -> Tensor:
        """Solve each feature's ridge-penalised normal equations for the change in the coefficients.

        `z_covariance` `[G, K, K, D]` is the covariance of (residual, lagged frames) in the G
        components of the mask `has_data`. Components that share coefficients are pooled, weighted
        by their `counts` `[G]` and inverse variances. The result is shaped like `coefficients`.
        """
        if not self.coefficients.requires_grad:
            return torch.zeros_like(self.coefficients, dtype=torch.float64)
        a = self.coefficients.double().flatten(0, 1).mT  # [C,D,L], for C sets of coefficients
        set_index = torch.arange(len(a), device=has_data.device).view(self.coefficients.shape[:2])

        def sum_by_set(values: Tensor) -> Tensor:
            total = values.new_zeros(len(a), *values.shape[1:])
            return total.index_add(0, set_index.expand_as(has_data)[has_data], values)

        weights = counts[:, None] * (-self._log_variances()[has_data].double()).exp()
        pooled = sum_by_set(weights[..., None, None] * z_covariance.permute(0, 3, 1, 2))
        s_pp, s_pn = pooled[..., 1:, 1:], pooled[..., 1:, 0]
        energy = s_pp.diagonal(dim1=2, dim2=3).clamp_min(0)
        n_frames = sum_by_set(counts)[:, None, None]
        penalty = self.ridge * energy / n_frames.clamp_min(1e-30)
        damping = DAMPING * (energy + n_frames) + (n_frames == 0)
        delta_a = torch.linalg.solve(s_pp + torch.diag_embed(penalty + damping), s_pn - penalty * a)
        return delta_a.mT.reshape(self.coefficients.shape)

    @classmethod
    def from_gaussian(
        cls,
        mixture: GaussianMixture,
        lags: Sequence[int],
        sharing: str = "state",
        ridge: float = 0.0,
    ) -> "Autoregressive":
        """Copy a diagonal Gaussian mixture and add zero AR coefficients, which keeps its scores."""
        settings = mixture.settings()
        if settings["covariance"] != "diag" or mixture.lags:
            raise SeqmodelsError("AR terms can be added only to a plain diagonal Gaussian mixture")
        emission = cls(**settings, lags=lags, sharing=sharing, ridge=ridge).to(mixture.means)
        emission.load_state_dict(mixture.state_dict(), strict=False)
        return emission

    @property
    def lag_matrices(self) -> Tensor:
        """Every component's AR coefficients as diagonal matrices `[U, M, L, D, D]`."""
        return torch.diag_embed(self.coefficients.expand(*self.weight_logits.shape, -1, -1))

    def figures(self) -> dict[str, float]:
        return {"ar_coefficient_rms": self.coefficients.square().mean().sqrt().item()}

    def missing_predictors(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (-1, self.n_features))[:, 1:].isnan().any(1)

    def _components(self) -> Components:
        return super()._components()._replace(coefficients=self.coefficients, lags=self.lags)
