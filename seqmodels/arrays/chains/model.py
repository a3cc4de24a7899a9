"""Forward-backward and Viterbi for `HMM`, on an emission joined to a Markov chain."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.chains.markov import Chain
from seqmodels.core.model import Scores, SequenceModel
from seqmodels.emissions.base import Statistics
from seqmodels.objectives.base import Batch
from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import dense
from seqmodels.ops.cpu.chunks import History
from seqmodels.ops.cpu.frame_kernel import FrameKernel
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import Posteriors

_NO_ARCS = torch.empty(0, 0, dtype=torch.float64)


@dataclass(eq=False)
class ChainGraphs(GraphBatch):
    """A batch of copies of a Markov chain's graph, with each frame's known state and inputs."""

    labels: Tensor | None = None  # [B,T], each frame's state if it is known, else NONE
    inputs: Tensor | None = None  # [B,T,I]; see `Chain.n_inputs`

    @classmethod
    def of_chain(
        cls, chain: Chain, n_sequences: int, labels: Tensor | None, inputs: Tensor | None
    ) -> "ChainGraphs":
        """Create a batch of `n_sequences` that share the chain's cached graph."""
        one = _batch_of(chain.graph, chain.logits.device)
        shared: dict[str, Any] = vars(one) | {"graph_of": one.graph_of.new_zeros(n_sequences)}
        return cls(**shared, labels=labels, inputs=inputs)


