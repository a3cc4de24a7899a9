"""A fully connected Markov chain as a graph, with its learned weights."""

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
from seqmodels.ops.filtering import Filter
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import Posteriors

FLOOR = 1e-12  # so that only a probability set to zero is zero
MAX_ARCS = 2**27
MAX_HISTORIES = 2**14


class Chain(nn.Module, Serialisable):
    """The learned weights of N states' graph: where to start, and where to go from each state.

    With `max_duration`, a state is entered together with the number of frames that it will last,
    and must then be left. The last state of a sequence may be cut short. With `stationary`, the
    start is the matrix's stationary distribution. With `ends`, a sequence stops after each frame
    with a probability that depends on the state, and the matrix says where it goes if it does not.
    With `memory`, the emission has a column for each history of the state and that many before it.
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
        """State 0 is the start. The N states follow, each once for each count of frames left, or
        for each history."""
        if self.memory:
            return _history_graph(self.n_states, self.memory)
        return _graph(self.n_states, self.max_duration or 0)

    @property
    def is_matrix(self) -> bool:
        """Whether the graph has the N states alone, and one matrix for all frames."""
        return not (self.max_duration or self.memory or self.n_covariates)

    @property
    def n_columns(self) -> int:
        """Of the emission. Those of each state lie together."""
        return self.n_states ** (self.memory + 1)

    @property
    def emission_columns(self) -> np.ndarray:
        """The emission's column for each of the graph's."""
        return np.arange(self.n_columns)

    def forward(self) -> Tensor:
        """Log probabilities [K]: of the start and the moves, then of durations and of moves joined
        with durations, or of the ends."""
        moves = self.log_moves()
        if self.ends:
            going_on = nn.functional.pad(logsigmoid(-self.end_logits), (1, 0))
            return torch.cat([(moves + going_on[:, None]).flatten(), logsigmoid(self.end_logits)])
        if not self.max_duration:
            return moves.flatten()
        durations = self.duration_logits.log_softmax(1)
        return torch.cat(
            [part.flatten() for part in (moves, durations, moves[..., None] + durations)]
        )

    def log_moves(self) -> Tensor:
        """The start, then the matrix's rows, as the graph's fixed part: [1+N,N]."""
        if self.stationary:
            return torch.cat([log_stationary(self.logits)[None], self.logits.log_softmax(1)])
        return torch.cat([self.start_logits[None], self.logits]).log_softmax(1)

    def log_matrix(self) -> np.ndarray:
        """The first [1+N,N] of the weights, in float64 on the CPU."""
        if self.stationary or self.ends:
            return self._moves_and_rest(self().numpy(force=True))[0].astype(float)
        # The same in NumPy, whose calls cost a third as much. This runs for every batch of EM.
        rows = self.start_logits.numpy(force=True)[None], self.logits.numpy(force=True)
        logits = np.concatenate(rows, dtype=float)
        return logits - np.logaddexp.reduce(logits, 1, keepdims=True)

    def matrices(self, covariates: Tensor | None = None) -> Tensor:
        """The transition matrix [N,N], or one for each row of covariates [...,C]."""
        return self.logits.softmax(1)

    def graph_scores(self, scores: Tensor, covariates: Tensor | None) -> Tensor:
        """The emission's scores [...,T,U] as the graph reads them."""
        return scores

    def with_ends(self, scores: Tensor, lengths: Tensor) -> Tensor:
        """The emission's scores [B,T,U], with the log chance of stopping in the last frames."""
        if not self.ends:
            return scores
        stops = logsigmoid(self.end_logits).repeat_interleave(self.n_columns // self.n_states)
        return scores.index_put(_last_frames(scores, lengths), stops.to(scores), accumulate=True)

    def occupancies(self, found: Posteriors, lengths: Tensor, covariates: Any) -> Posteriors:
        """The graph's posteriors, with the emission's columns and the counts for `update`."""
        if self.ends:
            last = found.columns[_last_frames(found.columns, lengths)]
            found.transitions[-self.n_states :] = self.by_column_state(last).sum(0)
        return found

    def as_statistics(self, counts: Tensor) -> Any:
        """Counts [K] that belong to no frame, such as a prior's, as `update` takes them."""
        return counts

    def update(self, counts: Any) -> None:
        """The M-step, from expected counts [K]."""
        n, (moves, rest) = self.n_states, self._moves_and_rest(counts.numpy(force=True))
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
        """Count the moves in a guess at the states [T]. Every move keeps some probability."""
        n = self.n_states
        moves = np.bincount(states[:-1] * n + states[1:], minlength=n * n).reshape(n, n)
        if not self.max_duration:
            estimate(self.logits, moves + 0.1 * len(states) / n**2, FLOOR)

    def tables(self) -> dict[str, Table]:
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
        """Other views of the same parameters, which are worth a standard error."""
        return {}

    def filter(self) -> Filter:
        """A filter on the graph, with the present weights, that has seen no frame."""
        return Filter(self.graph, self().numpy(force=True))

    def by_state(self, probabilities: np.ndarray) -> np.ndarray:
        """Probabilities of the graph's states [...,S] to those of the chain's [...,N]."""
        return self.by_column_state(probabilities[..., 1:])

    def by_column_state(self, probabilities: Any) -> Any:
        """Probabilities of the emission's columns [...,U] to those of the states [...,N]."""
        if probabilities.shape[-1] == self.n_states:
            return probabilities
        return probabilities.reshape(*probabilities.shape[:-1], self.n_states, -1).sum(-1)

    def state_of(self, columns: Any) -> Any:
        """The states of the emission's columns. NONE stays so."""
        return columns // self.n_states**self.memory if self.memory else columns

    def columns_of(self, states: np.ndarray) -> np.ndarray:
        """The emission's columns [T] along a path of states [T]."""
        rows, n = np.arange(len(states)), self.n_states
        earlier = (
            states[(rows - k).clip(0)] * n ** (self.memory - k) for k in range(self.memory + 1)
        )
        return sum(earlier, np.zeros_like(states))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.settings().items() if value)

    def _moves_and_rest(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values [K] laid out as in `forward`: those of the start and the moves [1+N,N], and
        those of the durations or the ends."""
        n = self.n_states
        return values[: (n + 1) * n].reshape(n + 1, n), values[(n + 1) * n :]

    def _update_start_and_ends(self, moves: np.ndarray, stops: np.ndarray) -> None:
        """From counts of the start and the moves [1+N,N], and of the last states [N]."""
        if not self.stationary:
            estimate(self.start_logits, moves[0], FLOOR)
        if self.ends and self.end_logits.requires_grad:
            logits, frames = self.end_logits.detach(), torch.from_numpy(stops + moves[1:].sum(1))
            learned = (torch.from_numpy(stops) / frames).logit(FLOOR).to(logits)
            logits.copy_(
                learned.where((frames > NO_DATA).to(logits.device) & logits.isfinite(), logits)
            )


def log_stationary(logits: Tensor) -> Tensor:
    """The log of the stationary distribution [...,N] of matrices with these logits [...,N,N]."""
    matrices = logits.double().softmax(-1)
    system = torch.eye(logits.shape[-1]).to(matrices) - matrices + 1
    found, failed = torch.linalg.solve_ex(system.mT, torch.ones_like(matrices[..., :1]))
    if failed.any():
        raise SeqmodelsError(
            "the transition matrix has several stationary distributions, since some states cannot "
            "reach each other"
        )
    return found[..., 0].clamp_min(1e-300).log().to(logits.dtype)


def histories(n_states: int, memory: int) -> np.ndarray:
    """For each column, the state now and in each earlier frame: [N^(1+memory), 1+memory]."""
    return np.indices([n_states] * (memory + 1)).reshape(memory + 1, -1).T


def _last_frames(values: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    return torch.arange(len(values), device=values.device), lengths.to(values.device) - 1


@lru_cache(maxsize=8)
def _graph(n_states: int, max_duration: int) -> Graph:
    span = max_duration or 1
    states = 1 + np.arange(n_states * span).reshape(n_states, span)
    leaving, entered = np.meshgrid(np.append(0, states[:, 0]), states.ravel(), indexing="ij")
    source = np.append(leaving, states[:, 1:])
    destination = np.append(entered, states[:, :-1])
    transition = np.full(len(source), NONE)
    joined = n_states * (n_states + 1 + span) if max_duration else 0
    transition[: leaving.size] = joined + np.arange(leaving.size)
    return _from_start(source, destination, (destination - 1) // span, transition)


@lru_cache(maxsize=8)
def _history_graph(n_states: int, memory: int) -> Graph:
    """The first state stands in for those before it."""
    span, states = n_states**memory, np.arange(n_states)
    old, entered = np.divmod(np.arange(n_states * span * n_states), n_states)
    repeated = states * sum(n_states**k for k in range(memory + 1))
    column = np.append(repeated, entered * span + old // n_states)
    transition = np.append(states, (1 + old // span) * n_states + entered)
    return _from_start(np.append(0 * states, 1 + old), 1 + column, column, transition)


def _from_start(
    source: np.ndarray, destination: np.ndarray, column: np.ndarray, transition: np.ndarray
) -> Graph:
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
