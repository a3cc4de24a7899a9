"""Estimation of linear feature transforms from float64 statistics: PCA, LDA, MLLT and fMLLR.

MLLT and fMLLR use the row-by-row update of Gales, "Maximum likelihood linear transformations for
HMM-based speech recognition" (1998). That takes thousands of tiny steps, so it runs on the CPU
whatever the device of the statistics.
"""

import math

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import to_device, to_host, to_widest_float
from seqmodels.features.scatters import weighted_scatters
from seqmodels.ops.cpu.compiled import noalloc_kernel


def lda(counts: Tensor, sums: Tensor, scatter: Tensor, n_directions: int) -> Tensor:
    """Estimate an LDA projection `[n_directions, D]` with unit within-class variance.

    The statistics are each class's frame count `[U]` and sum `[U, D]`, and the sum of the outer
    products of all frames, `scatter` `[D, D]`.
    """
    total = counts.sum()
    mean = sums.sum(0) / total
    of_means = sums.T @ (sums / counts.clamp(min=1e-9)[:, None]) / total
    within, between = scatter / total - of_means, of_means - torch.outer(mean, mean)
    whiten = _whitening(within)
    _, directions = torch.linalg.eigh(whiten.T @ between @ whiten)
    return _fix_signs((whiten @ directions.flip(1)[:, :n_directions]).T)


def pca(count: Tensor, total: Tensor, scatter: Tensor, n_directions: int) -> Tensor:
    """Estimate the projection `[n_directions, D]` on the principal components, with unit variance.

    The statistics are the number of frames, their sum `[D]`, and the sum of their outer products
    `[D, D]`.
    """
    mean = total / count
    whiten = _whitening(scatter / count - torch.outer(mean, mean))
    return _fix_signs(whiten.flip(1)[:, :n_directions].T)


def _whitening(covariance: Tensor) -> Tensor:
    """Return a covariance's eigenvectors as columns `[D, D]`, each scaled to give unit variance.

    They are in ascending order of eigenvalue.
    """
    variances, axes = torch.linalg.eigh(covariance)
    return axes * variances.clamp(min=1e-6 * variances.max() + 1e-12).rsqrt()


def _fix_signs(projection: Tensor) -> Tensor:
    """Make each row's largest entry positive, so that rounding cannot flip an eigenvector."""
    return projection * projection.gather(1, projection.abs().argmax(1, keepdim=True)).sign()


def mllt(counts: Tensor, covariances: Tensor, iterations: int = 30) -> Tensor:
    """Estimate the maximum likelihood linear transform `[D, D]` for diagonal-covariance Gaussians.

    `counts` `[U]` and `covariances` `[U, D, D]` are each class's frame count and full covariance.
    """
    size, device = covariances.shape[-1], covariances.device
    counts, covariances = to_host([counts, covariances])
    transform = torch.eye(size).to(covariances)[None]
    for _ in range(iterations):
        variances = (transform @ covariances * transform).sum(-1)
        quadratic = torch.einsum("ui,ujk->ijk", counts[:, None] / variances, covariances)
        linear = torch.zeros_like(transform)
        transform = _maximise_rows(transform, quadratic[None], linear, counts.sum()[None], 1)
    return to_device(transform[0], device)


def fmllr_statistics(frames: Tensor, precisions: Tensor, weighted_means: Tensor) -> Tensor:
    """Accumulate the fMLLR statistics `[D, D + 2, D + 1]` of frames `[N, D]`.

    `precisions` and `weighted_means` `[N, D]` are each frame's posterior expectations of
    `1 / variance` and `mean / variance`. With `z = [x, 1]`, entry `i` has the sum of
    `precisions[i] * z z'` in its first D + 1 rows, and of `weighted_means[i] * z` in its last.
    """
    extended = torch.nn.functional.pad(frames, (0, 1), value=1.0)
    linear = to_widest_float(weighted_means).T @ to_widest_float(extended)
    return torch.cat([weighted_scatters(extended, precisions), linear[:, None]], 1)


