"""Transitions that depend on covariates z through a multinomial logit.

    P(s[t] = j | s[t-1] = i) = softmax_j(logits[i,j] + effects[i,j] @ z[t])

Each arc of the graph has its own score column, which is the emission's log density plus the log
transition probability at that frame. The ordinary forward-backward recursion therefore applies, and
gradients reach the effects and the covariates.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.effects import effects_table, intercepts_table, update_regression
from seqmodels.arrays.chains.graphs import with_column_per_arc
from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.chains.part import Counts, Part
from seqmodels.arrays.chains.transitions import Transitions
from seqmodels.emissions.tables import Table
from seqmodels.ops.graph import Graph
from seqmodels.ops.recursion import Posteriors


class TransitionCounts(NamedTuple):
    """One batch's expected transition counts, kept per frame together with the chain's inputs.

    A multinomial logit has no fixed-size sufficient statistics, so its M-step takes a list of
    these.
    """

    total: Tensor  # [K], summed over frames, in the layout of `Chain.forward`
    inputs: Tensor  # [F,I]
    moves: Tensor  # [F, 1 + N, N]: initial states, then transitions into the frame


class CovariateTransitions(Transitions):
    """Transition probabilities that are a multinomial logit of each frame's covariates."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        chain.effects = nn.Parameter(torch.zeros(self.n_states, self.n_states, chain.n_covariates))

    def logits(self, inputs: Any = None) -> Tensor:
        covariates = inputs[..., : self.chain.n_covariates]
        return self.chain.logits + torch.einsum("...c,ijc->...ij", covariates, self.chain.effects)

    def update(self, counts: Counts) -> None:
        """Take one step of Newton's method for the logits and the covariates' effects."""
        if len(z := counts.inputs[:, : self.chain.n_covariates]) > 1:
            improve = partial(self._improved, moves=counts.moves)
            update_regression(self.chain.logits, self.chain.effects, z, improve)

    def tables(self) -> dict[str, Table]:
        """Return `transition_matrix` and `transition_effects`.

        `transition_matrix` is the matrix at covariates of 0. `transition_effects` are the slopes of
        each transition's log odds against staying, or against the first allowed transition if the
        state cannot stay.
        """
        stored = self.chain.logits, self.chain.effects
        effects = effects_table(*stored, self._references(), "state", "next", "covariate")
        return super().tables() | {"transition_effects": effects}

    def derived_tables(self) -> dict[str, Table]:
        """Return `transition_intercepts`: the log odds of each transition at covariates of 0."""
        table = intercepts_table(self.chain.logits, self._references(), "state", "next")
        return {"transition_intercepts": table}

    def _references(self) -> Tensor:
        """Return the column `[N, 1]` of each state's reference transition for log odds.

        It is the self-transition if that is allowed, and otherwise the first allowed transition.
        """
        states = torch.arange(self.n_states, device=self.chain.logits.device)
        allowed = self.chain.logits.isfinite()
        return states.where(allowed.diagonal(0, -2, -1), allowed.byte().argmax(-1))[..., None]


class CovariateChain(Chain):
    """A chain whose initial and transition probabilities may differ at every frame.

    With `stationary`, the initial distribution is the long-run one at the first frame's covariates.
    """

    def new_transitions(self) -> Part:
        return CovariateTransitions(self) if self.n_covariates else Transitions(self)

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

    def frame_inputs(self, scores: Tensor, inputs: Any) -> Tensor:
        """Return the `inputs` `[..., T, I]`, with any that follow from the emission `scores`."""
        return inputs

    def log_frame_moves(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log probabilities of the initial states and of the transitions into each
        frame, in shapes that broadcast to `[..., T, N]` and `[..., T, N, N]`.
        """
        logits = self.transitions.logits(inputs).expand(*inputs.shape[:-1], -1, -1)
        start = self.start.log_probs(logits[..., :1, :, :], inputs[..., :1, :])
        return start, logits.log_softmax(-1)

    def graph_scores(self, scores: Tensor, inputs: Tensor | None) -> Tensor:
        """Return each arc's score `[..., T, A]`: its emission score from `scores` `[..., T, U]`,
        plus its log transition probability under the `inputs` `[..., T, I]`.
        """
        start, matrices = self.log_frame_moves(self.frame_inputs(scores, inputs))
        start = start.expand(*matrices.shape[:-2], -1)
        no_move = torch.zeros_like(start[..., :1])
        moves = torch.cat([no_move, start, matrices.flatten(-2)], -1)
        columns, transitions = self._arcs(scores.device)
        # On the last axis, `gather` takes half the time of `index_select`.
        emitted = scores.gather(-1, columns.expand(*scores.shape[:-1], -1))
        return emitted.add_(moves.gather(-1, transitions.expand(*moves.shape[:-1], -1)))

    def occupancies(self, result: Posteriors, scores: Any, inputs: Any) -> Posteriors:
        """Convert arc posteriors to pdf-id posteriors and per-frame expected transition counts."""
        n, arcs = self.n_states, result.columns
        arc_columns, arc_moves = self._arcs(arcs.device)
        columns = arcs.new_zeros(*arcs.shape[:2], self.n_columns).index_add_(2, arc_columns, arcs)
        result = super().occupancies(result._replace(columns=columns), scores, inputs)
        used = (columns.sum(2) > 0).flatten().nonzero()[:, 0]
        arcs = arcs.flatten(0, 1).index_select(0, used)
        moves = arcs.new_zeros(len(used), 1 + (n + 1) * n).index_add_(1, arc_moves, arcs)
        moves = moves[:, 1:].unflatten(1, (n + 1, n))
        inputs = self.frame_inputs(scores.values, inputs).flatten(0, 1).index_select(0, used)
        counts = TransitionCounts(result.transitions, inputs, moves)
        return result._replace(transitions=[counts])  # type: ignore[arg-type]

    def as_statistics(self, counts: Tensor) -> list[TransitionCounts]:
        n, zeros = self.n_states, counts.new_zeros
        inputs = self.frame_inputs(zeros(0, self.n_columns), zeros(0, self.n_inputs))
        return [TransitionCounts(counts, inputs, zeros(0, n + 1, n))]

    def _counts(self, statistics: list[TransitionCounts]) -> Counts:
        """Join the batches' counts. Those of no frame, such as a prior's, make a last row, which
        is at the mean of the inputs.
        """
        total = np.sum([part.total.numpy(force=True) for part in statistics], 0)
        z = np.concatenate([part.inputs.double().numpy(force=True) for part in statistics])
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
