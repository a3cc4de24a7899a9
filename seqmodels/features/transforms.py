"""Linear transforms of features, from float64 statistics: PCA, LDA, MLLT and fMLLR.

MLLT and fMLLR follow Gales, "Maximum likelihood linear transformations for HMM-based speech
recognition" (1998), and share its update of one row at a time. That is thousands of tiny
steps, so the host takes them, whatever device the statistics come from.
"""

import math

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import full_precision, to_device, to_host, to_widest_float, widest_float
from seqmodels.base.memory import block_elements
from seqmodels.ops.cpu.compiled import lean_kernel

_BLOCK = 256  # frames, at least


def lda(counts: Tensor, sums: Tensor, scatter: Tensor, n_directions: int) -> Tensor:
    """Class counts [U] and sums [U,D], and the sum of all x x' [D,D], to a projection [N,D].

    The projected features have unit variance within a class.
    """
    total = counts.sum()
    mean = sums.sum(0) / total
    of_means = sums.T @ (sums / counts.clamp(min=1e-9)[:, None]) / total
    within, between = scatter / total - of_means, of_means - torch.outer(mean, mean)
    whiten = _whitening(within)
    _, directions = torch.linalg.eigh(whiten.T @ between @ whiten)
    return _signed((whiten @ directions.flip(1)[:, :n_directions]).T)


def pca(count: Tensor, total: Tensor, scatter: Tensor, n_directions: int) -> Tensor:
    """The number of frames, their sum [D] and that of x x' [D,D], to the projection [N,D] on the
    directions in which they vary most. The projected features have unit variance."""
    mean = total / count
    whiten = _whitening(scatter / count - torch.outer(mean, mean))
    return _signed(whiten.flip(1)[:, :n_directions].T)


def _whitening(covariance: Tensor) -> Tensor:
    """Its principal axes as columns [D,D], narrowest first, each scaled to give unit variance."""
    variances, axes = torch.linalg.eigh(covariance)
    return axes * variances.clamp(min=1e-6 * variances.max() + 1e-12).rsqrt()


def _signed(projection: Tensor) -> Tensor:
    """An eigenvector's sign is arbitrary; fix it so that rounding cannot flip a feature."""
    return projection * projection.gather(1, projection.abs().argmax(1, keepdim=True)).sign()


def mllt(counts: Tensor, covariances: Tensor, iterations: int = 30) -> Tensor:
    """The square transform under which classes [U], [U,D,D] lose least by being diagonal."""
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
    """Frames [N,D] with their Gaussians' expected 1/variance and mean/variance, to [D,D+2,D+1].

    Row `i` holds the sum of precision[i] * z z' over z = [x, 1], then that of mean/variance * z.
    """
    extended = torch.nn.functional.pad(frames, (0, 1), value=1.0)
    width = extended.shape[1]
    # z z' is symmetric, so half of its wrapped diagonals say it all: z[j] * z[j + k].
    reach = width // 2 + 1
    shifted = torch.cat([extended, extended[:, : reach - 1]], 1).unfold(1, width, 1)
    diagonals = frames.new_zeros(width - 1, reach * width, dtype=widest_float(frames.device))
    size = max(_BLOCK, block_elements(frames.device) // (4 * reach * width))
    for z, others, precision in zip(
        *(t.split(size) for t in (extended, shifted, precisions)), strict=True
    ):
        products = torch.mul(others, z[:, None], out=z.new_empty(len(z), reach, width))
        with full_precision(frames.device):
            diagonals += precision.T @ products.flatten(1)
    rows = torch.arange(width).repeat(reach)
    columns = (rows + torch.arange(reach).repeat_interleave(width)) % width
    rows, columns = to_device(torch.stack([rows, columns]), frames.device)
    statistics = diagonals.new_zeros(width - 1, width + 1, width)
    statistics[:, rows, columns] = statistics[:, columns, rows] = diagonals
    statistics[:, -1] = to_widest_float(weighted_means).T @ to_widest_float(extended)
    return statistics


def fmllr_prior(weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """The statistics of one frame drawn from Gaussians [G], [G,D]: their optimum is no change."""
    precisions = weights[:, None] / variances
    statistics = fmllr_statistics(means, precisions, precisions * means)
    size = means.shape[1]
    statistics[:, :size, :size] += torch.diag_embed(precisions.T @ variances)
    return statistics


def fmllr(statistics: Tensor, counts: Tensor, sweeps: int = 10) -> Tensor:
    """Each speaker's statistics [S,D,D+2,D+1] and frame count [S] to its affine map [S,D,D+1],
    which is float64 and on the host."""
    statistics, counts = (x.double() for x in to_host([statistics, counts]))
    size = statistics.shape[1]
    identity = torch.eye(size, size + 1).to(statistics).repeat(len(counts), 1, 1)
    return _maximise_rows(identity, statistics[:, :, :-1], statistics[:, :, -1], counts, sweeps)


def _maximise_rows(
    transform: Tensor, quadratic: Tensor, linear: Tensor, counts: Tensor, sweeps: int
) -> Tensor:
    """Raise count * log|det A| + sum_i (w_i . linear_i - w_i' quadratic_i w_i / 2).

    `transform` [S,D,E] has the rows w_i, and A is its first D columns.
    """
    size, solved = transform.shape[1], torch.linalg.inv(quadratic)
    free_optimum = (solved @ linear[..., None])[..., 0]
    rows, inverses, optima, frames = (
        np.array(x.numpy(), np.float64, order="C")
        for x in (transform, solved, free_optimum, counts)
    )
    for _ in range(sweeps):
        inverse = np.linalg.inv(rows[..., :size])
        for own in zip(rows, inverse, inverses, optima, frames, strict=True):
            _sweep(*own, np.empty((2, rows.shape[2])))
    return torch.from_numpy(rows).to(transform.dtype)


@lean_kernel
def _sweep(rows, inverse, solved, free_optimum, count, scratch):  # type: ignore[no-untyped-def]
    """Moves each of the `rows` [D,E] to its optimum in turn, and keeps A's `inverse` up to date.

    A column of that is proportional to its row's cofactors.
    """
    size, width = rows.shape
    direction, change = scratch[0], scratch[1]
    for row in range(size):
        a = b = 0.0
        for i in range(width):
            direction[i] = change[i] = 0.0
            for j in range(size):
                direction[i] += solved[row, i, j] * inverse[j, row]
        for i in range(size):
            a += direction[i] * inverse[i, row]
            b += free_optimum[row, i] * inverse[i, row]
        step = (math.sqrt(b * b + 4 * a * count) - b) / (2 * a)
        for i in range(width):
            new = step * direction[i] + free_optimum[row, i]
            if i < size:
                for j in range(size):
                    change[j] += (new - rows[row, i]) * inverse[i, j]
            rows[row, i] = new
        for i in range(size):  # by Sherman and Morrison's formula
            factor = inverse[i, row] / (1 + change[row])
            for j in range(size):
                inverse[i, j] -= factor * change[j]
