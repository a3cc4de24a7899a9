"""The recursion in fused GPU kernels, which are checked against the tensor path on first use.

They keep every frame, so a trellis that is too large for that goes to the tensor path.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.errors import SeqmodelsError
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.tensor import backend as tensor_backend

try:
    import triton

    from seqmodels.ops.triton import kernels
except ImportError as error:
    raise SeqmodelsError('the "triton" back end needs the triton package') from error

TRELLIS_BYTES = 1 << 31
STATES, ARCS_PER_STATE, ARCS = 128, 4, 256  # how many a program takes at once


class _Problem:
    def __init__(
        self, graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
    ) -> None:
        self.graphs, self.scores, self.lengths = graphs, scores, lengths
        self.source = graphs.arc_table(graphs.source, 0)  # [G,A]
        self.destination = graphs.arc_table(graphs.destination, 0)
        self.column = graphs.arc_table(graphs.column, 0)
        self.weight = graphs.arc_table(weights, -math.inf).to(scores.dtype)
        self.real = graphs.arc_table(torch.ones_like(graphs.source), 0) > 0
        self.start = graphs.state_table(graphs.start, -math.inf).to(scores.dtype)  # [G,S]
        self.final = graphs.state_table(graphs.final, -math.inf).to(scores.dtype)
        self.sequences = graphs.graph_of, scores, lengths
        self.sizes = *scores.shape[1:], graphs.max_states, graphs.max_arcs

    def sorted_arcs(self, forward: bool) -> tuple[Tensor, ...]:
        """Where each state's arcs begin; their other states, columns, weights and old places."""
        own, other = (self.destination, self.source) if forward else (self.source, self.destination)
        own, order = own.where(self.real, self.graphs.max_states).sort(dim=1, stable=True)
        states = torch.arange(self.graphs.max_states + 1, dtype=own.dtype, device=own.device)
        first = torch.searchsorted(own, states.repeat(len(own), 1), out_int32=True)
        return first, *(x.gather(1, order) for x in (other, self.column, self.weight)), order

    def sweep(self, arcs: tuple[Tensor, ...], forward: bool, best: bool) -> tuple[Tensor, Tensor]:
        """The trellis [B,T+1,S], less shifts [B]."""
        n_sequences, n_frames, _ = self.scores.shape
        trellis = self.scores.new_empty(n_sequences, n_frames + 1, self.graphs.max_states)
        shifts = self.scores.new_empty(n_sequences, dtype=torch.float64)
        ends = self.start if forward else self.final
        kernels.sweep[(n_sequences,)](
            *arcs[:4], ends, *self.sequences, trellis, shifts, *self.sizes,
            forward, best, STATES, ARCS_PER_STATE,
        )  # fmt: skip
        return trellis, shifts

    def entries(self, betas: Tensor) -> Tensor:
        return self.start[self.graphs.graph_of] + betas[:, 0]

    def total(self) -> tuple[Tensor, Tensor]:
        """The totals, and the betas that they came from."""
        betas, shifts = self.sweep(self.sorted_arcs(False), forward=False, best=False)
        return (self.entries(betas).logsumexp(1) + shifts).to(betas.dtype), betas


def _checked(question: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(question)
    def answer(
        graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, **wanted: bool
    ) -> Any:
        with torch.cuda.device(scores.device) if scores.is_cuda else nullcontext():
            _check(answer, scores.device, scores.dtype)
            n_cells = len(scores) * scores.shape[1] * graphs.max_states
            fits = 0 < n_cells * scores.element_size() <= TRELLIS_BYTES
            chosen = question if fits else getattr(tensor_backend, question.__name__)
            return chosen(graphs, weights, scores, lengths, **wanted)

    return answer


@_checked
def total(graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor) -> Tensor:
    return _Problem(graphs, weights, scores, lengths).total()[0]


@_checked
def posteriors(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, states: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    problem, (n_sequences, n_frames, _) = _Problem(graphs, weights, scores, lengths), scores.shape
    totals, betas = problem.total()
    alphas, _ = problem.sweep(problem.sorted_arcs(True), forward=True, best=False)
    columns, counts = torch.zeros_like(scores), weights.new_zeros(n_sequences, graphs.max_arcs)
    visits = scores.new_zeros(n_sequences, n_frames if states else 1, graphs.max_states)
    kernels.occupy[(n_sequences * n_frames,)](
        problem.source, problem.destination, problem.column, problem.weight, *problem.sequences,
        alphas, betas, columns, counts, visits, *problem.sizes, states, ARCS,
    )  # fmt: skip
    return totals, columns, counts, visits if states else None


@_checked
def best_path(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    problem = _Problem(graphs, weights, scores, lengths)
    arcs = problem.sorted_arcs(False)
    betas, shifts = problem.sweep(arcs, forward=False, best=True)
    peaks, starts = problem.entries(betas).max(1)
    paths = lengths.new_full(scores.shape[:2], NONE)
    kernels.trace[(len(scores),)](
        *arcs, graphs.graph_of, scores, lengths * peaks.isfinite(), betas, starts, paths,
        *problem.sizes, ARCS,
    )  # fmt: skip
    return (peaks + shifts).to(scores.dtype), paths


@cache
def _check(answer: Any, device: torch.device, dtype: torch.dtype) -> None:
    """Compare with the tensor path on a graph that spans several warps and blocks."""
    if device.type != "cuda" and not triton.knobs.runtime.interpret:
        raise SeqmodelsError(f'the "triton" back end needs a GPU, but the scores are on {device}')
    random, n_states, n_arcs = np.random.default_rng(0), STATES + 9, 2 * ARCS + 9
    source, destination, column = random.integers(0, n_states, (3, n_arcs))
    none, ends = np.full(n_arcs, NONE), random.normal(size=(2, n_states))
    graph = Graph(source, destination, column, random.normal(size=n_arcs), none, none, *ends)
    graphs = GraphBatch.of([graph] * 2).to(device)
    scores = torch.tensor(random.normal(size=(2, 4, n_states)), dtype=dtype, device=device)
    problem = [graphs, graphs.weight, scores, torch.tensor([4, 2], device=device)]
    problem += [True] if answer is posteriors else []
    expected = getattr(tensor_backend, answer.__name__)(*problem)
    try:
        torch.testing.assert_close(answer.__wrapped__(*problem), expected, atol=1e-4, rtol=1e-4)
    except AssertionError as error:
        raise SeqmodelsError(
            f'the Triton kernels give wrong results on {device}; use the "tensor" back end'
        ) from error
