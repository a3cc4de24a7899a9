"""A fully connected Markov chain as a graph, with or without explicit state durations."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.graphs.transitions import update_rows
from seqmodels.ops.filtering import Filter
from seqmodels.ops.graph import NONE, Graph
from seqmodels.parts import Part

FLOOR = 1e-12  # so that only a probability set to zero is zero


class Chain(nn.Module, Part):
    """The learned weights of N states' graph: where to start, and where to go from each state.

    With `max_duration`, a state is entered together with the number of frames that it will last,
    and must then be left. The last state of a sequence may be cut short.
    """

    def __init__(self, n_states: int, max_duration: int | None = None) -> None:
        super().__init__()
        self.n_states, self.max_duration = n_states, max_duration
        self.start_logits = nn.Parameter(torch.zeros(n_states))
        moves = torch.zeros(n_states, n_states)
        must_leave = max_duration and n_states > 1
        self.logits = nn.Parameter(moves.fill_diagonal_(-torch.inf) if must_leave else moves)
        if max_duration:
            self.duration_logits = nn.Parameter(torch.zeros(n_states, max_duration))

    @property
    def graph(self) -> Graph:
        """State 0 is the start. The N states follow, each once for each count of frames left."""
        return _graph(self.n_states, self.max_duration or 0)

    def filter(self) -> Filter:
        """A filter on the graph, with the present weights, that has seen no frame."""
        return Filter(self.graph, self().numpy(force=True))

    def by_state(self, probabilities: np.ndarray) -> np.ndarray:
        """Probabilities of the graph's states [...,S] to those of the chain's [...,N]."""
        return probabilities[..., 1:].reshape(*probabilities.shape[:-1], self.n_states, -1).sum(-1)

    def forward(self) -> Tensor:
        """Log probabilities [K]: each parameter's, then those of moves joined with durations."""
        moves = torch.cat([self.start_logits[None], self.logits]).log_softmax(1)
        if not self.max_duration:
            return moves.flatten()
        durations = self.duration_logits.log_softmax(1)
        return torch.cat(
            [part.flatten() for part in (moves, durations, moves[..., None] + durations)]
        )

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        """The M-step, from expected counts [K]."""
        n = self.n_states
        moves, rest = counts[: (n + 1) * n].view(n + 1, n), counts[(n + 1) * n :]
        if self.max_duration:
            rest = rest.view(n + 2, n, self.max_duration)
            moves = moves + rest[1:].sum(2)
            update_rows(self.duration_logits, rest.sum(0), FLOOR)
        update_rows(self.start_logits, moves[0], FLOOR)
        update_rows(self.logits, moves[1:], FLOOR)

    def extra_repr(self) -> str:
        return f"n_states={self.n_states}, max_duration={self.max_duration}"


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
    is_start = np.arange(states.size + 1) == 0
    return Graph(
        source=source.astype(np.int32),
        destination=destination.astype(np.int32),
        column=((destination - 1) // span).astype(np.int32),
        weight=np.zeros(len(source)),
        transition=transition.astype(np.int32),
        label=np.full(len(source), NONE),
        start=np.where(is_start, 0, -np.inf),
        final=np.where(is_start, -np.inf, 0),
    )
