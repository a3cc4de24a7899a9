"""Forward-backward on lattices, on a GPU. `ops/tensor/backend.py` is the reference.

Each arc of a lattice consumes one known frame, so its score is gathered beforehand, and the trellis
has one value for each state. That is small enough to be float64, which needs no normalisation.
"""

# Triton gives annotations a meaning of its own.
# mypy: disable-error-code="no-untyped-def"

import math

import torch
import triton.language as tl
from torch import Tensor

from seqmodels.base.devices import to_device
from seqmodels.ops.lattice_batch import LatticeBatch
from seqmodels.ops.triton.kernels import ARCS_PER_STATE, log_sums
from seqmodels.ops.triton.launch import kernel, launch
from seqmodels.ops.triton.sparse import ArcLists

STATES = tl.constexpr(128)


def log_likelihood(
    graphs: LatticeBatch, scores: Tensor, lengths: Tensor, transitions: Tensor | None
) -> Tensor:
    """Return the log totals `[B]` of lattices, with first derivatives. The host does not wait."""
    graphs.check_sizes(scores, lengths, transitions)
    lattices, device, n_frames = graphs.to(scores.device), scores.device, scores.shape[1]
    assert isinstance(lattices, LatticeBatch) and lattices.times is not None
    n_graphs, n_states, times = graphs.n_graphs, len(graphs.start), lattices.times.long()
    # Half of a batch keeps all the graphs. Those of the other half get a length that no state has.
    lengths, rows = to_device(lengths, device).long().clamp(0, n_frames), lattices.graph_of
    length_of = rows.new_full((n_graphs,), -1).scatter_(0, rows, lengths)
    row_of = rows.new_zeros(n_graphs).scatter_(0, rows, torch.arange(len(rows), device=device))
    state_graph = torch.repeat_interleave(lattices.first_state.diff(), output_size=n_states)
    arc_graph = torch.repeat_interleave(lattices.first_arc.diff(), output_size=len(graphs.source))
    source, destination = (
        x + lattices.first_state[arc_graph] for x in (lattices.source, lattices.destination)
    )
    frames = times[source]
    cells = (row_of[arc_graph] * n_frames + frames.clamp_max(n_frames - 1)) * scores.shape[2]
    weights = lattices.arc_weights(transitions) + scores.flatten()[cells + lattices.column]
    weights = weights.where(frames < length_of[arc_graph], -math.inf)

    final = lattices.final.where(times == length_of[state_graph], -math.inf)
    values = torch.stack([final, start := lattices.start.where(times == 0, -math.inf)])
    if len(weights):
        keys, order = (state_graph * (n_frames + 2) + times.clamp_max(n_frames + 1)).sort()
        first_at = torch.searchsorted(keys, torch.arange(n_graphs * (n_frames + 2), device=device))
        lists = ArcLists.of(lattices)
        launch(
            sweep_lattice, (n_graphs, 2), lists.first, lists.other, weights.detach()[lists.arc],
            order, first_at, lattices.first_state, length_of, values, n_states, n_frames,
        )  # fmt: skip
    totals = lattices.state_table(start + values[0], -math.inf).logsumexp(1)
    through = values[1, source] + weights.detach() + values[0, destination] - totals[arc_graph]
    shares = through.exp().nan_to_num(0)  # NaN where there is no path
    used = weights.where(shares > 0, 0)
    totals = totals.index_add(0, arc_graph, shares * (used - used.detach()))
    return totals[rows].to(torch.promote_types(scores.dtype, torch.float32))


@kernel
def sweep_lattice(
    first, other, weight, order, first_at, first_state, lengths, values, n_states, n_frames
):
    """Compute the betas or alphas of one lattice's states into `values` `[2, all states]`.

    `order` lists the states by lattice and time, and `first_at` `[G, T + 2]` has the offsets in it.

    Synchronisation: a program owns its part of `values`. A step writes the states of one time and
    reads those of the time before, and a barrier separates the steps.
    """
    g, forward = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    length, step = tl.load(lengths + g), 0
    first, values = first + forward * n_states, values + forward * n_states
    own = values + tl.load(first_state + g)
    while step < length:
        place = first_at + g * (n_frames + 2) + tl.where(forward == 1, step + 1, length - 1 - step)
        low, end = tl.load(place), tl.load(place + 1)
        while low < end:
            valid = low + tl.arange(0, STATES) < end
            s = tl.load(order + low + tl.arange(0, STATES), valid, 0)
            begin, stop = tl.load(first + s, valid, 0), tl.load(first + s + 1, valid, 0)
            sums = log_sums(begin, stop, other, None, weight, own, 0, None, False, ARCS_PER_STATE)
            tl.store(values + s, sums, valid)
            low += STATES
        step += 1
        tl.debug_barrier()
