"""Gaussian mixtures on frames in which some values are NaN, taken to be missing at random."""

import math

import torch
from torch import Tensor

from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import valid_frames
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.emissions.gaussian.tensor import in_blocks
from seqmodels.ops.ranks import add_into


class WithGaps(Emission):
    """A frame scores by the marginal density of its known values, and adds to the statistics what
    its missing values are expected to, given those. Complete frames take the mixture's own path.
    """

    def __init__(self, mixture: GaussianMixture) -> None:
        super().__init__()
        self.mixture, self.n_columns = mixture, mixture.n_columns

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        filled, gaps, blocks = self._separated(x, lengths)
        marginals = in_blocks(lambda block: self._completed(block)[0].logsumexp(1).T, blocks)
        return self.mixture(filled, lengths, active).index_put((gaps,), marginals)

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        filled, gaps, blocks = self._separated(x, lengths)
        total = self.mixture.statistics(filled, lengths, posteriors * ~gaps[..., None])
        for block, shares in zip(
            blocks, posteriors[gaps].split(max(1, len(blocks[0]))), strict=True
        ):
            scores, residuals, doubt = self._completed(block)
            weights, residuals = (
                (scores.softmax(1) * shares.T[:, None]).double(),
                residuals.double(),
            )
            if self.mixture.is_diagonal:
                squares = residuals**2 + doubt
            else:
                squares = residuals[..., None] * residuals[..., None, :] + doubt
            sums = {
                "counts": weights.sum(2),
                "sums": torch.einsum("umn,umnd->umd", weights, residuals),
                "products": torch.einsum("umn,umn...->um...", weights, squares),
            }
            add_into(total, {k: v[self.mixture.live].view(total[k].shape) for k, v in sums.items()})
        return total

    def update(self, statistics: Statistics) -> None:
        self.mixture.update(statistics)

    def _separated(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """x with its gaps filled, which frames have any [B,T], and those frames in blocks."""
        x, mixture = x.to(self.mixture.means.dtype), self.mixture
        gaps = x.isnan().any(2) & valid_frames(x, lengths)
        size = mixture.normals().block_size(x.shape[2] ** (1 if mixture.is_diagonal else 2))
        return torch.where(x.isnan(), mixture.centre, x), gaps, x[gaps].split(size)

    def _completed(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For frames [N,D]: marginal scores [U,M,N], expected residuals [U,M,N,D], and the missing
        values' variances [U,M,N,D] or covariances [U,M,N,D,D].
        """
        normals, unknown = self.mixture.normals(), frames.isnan().to(frames.dtype)
        residuals = normals.residuals((frames - self.mixture.centre).nan_to_num()) * (1 - unknown)
        if self.mixture.is_diagonal:
            log_variances = self.mixture.log_variances[:, :, None]
            doubt, volume = log_variances.exp() * unknown, (log_variances * unknown).sum(3)
        else:
            # The missing block of the precision, with ones on the rest of the diagonal.
            precision, block = (
                normals.whitening.mT @ normals.whitening,
                unknown[:, None] * unknown[..., None],
            )
            root = torch.linalg.cholesky(
                precision[:, :, None] * block + torch.diag_embed(1 - unknown)
            )
            doubt = torch.cholesky_inverse(root) * block
            volume = -2 * root.diagonal(dim1=3, dim2=4).log().sum(3)
            residuals = residuals - (doubt @ (residuals @ precision)[..., None])[..., 0]
        # p(known) = p(known, missing at their mean) / p(missing at their mean | known)
        volume = volume + unknown.sum(1) * math.log(2 * math.pi)
        return normals.component_scores(residuals) + 0.5 * volume, residuals, doubt
