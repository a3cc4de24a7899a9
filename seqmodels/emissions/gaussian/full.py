"""Gaussians with full covariances, or with means that regress on other values, on any device."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from seqmodels.base.devices import full_precision, widest_float
from seqmodels.base.memory import block_elements
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import (
    MAX_SUMMED,
    in_blocks,
    without_faint,
)

BLOCK = 2**19  # elements in the largest temporary, at least


class Normals(NamedTuple):
    """Rows are [frame, regressors], about their centre. With the residual
    r = frame - mean - slopes @ regressors, a score is `constant - |whitening @ r|^2 / 2`.
    """

    constants: Tensor  # [U,M], minus infinity for an unused component
    means: Tensor  # [U,M,D]
    whitening: Tensor  # [U,M,D,D]
    slopes: Tensor  # [U,M,D,R]

    def residuals(self, rows: Tensor) -> Tensor:
        """Rows [N,D+R] to residuals [U,M,N,D]."""
        frames, regressors = rows.split(list(self.slopes.shape[2:]), 1)
        residuals = frames - self.means[:, :, None]
        return residuals - regressors @ self.slopes.mT if regressors.shape[1] else residuals

    def component_scores(self, residuals: Tensor) -> Tensor:
        """Residuals [U,M,N,D] to weighted log densities [U,M,N]."""
        white = residuals @ self.whitening.mT
        return self.constants[..., None] - 0.5 * (white * white).sum(3)

    def weights(self) -> Tensor:
        """Each component's share of its state [U,M]."""
        return (self.constants - self.whitening.diagonal(dim1=2, dim2=3).log().sum(2)).softmax(1)

    def block_size(self, width: int) -> int:
        elements = max(BLOCK, block_elements(self.means.device))
        return min(MAX_SUMMED, max(16, elements // (self.constants.numel() * width)))


def scores(normals: Normals, rows: Tensor) -> Tensor:
    """Log densities [N,U] of rows [N,D+R]."""

    def block_scores(block: Tensor) -> Tensor:
        with full_precision(block.device):
            return normals.component_scores(normals.residuals(block)).logsumexp(1).T

    return in_blocks(block_scores, rows.split(normals.block_size(rows.shape[1])))


def moments(normals: Normals, rows: Tensor, posteriors: Tensor) -> Statistics:
    """Weighted sums of [residual, regressors] for the G live components, from posteriors [N,U].

    They are `counts` [G], `sums` [G,D+R] and `products` [G,D+R,D+R].
    """
    size, (n_features, _) = normals.block_size(rows.shape[1]), normals.slopes.shape[2:]
    table = rows.new_zeros((), dtype=widest_float(rows.device))
    for block, shares in zip(rows.split(size), posteriors.split(size), strict=True):
        residuals, weights = normals.residuals(block), shares.T[:, None]
        if normals.constants.shape[1] > 1:
            weights = weights * normals.component_scores(residuals).softmax(1)
        shared = block.expand(*normals.constants.shape, -1, -1)
        values = torch.cat(
            [torch.ones_like(shared[..., :1]), residuals, shared[..., n_features:]], 3
        )
        with full_precision(rows.device):
            sums = (values * without_faint(weights).to(values)[..., None]).mT @ values
        table = table + sums.to(table)
    is_mixture = normals.constants.shape[1] > 1  # to find the live ones, the host waits
    table = table[normals.constants > -torch.inf] if is_mixture else table[:, 0]
    return {"counts": table[:, 0, 0], "sums": table[:, 0, 1:], "products": table[:, 1:, 1:]}


def averaged(
    normals: Normals, rows: Tensor, weights: Tensor, function: Callable[[Tensor], Tensor]
) -> Tensor:
    """The mean [N,...] of a function of the residuals [U,M,N,D], under states' `weights` [N,U]."""
    size, means = normals.block_size(rows.shape[1]), []
    for block, shares in zip(rows.split(size), weights.split(size), strict=True):
        values = function(normals.residuals(block))
        shares = (shares[..., None] * normals.weights()).to(values)
        means.append(torch.einsum("num,umn...->n...", shares, values))
    return torch.cat(means)


def floored(covariances: Tensor, floor: Tensor) -> Tensor:
    """The likeliest covariances [G,D,D] that are at least diag(`floor`) in every direction."""
    unit = (floor[:, None] * floor).sqrt()
    values, vectors = torch.linalg.eigh(covariances / unit)
    # The second bound is what a Cholesky factor can resolve.
    values = values.clamp_min(1).maximum(1e-14 * values[:, -1:])
    return (vectors * values[:, None]) @ vectors.mT * unit


def factorised(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Covariances [...,D,D] as a shear [...,D,D] that decorrelates, and log variances [...,D]."""
    root = torch.linalg.cholesky(covariances)
    deviations = root.diagonal(dim1=-2, dim2=-1)
    shear = torch.linalg.solve_triangular(
        root, torch.diag_embed(deviations), upper=False, left=False
    )
    return shear.tril(-1), 2 * deviations.log()
