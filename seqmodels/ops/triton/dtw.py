"""Dynamic time warping as one Triton kernel; `ops/tensor/dtw.py` is the reference.

Each Triton program processes one pair of sequences, one anti-diagonal at a time.
"""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import torch
import triton
import triton.language as tl
from torch import Tensor

from seqmodels.base.devices import to_device
from seqmodels.ops.tensor.dtw import Steps
from seqmodels.ops.triton.launch import kernel, launch

CELLS = tl.constexpr(128)  # cells of an anti-diagonal that are processed at once
NO_PATH = tl.constexpr(float("inf"))


def align(
    costs: Tensor, sizes: Tensor, steps: Steps, penalty: float, gamma: float, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Run DTW, or soft-DTW if `gamma` > 0, on local costs `[B, T, S]` of true `sizes` `[B, 2]`.

    Returns the total costs `[B]`, and their gradient `[B, T, S]` with respect to the local costs,
    which is an empty tensor unless `gradient` is set.
    """
    costs, (n_pairs, n_rows, n_columns) = costs.contiguous(), costs.shape
    # Settings are passed in a tensor, since Triton would round a Python float to float32.
    numbers = [number for a, b, weight in steps for number in (a, b, weight, penalty * (a != b))]
    settings = to_device(torch.tensor([*numbers, gamma], dtype=costs.dtype), costs.device)
    table, totals = torch.empty_like(costs), costs.new_empty(n_pairs)
    shares = costs.new_empty(n_pairs, 3 * gradient, n_rows, n_columns)
    usage = torch.zeros_like(costs) if gradient else costs.new_empty(0)
    launch(
        warp, (n_pairs,), costs, sizes.contiguous(), settings, table, totals,
        *((shares, usage) if gradient else (table, table)), n_rows, n_columns, gamma > 0, gradient,
    )  # fmt: skip
    return totals, usage


@triton.jit
def _step(settings, k: tl.constexpr):
    """Load DTW step `k`: the frames it advances in x and in y, its weight and its penalty."""
    a, b = tl.load(settings + 4 * k).to(tl.int64), tl.load(settings + 4 * k + 1).to(tl.int64)
    return a, b, tl.load(settings + 4 * k + 2), tl.load(settings + 4 * k + 3)


@triton.jit
def _step_cost(table, cost, i, j, valid, n_columns, settings, k: tl.constexpr):
    """Return the accumulated cost of reaching the cells (i, j) by DTW step `k`."""
    a, b, weight, penalty = _step(settings, k)
    before = tl.load(table + (i - a) * n_columns + j - b, valid & (i >= a) & (j >= b), NO_PATH)
    return before + weight * cost + penalty


@kernel
def warp(
    costs, sizes, settings, table, totals, shares, usage, n_rows, n_columns,
    SOFT: tl.constexpr, GRADIENT: tl.constexpr,
):  # fmt: skip
    """Compute one pair's DTW cost into `totals` and, with GRADIENT, its gradient into `usage`.

    `table` `[B, T, S]` is a buffer for the accumulated costs, and `shares` `[B, 3, T, S]` for the
    probability that each cell is reached by each of the three steps. SOFT selects soft-DTW.
    """
    pair = tl.program_id(0).to(tl.int64)
    height, width = tl.load(sizes + 2 * pair), tl.load(sizes + 2 * pair + 1)
    n_cells = n_rows.to(tl.int64) * n_columns
    dtype = costs.dtype.element_ty
    costs, table = costs + pair * n_cells, table + pair * n_cells
    shares, usage = shares + pair * 3 * n_cells, usage + pair * n_cells
    first_weight, gamma = tl.load(settings + 2), tl.load(settings + 12)
    tl.store(table, first_weight * tl.load(costs))
    diagonal = tl.full((), 1, tl.int64)
    while diagonal < height + width - 1:
        tl.debug_barrier()
        low, end = tl.maximum(diagonal - width + 1, 0), tl.minimum(diagonal + 1, height)
        while low < end:
            i = low + tl.arange(0, CELLS)
            j, valid = diagonal - i, i < end
            cell = i * n_columns + j
            cost = tl.load(costs + cell, valid, NO_PATH)
            one = _step_cost(table, cost, i, j, valid, n_columns, settings, 0)
            two = _step_cost(table, cost, i, j, valid, n_columns, settings, 1)
            three = _step_cost(table, cost, i, j, valid, n_columns, settings, 2)
            least = tl.minimum(
                tl.minimum(one, two, tl.PropagateNan.ALL), three, tl.PropagateNan.ALL
            )
            if SOFT:
                base = tl.where(least < NO_PATH, least, 0)
                by_one, by_two = tl.exp((base - one) / gamma), tl.exp((base - two) / gamma)
                by_three = tl.exp((base - three) / gamma)
                mass = tl.maximum(by_one + by_two + by_three, 1.0)
                least -= gamma * tl.log(mass)
                by_one, by_two, by_three = by_one / mass, by_two / mass, by_three / mass
            else:  # ties go to the first step
                by_one = (one == least).to(dtype)
                by_two = (two == least).to(dtype) * (1 - by_one)
                by_three = 1 - by_one - by_two
            tl.store(table + cell, least, valid)
            if GRADIENT:
                tl.store(shares + cell, by_one, valid)
                tl.store(shares + n_cells + cell, by_two, valid)
                tl.store(shares + 2 * n_cells + cell, by_three, valid)
            low += CELLS
        diagonal += 1
    tl.debug_barrier()
    corner = (height - 1) * n_columns + width - 1
    total = tl.load(table + corner)
    tl.store(totals + pair, total)
    if GRADIENT:
        # Backpropagate from the last cell. `table` is reused for each cell's gradient.
        unit = (total < NO_PATH).to(dtype)
        while diagonal > 0:
            diagonal -= 1
            tl.debug_barrier()
            low, end = tl.maximum(diagonal - width + 1, 0), tl.minimum(diagonal + 1, height)
            while low < end:
                i = low + tl.arange(0, CELLS)
                j, valid = diagonal - i, i < end
                cell = i * n_columns + j
                flow, weights = tl.where(cell == corner, unit, 0), tl.zeros((CELLS,), dtype)
                for k in tl.static_range(3):
                    a, b, weight, _ = _step(settings, k)
                    after = cell + a * n_columns + b
                    reaches = valid & (i + a < height) & (j + b < width)
                    share = shares + k * n_cells
                    flow += tl.load(table + after, reaches, 0) * tl.load(share + after, reaches, 0)
                    weights += weight * tl.load(share + cell, valid & (cell > 0), 0)
                tl.store(table + cell, flow, valid)
                tl.store(usage + cell, flow * tl.where(cell > 0, weights, first_weight), valid)
                low += CELLS
