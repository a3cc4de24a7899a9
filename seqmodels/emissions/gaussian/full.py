"""Tensor code for Gaussians with full covariances or regression means, on any device.

Frames are processed in blocks to bound memory.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from seqmodels.base.devices import full_precision, widest_float
from seqmodels.base.memory import block_elements
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.kernels import diagonal_tensor

BLOCK = 2**19  # lower bound on the size limit of a temporary tensor, in elements


class Normals(NamedTuple):
    """Gaussian mixture parameters as whitening matrices, with means that are linear in predictors.

    An input row is a centred frame `[D]` followed by R predictors. A component's score is

        constant - |whitening @ (frame - mean - slopes @ predictors)|^2 / 2
    """

    constants: Tensor  # [U,M], minus infinity for an unused component
    means: Tensor  # [U,M,D]
    whitening: Tensor  # [U,M,D,D]
    slopes: Tensor  # [U,M,D,R]

    def residuals(self, rows: Tensor) -> Tensor:
        """Compute residuals `[U, M, N, D]` from rows of frames and predictors `[N, D + R]`."""
        frames, regressors = rows.split(list(self.slopes.shape[2:]), 1)
        residuals = frames - self.means[:, :, None]
        return residuals - regressors @ self.slopes.mT if regressors.shape[1] else residuals

    def component_scores(self, residuals: Tensor) -> Tensor:
        """Compute log weights plus log densities `[U, M, N]` from residuals `[U, M, N, D]`."""
        white = residuals @ self.whitening.mT
        return self.constants[..., None] - 0.5 * (white * white).sum(3)

    def weights(self) -> Tensor:
        """Recover the mixture weights `[U, M]` from the constants and whitening matrices."""
        return (self.constants - self.whitening.diagonal(dim1=2, dim2=3).log().sum(2)).softmax(1)

    def block_size(self, width: int) -> int:
        """Return how many frames to process at once if each needs `width` values per component."""
        elements = max(BLOCK, block_elements(self.means.device))
        n_rows = elements // (self.constants.numel() * width)
        return min(diagonal_tensor.MAX_SUMMED, max(16, n_rows))


def scores(normals: Normals, rows: Tensor) -> Tensor:
    """Compute each state's log density `[N, U]` of frames followed by predictors, `[N, D + R]`."""

    def block_scores(block: Tensor) -> Tensor:
        with full_precision(block.device):
            return normals.component_scores(normals.residuals(block)).logsumexp(1).T

    return diagonal_tensor.in_blocks(block_scores, rows, normals.block_size(rows.shape[1]))


def moments(normals: Normals, rows: Tensor, posteriors: Tensor) -> Statistics:
    """Sum the Gaussians' EM statistics of `[residual, predictors]` under posteriors `[N, U]`.

    `rows` `[N, D + R]` are frames followed by their predictors. For the G components in use,
    return `counts` `[G]`, `sums` `[G, D + R]` and `products` `[G, D + R, D + R]`.
    """
    size, (n_features, _) = normals.block_size(rows.shape[1]), normals.slopes.shape[2:]
    table = rows.new_zeros((), dtype=widest_float(rows.device))
    for block, gamma in zip(rows.split(size), posteriors.split(size), strict=True):
        residuals, weights = normals.residuals(block), gamma.T[:, None]
        if normals.constants.shape[1] > 1:
            weights = weights * normals.component_scores(residuals).softmax(1)
        shared = block.expand(*normals.constants.shape, -1, -1)
        ones, predictors = torch.ones_like(shared[..., :1]), shared[..., n_features:]
        values = torch.cat([ones, residuals, predictors], 3)
        weights = diagonal_tensor.zero_negligible(weights).to(values)
        with full_precision(rows.device):
            table = table + ((values * weights[..., None]).mT @ values).to(table)
    is_mixture = normals.constants.shape[1] > 1  # masking would synchronise with the device
    table = table[normals.constants > -torch.inf] if is_mixture else table[:, 0]
    return {"counts": table[:, 0, 0], "sums": table[:, 0, 1:], "products": table[:, 1:, 1:]}


def averaged(
    normals: Normals, rows: Tensor, weights: Tensor, function: Callable[[Tensor], Tensor]
) -> Tensor:
    """Average `function(residuals)` over states and components, giving `[N, ...]`.

    `function` maps residuals `[U, M, N, D]` to `[U, M, N, ...]`. States are weighted by `weights`
    `[N, U]`, and components by their mixture weights.
    """
    size, means = normals.block_size(rows.shape[1]), []
    for block, gamma in zip(rows.split(size), weights.split(size), strict=True):
        values = function(normals.residuals(block))
        gamma = (gamma[..., None] * normals.weights()).to(values)
        means.append(torch.einsum("num,umn...->n...", gamma, values))
    return torch.cat(means)


def floored(covariances: Tensor, floor: Tensor) -> Tensor:
    """Floor covariances `[G, D, D]` so that they are at least `diag(floor)` in every direction.

    The result is the maximum-likelihood estimate under that constraint.
    """
    unit = (floor[:, None] * floor).sqrt()
    relative = covariances / unit
    # The second bound limits the condition number, so that Cholesky factorisation succeeds.
    bound = max(1.0, 1e-14 * len(floor) * float(relative.max()))
    if not torch.linalg.cholesky_ex(relative - bound * torch.eye(len(floor)).to(unit)).info.any():
        return covariances  # they are above both bounds, which is much quicker to show
    values, vectors = torch.linalg.eigh(relative)
    values = values.clamp_min(1).maximum(1e-14 * values[:, -1:])
    return (vectors * values[:, None]) @ vectors.mT * unit


def factorised(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Factor covariances `[..., D, D]` into a matrix S and log variances `[..., D]` (LDL form).

    S, the shear, is strictly lower triangular. For a residual r with that covariance, `r + S @ r`
    is uncorrelated and has those variances.
    """
    root = torch.linalg.cholesky(covariances)
    deviations = root.diagonal(dim1=-2, dim2=-1)
    shear = torch.linalg.solve_triangular(root, deviations.diag_embed(), upper=False, left=False)
    return shear.tril(-1), 2 * deviations.log()
