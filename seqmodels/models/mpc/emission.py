"""Markov processes on curves (MPC), whose states decay with arc length instead of time.

    l_k                   =  sum_{t in segment k} Phi_i(x[t]) * sqrt(z[t]' inv(S_i) z[t]),  i = s_k
    Pr[segmentation | x]  =  prod_k rate * exp(-rate * l_k) * a[s_k, s_k+1]
    Phi_i(x)              =  -log(P(x | i) / sum_j P(x | j))
    S_i                  <-  C * sum_{t in state i} Phi_i(x[t]) * z z' / sqrt(z' inv(S_i) z)

where

    x[t], z[t]  are the features at frame t, and the tangent of the curve that they trace,
    s_k, l_k    are the state of segment k, and its arc length,
    S_i         is the metric of state i, and C the constant that keeps det S_i = 1,
    Phi_i       is the conformal factor of state i, which is small where a frame suits the state,
    P(x | i)    is the density of state i in a trained HMM,
    rate        is the decay rate of the segment's state (the paper's lambda), and
    a[i,j]      is the probability of a transition from state i to state j, with a[i,i] = 0.

Training alternates between the best segmentation and the update of S, which is the last equation.

Source: Saul and Rahim, "Markov processes on curves for automatic speech recognition" (1999).
"""

import torch
from torch import Tensor, nn

from seqmodels.base.devices import full_precision, to_widest_float, widest_float
from seqmodels.base.errors import check_choice
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import fill_padding

TANGENTS = ("spacetime", "space", "time")
MAX_CONDITION = 1e8  # an update with a larger condition number is skipped


class ArcLengths(Emission):
    """An MPC's emission, which scores a frame by the negative arc length it covers in each state.

    The score in state i is `-rate[i] * Phi_i(x) * sqrt(z' inv(S_i) z)`, for the tangent z and the
    state's metric S.

    Args:
        densities: A trained HMM's emission, from whose state posteriors Phi is computed.
        n_inputs: The number of leading features that are passed to `densities`.
        first_slope: The index of the first feature of the curve's derivative.
        n_slopes: The number of features in the derivative.
        tangents: Whether z is the derivative ("space"), the derivative and a 1 ("spacetime"), or
            the 1 alone ("time").
        sharpness: The scale on the log densities in Phi.
        prior_frames: The weight, in frames, of the current metric in its update, which regularises
            rare states.
        rivals: Background states that enter the normalisation of Phi, but have no score column.

    Attributes:
        width: The dimension K of the tangent.
        factors: Each state's lower-triangular F, with `inv(S) = F F'`, packed as `[U, K(K+1)/2]`.
        log_rates: The log decay rates `[U]`.
    """

    def __init__(
        self,
        densities: Emission,
        n_inputs: int,
        first_slope: int,
        n_slopes: int,
        tangents: str = "spacetime",
        sharpness: float = 1.0,
        prior_frames: float = 100.0,
        rivals: Emission | None = None,
    ) -> None:
        super().__init__()
        check_choice("tangents", tangents, TANGENTS)
        self.densities, self.n_inputs, self.n_columns = densities, n_inputs, densities.n_columns
        self.first_slope, self.n_slopes, self.tangents = first_slope, n_slopes, tangents
        self.sharpness, self.prior_frames, self.rivals = sharpness, prior_frames, rivals
        self.width = n_slopes * (tangents != "time") + (tangents != "space")
        rows, columns = torch.tril_indices(self.width, self.width)
        self.factors = nn.Parameter((rows == columns).float().repeat(self.n_columns, 1))
        self.log_rates = nn.Parameter(torch.zeros(self.n_columns))

    @property
    def live(self) -> Tensor | None:
        """The mask of the densities' mixture components that are in use, for counting
        parameters.
        """
        return getattr(self.densities, "live", None)

    @property
    def inverse_metrics(self) -> Tensor:
        """The inverse of each state's metric S, [U,K,K]."""
        factors = self._unpack(self.factors)
        return factors @ factors.mT

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        """Return the scores [B,T,U]. `active` is ignored, because Phi depends on all states."""
        phi, products = self._phi_and_products(x, lengths)
        return phi * self._speeds(products) * -self.log_rates.exp()

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Return the frame count, and each state's packed sum of Phi z z' / sqrt(z' inv(S) z)."""
        phi, products = self._phi_and_products(x, lengths)
        weights = (posteriors * phi / self._speeds(products)).flatten(0, 1)
        return {
            "scatter": to_widest_float(weights.T) @ to_widest_float(products.flatten(0, 1)),
            "frames": posteriors.sum(dtype=widest_float(x.device)),
        }

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """Re-estimate each state's metric by the paper's equation 7, with a unit determinant.

        The update minimises an upper bound on the arc length that is tight at the current metric.
        The prior's term is minimal there too, so the likelihood cannot fall.
        """
        lower = self._unpack(statistics["scatter"])
        factors = self._unpack(self.factors.double())
        scatter, inverse = lower + lower.tril(-1).mT, factors @ factors.mT
        per_frame = (inverse * scatter).sum() / statistics["frames"].clamp(min=1) / self.width
        scatter += self.prior_frames * per_frame * torch.linalg.pinv(inverse, hermitian=True)
        eigenvalues, axes = torch.linalg.eigh(scatter)
        usable = eigenvalues[:, 0] * MAX_CONDITION > eigenvalues[:, -1]
        eigenvalues = torch.where(usable[:, None], eigenvalues, 1)
        eigenvalues = eigenvalues / eigenvalues.log().mean(1, keepdim=True).exp()
        factors = torch.linalg.cholesky(axes / eigenvalues[:, None] @ axes.mT)
        packed = factors[:, *self._tril_indices()]
        self.factors.copy_(torch.where(usable[:, None], packed, self.factors))

    def _phi_and_products(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return Phi [B,T,U], and the packed lower triangle of each tangent's z z' [B,T,P]."""
        x = fill_padding(x, lengths)
        frames = x[..., : self.n_inputs].contiguous()
        scores = self.densities(frames, lengths)
        if self.rivals is not None:
            scores = torch.cat([scores, self.rivals(frames, lengths)], 2)
        z = x[..., self.first_slope :][..., : self.n_slopes * (self.tangents != "time")]
        z = nn.functional.pad(z, (0, self.width - z.shape[2]), value=1.0)
        products = torch.cat([z[..., k, None] * z[..., : k + 1] for k in range(self.width)], 2)
        return -(scores * self.sharpness).log_softmax(2)[..., : self.n_columns], products

    def _speeds(self, products: Tensor) -> Tensor:
        """Return the tangent's norm sqrt(z' inv(S) z) [B,T,U] in each state, from the packed z z'.

        A floor keeps the gradient finite at a zero tangent.
        """
        rows, columns = self._tril_indices()
        with full_precision(products.device):
            inverse = self.inverse_metrics
            doubled = (inverse + inverse.tril(-1))[:, rows, columns]
            return (products @ doubled.T).clamp(min=1e-20).sqrt()

    def _tril_indices(self) -> Tensor:
        """Return the row and column indices [2,P] of the lower triangle of a metric."""
        return torch.tril_indices(self.width, self.width, device=self.factors.device)

    def _unpack(self, triangles: Tensor) -> Tensor:
        """Convert packed lower triangles [U,P] to lower-triangular matrices [U,K,K]."""
        matrices = triangles.new_zeros(len(triangles), self.width, self.width)
        matrices[:, *self._tril_indices()] = triangles
        return matrices

    def extra_repr(self) -> str:
        return f"{self.n_columns} metrics of {self.width} dimensions, {self.tangents}"
