"""Forward-backward and Viterbi on any graph: memory, threads and SIMD lanes for Numba."""

import numpy as np

from seqmodels.base.memory import segment_length
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu.compiled import denormals_flushed, run_in_threads, scratch
from seqmodels.ops.cpu.simd import LANES, NARROW, aligned_empty
from seqmodels.ops.cpu.sparse_kernels import Arcs, Graphs, Results, Trellis, forward_backward

# Sizes of shared graph that run eight sequences per SIMD vector. A smaller graph is not worth
# compiling a second kernel for, and a larger one would miss the cache.
ARCS_FOR_LANES = range(2_000, 200_000)


def fill(
    results: Results,
    graphs: GraphBatch,
    weights: np.ndarray,
    scores: np.ndarray,
    lengths: np.ndarray,
    sequences: np.ndarray,
    viterbi: bool,
) -> None:
    """Run forward-backward or Viterbi on the listed `sequences`, and write into `results`."""
    arrays = Graphs(*(getattr(graphs, name).numpy() for name in Graphs._fields))
    arrays = arrays._replace(weight=weights)
    use_lanes = graphs.n_graphs == 1 and graphs.max_arcs in ARCS_FOR_LANES
    lanes = LANES if use_lanes and len(sequences) >= NARROW // 2 else LANES[:1]
    longest_first = sequences[np.argsort(-lengths[sequences], kind="stable")]
    padding = longest_first[-1:].repeat(-len(sequences) % len(lanes))
    groups = np.append(longest_first, padding).reshape(-1, len(lanes))
    n_frames = int(lengths[longest_first[0]])

    def work(thread: int, n_threads: int) -> None:
        # Assign in snake order (0, 1, 1, 0, ...), so that the threads get similar total lengths.
        turn = np.arange(len(groups)) % (2 * n_threads)
        thread_groups = groups[np.minimum(turn, 2 * n_threads - 1 - turn) == thread]
        memory = _allocate(graphs, n_frames, lanes, viterbi)
        with denormals_flushed():
            forward_backward(arrays, scores, lengths, thread_groups, viterbi, *memory, results)

    run_in_threads(work, len(groups))


def _allocate(
    graphs: GraphBatch, n_frames: int, lanes: tuple[int, ...], viterbi: bool
) -> tuple[Arcs, Trellis, np.ndarray]:
    """Allocate one thread's arc lists, trellis and beta checkpoints for forward-backward."""
    n_arcs, n_used, width = graphs.max_arcs, min(graphs.n_columns, graphs.max_arcs), len(lanes)
    states, columns = graphs.max_states * width, -(-n_used * width // NARROW) * NARROW
    segment_frames = segment_length(n_frames, 8 * (states if viterbi else states + columns))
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
        betas=scratch("trellis", (segment_frames + 1, states)),
        emissions=scratch("emissions", (1 if viterbi else segment_frames, columns)),
        norms=np.empty((segment_frames, width)),
        occupancy=np.zeros((2, states)),
        column_mass=np.zeros(columns),
        counts=aligned_empty((n_arcs * width,)),
        shares=aligned_empty((n_arcs * width,)),
        sums=np.zeros((2, width)),
    )
    return arcs, trellis, np.empty((n_frames // segment_frames + 2, states))
