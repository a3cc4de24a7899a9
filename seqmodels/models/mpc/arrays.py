"""A Markov process on curves on your own arrays. Methods take what `as_sequences` does."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.fitting import train
from seqmodels.arrays.gradients import without_gradient
from seqmodels.arrays.input.observations import checked_labels
from seqmodels.arrays.input.sequences import Sequences
from seqmodels.arrays.storage import Saved
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.core.model import Scores, SequenceModel
from seqmodels.emissions.base import Emission
from seqmodels.models.hmm.arrays import HMM
from seqmodels.models.mpc.emission import TANGENTS, ArcLengths
from seqmodels.objectives.base import Batch
from seqmodels.objectives.em import EM
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.filtering import Filter
from seqmodels.ops.graph import NONE, Graph

BATCH_FRAMES = 8192


class MPC(Saved):
    """`tangents` are "spacetime", "space" (blind to the speed along the curve) or "time".

    Phi comes from an HMM with `n_components` Gaussians a state, or from one that you give to
    `from_hmm`. `fit` sets `emission`. A method's `step` is the time between its frames, where that
    of the training frames is 1.
    """

    units: Tensor

    def __init__(
        self,
        n_states: int,
        tangents: str = "spacetime",
        n_components: int = 1,
        seed: int = 0,
        emission: ArcLengths | None = None,
    ) -> None:
        super().__init__()
        check_counts(n_states=n_states, n_components=n_components)
        check_choice("tangents", tangents, TANGENTS)
        self.n_states, self.tangents, self.n_components = n_states, tangents, n_components
        self.seed, self.emission = seed, emission
        self._background: list[Emission] = []  # from `prepare`; in a list, so it is no child module
        # A row for each state that is left, and a last one for the start.
        self.jump_logits = nn.Parameter(torch.zeros(n_states + 1, n_states))
        self.register_buffer("units", torch.ones(emission.n_slopes if emission else 0))

    @classmethod
    def from_hmm(cls, hmm: HMM, tangents: str = "spacetime") -> MPC:
        """An MPC with this HMM's densities and moves, and the identity for every metric."""
        model = cls(hmm.n_states, tangents)._start_from(hmm)
        model.names = dict(hmm.names)
        return model

    def prepare(self, x: Any, lengths: Any = None) -> Self:
        """Fit rival states to all classes' data. Phi then also grows where none of this model's
        states fits, which lets `log_prob` compare the models of different classes."""
        data = self._training_data(x, lengths)
        self._background = [self._hmm().fit(data, n_starts=1).emission]
        self.units = _typical_steps(data)
        return self

    @torch.no_grad()
    def fit(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        max_iter: int = 20,
        tol: float = 1e-6,
    ) -> Self:
        """Fit an HMM unless there is one, then alternate segmentation and re-estimation of the
        metrics until the gain is below `tol` a frame. `labels` fix some frames' states."""
        data = self._training_data(x, lengths)
        if self.emission is None:
            self._start_from(self._hmm().fit(data, labels=labels))
        data = self._checked(data, None)
        if self.report is None and bool((self.units == 1).all()):
            self.units = _typical_steps(data)
        known = None if labels is None else checked_labels(data, labels, self.n_states)
        batches = []
        for _, rows, group in self._curves(data, 1.0).batches(BATCH_FRAMES):
            graphs = GraphBatch.of([self._graph()] * len(group)).to(group.frames.device)
            own = None if known is None else group.pad(known[rows], NONE)
            batches.append(Batch(group.padded(), group.lengths, graphs, labels=own))
        least_gain = tol * len(data.frames)
        self.report = train(self._model(), EM(viterbi=True), batches, max_iter, least_gain)
        return self

    @property
    def metrics(self) -> Tensor:
        """Each state's S [N,K,K], over the features' steps in their typical `units`, then time."""
        return self._fitted().inverse_metrics.detach().inverse()

    def arc_lengths(self, x: Any, lengths: Any = None, *, step: float = 1.0) -> Any:
        """The length that each frame covers in each state's metric, times its rate: [T,N]."""
        data = self._checked(x, lengths)
        return data.per_frame(self._per_frame(data, step, lambda scores: -scores.values))

    def viterbi(self, x: Any, lengths: Any = None, *, step: float = 1.0) -> Any:
        """The likeliest segmentation, as each frame's state [T]; -1 on padding."""

        def states(scores: Scores) -> Tensor:
            return self._model().best_path(scores, self._graph()).columns

        data = self._checked(x, lengths)
        return data.per_frame(self._per_frame(data, step, states).long(), NONE)

    def log_prob(self, x: Any, lengths: Any = None, *, step: float = 1.0) -> Tensor:
        """log Pr[the likeliest segmentation | x], differentiable if `x` requires gradients."""
        data, model, totals, order = self._checked(x, lengths), self._model(), [], []
        with torch.set_grad_enabled(torch.is_grad_enabled() and data.frames.requires_grad):
            for places, _, group in self._curves(data, step).batches(BATCH_FRAMES):
                totals.append(model.best_path(self._scores(group, step), self._graph()).score)
                order.append(places)
        found = data.per_sequence(torch.cat(totals)[torch.cat(order).argsort()])
        return found if data.frames.requires_grad else without_gradient(found)

    forward = log_prob

    @torch.no_grad()
    def filter(self, x: Any, lengths: Any = None, *, step: float = 1.0) -> Any:
        """The forward probabilities [T,N] of the paper's equation 3, after each frame."""
        data, jumps = self._checked(x, lengths), self._log_jumps().numpy(force=True)
        covered = self._per_frame(data, step, lambda scores: -scores.values)
        graph, beliefs = decay_graph(jumps[-1], jumps[:-1]), []
        for own in covered.split(data.lengths.tolist()):
            beliefs.append(Filter(graph, np.empty(0)).advance(stay_or_leave(own).numpy(force=True)))
        return data.per_frame(torch.from_numpy(np.concatenate(beliefs)).exp().to(covered))

    def _hmm(self) -> HMM:
        return HMM(self.n_states, n_components=self.n_components, seed=self.seed)

    @torch.no_grad()
    def _start_from(self, hmm: HMM) -> Self:
        densities, moves = copy.deepcopy(hmm.built_emission()), hmm.transition_matrix
        width, rivals = hmm.n_features or 0, next(iter(self._background), None)
        if not width or densities.takes_symbols:
            raise SeqmodelsError("expected an HMM of continuous features, with its n_features set")
        self.emission = ArcLengths(densities, width, width, width, self.tangents, rivals=rivals)
        self.units = self.units if rivals else torch.ones(width)
        self.to(moves)
        # As in the paper, all the moves that a state allows are equally likely.
        self.jump_logits.copy_((torch.cat([moves.fill_diagonal_(0), hmm.start[None]]) > 0).log())
        return self

    def _fitted(self) -> ArcLengths:
        if self.emission is None:
            raise SeqmodelsError("this MPC has no states yet; call fit, or build it by from_hmm")
        return self.emission

    def _checked(self, x: Any, lengths: Any) -> Sequences:
        return self._sequences_like(self.jump_logits, x, lengths, self._fitted().n_inputs)

    def _curves(self, data: Sequences, step: float) -> Sequences:
        """Each frame with the curve's derivative there."""
        if not step > 0:
            raise SeqmodelsError(f"expected a step above 0, got {step}")
        return replace(data, frames=torch.cat([data.frames, _steps(data) / self.units / step], 1))

    def _per_frame(
        self, data: Sequences, step: float, answer: Callable[[Scores], Tensor]
    ) -> Tensor:
        """The answers [B,T,...] for all frames, end to end."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and data.frames.requires_grad):
            curves = self._curves(data, step)
            return curves.gathered(BATCH_FRAMES, lambda group: answer(self._scores(group, step)))

    def _model(self) -> SequenceModel:
        return SequenceModel(self._fitted(), _SegmentStarts(self._entries))

    def _scores(self, curves: Sequences, step: float) -> Scores:
        scores = self._model()(curves.padded(), curves.lengths)
        return replace(scores, values=scores.values * step)

    def _log_jumps(self) -> Tensor:
        """log a [N+1,N]; minus infinity throughout the row of a state that cannot be left."""
        barred = self.jump_logits.isneginf()
        logits = self.jump_logits.masked_fill(barred.all(1, keepdim=True), 0)
        return logits.log_softmax(1).masked_fill(barred, -torch.inf)

    def _entries(self) -> Tensor:
        """The log weight of beginning a segment [N+1,N]: log a + log rate."""
        return self._log_jumps() + self._fitted().log_rates

    def _graph(self) -> Graph:
        """Staying is free. State N is the start, and an arc's column is the state it enters."""
        n, arcs = self.n_states, np.arange((self.n_states + 1) * self.n_states)
        source, destination = np.divmod(arcs, n)
        transition, start = np.where(source == destination, NONE, arcs), np.full(n + 1, -np.inf)
        start[n], weight, label = 0, np.zeros(len(arcs)), np.full(len(arcs), NONE)
        return Graph(
            source, destination, destination, weight, transition, label, start, np.zeros(n + 1)
        )


