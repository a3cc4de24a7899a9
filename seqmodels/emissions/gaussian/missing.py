"""Gaussian mixtures on frames with NaN values, which are assumed to be missing at random."""

import math

import torch
from torch import Tensor

from seqmodels.base.distributed import accumulate
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import in_blocks
from seqmodels.emissions.gaussian.parameters import GaussianParameters
from seqmodels.emissions.wrapper import Wrapper


class WithGaps(Wrapper):
    """A wrapper that lets a Gaussian mixture score and train on frames with missing values.

    An incomplete frame is scored by the marginal density of its observed values. Its statistics
    are their conditional expectations given those values. Complete frames go to the wrapped
    mixture. A value whose prediction depends on a missing value also counts as missing.
    """

    inner: GaussianParameters

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        filled, gaps, incomplete, size = self._split_incomplete(x, lengths)
        normals = self.inner.normals()
        scores = in_blocks(
            lambda rows: self._marginalise(normals, rows)[0].logsumexp(1).T, incomplete, size
        )
        return self.inner(filled, lengths, active).index_put((gaps,), scores)

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        filled, gaps, incomplete, size = self._split_incomplete(x, lengths)
        normals = self.inner.normals()
        total = self.inner.statistics(filled, lengths, posteriors * ~gaps[..., None])
        live, d = normals.constants > -torch.inf, self.inner.n_features
        for rows, gamma in zip(incomplete.split(size), posteriors[gaps].split(size), strict=True):
            scores, residuals, variance = self._marginalise(normals, rows)
            weights = (scores.softmax(1) * gamma.T[:, None])[live].double()
            predictors = rows[:, d:].expand(len(weights), -1, -1)
            values = torch.cat([residuals[live], predictors], 2).double()
            variance = torch.einsum("gn,gn...->g...", weights, variance[live].double())
            if self.inner.is_diagonal:
                values = values.unflatten(2, (-1, d))
                products = torch.einsum("gn,gnid,gnjd->gijd", weights, values, values)
                products[:, 0, 0] += variance
            else:
                products = (values * weights[..., None]).mT @ values
                products[:, :d, :d] += variance
            sums = torch.einsum("gn,gn...->g...", weights, values)
            accumulate(total, {"counts": weights.sum(1), "sums": sums, "products": products})
        return total

    @once_per_batch
    def _split_incomplete(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor, int]:
        """Separate the frames that have a missing value or predictor from the rest of the batch.

        Return `x` with NaN replaced by the data's mean, a mask `[B, T]` of the incomplete frames,
        their rows `[N, D + R]` of features and predictors, and how many rows to process at once.
        """
        mixture, d = self.inner, self.inner.n_features
        x = x.to(mixture.means.dtype)
        rows = mixture.design_rows(x, lengths)
        rows = rows[gaps := rows.isnan().any(1)]
        frames = rows[:, :d].masked_fill(mixture.missing_predictors(rows), torch.nan)
        rows = torch.cat([frames, rows[:, d:].nan_to_num()], 1)
        size = mixture.normals().block_size(rows.shape[1] * (1 if mixture.is_diagonal else d))
        centre = torch.nn.functional.pad(mixture.centre, (0, mixture.n_regressors))
        return torch.where(x.isnan(), centre, x), gaps.view(x.shape[:2]), rows, size

    def _marginalise(self, normals: Normals, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Integrate the NaN values out of N frames, given with their predictors as `[N, D + R]`.

        Return each Gaussian's marginal log scores `[U, M, N]`, the expected residuals
        `[U, M, N, D]`, and the missing values' conditional variances `[U, M, N, D]` or covariances
        `[U, M, N, D, D]`.
        """
        unknown = rows[:, : self.inner.n_features].isnan().to(rows.dtype)
        residuals = normals.residuals(rows.nan_to_num()) * (1 - unknown)
        if self.inner.is_diagonal:
            log_variances = self.inner.log_variances[:, :, None]
            variance = log_variances.exp() * unknown
            log_volume = (log_variances * unknown).sum(3)
        else:
            # The missing block of the precision, with ones on the rest of the diagonal.
            precision = normals.whitening.mT @ normals.whitening
            block = unknown[:, None] * unknown[..., None]
            root = torch.linalg.cholesky(precision[:, :, None] * block + (1 - unknown).diag_embed())
            variance = torch.cholesky_inverse(root) * block
            log_volume = -2 * root.diagonal(dim1=3, dim2=4).log().sum(3)
            residuals = residuals - (variance @ (residuals @ precision)[..., None])[..., 0]
        # p(known) = p(known, missing at their mean) / p(missing at their mean | known)
        log_volume = log_volume + unknown.sum(1) * math.log(2 * math.pi)
        return normals.component_scores(residuals) + 0.5 * log_volume, residuals, variance
