"""A Markov chain whose moves depend on covariates z, by a multinomial logit.

    P(s[t] = j | s[t-1] = i) = softmax_j(logits[i,j] + effects[i,j] @ z[t])

Each arc has a column of its own, whose score is the emission's plus the move's. So the recursion
needs nothing new, and gradients reach the effects and the covariates.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.logit_regression import improve_logits
from seqmodels.arrays.chains.markov import Chain, log_stationary
from seqmodels.emissions.tables import Table
from seqmodels.ops.graph import Graph
from seqmodels.ops.recursion import Posteriors


class MoveCounts(NamedTuple):
    """The M-step has no sufficient statistics, so a list of these keeps each frame's counts."""

    total: Tensor  # [K], as a plain chain counts
    covariates: Tensor  # [F,C]
    moves: Tensor  # [F,1+N,N], of the start and of the moves into each frame


class CovariateChain(Chain):
    """A stationary start is that of the matrix at the first frame's covariates."""

    def __init__(
        self,
        n_states: int,
        n_covariates: int,
        max_duration: int | None = None,
        stationary: bool = False,
        ends: bool = False,
        memory: int = 0,
    ) -> None:
        self.n_covariates = n_covariates
        super().__init__(n_states, max_duration, stationary, ends, memory)
        self.effects = nn.Parameter(torch.zeros(n_states, n_states, n_covariates))

    @property
    def graph(self) -> Graph:
        return _with_own_columns(super().graph)

    @property
    def emission_columns(self) -> np.ndarray:
        return super().graph.column.astype(np.int64)

    def log_moves(self) -> Tensor:
        """Zeros, since `graph_scores` has them."""
        return self.logits.new_zeros(self.n_states + 1, self.n_states)

    def matrices(self, covariates: Tensor | None = None) -> Tensor:
        return self._logits(covariates).softmax(-1)

    def graph_scores(self, scores: Tensor, covariates: Tensor | None) -> Tensor:
        logits = self._logits(covariates)
        if self.stationary:
            start = log_stationary(logits[..., :1, :, :])
        else:
            start = self.start_logits.log_softmax(0)
        start = start.expand(*logits.shape[:-2], -1)
        moves = torch.cat([start, logits.log_softmax(-1).flatten(-2)], -1)
        columns, transitions = self._arcs(scores.device)
        return scores.index_select(-1, columns) + moves.index_select(-1, transitions)

    def occupancies(self, found: Posteriors, lengths: Tensor, covariates: Any) -> Posteriors:
        n, arcs = self.n_states, found.columns
        columns, moves = (
            arcs.new_zeros(*arcs.shape[:2], size).index_add_(2, places, arcs)
            for size, places in zip(
                (self.n_columns, (n + 1) * n), self._arcs(arcs.device), strict=True
            )
        )
        found = super().occupancies(found._replace(columns=columns), lengths, covariates)
        used = moves.sum(2) > 0
        counts = MoveCounts(found.transitions, covariates[used], moves[used].view(-1, n + 1, n))
        return found._replace(transitions=[counts])  # type: ignore[arg-type]

    def as_statistics(self, counts: Tensor) -> list[MoveCounts]:
        n = self.n_states
        return [
            MoveCounts(
                counts, counts.new_zeros(0, self.n_covariates), counts.new_zeros(0, n + 1, n)
            )
        ]

    @torch.no_grad()
    def update(self, counts: list[MoveCounts]) -> None:
        """One step of Newton's method. Counts that have no frame go with the mean covariates."""
        total = np.sum([part.total.numpy(force=True) for part in counts], 0)
        pooled, stops = self._moves_and_rest(total)
        self._update_start_and_ends(pooled, stops)
        z = np.concatenate([part.covariates.double().numpy(force=True) for part in counts])
        moves = np.concatenate([part.moves.double().numpy(force=True) for part in counts])
        if not len(z):
            return
        moves = np.concatenate([moves, (pooled - moves.sum(0)).clip(0)[None]])
        z = np.concatenate([z, z.mean(0, keepdims=True)])
        # In standard units, so that neither an offset nor a unit of measure matters.
        centre, scale = z[-1] * self.logits.requires_grad, np.where(np.ptp(z, 0) > 0, z.std(0), 1)
        inputs = np.column_stack([np.ones(len(z)), (z - centre) / scale])
        logits, effects = (
            value.double().numpy(force=True) for value in (self.logits, self.effects)
        )
        old = np.dstack([logits + effects @ centre, effects * scale])
        learns = [self.logits.requires_grad] + [self.effects.requires_grad] * self.n_covariates
        firsts = (moves[:, 0].sum(1) > 1e-6) & self.stationary
        free = np.isfinite(logits)[..., None] & learns
        new = improve_logits(old, free, inputs, moves[:, 1:], inputs[firsts], moves[firsts, 0])
        if self.effects.requires_grad:
            self.effects.copy_(torch.from_numpy(effects := new[..., 1:] / scale))
        if self.logits.requires_grad:
            self.logits.copy_(torch.from_numpy(new[..., 0] - effects @ centre))

    def tables(self) -> dict[str, Table]:
        """`transition_matrix` is the one at covariates of 0. `transition_effects` are those on the
        log odds of each move against staying, or against the first move if a state cannot stay."""

        def in_use() -> tuple[Tensor]:
            used = self.logits.isfinite()
            used[self._references()] = False
            return (used[..., None].expand_as(self.effects),)

        effects = Table.plain(self.effects, "state", "next", "covariate")._replace(
            read=lambda: self.effects - self.effects[self._references()][:, None], in_use=in_use
        )
        return super().tables() | {"transition_effects": effects}

    def derived_tables(self) -> dict[str, Table]:
        """The intercepts of the log odds that `transition_effects` are the slopes of."""

        def read() -> Tensor:
            odds = self.logits - self.logits[self._references()][:, None]
            return odds.masked_fill(odds.isinf(), 0)

        return {
            "transition_intercepts": Table.plain(self.logits, "state", "next")._replace(read=read)
        }

    def _references(self) -> tuple[Tensor, Tensor]:
        """The place in the matrix of the move that each state's others are compared with."""
        states = torch.arange(self.n_states, device=self.logits.device)
        allowed = self.logits.isfinite()
        return states, states.where(allowed.diagonal(), allowed.byte().argmax(1))

    def _logits(self, covariates: Any) -> Tensor:
        return self.logits + torch.einsum("...c,ijc->...ij", covariates, self.effects)

    def _arcs(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Each arc's column of the emission, and its place among the start and the moves."""
        plain = super().graph
        columns, moves = (
            torch.from_numpy(x).long().to(device) for x in (plain.column, plain.transition)
        )
        return columns, moves


@lru_cache(maxsize=8)
def _with_own_columns(graph: Graph) -> Graph:
    return replace(graph, column=np.arange(graph.n_arcs, dtype=np.int32))
