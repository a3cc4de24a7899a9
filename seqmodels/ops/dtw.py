"""Dynamic time warping (DTW) and soft-DTW between two sequences of frames.

With `cost[i,j]` the distance between frames `i` and `j`, the accumulated cost is

    D[i,j] = min over steps (a, b) of  D[i-a, j-b] + weight * cost[i,j] + penalty if a != b

Soft-DTW (Cuturi and Blondel, 2017) replaces the minimum by `-gamma * log(sum(exp(-D / gamma)))`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seqmodels.base.devices import to_device
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.base.memory import block_elements
from seqmodels.base.serialisation import Serialisable
from seqmodels.ops.backends import backend_for, backend_module
from seqmodels.ops.registration import Outputs, Saved, register

DISTANCES = ("euclidean", "squared", "manhattan", "cosine")
# A step is (frames of x, frames of y, weight of the local cost). Ties go to the first step.
STEPS = {
    "symmetric1": ((1, 1, 1), (1, 0, 1), (0, 1, 1)),
    "symmetric2": ((1, 1, 2), (1, 0, 1), (0, 1, 1)),
    "asymmetric": ((1, 1, 1), (1, 0, 1), (1, 2, 1)),
}
BATCH_CELLS = 1 << 22  # cost-matrix cells per batch of pairs; more on a large GPU


@dataclass(frozen=True)
class Warping(Serialisable):
    """The settings of dynamic time warping.

    Args:
        distance: The distance between frames: "euclidean" (the default), "squared", "manhattan" or
            "cosine".
        steps: The step pattern. "symmetric1", the default, allows (1, 1), (1, 0) and (0, 1).
            "symmetric2" also doubles the cost of the diagonal step. "asymmetric" allows (1, 1),
            (1, 0) and (1, 2), and so uses each frame of the first sequence exactly once.
        penalty: The cost added for each step that is not diagonal; 0 by default.
        band: The Sakoe-Chiba radius: how far a path may deviate from the line between the corners,
            in frames of the shorter sequence. The default, None, sets no limit.
    """

    distance: str = "euclidean"
    steps: str = "symmetric1"
    penalty: float = 0.0
    band: float | None = None

    def __post_init__(self) -> None:
        check_choice("distance", self.distance, DISTANCES)
        check_choice("steps", self.steps, tuple(STEPS))
        for name, value in (("penalty", self.penalty), ("band", self.band or 0)):
            if not 0 <= value < math.inf:
                raise SeqmodelsError(f"expected a finite {name} of 0 or more, got {value}")

    @property
    def radius(self) -> float:
        """The Sakoe-Chiba radius in frames: infinite with no band, and otherwise at least 0.5."""
        return math.inf if self.band is None else max(float(self.band), 0.5)


def frame_distances(x: Tensor, y: Tensor, distance: str) -> Tensor:
    """Return all distances `[..., T, S]` between frames `[..., T, D]` and `[..., S, D]`."""
    if distance == "cosine":
        return frame_distances(normalise_for_cosine(x), normalise_for_cosine(y), "squared")
    power = 1 if distance == "manhattan" else 2
    distances = torch.cdist(x, y, power, compute_mode="donot_use_mm_for_euclid_dist")
    return distances.square() if distance == "squared" else distances


def normalise_for_cosine(frames: Tensor) -> Tensor:
    """Scale frames to norm `sqrt(1/2)`, so that their squared distance is their cosine distance."""
    return torch.nn.functional.normalize(frames, dim=-1) * math.sqrt(0.5)


def warp_cost(
    x: Sequence[Tensor], y: Sequence[Tensor], warping: Warping, gamma: float = 0.0
) -> Tensor:
    """Return the DTW cost `[B]` of each pair of sequences, `x[b]` `[T, D]` and `y[b]` `[S, D]`.

    A positive `gamma` gives soft-DTW. The cost is differentiable once, and is infinite for a pair
    that has no allowed path.
    """
    batches = _cost_batches(x, y, warping)
    return torch.cat([_totals(costs, sizes, warping, gamma) for costs, sizes in batches])


def padded_warp_cost(x: Tensor, y: Tensor, sizes: Tensor, warping: Warping, gamma: float) -> Tensor:
    """Return `warp_cost` `[B]` of padded batches `[B, T, D]` and `[B, S, D]` of `sizes` `[B, 2]`.

    No tensor's values are read here, so it can be compiled whole, and mapped with `vmap`.
    """
    costs = frame_distances(x, y, warping.distance)
    return _totals(*_mask_costs(costs, sizes, warping), warping, gamma)


@torch.no_grad()
def warp_paths(x: Sequence[Tensor], y: Sequence[Tensor], warping: Warping) -> list[Tensor]:
    """Return the best DTW path `[L, 2]` of each pair of sequences, `x[b]` and `y[b]`.

    Each row is (frame of x, frame of y). The path is empty if none is allowed.
    """
    return [
        usage.nonzero()
        for costs, sizes in _cost_batches(x, y, warping)
        for usage in warp(costs, sizes, warping.steps, warping.penalty, 0.0, True)[1]
    ]


@torch.no_grad()
def all_pairs(
    x: Sequence[Tensor],
    y: Sequence[Tensor] | None = None,
    warping: Warping = Warping(),  # noqa: B008  (frozen)
    prune: float = math.inf,
) -> Tensor:
    """Return the DTW costs `[N, M]` between each of N sequences `x` and each of M sequences `y`.

    `y` defaults to `x`. A cost above `prune` times the minimum of its row is returned as infinity,
    which lets the CPU kernel abandon such pairs early.
    """
    others = x if y is None else y
    if backend_for(x[0].device, x[0].dtype) == "cpu":
        from seqmodels.ops.cpu import dtw as dtw_cpu

        if warping.distance == "cosine":
            x, others = ([normalise_for_cosine(frames) for frames in side] for side in (x, others))
        symmetric = y is None and warping.steps != "asymmetric" and prune == math.inf
        settings = warping.distance, STEPS[warping.steps], warping.penalty, warping.radius
        costs = dtw_cpu.all_pairs(x, others, dtw_cpu.Rules.of(*settings), prune, symmetric)
    else:
        costs = _all_pairs_in_batches(x, others, warping)
    if prune == math.inf:
        return costs
    return costs.masked_fill(costs > prune * costs.amin(1, keepdim=True), math.inf)


def _cost_batches(
    x: Sequence[Tensor], y: Sequence[Tensor], warping: Warping
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield frame distances `[B, T, S]` and lengths `[B, 2]` for batches of pairs `x[b]`, `y[b]`.

    Distances are infinite on padding and outside the Sakoe-Chiba band.
    """
    size = _pairs_per_batch(x, y)
    for (left, heights), (right, widths) in zip(_padded(x, size), _padded(y, size), strict=True):
        sizes = torch.stack([heights, widths]).T
        yield _mask_costs(frame_distances(left, right, warping.distance), sizes, warping)


