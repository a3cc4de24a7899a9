"""Gaussian mixtures on frames in which some values are NaN, taken to be missing at random."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from seqmodels.base.distributed import accumulate
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import once_per_batch
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import in_blocks
from seqmodels.emissions.wrapper import Wrapper

if TYPE_CHECKING:
    from seqmodels.emissions.gaussian.mixture import GaussianMixture


class WithGaps(Wrapper):
    """A frame scores by the marginal density of its known values, and adds to the statistics what
    its missing values are expected to, given those. Complete frames take the mixture's own path.

    A value whose prediction would need a missing one counts as missing too.
    """

    inner: GaussianMixture

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        (filled, gaps, blocks), normals = self._separated(x, lengths), self.inner.normals()
        marginals = in_blocks(lambda rows: self._completed(normals, rows)[0].logsumexp(1).T, blocks)
        return self.inner(filled, lengths, active).index_put((gaps,), marginals)

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        (filled, gaps, blocks), normals = self._separated(x, lengths), self.inner.normals()
        total = self.inner.statistics(filled, lengths, posteriors * ~gaps[..., None])
        live, d = normals.constants > -torch.inf, self.inner.n_features
        sizes = [len(rows) for rows in blocks]
        for rows, shares in zip(blocks, posteriors[gaps].split(sizes), strict=True):
            scores, residuals, unseen = self._completed(normals, rows)
            weights = (scores.softmax(1) * shares.T[:, None])[live].double()
            predictors = rows[:, d:].expand(len(weights), -1, -1)
            values = torch.cat([residuals[live], predictors], 2).double()
            unseen = torch.einsum("gn,gn...->g...", weights, unseen[live].double())
            if self.inner.is_diagonal:
                values = values.unflatten(2, (-1, d))
                products = torch.einsum("gn,gnid,gnjd->gijd", weights, values, values)
                products[:, 0, 0] += unseen
            else:
                products = (values * weights[..., None]).mT @ values
                products[:, :d, :d] += unseen
            sums = torch.einsum("gn,gn...->g...", weights, values)
            accumulate(total, {"counts": weights.sum(1), "sums": sums, "products": products})
        return total

    @once_per_batch
    def _separated(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
        """x with its gaps filled, which frames touch a gap [B,T], and their rows in blocks."""
        mixture, d = self.inner, self.inner.n_features
        x = x.to(mixture.means.dtype)
        rows = mixture.rows(x, lengths)
        rows = rows[gaps := rows.isnan().any(1)]
        frames = rows[:, :d].masked_fill(mixture.unpredictable(rows), torch.nan)
        rows = torch.cat([frames, rows[:, d:].nan_to_num()], 1)
        size = mixture.normals().block_size(rows.shape[1] * (1 if mixture.is_diagonal else d))
        centre = torch.nn.functional.pad(mixture.centre, (0, mixture.n_regressors))
        return torch.where(x.isnan(), centre, x), gaps.view(x.shape[:2]), rows.split(size)

    def _completed(self, normals: Normals, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For rows [N,D+R]: marginal scores [U,M,N], expected residuals [U,M,N,D], and the missing
        values' variances [U,M,N,D] or covariances [U,M,N,D,D].
        """
        unknown = rows[:, : self.inner.n_features].isnan().to(rows.dtype)
        residuals = normals.residuals(rows.nan_to_num()) * (1 - unknown)
        if self.inner.is_diagonal:
            log_variances = self.inner.log_variances[:, :, None]
            unseen, volume = log_variances.exp() * unknown, (log_variances * unknown).sum(3)
        else:
            # The missing block of the precision, with ones on the rest of the diagonal.
            precision = normals.whitening.mT @ normals.whitening
            block = unknown[:, None] * unknown[..., None]
            root = torch.linalg.cholesky(
                precision[:, :, None] * block + torch.diag_embed(1 - unknown)
            )
            unseen = torch.cholesky_inverse(root) * block
            volume = -2 * root.diagonal(dim1=3, dim2=4).log().sum(3)
            residuals = residuals - (unseen @ (residuals @ precision)[..., None])[..., 0]
        # p(known) = p(known, missing at their mean) / p(missing at their mean | known)
        volume = volume + unknown.sum(1) * math.log(2 * math.pi)
        return normals.component_scores(residuals) + 0.5 * volume, residuals, unseen
