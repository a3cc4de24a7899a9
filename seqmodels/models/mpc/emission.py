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

With a `time_weight` w, which the paper does not have, z' inv(S) z for K-dimensional tangents
becomes (1 - w) z' inv(S) z + w K. That shrinks each metric toward the one that measures only time,
under which an MPC ranks states as its HMM does.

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

    In this Markov process on curves (Saul and Rahim, 1999), the score in state i is
    `-rate[i] * Phi_i(x) * sqrt(z' inv(S_i) z)`, where z is the tangent of the features' trajectory,
    S the state's metric, and `Phi_i(x) = -log P(i | x)` under an HMM's densities.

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
        time_weight: The share of each squared length that is elapsed time alone, from 0 to 1.
        adapts_densities: Whether a speaker's mean offsets, if any, apply to `densities`.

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
        time_weight: float = 0.0,
        adapts_densities: bool = False,
    ) -> None:
        super().__init__()
        check_choice("tangents", tangents, TANGENTS)
        self.densities, self.n_inputs, self.n_columns = densities, n_inputs, densities.n_columns
        self.first_slope, self.n_slopes, self.tangents = first_slope, n_slopes, tangents
        self.sharpness, self.prior_frames, self.rivals = sharpness, prior_frames, rivals
        self.time_weight, self.adapts_densities = time_weight, adapts_densities
        self.width = n_slopes * (tangents != "time") + (tangents != "space")
        rows, columns = torch.tril_indices(self.width, self.width)
        self.factors = nn.Parameter((rows == columns).float().repeat(self.n_columns, 1))
        self.log_rates = nn.Parameter(torch.zeros(self.n_columns))

    @property
    def live(self) -> Tensor | None:
        """The mask of the HMM's mixture components that are in use, for counting parameters."""
        return getattr(self.densities, "live", None)

    @property
    def inverse_metrics(self) -> Tensor:
        """The inverse [U,K,K] of the metric by which each state measures K-dimensional tangents."""
        factors = self._unpack(self.factors)
        return factors @ factors.mT

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        """Return each frame's negative arc length in each state, times its decay rate, [B,T,U].

        `active` is ignored, because a state's length depends on the densities of all states.
        """
        phi, products = self._phi_and_products(x, lengths)
        return phi * self._speeds(products) * -self.log_rates.exp()

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Return the frame count and each state's weighted scatter of tangents z, for `update`.

        The scatter is the packed lower triangle of the sum of Phi z z' / sqrt(z' inv(S) z), where
        Phi is -log P(state | frame) and S is the state's metric.
        """
        phi, products = self._phi_and_products(x, lengths)
        weights = (posteriors * phi / self._speeds(products)).flatten(0, 1)
        scatter = to_widest_float(weights.T) @ to_widest_float(products.flatten(0, 1))
        return {"scatter": scatter, "frames": posteriors.sum(dtype=widest_float(x.device))}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """Re-estimate each state's metric, of determinant 1, by equation 7 of Saul and Rahim.

        The update minimises an upper bound on the arc length that is tight at the current metric.
        The prior's term is minimal there too, so the likelihood cannot fall.
        """
        factors = self._unpack(self.factors.double())
        scatter, inverse = self._symmetric(statistics["scatter"]), factors @ factors.mT
        per_frame = (inverse * scatter).sum() / statistics["frames"].clamp(min=1) / self.width
        scatter += self.prior_frames * per_frame * torch.linalg.pinv(inverse, hermitian=True)
        self._set_metrics(scatter)

    def tangent_moments(self, frames: Tensor, states: Tensor) -> Tensor:
        """Return each state's frame count and packed sum of z z', `[U, 1 + P]`, for `start_from`.

        `frames` `[N, D]` are aligned to `states` `[N]`.
        """
        rows = to_widest_float(nn.functional.pad(self._products(frames), (1, 0), value=1.0))
        return rows.new_zeros(self.n_columns, rows.shape[1]).index_add_(0, states, rows)

    @torch.no_grad()
    def start_from(self, moments: Tensor, roots: Tensor) -> None:
        """Make each metric proportional to the mean z z' of its state, from `tangent_moments`.

        A state gets `prior_frames` more frames from the pool of the states that share its entry in
        `roots` `[U]`, and each pool gets as many from all states.
        """

        def shrunk(sums: Tensor, prior: Tensor) -> Tensor:
            return sums + self.prior_frames * prior / prior[..., :1].clamp(min=1)

        pooled = torch.zeros_like(moments).index_add_(0, roots, moments)[roots]
        self._set_metrics(self._symmetric(shrunk(moments, shrunk(pooled, moments.sum(0)))[:, 1:]))

    def _set_metrics(self, scatter: Tensor) -> None:
        """Set the metrics to `scatter` [U,K,K] scaled to determinant 1, unless it is singular."""
        eigenvalues, axes = torch.linalg.eigh(scatter)
        usable = eigenvalues[:, 0] * MAX_CONDITION > eigenvalues[:, -1]
        eigenvalues = torch.where(usable[:, None], eigenvalues, 1)
        eigenvalues = eigenvalues / eigenvalues.log().mean(1, keepdim=True).exp()
        factors = torch.linalg.cholesky(axes / eigenvalues[:, None] @ axes.mT)
        packed = factors[:, *self._tril_indices()]
        self.factors.copy_(torch.where(usable[:, None], packed, self.factors))

    def _phi_and_products(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return -log P(state | frame) [B,T,U], and each tangent's outer product [B,T,P]."""
        x = fill_padding(x, lengths)
        frames = x[..., : self.n_inputs].contiguous()
        scores = self.densities(frames, lengths)
        if self.rivals is not None:
            scores = torch.cat([scores, self.rivals(frames, lengths)], 2)
        phi = -(scores * self.sharpness).log_softmax(2)[..., : self.n_columns]
        return phi, self._products(x)

    def _products(self, x: Tensor) -> Tensor:
        """Return the lower triangle [...,P], row by row, of z z' for each frame [...,D]."""
        z = x[..., self.first_slope :][..., : self.n_slopes * (self.tangents != "time")]
        z = nn.functional.pad(z, (0, self.width - z.shape[-1]), value=1.0)
        return torch.cat([z[..., k, None] * z[..., : k + 1] for k in range(self.width)], -1)

    def _speeds(self, products: Tensor) -> Tensor:
        """Return the norm [B,T,U] of each tangent under each state's metric.

        `products` are the lower triangles of the tangents' outer products. A floor keeps the
        gradient finite at a zero tangent.
        """
        with full_precision(products.device):
            inverse = self.inverse_metrics
            doubled = (inverse + inverse.tril(-1))[:, *self._tril_indices()]
            squares = products @ ((1 - self.time_weight) * doubled.T)
            return squares.add_(self.time_weight * self.width).clamp(min=1e-20).sqrt()

    def _tril_indices(self) -> Tensor:
        """Return the row and column indices [2,P] of the lower triangle of a metric."""
        return torch.tril_indices(self.width, self.width, device=self.factors.device)

    def _unpack(self, triangles: Tensor) -> Tensor:
        """Convert packed lower triangles [U,P] to lower-triangular matrices [U,K,K]."""
        matrices = triangles.new_zeros(len(triangles), self.width, self.width)
        matrices[:, *self._tril_indices()] = triangles
        return matrices

    def _symmetric(self, triangles: Tensor) -> Tensor:
        """Convert packed lower triangles [U,P] to symmetric matrices [U,K,K]."""
        lower = self._unpack(triangles)
        return lower + lower.tril(-1).mT

    def extra_repr(self) -> str:
        return f"{self.n_columns} metrics of {self.width} dimensions, {self.tangents}"