def fmllr_prior(weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Return the expected fMLLR statistics of one frame drawn from a diagonal Gaussian mixture.

    `weights` is `[G]`, and `means` and `variances` are `[G, D]`. The optimum for these statistics
    is the identity transform, so adding them acts as a prior.
    """
    precisions = weights[:, None] / variances
    statistics = fmllr_statistics(means, precisions, precisions * means)
    size = means.shape[1]
    statistics[:, :size, :size] += torch.diag_embed(precisions.T @ variances)
    return statistics


def fmllr(statistics: Tensor, counts: Tensor, sweeps: int = 10) -> Tensor:
    """Estimate each of S speakers' fMLLR transform `[S, D, D + 1]`, as float64 on the CPU.

    `statistics` `[S, D, D + 2, D + 1]` come from `fmllr_statistics`, and `counts` `[S]` are frame
    counts. Every row is updated `sweeps` times.
    """
    statistics, counts = (x.double() for x in to_host([statistics, counts]))
    size = statistics.shape[1]
    identity = torch.eye(size, size + 1).to(statistics).repeat(len(counts), 1, 1)
    return _maximise_rows(identity, statistics[:, :, :-1], statistics[:, :, -1], counts, sweeps)


def _maximise_rows(
    transform: Tensor, quadratic: Tensor, linear: Tensor, counts: Tensor, sweeps: int
) -> Tensor:
    """Improve MLLT or fMLLR transforms `[S, D, E]` by `sweeps` passes of Gales's row-wise ascent.

        objective = count * log|det A| + sum_i (w_i . linear_i - w_i' quadratic_i w_i / 2)

    The `w_i` are the rows of a transform, and A is its first D columns.
    """
    size, solved = transform.shape[1], torch.linalg.inv(quadratic)
    free_optimum = (solved @ linear[..., None])[..., 0]
    rows, inverses, optima, frames = (
        np.array(x.numpy(), np.float64, order="C")
        for x in (transform, solved, free_optimum, counts)
    )
    inverse, scratch = np.linalg.inv(rows[..., :size]), np.empty((3, rows.shape[2]))
    for problem in zip(rows, inverse, inverses, optima, frames, strict=True):
        for _ in range(sweeps):
            _sweep(*problem, scratch)
    return torch.from_numpy(rows).to(transform.dtype)


@noalloc_kernel
def _sweep(rows, inverse, solved, free_optimum, count, scratch):  # type: ignore[no-untyped-def]
    """Set each of a transform's `rows` `[D, E]` to its optimum in turn, in place (Gales's update).

    `inverse` is the inverse of the first D columns, and is kept up to date; its column `i` is
    proportional to the cofactors of row `i`. `solved` has each row's inverse quadratic term, and
    `free_optimum` each row's optimum without the determinant term.
    """
    size, width = rows.shape
    direction, change, cofactors = scratch[0], scratch[1], scratch[2]
    for row in range(size):
        a = b = 0.0
        for j in range(size):
            cofactors[j] = inverse[j, row]
        for i in range(width):
            direction[i] = change[i] = 0.0
            for j in range(size):
                direction[i] += solved[row, i, j] * cofactors[j]
        for i in range(size):
            a += direction[i] * cofactors[i]
            b += free_optimum[row, i] * cofactors[i]
        step = (math.sqrt(b * b + 4 * a * count) - b) / (2 * a)
        for i in range(width):
            new = step * direction[i] + free_optimum[row, i]
            if i < size:
                for j in range(size):
                    change[j] += (new - rows[row, i]) * inverse[i, j]
            rows[row, i] = new
        for i in range(size):  # the Sherman-Morrison formula
            factor = cofactors[i] / (1 + change[row])
            for j in range(size):
                inverse[i, j] -= factor * change[j]
