"""The lengths of a chain's visits to its states: geometric, or explicit with a geometric tail.

A duration model decides the chain's graph, and how its weights follow from the initial and
transition probabilities.
"""

from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from seqmodels.arrays.chains.graphs import countdown_graph, history_graph
from seqmodels.arrays.chains.part import FLOOR, Counts, Part
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import NO_DATA, estimate
from seqmodels.ops.graph import NONE, Graph

INITIAL_SMOOTHING = 0.02  # the uniform share of the initial durations
MAX_DOUBLINGS = 12  # of the damping in the M-step for a stationary start


class GeometricDurations(Part):
    """The durations of a Markov chain, which makes a transition at every frame."""

    @property
    def graph(self) -> Graph:
        return history_graph(self.n_states, self.chain.memory)

    @property
    def moves(self) -> Array:
        """Each weight's index in the flattened initial and transition probabilities, or `NONE`."""
        return np.arange((self.n_states + 1) * self.n_states)

    @property
    def sources(self) -> Array:
        """The state that each weight's arcs leave, or `NONE` for the start."""
        return self.moves // self.n_states - 1

    @property
    def stays(self) -> Array:
        """The index `[N]` of the weight of each state's self-loop."""
        return self.n_states + np.arange(self.n_states) * (self.n_states + 1)

    def weights(self, log_moves: Tensor) -> Tensor:
        """Return the graph's log weights, given initial and transition ones `[1 + N, N]`."""
        return log_moves.flatten()

    def move_counts(self, counts: Array) -> Array:
        """Sum the weights' `counts` into those of initial states and transitions, `[1 + N, N]`."""
        n = self.n_states
        return counts[: (n + 1) * n].reshape(n + 1, n)

    def parameters(self) -> list[Tensor]:
        """Return the parameters that determine the durations, other than the transitions."""
        return []

    def needed_range(self) -> int | None:
        """Return the longest duration that the graph should represent explicitly, if any."""
        return self.chain.options.max_duration

    def means(self) -> Tensor:
        """Return the mean number of frames `[N]` from entering a state to the next transition."""
        return self.chain.logits.new_ones(self.n_states)

    def dwell_times(self, matrices: Tensor, ends: Tensor) -> Tensor:
        """Return the mean length `[..., N]` of a visit, which the sequence's end may cut short.

        `matrices` `[..., N, N]` and `ends` `[N]` are the transition and end probabilities.
        """
        leaving = (matrices * (1 - torch.eye(self.n_states).to(matrices))).sum(-1)
        return 1 / (leaving + (1 - leaving) * ends)


