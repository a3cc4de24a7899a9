"""Dynamic time warping: the second recursion, which may advance either sequence alone.

    D[i,j] = min over steps (a, b) of  D[i-a, j-b] + weight * cost[i,j] + penalty if a != b

Soft-DTW (Cuturi and Blondel, 2017) replaces the minimum by -gamma * log(sum(exp(-D / gamma))).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seqmodels.base.devices import to_device
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.memory import block_elements
from seqmodels.base.serialisation import Serialisable
from seqmodels.ops.recursion import backend_for

DISTANCES = ("euclidean", "squared", "manhattan", "cosine")
# (frames of x, frames of y, weight of the cell reached). Of equal steps the first is taken.
STEPS = {
    "symmetric1": ((1, 1, 1), (1, 0, 1), (0, 1, 1)),
    "symmetric2": ((1, 1, 2), (1, 0, 1), (0, 1, 1)),
    "asymmetric": ((1, 1, 1), (1, 0, 1), (1, 2, 1)),
}
BATCH_CELLS = 1 << 22  # at least; a large device takes more


@dataclass(frozen=True)
class Warping(Serialisable):
    """`penalty` is added for each step off the diagonal. `band` is how far a path may stray from
    the line between the corners, in frames of the shorter sequence."""

    distance: str = "euclidean"
    steps: str = "symmetric1"
    penalty: float = 0.0
    band: float | None = None

    def __post_init__(self) -> None:
        for name, known in (("distance", DISTANCES), ("steps", STEPS)):
            if getattr(self, name) not in known:
                raise SeqmodelsError(
                    f'expected {name} among {", ".join(known)}, got "{getattr(self, name)}"'
                )
        for name, value in (("penalty", self.penalty), ("band", self.band or 0)):
            if not 0 <= value < math.inf:
                raise SeqmodelsError(f"expected a finite {name} of 0 or more, got {value}")

    @property
    def radius(self) -> float:
        """Half a frame is the least that keeps the corners joined."""
        return math.inf if self.band is None else max(float(self.band), 0.5)


def frame_distances(x: Tensor, y: Tensor, distance: str) -> Tensor:
    """Frames [...,T,D] and [...,S,D] to distances [...,T,S]."""
    if distance == "cosine":
        return frame_distances(half_unit(x), half_unit(y), "squared")
    power = 1 if distance == "manhattan" else 2
    found = torch.cdist(x, y, power, compute_mode="donot_use_mm_for_euclid_dist")
    return found.square() if distance == "squared" else found


def half_unit(frames: Tensor) -> Tensor:
    """Frames scaled so that their squared distance is one minus their cosine."""
    return torch.nn.functional.normalize(frames, dim=-1) * math.sqrt(0.5)


def warp_cost(
    x: Sequence[Tensor], y: Sequence[Tensor], warping: Warping, gamma: float = 0.0
) -> Tensor:
    """The cost [B] of warping each x [T,D] to its y [S,D]: differentiable, soft if `gamma` > 0,
    and infinite where no path fits."""
    totals = []
    for costs, sizes in _cost_batches(x, y, warping):
        if costs.requires_grad:
            totals.append(_Total.apply(costs, sizes, warping, gamma))
        else:
            totals.append(_align(costs, sizes, warping, gamma, False)[0])
    return torch.cat(totals)


@torch.no_grad()
def warp_paths(x: Sequence[Tensor], y: Sequence[Tensor], warping: Warping) -> list[Tensor]:
    """Each pair's best path [L,2], as rows of (frame of x, frame of y); empty if none fits."""
    return [
        use.nonzero()
        for costs, sizes in _cost_batches(x, y, warping)
        for use in _align(costs, sizes, warping, 0.0, True)[1]
    ]


@torch.no_grad()
def all_pairs(
    x: Sequence[Tensor],
    y: Sequence[Tensor] | None = None,
    warping: Warping = Warping(),  # noqa: B008  (frozen)
    prune: float = math.inf,
) -> Tensor:
    """The cost [N,M] of warping each of `x` to each of `y`, or to each of `x`.

    A cost above `prune` times the least in its row comes back infinite, and the compiled kernel
    abandons such pairs early.
    """
    others = x if y is None else y
    if backend_for(x[0].device, x[0].dtype) == "cpu":
        from seqmodels.ops.cpu import dtw as dtw_cpu

        if warping.distance == "cosine":
            x, others = ([half_unit(frames) for frames in side] for side in (x, others))
        mirror = y is None and warping.steps != "asymmetric" and prune == math.inf
        found = dtw_cpu.all_pairs(x, others, warping, STEPS[warping.steps], prune, mirror)
    else:
        found = _grid_of_costs(x, others, warping)
    if prune == math.inf:
        return found
    return found.masked_fill(found > prune * found.amin(1, keepdim=True), math.inf)


