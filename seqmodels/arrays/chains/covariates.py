"""A Markov chain whose transitions depend on covariates z through a multinomial logit.

    P(s[t] = j | s[t-1] = i) = softmax_j(logits[i,j] + effects[i,j] @ z[t])

Each arc of the graph has its own score column, which is the emission's log density plus the log
transition probability at that frame. The ordinary forward-backward recursion therefore applies, and
gradients reach the effects and the covariates.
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


class TransitionCounts(NamedTuple):
    """One batch's expected transition counts, kept per frame together with the covariates.

    A multinomial logit has no fixed-size sufficient statistics, so its M-step takes a list of
    these.
    """

    total: Tensor  # [K], summed over frames, in the layout of `Chain.forward`
    covariates: Tensor  # [F,C]
    moves: Tensor  # [F, 1 + N, N]: initial states, then transitions into the frame


class CovariateChain(Chain):
    """A Markov chain whose transition probabilities are a multinomial logit of per-frame
    covariates.

    With `stationary`, the initial distribution is the stationary distribution of the matrix at the
    first frame's covariates.
    """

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
        return _with_column_per_arc(super().graph)

    @property
    def emission_columns(self) -> np.ndarray:
        return super().graph.column.astype(np.int64)

    def log_moves(self) -> Tensor:
        """Return zeros `[1 + N, N]`, since `graph_scores` adds the log transition probabilities to
        each frame's scores instead.
        """
        return self.logits.new_zeros(self.n_states + 1, self.n_states)

    def matrices(self, covariates: Tensor | None = None) -> Tensor:
        return self._logits(covariates).softmax(-1)

    def graph_scores(self, scores: Tensor, covariates: Tensor | None) -> Tensor:
        """Return each arc's score `[..., T, A]`: its emission score from `scores` `[..., T, U]`,
        plus its log transition probability under `covariates` `[..., T, C]`.
        """
        logits = self._logits(covariates)
        if self.stationary:
            start = log_stationary(logits[..., :1, :, :])
        else:
            start = self.start_logits.log_softmax(0)
        start = start.expand(*logits.shape[:-2], -1)
        moves = torch.cat([start, logits.log_softmax(-1).flatten(-2)], -1)
        columns, transitions = self._arcs(scores.device)
        return scores.index_select(-1, columns) + moves.index_select(-1, transitions)

    def occupancies(self, result: Posteriors, lengths: Tensor, covariates: Any) -> Posteriors:
        """Convert arc posteriors to pdf-id posteriors and per-frame expected transition counts."""
        n, arcs = self.n_states, result.columns
        arc_columns, arc_moves = self._arcs(arcs.device)
        columns = arcs.new_zeros(*arcs.shape[:2], self.n_columns).index_add_(2, arc_columns, arcs)
        moves = arcs.new_zeros(*arcs.shape[:2], (n + 1) * n).index_add_(2, arc_moves, arcs)
        result = super().occupancies(result._replace(columns=columns), lengths, covariates)
        used = moves.sum(2) > 0
        moves = moves[used].view(-1, n + 1, n)
        counts = TransitionCounts(result.transitions, covariates[used], moves)
        return result._replace(transitions=[counts])  # type: ignore[arg-type]

    def as_statistics(self, counts: Tensor) -> list[TransitionCounts]:
        n, zeros = self.n_states, counts.new_zeros
        return [TransitionCounts(counts, zeros(0, self.n_covariates), zeros(0, n + 1, n))]

    @torch.no_grad()
    def update(self, counts: list[TransitionCounts]) -> None:
        """Run the M-step, with one step of Newton's method for the logits and the covariate
        effects.

        Counts that belong to no frame, such as a prior's, are placed at the mean of the covariates.
        """
        total = np.sum([part.total.numpy(force=True) for part in counts], 0)
        pooled, stops = self._split_weights(total)
        self._update_start_and_ends(pooled, stops)
        z = np.concatenate([part.covariates.double().numpy(force=True) for part in counts])
        moves = np.concatenate([part.moves.double().numpy(force=True) for part in counts])
        if not len(z):
            return
        moves = np.concatenate([moves, (pooled - moves.sum(0)).clip(0)[None]])
        z = np.concatenate([z, z.mean(0, keepdims=True)])
        # Standardise the covariates, so that their offsets and units do not matter.
        centre, scale = z[-1] * self.logits.requires_grad, np.where(np.ptp(z, 0) > 0, z.std(0), 1)
        inputs = np.column_stack([np.ones(len(z)), (z - centre) / scale])
        logits, effects = (v.double().numpy(force=True) for v in (self.logits, self.effects))
        old = np.dstack([logits + effects @ centre, effects * scale])
        trainable = [self.logits.requires_grad] + [self.effects.requires_grad] * self.n_covariates
        firsts = (moves[:, 0].sum(1) > 1e-6) & self.stationary
        free = np.isfinite(logits)[..., None] & trainable
        new = improve_logits(old, free, inputs, moves[:, 1:], inputs[firsts], moves[firsts, 0])
        if self.effects.requires_grad:
            self.effects.copy_(torch.from_numpy(effects := new[..., 1:] / scale))
        if self.logits.requires_grad:
            self.logits.copy_(torch.from_numpy(new[..., 0] - effects @ centre))

    def tables(self) -> dict[str, Table]:
        """Return the chain's named parameters, including `transition_effects`.

        `transition_matrix` is the matrix at covariates of 0. `transition_effects` are the slopes of
        each transition's log odds against staying, or against the first allowed transition if the
        state cannot stay.
        """

        def in_use() -> tuple[Tensor]:
            used = self.logits.isfinite()
            used[self._references()] = False
            return (used[..., None].expand_as(self.effects),)

        effects = Table.plain(self.effects, "state", "next", "covariate")._replace(
            read=lambda: self.effects - self.effects[self._references()][:, None], in_use=in_use
        )
        return super().tables() | {"transition_effects": effects}

    def derived_tables(self) -> dict[str, Table]:
        """Return `transition_intercepts`: the log odds of each transition at covariates of 0."""

        def read() -> Tensor:
            odds = self.logits - self.logits[self._references()][:, None]
            return odds.masked_fill(odds.isinf(), 0)

        intercepts = Table.plain(self.logits, "state", "next")._replace(read=read)
        return {"transition_intercepts": intercepts}

    def _references(self) -> tuple[Tensor, Tensor]:
        """Return the row and column indices `[N]` of each state's reference transition for log
        odds.

        It is the self-transition if that is allowed, and otherwise the first allowed transition.
        """
        states = torch.arange(self.n_states, device=self.logits.device)
        allowed = self.logits.isfinite()
        return states, states.where(allowed.diagonal(), allowed.byte().argmax(1))

    def _logits(self, covariates: Any) -> Tensor:
        return self.logits + torch.einsum("...c,ijc->...ij", covariates, self.effects)

    def _arcs(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return each arc's pdf-id, and its index in the initial and transition probabilities."""
        plain = super().graph
        columns, moves = torch.from_numpy(plain.column), torch.from_numpy(plain.transition)
        return columns.long().to(device), moves.long().to(device)


@lru_cache(maxsize=8)
def _with_column_per_arc(graph: Graph) -> Graph:
    return replace(graph, column=np.arange(graph.n_arcs, dtype=np.int32))
