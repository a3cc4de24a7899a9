"""Products of a tall, thin float64 matrix, which BLAS takes several times as long for on a CPU."""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.ops.cpu.compiled import denormals_flushed, lean_kernel, recycled
from seqmodels.ops.cpu.lanes import LANES, NARROW, vectors
from seqmodels.ops.recursion import is_compiled

MAX_CELLS = 1024  # of the small side; a larger one is BLAS's kind of work


def product(tall: Tensor, small: Tensor, offsets: Tensor | None) -> Tensor:
    """`tall [N,K] @ small [K,U]`, plus any `offsets` [N,1]."""
    if torch.is_grad_enabled() or not is_compiled(tall) or small.numel() > MAX_CELLS:
        return tall @ small if offsets is None else torch.addmm(offsets, tall, small)
    n_columns = small.shape[1]
    table = np.zeros((len(small), n_columns + -n_columns % NARROW))
    table[:, :n_columns] = small.numpy(force=True)
    added = np.empty(0) if offsets is None else offsets.numpy(force=True).ravel()
    found = recycled((len(tall), table.shape[1]), float)
    _product(tall.contiguous().numpy(force=True), table, added, found)
    return torch.from_numpy(np.ascontiguousarray(found[:, :n_columns]))


def crossed(first: Tensor, second: Tensor) -> Tensor:
    """`first.T [K,N] @ second [N,U]`, without gradients."""
    n_columns = second.shape[1]
    if not is_compiled(first) or n_columns % NARROW or first.shape[1] * n_columns > MAX_CELLS:
        return first.T @ second
    sums = np.zeros((first.shape[1], n_columns))
    with denormals_flushed():
        _crossed(*(side.contiguous().numpy(force=True) for side in (first, second)), sums)
    return torch.from_numpy(sums)


@lean_kernel
def _product(tall: Array, table: Array, offsets: Array, found: Array) -> None:
    rows, out, step = vectors(table, LANES), vectors(found, LANES), table.shape[1] // NARROW
    for t in range(len(tall)):
        for v in range(step):
            total = offsets[t] if len(offsets) else 0.0
            for k in range(tall.shape[1]):
                total += tall[t, k] * rows[np.uint64(k * step + v)]
            out[np.uint64(t * step + v)] = total


@lean_kernel
def _crossed(first: Array, second: Array, sums: Array) -> None:
    rows, out, step = vectors(second, LANES), vectors(sums, LANES), sums.shape[1] // NARROW
    for t in range(len(first)):
        for v in range(step):
            row = rows[np.uint64(t * step + v)]
            for k in range(first.shape[1]):
                out[np.uint64(k * step + v)] += first[t, k] * row