def _cost_batches(
    x: Sequence[Tensor], y: Sequence[Tensor], warping: Warping
) -> Iterator[tuple[Tensor, Tensor]]:
    """Consecutive pairs' costs [b,T,S], infinite outside the lengths and band, and sizes [b,2]."""
    size = _pairs_at_once(x, y)
    for first in range(0, len(x), size):
        sides = [list(side[first : first + size]) for side in (x, y)]
        left, right = (pad_sequence(side, batch_first=True) for side in sides)
        sizes = torch.tensor([[*map(len, side)] for side in sides]).T
        yield _bounded(frame_distances(left, right, warping.distance), sizes, warping)


def _grid_of_costs(x: Sequence[Tensor], y: Sequence[Tensor], warping: Warping) -> Tensor:
    """The totals [N,M], from tiles of pairs whose sequences are padded only once."""
    size = _pairs_at_once(x, y)

    def tiles(side: Sequence[Tensor], count: int) -> list[tuple[Tensor, Tensor]]:
        parts = [list(side[first : first + count]) for first in range(0, len(side), count)]
        return [(pad_sequence(p, batch_first=True), torch.tensor([*map(len, p)])) for p in parts]

    def totals(left: Tensor, heights: Tensor, right: Tensor, widths: Tensor) -> Tensor:
        costs = frame_distances(left[:, None], right, warping.distance).flatten(0, 1)
        problem = _bounded(costs, torch.cartesian_prod(heights, widths), warping)
        return _align(*problem, warping, 0.0, False)[0].view(len(left), -1)

    rows, columns = tiles(x, max(1, size // len(y))), tiles(y, size)
    return torch.cat([torch.cat([totals(*row, *column) for column in columns], 1) for row in rows])


def _pairs_at_once(x: Sequence[Tensor], y: Sequence[Tensor]) -> int:
    n_cells = max(BATCH_CELLS, block_elements(x[0].device) // 4)
    return max(1, n_cells // (max(map(len, x)) * max(map(len, y))))


def _bounded(costs: Tensor, sizes: Tensor, warping: Warping) -> tuple[Tensor, Tensor]:
    """Costs [b,T,S] made infinite outside the sizes [b,2] and band; the sizes on their device."""
    there = to_device(sizes, costs.device)
    last_i, last_j = (there - 1).T[..., None, None]
    i, j = (torch.arange(n, device=costs.device) for n in costs.shape[1:])
    outside = (i[:, None] > last_i) | (j > last_j)
    if warping.band is not None:
        reach = (min(warping.radius, sum(costs.shape)) * (sizes.amax(1) - 1).double()).long()
        strayed = (i[:, None] * last_j - j * last_i).abs()
        outside |= strayed > to_device(reach, costs.device)[:, None, None]
    return costs.masked_fill(outside, math.inf), there


def _align(
    costs: Tensor, sizes: Tensor, warping: Warping, gamma: float, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Totals [B] and, if asked for, their gradient [B,T,S]: how much the paths use each cell."""
    align = import_module(f"seqmodels.ops.{backend_for(costs.device, costs.dtype)}.dtw").align
    return align(costs, sizes, STEPS[warping.steps], warping.penalty, gamma, gradient)


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, costs: Tensor, sizes: Tensor, warping: Warping, gamma: float
    ) -> Tensor:
        totals, use = _align(costs, sizes, warping, gamma, gradient=True)
        context.save_for_backward(use, totals)
        return totals

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        use, totals = context.saved_tensors
        if torch.is_grad_enabled():
            use = _NoSecondDerivative.apply(use, totals)
        return use * gradient[:, None, None], None, None, None


class _NoSecondDerivative(torch.autograd.Function):
    """Ties a gradient to its totals, so that differentiating it fails where it would give zeros."""

    @staticmethod
    def forward(context: Any, gradient: Tensor, totals: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> None:
        raise SeqmodelsError("time warping has first derivatives only")
