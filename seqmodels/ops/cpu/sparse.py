"""Deals sequences out to threads and lanes, and gives the sparse kernel its memory."""

import numpy as np

from seqmodels.base.memory import segment_length
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu.compiled import denormals_flushed, in_threads, scratch
from seqmodels.ops.cpu.lanes import LANES, NARROW, aligned_empty
from seqmodels.ops.cpu.sparse_kernels import Arcs, Graphs, Results, Trellis, recurse

# A smaller graph does not repay compiling the kernel again; a larger one's lanes miss the cache.
ARCS_FOR_LANES = range(2_000, 200_000)


def fill(
    results: Results,
    graphs: GraphBatch,
    weights: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
    sequences: np.ndarray,
    best: bool,
) -> None:
    """Write the results of `sequences`."""
    arrays = Graphs(
        *(weights if name == "weight" else getattr(graphs, name).numpy() for name in Graphs._fields)
    )
    together = graphs.n_graphs == 1 and graphs.max_arcs in ARCS_FOR_LANES
    lanes = LANES if together and len(sequences) >= NARROW // 2 else LANES[:1]
    longest_first = sequences[np.argsort(-lengths[sequences], kind="stable")]
    spare = longest_first[-1:].repeat(-len(sequences) % len(lanes))
    groups = np.append(longest_first, spare).reshape(-1, len(lanes))
    n_frames = int(lengths[longest_first[0]])

    def work(thread: int, n_threads: int) -> None:
        # Dealt to and fro, so that no thread has the longer of every pair.
        turn = np.arange(len(groups)) % (2 * n_threads)
        mine = groups[np.minimum(turn, 2 * n_threads - 1 - turn) == thread]
        memory = _memory(graphs, n_frames, lanes, best)
        with denormals_flushed():
            recurse(arrays, scores, lengths, mine, best, *memory, results)

    in_threads(work, len(groups))


def _memory(
    graphs: GraphBatch, n_frames: int, lanes: tuple[int, ...], best: bool
) -> tuple[Arcs, Trellis, np.ndarray]:
    n_arcs, n_used, width = graphs.max_arcs, min(graphs.n_columns, graphs.max_arcs), len(lanes)
    states, columns = graphs.max_states * width, -(-n_used * width // NARROW) * NARROW
    span = segment_length(n_frames, 8 * (states if best else states + columns))
    arcs = Arcs(
        first=np.empty(graphs.max_states + 2, np.uint32),
        original=np.empty(n_arcs, np.uint32),
        destination=np.empty(n_arcs, np.uint32),
        slot=np.empty(n_arcs, np.uint32),
        weight=np.empty((2, n_arcs)),
        used=np.empty(n_used, np.uint32),
        slot_of=np.zeros(graphs.n_columns, np.uint32),
    )
    trellis = Trellis(
        lanes,
        betas=scratch("trellis", (span + 1, states)),
        emissions=scratch("emissions", (1 if best else span, columns)),
        norms=np.empty((span, width)),
        occupancy=np.zeros((2, states)),
        taken=np.zeros(columns),
        counts=aligned_empty((n_arcs * width,)),
        shares=aligned_empty((n_arcs * width,)),
        sums=np.zeros((2, width)),
    )
    return arcs, trellis, np.empty((n_frames // span + 2, states))
