"""The recursion on a large graph that a batch shares, such as LF-MMI's denominator, on a GPU.

A batch of ten sequences would occupy only twenty multiprocessors with a program for each sweep.
Here each frame is instead divided into tiles of states, arcs and sequences, and every tile is a
program. As in Kaldi's chain kernels the sequence is the last axis, so that an arc reads adjacent
memory. States are sorted by their number of arcs, and each gets a tile wide enough to sum them in
parallel. All frames are in one launch, in which a tile waits for those of the frame before.
"""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import math
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from seqmodels.base.devices import to_device
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.triton.kernels import LOWEST, NO_WEIGHT
from seqmodels.ops.triton.launch import kernel, launch
from seqmodels.ops.triton.sparse import ArcLists, Sweeps

GROUP = tl.constexpr(16)  # sequences that advance together
# A tile's numbers of states, arcs of each state, and sequences; and the most arcs of such a state.
SHAPES = tl.constexpr(((64, 4, 16), (16, 16, 16), (4, 64, 16), (1, 2048, 2)))
MOST_ARCS = (8, 32, 256, math.inf)
N_SHAPES, N_FIELDS = tl.constexpr(len(MOST_ARCS)), tl.constexpr(6)
WARPS = 16  # with fewer, a tile would not fit in its threads' registers
SPACING = tl.constexpr(32)  # between counters, so that each has its own cache line


class Tiles(NamedTuple):
    """The division of one frame's work for a group of sequences: backward tiles, then forward ones.

    A row of `table` has a tile's index in `SHAPES`, the beginning and end of its part of `states`,
    its first sequence within the group, its direction, and that direction's number of tiles.
    """

    table: Tensor  # [tiles, N_FIELDS] int32
    states: Tensor  # [2S] int32, sorted by the number of outgoing arcs, then again by incoming arcs
    counts: tuple[int, ...]  # the number of tiles in each direction

    @classmethod
    def of(cls, graphs: GraphBatch) -> "Tiles":
        """Divide the batch's single graph. This waits for the device, once for each graph."""
        if graphs.source not in _tiles:
            degrees = ArcLists.of(graphs).first.diff().numpy(force=True).reshape(2, -1)
            states, table, counts = degrees.argsort(1, kind="stable"), [], []
            for forward, own in enumerate(np.sort(degrees, 1)):
                edges = forward * len(own) + own.searchsorted((-1, *MOST_ARCS), "right")
                tiles = [
                    (shape, begin, min(begin + n_states, edges[shape + 1]), lane, forward)
                    for shape, (n_states, _, n_lanes) in enumerate(SHAPES.value)
                    for begin in range(edges[shape], edges[shape + 1], n_states)
                    for lane in range(0, GROUP.value, n_lanes)
                ]
                table += [(*tile, len(tiles)) for tile in reversed(tiles)]  # the slowest first
                counts.append(len(tiles))
            arrays = (torch.from_numpy(np.array(x, np.int32)) for x in (table, states.ravel()))
            on_device = [to_device(x, graphs.source.device) for x in arrays]
            _tiles[graphs.source] = cls(on_device[0], on_device[1], tuple(counts))
        return _tiles[graphs.source]


_tiles = WeakTensorKeyDictionary()


class SharedSweeps(Sweeps):
    """The sweeps of a batch on one large sparse graph."""

    n_copies = 2

    def _sweep(self, n_directions: int, best: bool) -> tuple[Tensor, Tensor]:
        scores, lists, tiles = self.scores, ArcLists.of(self.graphs), Tiles.of(self.graphs)
        n_sequences, n_frames = scores.shape[:2]
        n_groups, n_tiles = math.ceil(n_sequences / GROUP.value), sum(tiles.counts[:n_directions])
        trellis = scores.new_empty(n_directions, n_frames + 1, self.graphs.max_states, n_sequences)
        trellis[0, -1], trellis[1:, 0] = self.ends[..., None]
        tops = scores.new_full((n_directions, n_frames + 1, n_sequences), -math.inf)
        counters = lists.first.new_zeros(1 + n_frames * 2 * n_groups, SPACING.value)
        launch(
            sweep_tiles, (n_frames * n_groups * n_tiles,), tiles.table, tiles.states, lists.first,
            lists.other, lists.column, self.weights[lists.arc], self.ends,
            scores.permute(1, 2, 0).contiguous(), self.lengths, trellis, tops, counters,
            n_tiles, n_sequences, *self.sizes, best, num_warps=WARPS,
        )  # fmt: skip
        used = tops[0, 1:]
        shifts = used.where(used > -math.inf, 0).sum(0, dtype=self.wide)
        return trellis.permute(0, 3, 1, 2).contiguous(), shifts


