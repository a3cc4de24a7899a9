"""A fully connected Markov chain: its parameters, M-step, and graph for forward-backward.

In shapes, N counts the chain's states, S the graph's states, U the emission's output distributions
(score columns, or pdf-ids), and K the graph's learned weights.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from seqmodels.arrays.chains.logit_regression import improve_logits
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import NO_DATA, estimate
from seqmodels.ops.filtering import ForwardFilter
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import Posteriors

FLOOR = 1e-12  # the least estimated probability, so that only one set to zero is zero
MAX_ARCS = 2**27
MAX_HISTORIES = 2**14  # of states, for a switching mean


class Chain(nn.Module, Serialisable):
    """The initial and transition probabilities of a Markov chain over N states.

    Args:
        n_states: The number of states, N.
        max_duration: If given, the chain is semi-Markov: a duration of up to this many frames is
            drawn on entering a state, after which the state must be left. The last visit of a
            sequence may be cut short.
        stationary: Whether the initial distribution is the matrix's stationary distribution.
        ends: Whether a sequence ends after each frame with a probability that depends on the state.
            The matrix is then conditional on the sequence continuing.
        memory: The number of previous states on which the emission also depends. It has one score
            column for each history of `memory` + 1 states.
    """

    n_covariates = 0

    def __init__(
        self,
        n_states: int,
        max_duration: int | None = None,
        stationary: bool = False,
        ends: bool = False,
        memory: int = 0,
    ) -> None:
        super().__init__()
        if n_states**2 * (max_duration or 1) > MAX_ARCS:
            raise SeqmodelsError(
                f"expected at most {MAX_ARCS:,} moves between states, got {n_states:,} states"
                + (f" of {max_duration:,} durations" if max_duration else "")
            )
        if memory and n_states ** (memory + 1) > MAX_HISTORIES:
            raise SeqmodelsError(
                f"expected at most {MAX_HISTORIES:,} histories of states for a switching mean, got "
                f"{n_states} to the power {memory + 1}; use fewer lags, or a switching intercept"
            )
        if max_duration and (stationary or ends or memory or self.n_covariates):
            raise SeqmodelsError(
                "max_duration cannot be used with stationary, ends, covariates or a switching mean"
            )
        self.n_states, self.max_duration = n_states, max_duration
        self.stationary, self.ends, self.memory = stationary, ends, memory
        if not stationary:
            self.start_logits = nn.Parameter(torch.zeros(n_states))
        moves = torch.zeros(n_states, n_states)
        must_leave = max_duration and n_states > 1
        self.logits = nn.Parameter(moves.fill_diagonal_(-torch.inf) if must_leave else moves)
        if max_duration:
            self.duration_logits = nn.Parameter(torch.zeros(n_states, max_duration))
        if ends:
            self.end_logits = nn.Parameter(torch.full((n_states,), -4.0))

    @property
    def graph(self) -> Graph:
        """The graph of allowed state sequences, on which forward-backward and Viterbi run.

        Graph state 0 is the start. The chain's N states follow, each repeated for every remaining
        duration or every history of previous states.
        """
        if self.memory:
            return _history_graph(self.n_states, self.memory)
        return _graph(self.n_states, self.max_duration or 0)

    @property
    def is_simple(self) -> bool:
        """Whether this is a first-order chain with one constant matrix and no duration model."""
        return not (self.max_duration or self.memory or self.n_covariates)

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

        The initial and transition probabilities `[1 + N, N]` come first, flattened. With `ends`,
        they include the probability of continuing, and the end probabilities `[N]` follow. With
        `max_duration`, the durations `[N, max_duration]` follow, then each transition jointly with
        each duration.
        """
        moves = self.log_moves()
        if self.ends:
            moves = moves + nn.functional.pad(logsigmoid(-self.end_logits), (1, 0))[:, None]
            return torch.cat([moves.flatten(), logsigmoid(self.end_logits)])
        if not self.max_duration:
            return moves.flatten()
        durations = self.duration_logits.log_softmax(1)
        joint = moves[..., None] + durations
        return torch.cat([moves.flatten(), durations.flatten(), joint.flatten()])

    def log_moves(self) -> Tensor:
        """Return the log initial probabilities and log transition matrix, stacked: `[1 + N, N]`."""
        if self.stationary:
            return torch.cat([log_stationary(self.logits)[None], self.logits.log_softmax(1)])
        return torch.cat([self.start_logits[None], self.logits]).log_softmax(1)

    def log_matrix(self) -> np.ndarray:
        """Return the log initial and transition probabilities `[1 + N, N]` as a float64 NumPy
        array.

        With `ends`, each transition includes the probability that the sequence continues.
        """
        if self.stationary or self.ends:
            return self._split_weights(self().numpy(force=True))[0].astype(float)
        # This runs for every batch of EM, and NumPy's calls cost a third as much as torch's.
        rows = self.start_logits.numpy(force=True)[None], self.logits.numpy(force=True)
        logits = np.concatenate(rows, dtype=float)
        return logits - np.logaddexp.reduce(logits, 1, keepdims=True)

    def matrices(self, covariates: Tensor | None = None) -> Tensor:
        """Return the transition matrix `[N, N]`; with covariates `[..., C]`, one for each row."""
        return self.logits.softmax(1)

    def graph_scores(self, scores: Tensor, covariates: Tensor | None) -> Tensor:
        """Convert emission scores `[..., T, U]` to the scores that the graph's arcs index.

        They are unchanged for a chain without covariates.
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

    def occupancies(self, result: Posteriors, lengths: Tensor, covariates: Any) -> Posteriors:
        """Convert forward-backward's result to the posteriors and counts that the M-steps take.

        If the chain has end probabilities, this adds the expected counts of the final states.
        """
        if self.ends:
            last = result.columns[_last_frames(result.columns, lengths)]
            result.transitions[-self.n_states :] = self.sum_columns_by_state(last).sum(0)
        return result

    def as_statistics(self, counts: Tensor) -> Any:
        """Convert pseudo-counts `[K]`, such as a prior's, to the form that `update` takes."""
        return counts

    def update(self, counts: Any) -> None:
        """Run the M-step, from expected counts `[K]` of the K weights that `forward` returns."""
        n, (moves, rest) = self.n_states, self._split_weights(counts.numpy(force=True))
        if self.max_duration:
            rest = rest.reshape(n + 2, n, self.max_duration)
            moves = moves + rest[1:].sum(2)
            estimate(self.duration_logits, rest.sum(0), FLOOR)
        self._update_start_and_ends(moves, rest)
        if not self.stationary:
            estimate(self.logits, moves[1:], FLOOR)
        elif self.logits.requires_grad:  # the start depends on the matrix too
            logits = self.logits.detach().double().numpy(force=True)[..., None]
            free, ones = np.isfinite(logits), np.ones((1, 1))
            logits = improve_logits(logits, free, ones, moves[None, 1:], ones, moves[:1])[..., 0]
            estimate(self.logits, np.exp(logits - logits.max(1, keepdims=True)), FLOOR)

    def start_from(self, states: np.ndarray) -> None:
        """Initialise the transition matrix from the smoothed transition counts of a state path
        `[T]`.

        A chain with explicit durations is left unchanged.
        """
        n = self.n_states
        moves = np.bincount(states[:-1] * n + states[1:], minlength=n * n).reshape(n, n)
        if not self.max_duration:
            estimate(self.logits, moves + 0.1 * len(states) / n**2, FLOOR)

    def tables(self) -> dict[str, Table]:
        """Return accessors for the chain's named parameters, such as `transition_matrix`."""
        tables = {}
        if not self.stationary:
            tables["start"] = Table.probabilities(self.start_logits, "state")
        tables["transition_matrix"] = Table.probabilities(self.logits, "state", "next")
        if self.max_duration:
            tables["durations"] = Table.probabilities(self.duration_logits, "state", "duration")
        if self.ends:
            tables["end"] = Table.chance(self.end_logits, "state")
        return tables

    def derived_tables(self) -> dict[str, Table]:
        """Return further named functions of the parameters for which to report standard errors."""
        return {}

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
        return ", ".join(f"{name}={value}" for name, value in self.settings().items() if value)

    def _split_weights(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split values `[K]`, ordered like the result of `forward`, into two parts.

        The first, `[1 + N, N]`, is for the initial states and the transitions. The rest is for the
        durations or the end probabilities.
        """
        n = self.n_states
        return values[: (n + 1) * n].reshape(n + 1, n), values[(n + 1) * n :]

    def _update_start_and_ends(self, moves: np.ndarray, stops: np.ndarray) -> None:
        """Re-estimate the initial and end probabilities, from counts `[1 + N, N]` of initial states
        and transitions, and counts `[N]` of final states.
        """
        if not self.stationary:
            estimate(self.start_logits, moves[0], FLOOR)
        if self.ends and self.end_logits.requires_grad:
            logits, frames = self.end_logits.detach(), torch.from_numpy(stops + moves[1:].sum(1))
            learned = (torch.from_numpy(stops) / frames).logit(FLOOR).to(logits)
            has_data = (frames > NO_DATA).to(logits.device)
            logits.copy_(learned.where(has_data & logits.isfinite(), logits))


def log_stationary(logits: Tensor) -> Tensor:
    """Return the log stationary distribution `[..., N]` of transition logits `[..., N, N]`."""
    matrices = logits.double().softmax(-1)
    system = torch.eye(logits.shape[-1]).to(matrices) - matrices + 1
    result, failed = torch.linalg.solve_ex(system.mT, torch.ones_like(matrices[..., :1]))
    if failed.any():
        raise SeqmodelsError(
            "the transition matrix has several stationary distributions, since some states cannot "
            "reach each other"
        )
    return result[..., 0].clamp_min(1e-300).log().to(logits.dtype)


def histories(n_states: int, memory: int) -> np.ndarray:
    """List every sequence of `memory` + 1 states, in the order of their output distributions.

    The result is `[N ** (memory + 1), memory + 1]`, with the current state first in each row.
    """
    return np.indices([n_states] * (memory + 1)).reshape(memory + 1, -1).T


def _last_frames(values: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices that select each sequence's last frame from `values` `[B, T, ...]`."""
    return torch.arange(len(values), device=values.device), lengths.to(values.device) - 1


@lru_cache(maxsize=8)
def _graph(n_states: int, max_duration: int) -> Graph:
    """Build the graph of a fully connected chain.

    Unless `max_duration` is 0, each state is expanded into a countdown of its remaining frames.
    """
    span = max_duration or 1
    states = 1 + np.arange(n_states * span).reshape(n_states, span)
    leaving, entered = np.meshgrid(np.append(0, states[:, 0]), states.ravel(), indexing="ij")
    source = np.append(leaving, states[:, 1:])
    destination = np.append(entered, states[:, :-1])
    transition = np.full(len(source), NONE)
    joined = n_states * (n_states + 1 + span) if max_duration else 0
    transition[: leaving.size] = joined + np.arange(leaving.size)
    return _graph_from_arcs(source, destination, (destination - 1) // span, transition)


@lru_cache(maxsize=8)
def _history_graph(n_states: int, memory: int) -> Graph:
    """Build the graph whose states are histories of the current and `memory` previous states.

    States before the start of a sequence are taken to equal its first state.
    """
    span, states = n_states**memory, np.arange(n_states)
    old, entered = np.divmod(np.arange(n_states * span * n_states), n_states)
    repeated = states * sum(n_states**k for k in range(memory + 1))
    column = np.append(repeated, entered * span + old // n_states)
    transition = np.append(states, (1 + old // span) * n_states + entered)
    return _graph_from_arcs(np.append(0 * states, 1 + old), 1 + column, column, transition)


def _graph_from_arcs(
    source: np.ndarray, destination: np.ndarray, column: np.ndarray, transition: np.ndarray
) -> Graph:
    """Build a graph from its arcs, with state 0 as the start and every other state final."""
    is_start = np.arange(destination.max() + 1) == 0
    return Graph(
        source=source.astype(np.int32),
        destination=destination.astype(np.int32),
        column=column.astype(np.int32),
        weight=np.zeros(len(source)),
        transition=transition.astype(np.int32),
        label=np.full(len(source), NONE),
        start=np.where(is_start, 0, -np.inf),
        final=np.where(is_start, -np.inf, 0),
    )
