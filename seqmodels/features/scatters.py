"""Weighted sums of outer products, which are most of the work of fMLLR."""

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import full_precision, to_device, widest_float
from seqmodels.base.memory import block_elements
from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.cpu.compiled import noalloc_kernel
from seqmodels.ops.cpu.simd import LANES, NARROW, TILE, WIDE, aligned_empty, as_double, vectors

MIN_BLOCK = 256  # the fewest frames that tensor operations take at a time
KERNEL_BLOCK = 96  # frames whose weights fit in the L1 cache
N_WEIGHTS = WIDE + NARROW  # that the kernel takes at a time: enough for the usual 39 or 40
TAIL = WIDE // NARROW  # the place of the narrow vector, after the wide one


def weighted_scatters(z: Tensor, weights: Tensor) -> Tensor:
    """Sum the outer products of the rows of `z` `[N, E]` under each column of `weights` `[N, D]`.

    The result is `[D, E, E]`, in the device's widest float type.
    """
    if uses_cpu_kernels(z) and z.dtype == weights.dtype == torch.float32:
        lower = torch.cat([_lower_triangles(z, part) for part in weights.split(N_WEIGHTS, 1)])
        return lower + lower.tril(-1).mT
    width, device = z.shape[1], z.device
    # z z' is symmetric, so half of its wrapped diagonals z[j] * z[j + k] determine it.
    reach = width // 2 + 1
    shifted = torch.cat([z, z[:, : reach - 1]], 1).unfold(1, width, 1)
    diagonals = z.new_zeros(weights.shape[1], reach * width, dtype=widest_float(device))
    size = max(MIN_BLOCK, block_elements(device) // (4 * reach * width))
    for block, others, weight in zip(*(t.split(size) for t in (z, shifted, weights)), strict=True):
        products = torch.mul(others, block[:, None], out=z.new_empty(len(block), reach, width))
        with full_precision(device):
            diagonals += weight.T @ products.flatten(1)
    rows = torch.arange(width).repeat(reach)
    columns = (rows + torch.arange(reach).repeat_interleave(width)) % width
    rows, columns = to_device(torch.stack([rows, columns]), device)
    scatters = diagonals.new_zeros(len(diagonals), width, width)
    scatters[:, rows, columns] = scatters[:, columns, rows] = diagonals
    return scatters


def _lower_triangles(z: Tensor, weights: Tensor) -> Tensor:
    """Return the lower triangles of `weighted_scatters`, for at most N_WEIGHTS columns."""
    padded = torch.nn.functional.pad(weights, (0, N_WEIGHTS - weights.shape[1]))
    sums = np.zeros((z.shape[1], z.shape[1], N_WEIGHTS))
    inputs = (x.contiguous().numpy(force=True) for x in (z, padded))
    _add_scatters(*inputs, aligned_empty((KERNEL_BLOCK, N_WEIGHTS), np.float32), sums)
    return torch.from_numpy(sums).permute(2, 0, 1)[: weights.shape[1]]


@noalloc_kernel
def _add_scatters(z: np.ndarray, weights: np.ndarray, scaled: np.ndarray, sums: np.ndarray) -> None:
    """Add `z[t, j] * z[t, k] * weights[t]` over all frames t to `sums[j, k]`, for each k <= j.

    `scaled` is working memory for a block of frames. Two values of k share each load from it.
    """
    for first in range(0, len(z), len(scaled)):
        frames, block = z[first : first + len(scaled)], weights[first : first + len(scaled)]
        for j in range(z.shape[1]):
            for t in range(len(frames)):
                for d in range(N_WEIGHTS // NARROW):
                    vectors(scaled[t], LANES)[d] = vectors(block[t], LANES)[d] * frames[t, j]
            for k in range(0, j + 1, 2):
                even = odd = 0.0
                even_tail = odd_tail = 0.0
                one, other = np.uint64(k), np.uint64(min(k + 1, j))
                for t in range(len(frames)):
                    head, tail = vectors(scaled[t], TILE)[0], vectors(scaled[t], LANES)[TAIL]
                    even += head * frames[t, one]
                    odd += head * frames[t, other]
                    even_tail += tail * frames[t, one]
                    odd_tail += tail * frames[t, other]
                vectors(sums[j, one], TILE)[0] += as_double(even)
                vectors(sums[j, one], LANES)[TAIL] += as_double(even_tail)
                if k < j:
                    vectors(sums[j, other], TILE)[0] += as_double(odd)
                    vectors(sums[j, other], LANES)[TAIL] += as_double(odd_tail)
