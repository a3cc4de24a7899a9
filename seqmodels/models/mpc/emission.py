"""Markov processes on curves: states decay with arc length, not with time.

    arc length in state i:  l = sum_t Phi_i(x[t]) * sqrt(z[t]' inv(S_i) z[t]),   det S_i = 1
    Pr[segmentation | x]    = prod_k rate * exp(-rate * l_k) * a[s_k, s_k+1],    a[i,i] = 0
    Phi_i(x)                = -log(P(x | i) / sum_k P(x | k)),  from a trained HMM
    S_i                    <- C * sum_{t in i} Phi_i(x[t]) * z z' / sqrt(z' inv(S_i) z)

`z` is the curve's tangent. Training alternates the best segmentation with the update of S.
Source: Saul and Rahim, "Markov processes on curves for automatic speech recognition" (1999).
"""

import torch
from torch import Tensor, nn

from seqmodels.base.devices import full_precision, to_widest_float, widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import fill_padding

TANGENTS = ("spacetime", "space", "time")
MAX_CONDITION = 1e8  # a metric flatter than this is left as it was


class ArcLengths(Emission):
    """A frame's score in state i is -rate[i] * Phi_i(x) * sqrt(z' inv(S_i) z).

    The first `n_inputs` features go to `densities`, an HMM's emission, which gives Phi. The
    `n_slopes` features from `first_slope` on are the curve's derivative. The tangent z is those
    ("space"), those and a 1 ("spacetime"), or the 1 alone ("time").

    The log densities are multiplied by `sharpness`. Re-estimation counts the present metric as
    `prior_frames` frames, which steadies rare states. The states of `rivals` count in Phi's sum
    too, but are never entered.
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
        if tangents not in TANGENTS:
            raise SeqmodelsError(f'expected tangents among {", ".join(TANGENTS)}, got "{tangents}"')
        self.densities, self.n_inputs, self.n_columns = densities, n_inputs, densities.n_columns
        self.first_slope, self.n_slopes, self.tangents = first_slope, n_slopes, tangents
        self.sharpness, self.prior_frames, self.rivals = sharpness, prior_frames, rivals
        self.width = n_slopes * (tangents != "time") + (tangents != "space")
        rows, columns = torch.tril_indices(self.width, self.width)
        # The lower triangle of each F, with inv(S) = F F'.
        self.factors = nn.Parameter((rows == columns).float().repeat(self.n_columns, 1))
        self.log_rates = nn.Parameter(torch.zeros(self.n_columns))

    @property
    def live(self) -> Tensor | None:
        """The mixture components in use, for counting parameters."""
        return getattr(self.densities, "live", None)

    @property
    def inverse_metrics(self) -> Tensor:
        """inv(S): [U,K,K]."""
        factors = self._unpacked(self.factors)
        return factors @ factors.mT

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        phi, products = self._phi_and_products(x, lengths)
        return phi * self._speeds(products) * -self.log_rates.exp()

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        phi, products = self._phi_and_products(x, lengths)
        weights = (posteriors * phi / self._speeds(products)).flatten(0, 1)
        return {
            "scatter": to_widest_float(weights.T) @ to_widest_float(products.flatten(0, 1)),
            "frames": posteriors.sum(dtype=widest_float(x.device)),
        }

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """The paper's equation 7. It minimises a bound on the arc length that is tight at the
        present metric, and so does the prior, so the likelihood cannot fall."""
        lower = self._unpacked(statistics["scatter"])
        factors = self._unpacked(self.factors.double())
        scatter, inverse = lower + lower.tril(-1).mT, factors @ factors.mT
        per_frame = (inverse * scatter).sum() / statistics["frames"].clamp(min=1) / self.width
        scatter += self.prior_frames * per_frame * torch.linalg.pinv(inverse, hermitian=True)
        sizes, axes = torch.linalg.eigh(scatter)
        sound = sizes[:, 0] * MAX_CONDITION > sizes[:, -1]
        sizes = torch.where(sound[:, None], sizes, 1)
        sizes = sizes / sizes.log().mean(1, keepdim=True).exp()
        factors = torch.linalg.cholesky(axes / sizes[:, None] @ axes.mT)
        packed = factors[:, *self._triangle()]
        self.factors.copy_(torch.where(sound[:, None], packed, self.factors))

    def _phi_and_products(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Phi [B,T,U], and the lower triangle of z z' [B,T,P]."""
        x = fill_padding(x, lengths)
        # Phi is relative to all states, whichever of them a sequence's graph reads.
        frames = x[..., : self.n_inputs].contiguous()
        scores = self.densities(frames, lengths)
        if self.rivals is not None:
            scores = torch.cat([scores, self.rivals(frames, lengths)], 2)
        z = x[..., self.first_slope :][..., : self.n_slopes * (self.tangents != "time")]
        z = nn.functional.pad(z, (0, self.width - z.shape[2]), value=1.0)
        products = torch.cat([z[..., k, None] * z[..., : k + 1] for k in range(self.width)], 2)
        return -(scores * self.sharpness).log_softmax(2)[..., : self.n_columns], products

    def _speeds(self, products: Tensor) -> Tensor:
        """sqrt(z' inv(S) z) [B,T,U]. The floor keeps the gradient finite at a zero tangent."""
        rows, columns = self._triangle()
        with full_precision(products.device):
            inverse = self.inverse_metrics
            doubled = (inverse + inverse.tril(-1))[:, rows, columns]
            return (products @ doubled.T).clamp(min=1e-20).sqrt()

    def _triangle(self) -> Tensor:
        return torch.tril_indices(self.width, self.width, device=self.factors.device)

    def _unpacked(self, triangles: Tensor) -> Tensor:
        matrices = triangles.new_zeros(len(triangles), self.width, self.width)
        matrices[:, *self._triangle()] = triangles
        return matrices

    def extra_repr(self) -> str:
        return f"{self.n_columns} metrics of {self.width} dimensions, {self.tangents}"