@kernel
def sweep_tiles(
    table, states, first, other, column, weight, ends, scores, lengths, trellis, tops, counters,
    n_tiles, n_sequences, n_frames, n_columns, n_states, BEST: tl.constexpr,
):  # fmt: skip
    """Compute one tile of one frame of `trellis` `[directions, T + 1, S, B]`.

    `scores` is `[T, U, B]`. `tops` `[directions, T + 1, B]` receives each frame's highest value,
    which the next frame subtracts. BEST selects Viterbi.

    Synchronisation. A program gets its tile by drawing a ticket from `counters[0]`, and tickets are
    in the order of the steps. So a program waits only for programs that have already started, and
    the earliest unfinished one never waits: there is no deadlock, however few the GPU runs at once.
    The other counters count the finished tiles of each step, direction and group of sequences. A
    program passes a barrier after its last write, then adds to its counter with release semantics.
    A reader polls that counter with acquire semantics until all tiles are in, then passes a
    barrier. These edges order every write before every read of it, and the reads bypass the L1
    cache. Each cell of `trellis` is written once, and `tops` only by an atomic maximum.
    """
    ticket = tl.atomic_add(counters, 1, sem="relaxed").to(tl.int64)
    n_groups = tl.cdiv(n_sequences, GROUP)
    step, group = ticket // n_tiles // n_groups, ticket // n_tiles % n_groups
    tile = table + ticket % n_tiles * N_FIELDS
    shape, begin, end = tl.load(tile), tl.load(tile + 1), tl.load(tile + 2)
    first_lane, forward = group * GROUP + tl.load(tile + 3), tl.load(tile + 4).to(tl.int64)
    finished = counters + (1 + (step * 2 + forward) * n_groups + group) * SPACING
    # The first step waits for no tile, and polls its own counter.
    awaited = finished - tl.minimum(step, 1) * 2 * n_groups * SPACING
    n_awaited = tl.where(step > 0, tl.load(tile + 5), 0)
    t = tl.where(forward == 1, step, n_frames - 1 - step)
    old, new = forward * (n_frames + 1) + t + 1 - forward, forward * (n_frames + 2) + t
    for k in tl.static_range(N_SHAPES):
        if (shape == k) & (first_lane < n_sequences):
            row, lane = begin + tl.arange(0, SHAPES[k][0]), first_lane + tl.arange(0, SHAPES[k][2])
            state = tl.load(states + row, row < end, 0)
            inside = t < tl.load(lengths + lane, lane < n_sequences, 0)
            own = forward * n_states + state
            sums = _log_sums(
                tl.load(first + own, row < end, 0), tl.load(first + own + 1, row < end, 0),
                other, column, weight, scores + t * n_columns * n_sequences + lane,
                trellis + old * n_states * n_sequences + lane, tops + old * n_sequences + lane,
                inside, n_sequences, awaited, n_awaited, BEST, SHAPES[k][1],
            )  # fmt: skip
            tl.atomic_max(tops + new * n_sequences + lane, tl.max(sums, 0), inside, sem="relaxed")
            # Past its end, a sequence keeps the final weights from which its betas begin.
            sums = tl.where(inside[None, :], sums, tl.load(ends + own)[:, None])
            cells = trellis + (new * n_states + state)[:, None] * n_sequences + lane[None, :]
            tl.store(cells, sums, (row < end)[:, None] & (lane < n_sequences)[None, :])
    tl.debug_barrier()
    tl.atomic_add(finished, 1, sem="release")


@triton.jit
def _log_sums(
    begin, end, other, column, weight, frame, values, tops, inside, stride, awaited, n_awaited,
    BEST: tl.constexpr, WIDTH: tl.constexpr,
):  # fmt: skip
    """Return the logsumexp or max over the arcs `begin` to `end`, `[states, sequences]`.

    `frame`, `values` and `tops` point to each sequence's first score, first value and normaliser.
    The last two are read only when the counter `awaited` has reached `n_awaited`.
    """
    peak = tl.full((begin.shape[0], inside.shape[0]), NO_WEIGHT, values.dtype.element_ty)
    ratios, k, degree = tl.zeros_like(peak), 0, tl.max(end - begin, 0)
    while k < degree:
        a = begin[:, None, None] + k + tl.arange(0, WIDTH)[None, :, None]
        valid = a < end[:, None, None]
        used = valid & inside[None, None, :]
        cells = values[None, None, :] + tl.load(other + a, valid, 0) * stride
        value = tl.load(frame[None, None, :] + tl.load(column + a, valid, 0) * stride, used, 0)
        value += tl.load(weight + a, valid, 0)
        # Everything above is independent of the previous frame, and so overlaps with it.
        if k == 0:
            while tl.atomic_add(awaited, 0, sem="acquire") < n_awaited:
                pass
            tl.debug_barrier()
        top = tl.load(tops, inside, 0, cache_modifier=".cg")
        previous = tl.load(cells, used, NO_WEIGHT, cache_modifier=".cg")
        value += previous - tl.where(top > NO_WEIGHT, top, 0)[None, None, :]
        new_peak = tl.maximum(peak, tl.max(value, 1))
        if not BEST:
            base = tl.maximum(new_peak, LOWEST)
            ratios = ratios * tl.exp(peak - base) + tl.sum(tl.exp(value - base[:, None, :]), 1)
        peak = new_peak
        k += WIDTH
    if not BEST:
        peak += tl.log(ratios)
    return peak