class ChainModel(SequenceModel):
    """An HMM made of an emission and a Markov `Chain`, with forward-backward and Viterbi.

    Posteriors are over the emission's output distributions (pdf-ids). If the chain is one constant
    transition matrix, compiled CPU code uses that matrix instead of a graph of arcs, and sums the
    transition counts over all sequences.
    """

    transitions: Chain
    underflows = False  # whether `compiled_e_step` has, and so is no longer worth trying

    @cached_property
    def _history(self) -> History:
        return History()

    def emit(
        self, encoded: Tensor, lengths: Tensor, graphs: Any = None, deferred: bool = False
    ) -> Scores:
        return super().emit(encoded, lengths)  # every column is needed

    def to_graph_scores(self, scores: Scores, graphs: Any, ended: bool = True) -> Scores:
        """Mask emission scores by known states, and add covariate-dependent transition scores.

        With `ended`, each sequence's last frame also gets the log probability of ending.
        """
        chain, values = self.transitions, self._masked(scores, graphs).values
        if ended:
            values = chain.add_end_scores(values, scores.lengths)
        values = chain.graph_scores(values, graphs.inputs)
        return scores if values is scores.values else replace(scores, values=values)

    def log_prob(self, scores: Scores, graphs: Any, scale: float = 1.0, beam: Any = None) -> Tensor:
        return super().log_prob(self.to_graph_scores(scores, graphs), graphs, scale)

    def posteriors(
        self, scores: Scores, graphs: Any, scale: float = 1.0, beam: Any = None
    ) -> Posteriors:
        on_graph, result = self.to_graph_scores(scores, graphs), None
        if scale == 1 and not torch.is_grad_enabled() and (problem := self._as_matrix(on_graph)):
            result = self._matrix_posteriors(*problem)
        result = result or super().posteriors(on_graph, graphs, scale)
        return self.transitions.occupancies(result, self._masked(scores, graphs), graphs.inputs)

    def group_posteriors(self, scores: Scores, graphs: Any) -> Tensor:
        """Return the probability `[B, G]` that each sequence belongs to each latent group."""
        chain, arcs = (
            self.transitions,
            super().posteriors(self.to_graph_scores(scores, graphs), graphs).arcs,
        )
        firsts = torch.from_numpy(chain.graph.source == 0).to(arcs.device)
        return arcs[:, firsts].unflatten(1, (chain.n_groups, -1)).sum(2).to(scores.values)

    def path_posteriors(
        self, scores: Scores, graphs: Any, scale: float = 1.0, beam: Any = None
    ) -> Posteriors:
        """Return the posteriors for Viterbi training, by forward-backward with the best path's
        states as labels. This works for every kind of chain.
        """
        states = self.best_states(scores, graphs)
        labels = states if graphs.labels is None else states.maximum(graphs.labels)
        return self.posteriors(scores, replace(graphs, labels=labels), scale)

    def best_states(self, scores: Scores, graphs: Any) -> Tensor:
        """Return the Viterbi states `[B, T]`; `NONE` on padding and for impossible sequences."""
        scores, chain = self.to_graph_scores(scores, graphs), self.transitions
        if problem := self._as_matrix(scores):
            return torch.from_numpy(dense.matrix_best_states(*problem))
        columns = super().best_path(scores, graphs).columns
        states = torch.from_numpy(np.append(chain.state_of(chain.emission_columns), NONE))
        return states.to(columns.device)[columns]

    def decode(self, batch: Batch) -> Tensor:
        """Score a batch, and return its `best_states`."""
        if (kernel := self._frame_kernel(batch)) is None:
            return self.best_states(self(batch.features, batch.lengths), batch.graphs)
        log_table, lengths = self.transitions.log_matrix(), batch.lengths.numpy()
        return torch.from_numpy(dense.matrix_best_states(log_table, kernel, lengths))

    def compiled_e_step(self, batch: Batch) -> tuple[float, Statistics] | None:
        """Return a batch's log-likelihood and its statistics for EM, by kernels alone.

        This saves most of the fixed cost of `EM.step`. It is None where that is needed instead.
        """
        if self.underflows or (kernel := self._frame_kernel(batch)) is None:
            return None
        table, lengths = np.exp(self.transitions.log_matrix()), batch.lengths.numpy()
        if (found := dense.matrix_statistics(table, kernel, lengths, self._history)) is None:
            self.underflows = True
            return None
        counts = torch.from_numpy(found.counts.ravel())
        return found.total, found.statistics | {"transitions": counts}

    def _frame_kernel(self, batch: Any) -> FrameKernel | None:
        """Return the emission's kernel, if its scores go unchanged to a plain transition matrix."""
        chain, emission = self.transitions, self.emission
        is_plain = chain.is_simple and not chain.ends and chain.n_states <= dense.MAX_STATES
        if is_plain and batch.graphs.labels is None and _matches_its_kernel(emission.__class__):
            return emission.frame_kernel(batch.features, batch.lengths)
        return None

    def _masked(self, scores: Scores, graphs: Any) -> Scores:
        """Give a score of minus infinity to every state that a frame's label rules out."""
        if graphs.labels is None:
            return scores
        chain, values, labels = self.transitions, scores.values, graphs.labels[..., None]
        states = chain.state_of(torch.arange(chain.n_columns, device=values.device))
        is_excluded = (labels != states) & (labels != NONE)
        return replace(scores, values=values.masked_fill(is_excluded, -torch.inf))

    def _as_matrix(self, scores: Scores) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return the arguments for compiled inference with a plain transition matrix, or None.

        They are the log initial and transition probabilities `[1 + N, N]`, the scores and the
        lengths. None means that the chain or the device needs the general graph algorithms.
        """
        chain, n = self.transitions, self.transitions.n_states
        fits = n <= dense.MAX_STATES and scores.values.shape[2] == n
        if not (fits and chain.is_simple and uses_cpu_kernels(scores.values)):
            return None
        values = np.ascontiguousarray(scores.values.numpy(force=True))
        return chain.log_matrix(), values, scores.lengths.numpy()

    def _matrix_posteriors(
        self, log_table: np.ndarray, scores: np.ndarray, lengths: np.ndarray
    ) -> Posteriors | None:
        """Run compiled forward-backward with a plain transition matrix.

        None means that the caller must fall back to the general algorithm on a graph of arcs.
        """
        if (result := dense.matrix_posteriors(np.exp(log_table), scores, lengths)) is None:
            return None
        totals, columns, counts = result
        if self.transitions.ends:
            counts = np.append(counts, np.zeros(counts.shape[1]))
        total, posteriors, moves = map(torch.from_numpy, (totals, columns, counts.ravel()))
        return Posteriors(total, posteriors, moves, _NO_ARCS, None)


@lru_cache(maxsize=8)
def _matches_its_kernel(emission: type) -> bool:
    """Return whether a class has inherited or defined `frame_kernel` with what it stands for."""
    names = {"forward", "statistics", "frame_kernel"}
    return "frame_kernel" in next(vars(base) for base in emission.__mro__ if names & {*vars(base)})


@lru_cache(maxsize=8)
def _batch_of(graph: Graph, device: torch.device) -> GraphBatch:
    with torch.inference_mode(False):  # a later call may need gradients
        return GraphBatch.of([graph]).to(device)