class _SegmentStarts(nn.Module):
    """An MPC's log weights of beginning a segment, as the transitions that its graph names."""

    def __init__(self, entries: Callable[[], Tensor]) -> None:
        super().__init__()
        self.entries = entries

    def forward(self) -> Tensor:
        return self.entries().flatten()

    def update(self, counts: Tensor) -> None:
        """As in the paper, only the metrics are re-estimated."""


def stay_or_leave(lengths: Tensor) -> Tensor:
    """Arc lengths times rates [...,N] to the log probabilities [...,2N] that each state survives
    the frame (column 2i) or decays in it (column 2i + 1)."""
    return torch.stack([-lengths, (-(-lengths).expm1()).log()], -1).flatten(-2)


def decay_graph(start: np.ndarray, jumps: np.ndarray) -> Graph:
    """The graph for `stay_or_leave`, from log start probabilities [N] and log a [N,N].

    A state that cannot be left decays into itself.
    """
    n, states = len(start), np.arange(len(start))
    jumps = np.where(np.isneginf(jumps).all(1, keepdims=True) & np.eye(n, dtype=bool), 0, jumps)
    source, destination = np.append(states, states.repeat(n)), np.tile(states, n + 1)
    column = 2 * source + (np.arange(len(source)) >= n)
    weight, none = np.append(np.zeros(n), jumps), np.full(len(source), NONE)
    return Graph(source, destination, column, weight, none, none, start.astype(float), np.zeros(n))


def _steps(data: Sequences) -> Tensor:
    """Half the way from each frame's predecessor to its successor [N,D]; ends repeat."""
    ends = data.lengths.cumsum(0)
    rows = torch.arange(len(data.frames))
    before, after = rows - 1, rows + 1
    before[ends - data.lengths] += 1
    after[ends - 1] -= 1
    return (data.frames[after] - data.frames[before]) / 2


def _typical_steps(data: Sequences) -> Tensor:
    """Each feature's root mean square step [D], so that no unit of measure sets the rates."""
    sizes = _steps(data).detach().double().square().mean(0).sqrt()
    return sizes.where(sizes > 0, 1).to(data.frames)