class ExplicitDurations(GeometricDurations):
    """The durations of a semi-Markov chain: a table up to D frames, then a geometric tail.

        P(d) = durations[d - 1]                                     for d < D
        P(d) = durations[D - 1] * tail^(d - D) * (1 - tail)         for d >= D

    The graph counts down the frames that remain, from D + 1, which stands for "more than D". The
    first weights, `[1 + N, N]` and `[N, D]`, are on no arc: they receive a prior's counts.
    """

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        self.add_parameters()

    def add_parameters(self) -> None:
        chain, n = self.chain, self.n_states
        chain.duration_logits = nn.Parameter(torch.zeros(n, chain.max_duration))
        chain.tail_logits = nn.Parameter(torch.full((n,), -torch.inf))

    def parameters(self) -> list[Tensor]:
        return [self.chain.duration_logits]

    def logits(self) -> tuple[Tensor, Tensor]:
        """Return the logits `[N, D]` of the table, and the log odds `[N]` of the tail."""
        return self.chain.duration_logits, self.chain.tail_logits

    @property
    def span(self) -> int:
        return self.chain.max_duration + 1

    @property
    def offsets(self) -> list[int]:
        """The indices at which the weights of the durations, entries and steps begin, and end."""
        n, span = self.n_states, self.span
        return list(accumulate([(n + 1) * n, n * (span - 1), (n + 1) * n * span, n * span]))

    @property
    def graph(self) -> Graph:
        return countdown_graph(self.n_states, self.span, self.offsets[1])

    @property
    def moves(self) -> Array:
        moves, index = super().moves, np.full(self.offsets[3], NONE)
        index[: len(moves)] = moves
        index[self.offsets[1] : self.offsets[2]] = moves.repeat(self.span)
        return index

    @property
    def sources(self) -> Array:
        states = (self.moves // self.n_states - 1).clip(NONE)
        states[self.offsets[2] :] = np.arange(self.n_states).repeat(self.span)
        return states

    @property
    def stays(self) -> Array:
        return self.offsets[2] + np.arange(1, self.n_states + 1) * self.span - 1

    def weights(self, log_moves: Tensor) -> Tensor:
        table, tail = self._log_probs()
        counts = torch.cat([table[:, :-1], table[:, -1:] + tail], 1)
        firsts = self._log_remaining() if self.chain.stationary else counts
        entries = log_moves[:1, :, None] + firsts, log_moves[1:, :, None] + counts
        steps = nn.functional.pad(tail, (self.span - 2, 0))
        return torch.cat([part.flatten() for part in (log_moves, table, *entries, steps)])

    def move_counts(self, counts: Array) -> Array:
        sums = np.bincount(self.moves + 1, counts[: self.offsets[3]])
        return sums[1:].reshape(-1, self.n_states)

    def means(self) -> Tensor:
        return self._survival().sum(1).to(self.chain.logits.dtype)

    def dwell_times(self, matrices: Tensor, ends: Tensor) -> Tensor:
        continuing = (1 - ends.double())[:, None] ** torch.arange(self.span, device=ends.device)
        frames = (self._survival(ends) * continuing).sum(1)
        return frames.to(matrices).expand(matrices.shape[:-1])

    def tables(self) -> dict[str, Table]:
        return {
            "durations": Table.probabilities(self.chain.duration_logits, "state", "duration"),
            "tail": Table.chance(self.chain.tail_logits, "state"),
        }

    def prepare_to_fit(self, inputs: Any) -> None:
        """Give an unused tail a mean of D further frames, unless the durations are frozen."""
        logits = self.chain.tail_logits
        if logits.requires_grad and self.chain.duration_logits.requires_grad:
            logits.masked_fill_(logits.isneginf(), np.log(self.span - 1))

    def start_from(self, states: Array) -> None:
        """Use the smoothed counts of the lengths of the path's visits."""
        (visited, lengths), size = visits_of(states), self.span - 1
        table = np.zeros((self.n_states, size))
        np.add.at(table, (visited, lengths.clip(max=size) - 1), 1)
        further = np.bincount(visited, (lengths - size).clip(0), self.n_states)
        smoothed = table + INITIAL_SMOOTHING * table.mean(1, keepdims=True)
        self._estimate(smoothed, np.column_stack([table[:, -1], further]) + 1)

    def update(self, counts: Counts) -> None:
        table, tail, firsts = self._split(counts)
        if self.chain.stationary:
            self._update_with_start(table, tail, firsts, counts)
        else:
            self._estimate(table, tail)

    def _split(self, counts: Counts) -> tuple[Array, Array, Array]:
        """Return the counts of durations `[N, D]`, of the tail's steps `[N, 2]`, and of the frames
        that remain of each sequence's first visit, `[N, D + 1]`.
        """
        n, parts = self.n_states, np.split(counts.weights, self.offsets)
        entries = parts[2].reshape(n + 1, n, self.span)
        whole = entries[int(self.chain.stationary) :].sum(0)  # visits that are seen to begin
        table = parts[1].reshape(n, -1) + whole[:, :-1]
        table[:, -1] += whole[:, -1]
        tail = parts[3].reshape(n, -1)[:, -2:] + whole[:, -2:]  # stopping and continuing
        return table, tail, entries[0]

    def _log_probs(self) -> tuple[Tensor, Tensor]:
        """Return the log table `[N, D]`, and the tail's log probabilities `[N, 2]` of stopping and
        of continuing.
        """
        table, tail = self.logits()
        return table.log_softmax(1), logsigmoid(torch.stack([-tail, tail], 1))

    def _objective(self, table: Array, tail: Array, firsts: Array, counts: Counts) -> Tensor:
        """Return the terms of EM's objective that depend on the durations."""
        log_table, log_tail = self._log_probs()
        total = _weighted_sum(table, log_table) + _weighted_sum(tail, log_tail)
        return total + self._start_term(firsts, counts) if self.chain.stationary else total

    def _start_term(self, firsts: Array, counts: Counts) -> Tensor:
        """Return the expected log probability of a stationary start's state and remaining time."""
        chain, rows = self.chain, counts.moves[:, 0].sum(1) > 1e-6
        logits = chain.transitions.logits(chain.logits.new_tensor(counts.inputs[rows]))
        states = _weighted_sum(counts.moves[rows, 0], chain.start.log_probs(logits))
        return states + _weighted_sum(firsts, self._log_remaining())

    def _estimate(self, table: Array, tail: Array) -> None:
        """Set the parameters from counts `[N, D]` of durations and `[N, 2]` of the tail's steps."""
        estimate(self.chain.duration_logits, table, FLOOR)
        if (logits := self.chain.tail_logits).requires_grad:
            totals = torch.from_numpy(tail.sum(1))
            learned = (torch.from_numpy(tail[:, 1]) / totals).logit(FLOOR).to(logits)
            has_data = (totals > NO_DATA).to(logits.device)
            logits.copy_(learned.where(has_data & logits.isfinite(), logits))

    def _update_with_start(self, table: Array, tail: Array, firsts: Array, counts: Counts) -> None:
        """Improve the durations when the start depends on them, by extended Baum-Welch.

        The gradient of the start's log-likelihood is added to the counts, with enough of the
        current probabilities to make the step uphill.
        """
        stored = self.logits()

        def objective() -> float:
            return float(self._objective(table, tail, firsts, counts))

        if not (free := [value for value in stored if value.requires_grad]):
            return
        with torch.inference_mode(False), torch.enable_grad():
            slopes = torch.autograd.grad(self._start_term(firsts, counts), free)
        found = dict(zip(free, slopes, strict=True))
        slope, tail_slope = (found.get(v, torch.zeros_like(v)).numpy(force=True) for v in stored)
        targets = table + slope, tail + tail_slope[:, None] * [-1, 1]
        probs = [values.exp().numpy(force=True) for values in self._log_probs()]
        least = [
            2 * (-target / p.clip(FLOOR)).max(1, keepdims=True).clip(0)
            for target, p in zip(targets, probs, strict=True)
        ]
        before, old = objective(), [value.clone() for value in stored]
        for extra in firsts.sum() * (2.0 ** np.arange(MAX_DOUBLINGS) - 1):
            damped = zip(targets, least, probs, strict=True)
            self._estimate(*((c + (damping + extra) * p).clip(0) for c, damping, p in damped))
            if objective() >= before:
                return
            for value, saved in zip(stored, old, strict=True):
                value.copy_(saved)

    def _survival(self, ends: Any = 0.0) -> Tensor:
        """Return P(duration >= d) for d from 1 to D, then its sum over longer d: `[N, D + 1]`.

        Each further term of that sum is discounted by the end probabilities `ends` `[N]`.
        """
        logits, tail_logits = self.logits()
        table, tail = logits.double().softmax(1), tail_logits.double().sigmoid()
        longer = table[:, -1] * tail / (1 - tail * (1 - ends))
        return torch.cat([table.flip(1).cumsum(1).flip(1), longer[:, None]], 1)

    def _log_remaining(self) -> Tensor:
        """Return the long-run log distribution `[N, D + 1]` of the frames left in a visit."""
        return self._survival().clamp_min(1e-300).log().log_softmax(1).to(self.chain.logits.dtype)


def visits_of(states: Array) -> tuple[Array, Array]:
    """Return the state and the length of each visit in a state path `[T]`."""
    firsts = np.flatnonzero(np.diff(states, prepend=NONE))
    return states[firsts], np.diff(firsts, append=len(states))


def _weighted_sum(counts: Array, log_probs: Tensor) -> Tensor:
    return (log_probs.new_tensor(counts) * log_probs.clamp_min(-1e30)).sum()