def _padded(sequences: Sequence[Tensor], size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield padded batches `[B, T, D]` of at most `size` sequences, each with its lengths `[B]`."""
    for first in range(0, len(sequences), size):
        part = list(sequences[first : first + size])
        yield pad_sequence(part, batch_first=True), torch.tensor([*map(len, part)])


def _all_pairs_in_batches(x: Sequence[Tensor], y: Sequence[Tensor], warping: Warping) -> Tensor:
    """Return the DTW costs `[N, M]` between all of `x` and of `y`, padding each sequence once."""
    size = _pairs_per_batch(x, y)

    def totals(left: Tensor, heights: Tensor, right: Tensor, widths: Tensor) -> Tensor:
        costs = frame_distances(left[:, None], right, warping.distance).flatten(0, 1)
        problem = _mask_costs(costs, torch.cartesian_prod(heights, widths), warping)
        return _totals(*problem, warping, 0.0).view(len(left), -1)

    rows, columns = _padded(x, max(1, size // len(y))), list(_padded(y, size))
    return torch.cat([torch.cat([totals(*row, *column) for column in columns], 1) for row in rows])


def _pairs_per_batch(x: Sequence[Tensor], y: Sequence[Tensor]) -> int:
    n_cells = max(BATCH_CELLS, block_elements(x[0].device) // 4)
    return max(1, n_cells // (max(map(len, x)) * max(map(len, y))))


def _mask_costs(costs: Tensor, sizes: Tensor, warping: Warping) -> tuple[Tensor, Tensor]:
    """Set DTW frame distances `[B, T, S]` to infinity on padding and outside the Sakoe-Chiba band.

    `sizes` `[B, 2]` has each pair's lengths, and is also returned, on the device of the distances.
    """
    device_sizes = to_device(sizes, costs.device)
    last_i, last_j = (device_sizes - 1).T[..., None, None]
    i, j = (torch.arange(n, device=costs.device) for n in costs.shape[1:])
    outside = (i[:, None] > last_i) | (j > last_j)
    if warping.band is not None:
        limit = (min(warping.radius, sum(costs.shape)) * (sizes.amax(1) - 1).double()).long()
        deviation = (i[:, None] * last_j - j * last_i).abs()
        outside |= deviation > to_device(limit, costs.device)[:, None, None]
    return costs.masked_fill(outside, math.inf), device_sizes


def _totals(costs: Tensor, sizes: Tensor, warping: Warping, gamma: float) -> Tensor:
    gradient = torch.is_grad_enabled() and costs.requires_grad
    return warp(costs, sizes, warping.steps, warping.penalty, gamma, gradient)[0]


def _warp(
    costs: Tensor, sizes: Tensor, steps: str, penalty: float, gamma: float, gradient: bool
) -> Outputs:
    """Run DTW on local costs `[B, T, S]` with the back end for their device.

    Returns the total costs `[B]`, and their gradient `[B, T, S]`, which is empty unless `gradient`
    is set.
    """
    # Sizes on a GPU are clamped instead, since reading them would make the host wait.
    valid = torch.stack([sizes[:, k].clamp(1, costs.shape[1 + k]) for k in range(2)], 1)
    if sizes.is_cpu and not torch.equal(valid, sizes):
        limits, found = list(costs.shape[1:]), sizes[(valid != sizes).any(1)][0].tolist()
        raise SeqmodelsError(f"expected lengths from 1 to {limits}, got {found}")
    backend = backend_module(backend_for(costs.device, costs.dtype), "dtw")
    totals, usage = backend.align(costs.detach(), valid, STEPS[steps], penalty, gamma, gradient)
    return totals.contiguous(), usage.contiguous() if gradient else costs.new_empty(len(costs), 0)


def _fake_warp(costs: Tensor, *others: Any) -> Outputs:
    n_pairs, gradient = costs.shape[0], others[-1]
    return costs.new_empty(n_pairs), costs.new_empty(costs.shape if gradient else (n_pairs, 0))


def _warp_derivative(saved: Saved, to_totals: Tensor, to_usage: Tensor | None) -> dict[int, Tensor]:
    *problem, has_usage = saved.inputs
    if to_usage is not None and has_usage:
        raise SeqmodelsError("time warping has first derivatives only")
    # Under `vmap`, a tensor does not show that it requires gradients.
    usage = saved.outputs[1] if has_usage else warp(*problem, True)[1]
    return {0: usage * to_totals[:, None, None]}


warp = register(
    "warp(Tensor costs, Tensor sizes, str steps, float penalty, float gamma, bool gradient)"
    " -> (Tensor, Tensor)",
    _warp,
    _fake_warp,
    _warp_derivative,
    n_batched=2,
)
