"""Turns a dense graph into a transition matrix, and runs the dense kernels on it."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from seqmodels.ops import dense_kernels
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.compiled import denormals_flushed, in_threads
from seqmodels.ops.dense_kernels import Model, Shares
from seqmodels.ops.graph import NONE
from seqmodels.ops.lanes import NARROW, aligned_empty
from seqmodels.ops.sparse_kernels import FLOOR, LOWEST, TOLERANCE, Results

MAX_STATES = 257  # the kernels are compiled for each power of two, and one state may only start
BOUNDS = {4: (1e-30, 1e-7), 8: (FLOOR, TOLERANCE)}  # the floor and the tolerance, by bytes
FRAMES_PER_THREAD = 4096  # fewer are not worth waking a thread for


@dataclass(frozen=True)
class Layout:
    """A graph's N states that arcs enter. Any others can only start a path."""

    state: np.ndarray  # [N]
    column: np.ndarray  # [N]
    source: np.ndarray  # [A] among the N, or NONE
    destination: np.ndarray  # [A] among the N
    start: np.ndarray  # [A] of the arc's source
    final: np.ndarray  # [N]

    @property
    def size(self) -> int:
        return max(NARROW, 1 << (len(self.state) - 1).bit_length())


_layouts: WeakKeyDictionary[GraphBatch, Layout] = WeakKeyDictionary()


def _layout(graphs: GraphBatch) -> Layout:
    if graphs not in _layouts:
        source, column = graphs.source.numpy(), graphs.column.numpy()
        state, arc, destination = np.unique(graphs.destination.numpy(), True, True)
        place = np.full(graphs.max_states, NONE)
        place[state] = np.arange(len(state))
        ends = graphs.start.numpy()[source], graphs.final.numpy()[state]
        _layouts[graphs] = Layout(
            _unsigned(state), _unsigned(column[arc]), place[source], destination, *ends
        )
    return _layouts[graphs]


def fill(
    results: Results,
    graphs: GraphBatch,
    weights: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
    best: bool,
) -> np.ndarray:
    """Write what results these kernels can vouch for. Returns the other sequences."""
    layout = _layout(graphs)
    size, n_frames, dtype = layout.size, scores.shape[1], scores.dtype
    first, later = layout.start + weights, np.where(layout.source == NONE, -np.inf, weights)
    scales = [float(logs.max(initial=LOWEST)) for logs in (first, later, layout.final)]
    first, later, final = first - scales[0], later - scales[1], layout.final - scales[2]
    source = layout.source.clip(0)
    # One table for the matrix and, in its last row, the entry.
    cells = np.append(source * size, np.full(len(first), size * size)) + np.tile(
        layout.destination, 2
    )
    values = np.append(later, first)
    if best:
        table, arcs = np.full((size + 1, size), -np.inf), np.zeros((size + 1, size), np.int64)
        order = np.lexsort((-values, cells))
        winners = order[np.diff(cells[order], prepend=NONE) > 0]
        table.flat[cells[winners]], arcs.flat[cells[winners]] = (
            values[winners],
            winners % len(first),
        )
        doubtful = lengths == 0
    else:
        values, final = np.exp(values), np.exp(final)
        table = np.bincount(cells, values, (size + 1) * size).reshape(size + 1, size)
        entries = table[size, layout.destination].clip(1e-300)
        ends = _unsigned(source), _unsigned(layout.destination)
        shares = Shares(*ends, values[len(first) :] / entries, values[: len(first)])
        doubtful = np.ones(len(lengths), bool)

    rows = aligned_empty((2 * size + 2, size), dtype)
    rows[: size + 1], rows[size + 1 : -1] = table, table[:size].T
    rows[-1], rows[-1, : len(final)] = -np.inf if best else 0, final
    model = Model(
        tuple(range(size)),
        layout.state,
        layout.column,
        np.array_equal(layout.column, np.arange(size)),
        entry=rows[size],
        matrix=rows[:size],
        transposed=rows[size + 1 : -1],
        final=rows[-1],
        end_scale=scales[0] + scales[2],
        scale=scales[1],
    )
    reached = lengths.cumsum()

    def work(thread: int, n_threads: int) -> None:
        mine = np.flatnonzero((reached - lengths / 2) * n_threads // (reached[-1] + 1) == thread)
        problem = model, scores, lengths, mine, results
        if best:
            dense_kernels.best_paths(*problem, arcs, aligned_empty((n_frames, size), dtype))
            return
        room = aligned_empty((2, n_frames, size), dtype), aligned_empty((4, size), dtype)
        counts = np.empty((size, size))
        with denormals_flushed():
            dense_kernels.sum_paths(
                *problem, shares, *BOUNDS[dtype.itemsize], *room, counts, doubtful
            )

    in_threads(work, min(len(lengths), reached[-1] // FRAMES_PER_THREAD))
    others = np.flatnonzero(doubtful | ~np.isfinite(results.totals))
    results.columns[others] = 0
    return others


def _unsigned(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.uint32)
