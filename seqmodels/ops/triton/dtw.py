"""`tensor.dtw` as one fused kernel. A program takes one pair, an anti-diagonal at a time."""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import torch
import triton
import triton.language as tl
from torch import Tensor

from seqmodels.base.devices import to_device
from seqmodels.ops.tensor.dtw import Steps
from seqmodels.ops.triton.launch import kernel, launch

CELLS = tl.constexpr(128)  # of a diagonal, at once
NO_PATH = tl.constexpr(float("inf"))


def align(
    costs: Tensor, sizes: Tensor, steps: Steps, penalty: float, gamma: float, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Costs [B,T,S] and sizes [B,2] to totals [B] and, if asked for, their gradient [B,T,S]."""
    costs, (n_pairs, n_rows, n_columns) = costs.contiguous(), costs.shape
    # In a tensor, since Triton would round a plain number to float32.
    numbers = [number for a, b, weight in steps for number in (a, b, weight, penalty * (a != b))]
    settings = to_device(torch.tensor([*numbers, gamma], dtype=costs.dtype), costs.device)
    table, totals = torch.empty_like(costs), costs.new_empty(n_pairs)
    shares = costs.new_empty(n_pairs, 3 * gradient, n_rows, n_columns)
    use = torch.zeros_like(costs) if gradient else costs.new_empty(0)
    launch(
        warp, (n_pairs,), costs, sizes.contiguous(), settings, table, totals,
        *((shares, use) if gradient else (table, table)), n_rows, n_columns, gamma > 0, gradient,
    )  # fmt: skip
    return totals, use


@triton.jit
def _step(settings, k: tl.constexpr):
    """Its frames of x and of y, its weight and its penalty."""
    a, b = tl.load(settings + 4 * k).to(tl.int64), tl.load(settings + 4 * k + 1).to(tl.int64)
    return a, b, tl.load(settings + 4 * k + 2), tl.load(settings + 4 * k + 3)


@triton.jit
def _way_into(table, cost, i, j, real, n_columns, settings, k: tl.constexpr):
    a, b, weight, penalty = _step(settings, k)
    before = tl.load(table + (i - a) * n_columns + j - b, real & (i >= a) & (j >= b), NO_PATH)
    return before + weight * cost + penalty


@kernel
def warp(
    costs, sizes, settings, table, totals, shares, use, n_rows, n_columns,
    SOFT: tl.constexpr, GRADIENT: tl.constexpr,
):  # fmt: skip
    """`shares` [B,3,T,S] say how much of a cell's flow came by each step."""
    pair = tl.program_id(0).to(tl.int64)
    height, width = tl.load(sizes + 2 * pair), tl.load(sizes + 2 * pair + 1)
    n_cells = n_rows.to(tl.int64) * n_columns
    dtype = costs.dtype.element_ty
    costs, table = costs + pair * n_cells, table + pair * n_cells
    shares, use = shares + pair * 3 * n_cells, use + pair * n_cells
    first_weight, gamma = tl.load(settings + 2), tl.load(settings + 12)
    tl.store(table, first_weight * tl.load(costs))
    diagonal = tl.full((), 1, tl.int64)
    while diagonal < height + width - 1:
        tl.debug_barrier()
        low, end = tl.maximum(diagonal - width + 1, 0), tl.minimum(diagonal + 1, height)
        while low < end:
            i = low + tl.arange(0, CELLS)
            j, real = diagonal - i, i < end
            cell = i * n_columns + j
            cost = tl.load(costs + cell, real, NO_PATH)
            one = _way_into(table, cost, i, j, real, n_columns, settings, 0)
            two = _way_into(table, cost, i, j, real, n_columns, settings, 1)
            three = _way_into(table, cost, i, j, real, n_columns, settings, 2)
            least = tl.minimum(
                tl.minimum(one, two, tl.PropagateNan.ALL), three, tl.PropagateNan.ALL
            )
            if SOFT:
                base = tl.where(least < NO_PATH, least, 0)
                by_one, by_two = tl.exp((base - one) / gamma), tl.exp((base - two) / gamma)
                by_three = tl.exp((base - three) / gamma)
                whole = tl.maximum(by_one + by_two + by_three, 1.0)
                least -= gamma * tl.log(whole)
                by_one, by_two, by_three = by_one / whole, by_two / whole, by_three / whole
            else:  # of equal steps the first is taken
                by_one = (one == least).to(dtype)
                by_two = (two == least).to(dtype) * (1 - by_one)
                by_three = 1 - by_one - by_two
            tl.store(table + cell, least, real)
            if GRADIENT:
                tl.store(shares + cell, by_one, real)
                tl.store(shares + n_cells + cell, by_two, real)
                tl.store(shares + 2 * n_cells + cell, by_three, real)
            low += CELLS
        diagonal += 1
    tl.debug_barrier()
    corner = (height - 1) * n_columns + width - 1
    total = tl.load(table + corner)
    tl.store(totals + pair, total)
    if GRADIENT:
        # One unit flows back from the corner. `table` now takes each cell's flow.
        unit = (total < NO_PATH).to(dtype)
        while diagonal > 0:
            diagonal -= 1
            tl.debug_barrier()
            low, end = tl.maximum(diagonal - width + 1, 0), tl.minimum(diagonal + 1, height)
            while low < end:
                i = low + tl.arange(0, CELLS)
                j, real = diagonal - i, i < end
                cell = i * n_columns + j
                flow, weights = tl.where(cell == corner, unit, 0), tl.zeros((CELLS,), dtype)
                for k in tl.static_range(3):
                    a, b, weight, _ = _step(settings, k)
                    after = cell + a * n_columns + b
                    reaches, own = real & (i + a < height) & (j + b < width), shares + k * n_cells
                    flow += tl.load(table + after, reaches, 0) * tl.load(own + after, reaches, 0)
                    weights += weight * tl.load(own + cell, real & (cell > 0), 0)
                tl.store(table + cell, flow, real)
                tl.store(use + cell, flow * tl.where(cell > 0, weights, first_weight), real)
                low += CELLS
