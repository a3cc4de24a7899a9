"""Transitions that depend on covariates z through a multinomial logit.

    P(s[t] = j | s[t-1] = i) = softmax_j(logits[i,j] + effects[i,j] @ z[t])

Each arc of the graph has its own score column, which is the emission's log density plus the log
transition probability at that frame. The ordinary forward-backward recursion therefore applies, and
gradients reach the effects and the covariates.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.graphs import with_column_per_arc
from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.chains.part import Counts
from seqmodels.arrays.chains.transitions import Transitions
from seqmodels.base.errors import SeqmodelsError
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


class CovariateTransitions(Transitions):
    """Transition probabilities that are a multinomial logit of each frame's covariates."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        if chain.max_duration and self.n_states < 3:
            raise SeqmodelsError(
                "with max_duration, covariates choose which other state comes next, so they can "
                f"have no effect on {self.n_states} states; leave out one of the two"
            )
        chain.effects = nn.Parameter(torch.zeros(self.n_states, self.n_states, chain.n_covariates))

    def logits(self, covariates: Any = None) -> Tensor:
        return self.chain.logits + torch.einsum("...c,ijc->...ij", covariates, self.chain.effects)

    def update(self, counts: Counts) -> None:
        """Take one step of Newton's method for the logits and the covariates' effects."""
        if len(z := counts.covariates) == 1:
            return
        # Standardise the covariates, so that their offsets and units do not matter.
        centre = z[-1] * self.chain.logits.requires_grad
        scale = np.where(np.ptp(z, 0) > 0, z.std(0), 1)
        inputs = np.column_stack([np.ones(len(z)), (z - centre) / scale])
        logits, effects = (
            v.double().numpy(force=True) for v in (self.chain.logits, self.chain.effects)
        )
        old = np.dstack([logits + effects @ centre, effects * scale])
        trainable = [self.chain.logits.requires_grad] + [
            self.chain.effects.requires_grad
        ] * self.chain.n_covariates
        free = np.isfinite(logits)[..., None] & trainable
        new = self._improved(old, free, inputs, counts.moves)
        if self.chain.effects.requires_grad:
            self.chain.effects.copy_(torch.from_numpy(effects := new[..., 1:] / scale))
        if self.chain.logits.requires_grad:
            self.chain.logits.copy_(torch.from_numpy(new[..., 0] - effects @ centre))

    def tables(self) -> dict[str, Table]:
        """Return `transition_matrix` and `transition_effects`.

        `transition_matrix` is the matrix at covariates of 0. `transition_effects` are the slopes of
        each transition's log odds against staying, or against the first allowed transition if the
        state cannot stay.
        """

        def in_use() -> tuple[Tensor]:
            used = self.chain.logits.isfinite()
            used[self._references()] = False
            return (used[..., None].expand_as(self.chain.effects),)

        effects = Table.plain(self.chain.effects, "state", "next", "covariate")._replace(
            read=lambda: self.chain.effects - self.chain.effects[self._references()][:, None],
            in_use=in_use,
        )
        return super().tables() | {"transition_effects": effects}

    def derived_tables(self) -> dict[str, Table]:
        """Return `transition_intercepts`: the log odds of each transition at covariates of 0."""

        def read() -> Tensor:
            odds = self.chain.logits - self.chain.logits[self._references()][:, None]
            return odds.masked_fill(odds.isinf(), 0)

        intercepts = Table.plain(self.chain.logits, "state", "next")._replace(read=read)
        return {"transition_intercepts": intercepts}

    def _references(self) -> tuple[Tensor, Tensor]:
        """Return the row and column indices `[N]` of each state's reference transition for log
        odds.

        It is the self-transition if that is allowed, and otherwise the first allowed transition.
        """
        states = torch.arange(self.n_states, device=self.chain.logits.device)
        allowed = self.chain.logits.isfinite()
        return states, states.where(allowed.diagonal(), allowed.byte().argmax(1))


class CovariateChain(Chain):
    """A chain whose initial and transition probabilities may differ at every frame.

    With `stationary`, the initial distribution is the long-run one at the first frame's covariates.
    """

    transitions_type = CovariateTransitions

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

    @property
    def graph(self) -> Graph:
        return with_column_per_arc(super().graph)

    @property
    def emission_columns(self) -> np.ndarray:
        return super().graph.column.astype(np.int64)

    def log_moves(self) -> Tensor:
        """Return zeros `[1 + N, N]`, since `graph_scores` adds the log transition probabilities to
        each frame's scores instead.
        """
        return self.logits.new_zeros(self.n_states + 1, self.n_states)

    def graph_scores(self, scores: Tensor, covariates: Tensor | None) -> Tensor:
        """Return each arc's score `[..., T, A]`: its emission score from `scores` `[..., T, U]`,
        plus its log transition probability under `covariates` `[..., T, C]`.
        """
        logits = self.transitions.logits(covariates)
        start = self.start.log_probs(logits[..., :1, :, :]).expand(*logits.shape[:-2], -1)
        no_move = torch.zeros_like(start[..., :1])
        moves = torch.cat([no_move, start, logits.log_softmax(-1).flatten(-2)], -1)
        columns, transitions = self._arcs(scores.device)
        return scores.index_select(-1, columns) + moves.index_select(-1, transitions)

    def occupancies(self, result: Posteriors, lengths: Tensor, covariates: Any) -> Posteriors:
        """Convert arc posteriors to pdf-id posteriors and per-frame expected transition counts."""
        n, arcs = self.n_states, result.columns
        arc_columns, arc_moves = self._arcs(arcs.device)
        columns = arcs.new_zeros(*arcs.shape[:2], self.n_columns).index_add_(2, arc_columns, arcs)
        moves = arcs.new_zeros(*arcs.shape[:2], 1 + (n + 1) * n).index_add_(2, arc_moves, arcs)
        result = super().occupancies(result._replace(columns=columns), lengths, covariates)
        used = moves.sum(2) > 0
        moves = moves[used][:, 1:].unflatten(1, (n + 1, n))
        counts = TransitionCounts(result.transitions, covariates[used], moves)
        return result._replace(transitions=[counts])  # type: ignore[arg-type]

    def as_statistics(self, counts: Tensor) -> list[TransitionCounts]:
        n, zeros = self.n_states, counts.new_zeros
        return [TransitionCounts(counts, zeros(0, self.n_covariates), zeros(0, n + 1, n))]

    def _counts(self, statistics: list[TransitionCounts]) -> Counts:
        """Join the batches' counts. Those of no frame, such as a prior's, make a last row, which
        is at the mean of the covariates.
        """
        total = np.sum([part.total.numpy(force=True) for part in statistics], 0)
        z = np.concatenate([part.covariates.double().numpy(force=True) for part in statistics])
        moves = np.concatenate([part.moves.double().numpy(force=True) for part in statistics])
        rest = (self.durations.move_counts(total) - moves.sum(0)).clip(0)
        mean = z.sum(0) / max(1, len(z))
        return Counts(total, np.concatenate([moves, rest[None]]), np.vstack([z, mean]))

    def _arcs(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return each arc's pdf-id, and 1 + its index in the initial and transition probabilities,
        which is 0 for an arc within a visit.
        """
        plain = super().graph
        columns, moves = plain.column, 1 + self.durations.moves[plain.transition]
        return torch.from_numpy(columns).long().to(device), torch.from_numpy(moves).to(device)
