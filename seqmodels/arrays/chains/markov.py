"""A fully connected Markov or semi-Markov chain, assembled from parts that share one interface.

In shapes, N counts the chain's states, S the graph's states, U the emission's output distributions
(score columns, or pdf-ids), and K the graph's learned weights.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from seqmodels.arrays.chains.durations import ExplicitDurations, GeometricDurations
from seqmodels.arrays.chains.ends import Ends
from seqmodels.arrays.chains.options import ChainOptions
from seqmodels.arrays.chains.parametric_durations import RANGES, ParametricDurations
from seqmodels.arrays.chains.part import Counts, Part
from seqmodels.arrays.chains.start import CovariateStart, FreeStart, StationaryStart
from seqmodels.arrays.chains.transitions import Transitions
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table
from seqmodels.ops.filtering import ForwardFilter
from seqmodels.ops.graph import Graph
from seqmodels.ops.recursion import Posteriors


class Chain(nn.Module):
    """The distribution of paths over N states: a start, transitions, durations and an end.

    Attributes:
        options: The chain's structure.
        max_duration: In a semi-Markov chain, the longest duration that the graph represents
            explicitly. A duration is drawn on entering a state, which must then be left. The last
            visit of a sequence may be cut short.
        n_inputs: The number I of values that the chain takes at each frame: the covariates, then
            the start covariates, then in continuous time the interval since the frame before.
    """

    logits: nn.Parameter
    start_logits: nn.Parameter
    end_logits: nn.Parameter
    start: Any
    transitions: Any
    durations: Any

    def __init__(self, options: ChainOptions) -> None:
        super().__init__()
        self.options, self.n_states, self.n_groups = options, options.n_states, options.n_groups
        self.stationary, self.ends, self.memory = options.stationary, options.ends, options.memory
        self.n_covariates = options.n_covariates
        self.n_inputs = self.n_covariates + options.n_start_covariates + options.continuous_time
        self.max_duration = options.max_duration or (RANGES[0] if options.duration_family else None)
        self.add_parts()

    def add_parts(self) -> None:
        self.start, self.transitions = self.new_start(), self.new_transitions()
        if self.options.duration_family:
            self.durations = ParametricDurations(self)
        else:
            self.durations = (ExplicitDurations if self.max_duration else GeometricDurations)(self)
        self.end = Ends(self) if self.ends else None

    def new_start(self) -> Part:
        if self.stationary:
            return StationaryStart(self)
        return CovariateStart(self) if self.options.n_start_covariates else FreeStart(self)

    def new_transitions(self) -> Part:
        return Transitions(self)

    def adapt_graph(self) -> bool:
        """Size the graph for the current dwell times, and return whether that changed it."""
        before, self.max_duration = self.max_duration, self.durations.needed_range()
        return self.max_duration != before

    @property
    def parts(self) -> list[Part]:
        return [part for part in (self.start, self.transitions, self.durations, self.end) if part]

    @property
    def graph(self) -> Graph:
        """The graph of allowed state sequences, on which forward-backward and Viterbi run."""
        return self.durations.graph

    @property
    def is_simple(self) -> bool:
        """Whether this is a first-order chain with one constant matrix and no duration model."""
        return not (self.max_duration or self.memory or self.n_inputs or self.n_groups > 1)

    @property
    def is_ordered(self) -> bool:
        """Whether forbidden transitions, as in a left-to-right model, give the states roles."""
        forbidden = self.logits.isinf()
        if self.options.continuous_time or (self.max_duration and self.options.allowed):
            return bool((forbidden.sum(-1) > 1).any())  # the diagonal is always forbidden
        return not self.max_duration and bool(forbidden.any())

    @property
    def n_columns(self) -> int:
        """The number of output distributions (pdf-ids): one per state, or per history of states.

        Those with the same current state are numbered consecutively.
        """
        return self.n_states ** (self.memory + 1)

    @property
    def emission_columns(self) -> np.ndarray:
        """The output distribution (pdf-id) behind each column of the result of `graph_scores`."""
        return np.arange(self.n_columns)

    def forward(self) -> Tensor:
        """Return the graph's learned weights `[K]`, as log probabilities.

        The initial and transition probabilities `[1 + N, N]` come first, flattened, and then any
        weights of the durations. With `ends`, they include the probability of continuing, and the
        end probabilities `[N]` follow.
        """
        weights = self.durations.weights(self.log_moves())
        return self.end.extend(weights) if self.end else weights

    def log_moves(self) -> Tensor:
        """Return the log initial probabilities and log transition matrix, stacked: `[1 + N, N]`."""
        logits = self.transitions.logits()
        return torch.cat([self.start.log_probs(logits)[None], logits.log_softmax(1)])

    def log_matrix(self) -> np.ndarray:
        """Return the log initial and transition probabilities `[1 + N, N]` as a float64 NumPy
        array.

        With `ends`, each transition includes the probability that the sequence continues.
        """
        if self.stationary or self.ends:
            n = self.n_states
            return self().numpy(force=True)[: (n + 1) * n].reshape(n + 1, n).astype(float)
        # This runs for every batch of EM, and NumPy's calls cost a third as much as torch's.
        rows = self.start_logits.numpy(force=True)[None], self.logits.numpy(force=True)
        logits = np.concatenate(rows, dtype=float)
        return logits - np.logaddexp.reduce(logits, 1, keepdims=True)

    def start_probs(self) -> Tensor:
        """Return the initial probabilities `[N]` of a chain without covariates."""
        return self.start.log_probs(self.transitions.logits()).exp()

    def matrices(self, covariates: Tensor | None = None, intervals: Any = 1) -> Tensor:
        """Return the transition matrix `[N, N]`; with covariates `[..., C]`, one for each row."""
        if np.ndim(intervals) or intervals != 1:
            raise SeqmodelsError("intervals of time need a model with continuous_time=True")
        return self.transitions.logits(covariates).softmax(-1)

    @torch.no_grad()
    def dwell_times(self, covariates: Tensor | None) -> Tensor:
        """Return the mean length `[N]` of a visit to each state; with covariates, `[..., N]`."""
        ends = self.end_logits.sigmoid() if self.ends else self.logits.new_zeros(self.n_states)
        return self.durations.dwell_times(self.matrices(covariates), ends)

    def average_over_groups(self, values: Tensor) -> Tensor:
        """Reduce per-state `values`, which have an axis for any latent groups, to `[..., N]`."""
        return values

    def graph_scores(self, scores: Tensor, inputs: Tensor | None) -> Tensor:
        """Convert emission scores `[..., T, U]` to the scores that the graph's arcs index.

        They are unchanged for a chain without inputs.
        """
        return scores

    def add_end_scores(self, scores: Tensor, lengths: Tensor) -> Tensor:
        """Add each state's log probability of ending to each sequence's last frame of `scores`
        `[B, T, U]`, if the chain has end probabilities.
        """
        if not self.ends:
            return scores
        stops = logsigmoid(self.end_logits).repeat_interleave(self.n_columns // self.n_states)
        return scores.index_put(_last_frames(scores, lengths), stops.to(scores), accumulate=True)

    def occupancies(self, result: Posteriors, scores: Any, inputs: Any) -> Posteriors:
        """Convert forward-backward's result to the posteriors and counts that the M-steps take.

        `scores` are the emission's `Scores`. If the chain has end probabilities, this adds the
        expected counts of the final states.
        """
        if self.ends:
            last = result.columns[_last_frames(result.columns, scores.lengths)]
            result.transitions[-self.n_states :] = self.sum_columns_by_state(last).sum(0)
        return result

    def as_statistics(self, counts: Tensor) -> Any:
        """Convert pseudo-counts `[K]`, such as a prior's, to the form that `update` takes."""
        return counts

    @torch.no_grad()
    def update(self, statistics: Any) -> None:
        """Run the M-step, from expected counts `[K]` of the K weights that `forward` returns."""
        counts = self._counts(statistics)
        for part in self.parts:
            part.update(counts)

    @torch.no_grad()
    def without_durations(self) -> "Chain":
        """Return a new plain Markov chain with the same possible starts and changes of state."""
        n = self.n_states
        chain = Chain(ChainOptions(n)).to(self.logits)
        forbidden = self.logits.isinf().view(-1, n, n).all(0)  # in every group
        chain.logits.masked_fill_(forbidden.fill_diagonal_(False), -torch.inf)
        if not self.stationary:
            chain.start_logits.masked_fill_(
                self.start_logits.isinf().view(-1, n).all(0), -torch.inf
            )
        return chain

    def start_from(self, states: np.ndarray) -> None:
        """Initialise the parameters from a rough state path `[T]`."""
        for part in self.parts:
            part.start_from(states)

    def tables(self) -> dict[str, Table]:
        """Return accessors for the chain's named parameters, such as `transition_matrix`."""
        return {name: table for part in self.parts for name, table in part.tables().items()}

    def derived_tables(self) -> dict[str, Table]:
        """Return further named functions of the parameters for which to report standard errors."""
        return {name: table for part in self.parts for name, table in part.derived_tables().items()}

    def filter(self) -> ForwardFilter:
        """Return a new frame-by-frame forward algorithm with the chain's current probabilities."""
        return ForwardFilter(self.graph, self().numpy(force=True))

    def sum_by_state(self, probabilities: np.ndarray) -> np.ndarray:
        """Sum probabilities `[..., S]` over duration or history sub-states, giving `[..., N]`."""
        return self.sum_columns_by_state(probabilities[..., 1:])

    def sum_columns_by_state(self, probabilities: Any) -> Any:
        """Sum probabilities `[..., U]` of output distributions by current state: `[..., N]`."""
        if probabilities.shape[-1] == self.n_states:
            return probabilities
        return probabilities.reshape(*probabilities.shape[:-1], self.n_states, -1).sum(-1)

    def state_of(self, columns: Any) -> Any:
        """Map output distributions (pdf-ids) to their current states. `NONE` (-1) stays -1."""
        return columns // self.n_states**self.memory if self.memory else columns

    def columns_of(self, states: np.ndarray) -> np.ndarray:
        """Return the output distribution (pdf-id) `[T]` at each frame of a state path `[T]`."""
        rows, n, memory = np.arange(len(states)), self.n_states, self.memory
        earlier = (states[(rows - k).clip(0)] * n ** (memory - k) for k in range(memory + 1))
        return sum(earlier, np.zeros_like(states))

    def extra_repr(self) -> str:
        defaults, options = ChainOptions._field_defaults, self.options._asdict()
        return ", ".join(f"{k}={v}" for k, v in options.items() if v != defaults.get(k))

    def _counts(self, statistics: Any) -> Counts:
        """Convert the E-step's statistics to the form that the parts take."""
        weights = statistics.numpy(force=True)
        return Counts(weights, self.durations.move_counts(weights)[None], np.zeros((1, 0)))

    def _load_from_state_dict(self, state: dict, prefix: str, *arguments: Any) -> None:
        """Load a state dict. Durations that were saved without a tail get a tail of zero."""
        if (table := state.get(f"{prefix}duration_logits")) is not None:
            state.setdefault(f"{prefix}tail_logits", torch.full_like(table[..., 0], -torch.inf))
        super()._load_from_state_dict(state, prefix, *arguments)
        self.adapt_graph()


def histories(n_states: int, memory: int) -> np.ndarray:
    """List every sequence of `memory` + 1 states, in the order of their output distributions.

    The result is `[N ** (memory + 1), memory + 1]`, with the current state first in each row.
    """
    return np.indices([n_states] * (memory + 1)).reshape(memory + 1, -1).T


def _last_frames(values: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices that select each sequence's last frame from `values` `[B, T, ...]`."""
    return torch.arange(len(values), device=values.device), lengths.to(values.device) - 1
