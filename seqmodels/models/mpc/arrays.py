"""A Markov process on curves (Saul and Rahim, 1999), fitted directly to arrays or DataFrames.

Its states decay with the arc length of the features' trajectory. The equations are in emission.py.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.fitting import train
from seqmodels.arrays.input.sequences import Sequences
from seqmodels.arrays.input.side_data import as_state_labels
from seqmodels.arrays.storage import Saved, needs_float64
from seqmodels.base.errors import SeqmodelsError, check_choice, check_counts
from seqmodels.core.model import Scores, SequenceModel
from seqmodels.emissions.base import Emission
from seqmodels.models.hmm.arrays import HMM
from seqmodels.models.mpc.emission import TANGENTS, ArcLengths
from seqmodels.objectives.base import Batch
from seqmodels.objectives.em import EM
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.filtering import ForwardFilter
from seqmodels.ops.graph import NONE, Graph

BATCH_FRAMES = 8192


class MPC(Saved):
    """A Markov process on curves: a segmentation model whose states decay with arc length.

    A sequence is treated as a curve, and the probability of staying in a state falls exponentially
    with the length of curve covered, not with time (Saul and Rahim, 1999). Each state measures
    length by its own learned metric, times the factor `Phi = -log P(state | frame)` from an HMM's
    densities. Tangents are central differences, in units of each feature's root-mean-square
    difference in the training data. As in that paper, the decay rates are 1, and all allowed
    transitions are equally likely.

    Args:
        n_states: The number of states N.
        tangents: What the metrics measure: the features' differences and time ("spacetime", the
            default), the differences alone ("space"), which makes lengths independent of the speed
            along the curve, or "time" alone.
        n_components: The number of Gaussians per state of the HMM that `fit` trains. Default 1.
        seed: The seed for fitting that HMM. Default 0.
        emission: The densities and metrics. `fit` and `from_hmm` set it, and `load` passes it.

    Attributes:
        jump_logits: The transition logits `[N + 1, N]`, whose last row is for the first state.
        units: The scale `[D]` that each feature's differences are divided by.

    Examples:
        >>> import numpy as np
        >>> from seqmodels import MPC
        >>> angles = np.linspace(0, 3, 60)
        >>> curve = np.c_[np.cos(angles), np.sin(angles)]
        >>> model = MPC(n_states=3, tangents="space").fit(curve)
        >>> model.viterbi(curve).unique().tolist()
        [0, 1, 2]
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
        self._background: list[Emission] = []  # set by `prepare`; a list hides it from `nn.Module`
        self.jump_logits = nn.Parameter(torch.zeros(n_states + 1, n_states))
        self.register_buffer("units", torch.ones(emission.n_slopes if emission else 0))

    @classmethod
    def from_hmm(cls, hmm: HMM, tangents: str = "spacetime") -> "MPC":
        """Build an MPC with an HMM's densities and allowed transitions, and identity metrics.

        Args:
            hmm: An HMM of continuous features, whose `n_features` is set.
            tangents: What the metrics measure: "spacetime" (the default), "space" or "time".

        Returns:
            A new MPC. Call `fit` to learn its metrics.
        """
        model = cls(hmm.n_states, tangents)._start_from(hmm)
        model.names = hmm.names | ({"x": hmm.names["table"]} if "table" in hmm.names else {})
        return model

    def prepare(self, x: Any, lengths: Any = None) -> Self:
        """Fit background HMM states to the data of all classes, before `fit` is called for one.

        Arc lengths are multiplied by -log P(state | frame), and these states enter that posterior's
        denominator. A curve that suits none of this model's own states therefore becomes long,
        which makes `log_prob` comparable between classes. `SequenceClassifier` calls this method.
        """
        data = self._training_data(x, lengths)
        self._background = [self._new_hmm().fit(data, n_starts=1).emission]
        self.units = _rms_differences(data)
        return self

    @torch.no_grad()
    @needs_float64
    def fit(
        self,
        x: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        max_iter: int = 20,
        tol: float = 1e-6,
    ) -> Self:
        """Learn each state's arc-length metric, by Viterbi segmentation and re-estimation.

        An HMM is fitted first, unless the model has densities from `from_hmm` or an earlier fit.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            labels: The state of each frame, in the same form as `x`, with -1 where it is unknown.
                By default all are unknown.
            max_iter: The largest number of iterations. Default 20.
            tol: Stop when the log probability gains less than this per frame. Default 1e-6.

        Returns:
            The fitted model.
        """
        data = self._training_data(x, lengths)
        if self.emission is None:
            self._start_from(self._new_hmm().fit(data, labels=labels))
        data = self._as_sequences(data, None)
        if self.report is None and bool((self.units == 1).all()):
            self.units = _rms_differences(data)
        known = None if labels is None else as_state_labels(data, labels, self.n_states)
        batches = []
        for _, rows, group in self._with_tangents(data, 1.0).batches(BATCH_FRAMES):
            graphs = GraphBatch.of([self._graph()] * len(group)).to(group.frames.device)
            fixed = None if known is None else group.pad(known[rows], NONE)
            batches.append(Batch(group.padded(), group.lengths, graphs, labels=fixed))
        min_gain = tol * len(data.frames)
        self.report = train(self._model(), EM(viterbi=True), batches, max_iter, min_gain)
        return self

    @property
    def metrics(self) -> Tensor:
        """Each state's metric S, `[N, K, K]`.

        The K dimensions of a tangent are the features' differences divided by `units`, and then
        time, as far as `tangents` includes them.
        """
        return self._fitted().inverse_metrics.detach().inverse()

    def arc_lengths(self, x: Any, lengths: Any = None, *, step: float = 1.0) -> Any:
        """Compute the arc length that each frame covers in each state, times the state's decay
        rate.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            step: The time between the frames of `x`, relative to that between the training frames.
                Default 1.

        Returns:
            The lengths `[T, N]` for each sequence, in the form of `x`.
        """
        data = self._as_sequences(x, lengths)
        return data.per_frame(self._per_frame(data, step, lambda scores: -scores.values))

    def viterbi(self, x: Any, lengths: Any = None, *, step: float = 1.0) -> Any:
        """Find the most likely segmentation of each sequence into states.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            step: The time between the frames of `x`, relative to that between the training frames.
                Default 1.

        Returns:
            The states `[T]` for each sequence, in the form of `x`, with -1 on padding.
        """
        data, model, graph = self._as_sequences(x, lengths), self._model(), self._graph()
        states = self._per_frame(data, step, lambda scores: model.best_path(scores, graph).columns)
        return data.per_frame(states.long(), NONE)

    def log_prob(self, x: Any, lengths: Any = None, *, step: float = 1.0) -> Tensor:
        """Compute the log probability of each sequence's most likely segmentation, given the curve.

        It is a density over arc lengths. It does not say how likely the curve is, so it compares
        the models of different classes only inside `SequenceClassifier`. It is differentiable if
        `x` requires gradients.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            step: The time between the frames of `x`, relative to that between the training frames.
                Default 1.

        Returns:
            A scalar for one sequence, and otherwise `[B]`.
        """
        data, model, totals, order = self._as_sequences(x, lengths), self._model(), [], []
        with torch.set_grad_enabled(torch.is_grad_enabled() and data.frames.requires_grad):
            for indices, _, group in self._with_tangents(data, step).batches(BATCH_FRAMES):
                totals.append(model.best_path(self._scores(group, step), self._graph()).score)
                order.append(indices)
        return data.per_sequence(torch.cat(totals)[torch.cat(order).argsort()])

    forward = log_prob

    @torch.no_grad()
    def filter(self, x: Any, lengths: Any = None, *, step: float = 1.0) -> Any:
        """Compute the probability of each state after each frame, given the curve so far.

        This discretises equation 3 of Saul and Rahim (1999). In a frame of arc length `dl`, a state
        persists with probability `exp(-rate * dl)`, and otherwise makes a transition. The
        probabilities sum to one at any frame rate.

        Args:
            x: One sequence `[T]` or `[T, D]`, a list of sequences, or a batch `[B, T, D]`, as
                arrays, tensors or DataFrames.
            lengths: The sequences' lengths `[B]`, if `x` is padded or concatenated.
            step: The time between the frames of `x`, relative to that between the training frames.
                Default 1.

        Returns:
            The forward probabilities `[T, N]` for each sequence, in the form of `x`.
        """
        data, jumps = self._as_sequences(x, lengths), self._log_jumps().numpy(force=True)
        arc_lengths = self._per_frame(data, step, lambda scores: -scores.values)
        graph, alphas = decay_graph(jumps[-1], jumps[:-1]), []
        for scores in stay_or_leave(arc_lengths).split(data.lengths.tolist()):
            alphas.append(ForwardFilter(graph, np.empty(0)).advance(scores.numpy(force=True)))
        return data.per_frame(torch.from_numpy(np.concatenate(alphas)).exp().to(arc_lengths))

    def _new_hmm(self) -> HMM:
        return HMM(self.n_states, n_components=self.n_components, seed=self.seed)

    @torch.no_grad()
    def _start_from(self, hmm: HMM) -> Self:
        """Copy an HMM's densities, and make the transitions that it allows equally likely."""
        densities, transitions = copy.deepcopy(hmm.require_emission()), hmm.transition_matrix
        width, background = hmm.n_features or 0, next(iter(self._background), None)
        if not width or densities.takes_symbols:
            raise SeqmodelsError("expected an HMM of continuous features, with its n_features set")
        self.emission = ArcLengths(densities, width, width, width, self.tangents, rivals=background)
        self.units = self.units if background else torch.ones(width)
        self.to(transitions)
        allowed = torch.cat([transitions.fill_diagonal_(0), hmm.start[None]]) > 0
        self.jump_logits.copy_(allowed.log())
        return self

    def _fitted(self) -> ArcLengths:
        """Return the emission, or raise an error if the model has not been fitted."""
        if self.emission is None:
            raise SeqmodelsError("this MPC has no states yet; call fit, or build it by from_hmm")
        return self.emission

    def _as_sequences(self, x: Any, lengths: Any) -> Sequences:
        """Validate user input, and convert it to the model's dtype and device."""
        return self._sequences_like(self.jump_logits, x, lengths, self._fitted().n_inputs)

    def _with_tangents(self, data: Sequences, step: float) -> Sequences:
        """Append the curve's derivative to each frame, which gives frames [N,2D]."""
        if not step > 0:
            raise SeqmodelsError(f"expected a step above 0, got {step}")
        tangents = _central_differences(data) / self.units / step
        return replace(data, frames=torch.cat([data.frames, tangents], 1))

    def _per_frame(self, data: Sequences, step: float, pick: Callable[[Scores], Tensor]) -> Tensor:
        """Compute arc-length scores in batches, and return `pick(scores)` as a row per frame."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and data.frames.requires_grad):
            curves = self._with_tangents(data, step)
            return curves.map_batches(BATCH_FRAMES, lambda group: pick(self._scores(group, step)))

    def _model(self) -> SequenceModel:
        """Return a `SequenceModel` that scores arc lengths and the log weights of state changes."""
        return SequenceModel(self._fitted(), _SegmentStarts(self._entries))

    def _scores(self, curves: Sequences, step: float) -> Scores:
        """Return each frame's negative arc length in each state, for frames with their tangents."""
        scores = self._model()(curves.padded(), curves.lengths)
        return replace(scores, values=scores.values * step)

    def _log_jumps(self) -> Tensor:
        """Return the log transition probabilities [N+1,N], whose last row is for the start.

        The row of a state that cannot be left is minus infinity throughout.
        """
        forbidden = self.jump_logits.isneginf()
        logits = self.jump_logits.masked_fill(forbidden.all(1, keepdim=True), 0)
        return logits.log_softmax(1).masked_fill(forbidden, -torch.inf)

    def _entries(self) -> Tensor:
        """Return the log weights [N+1,N] of entering a state: log transition + log decay rate."""
        return self._log_jumps() + self._fitted().log_rates

    def _graph(self) -> Graph:
        """Build the fully connected graph for Viterbi segmentation, whose self-loops have no cost.

        Its last state is the start state. Each arc adds the frame's score in the state it enters.
        """
        n, arcs = self.n_states, np.arange((self.n_states + 1) * self.n_states)
        source, destination = np.divmod(arcs, n)
        transition = np.where(source == destination, NONE, arcs)
        weight, label = np.zeros(len(arcs)), np.full(len(arcs), NONE)
        start, final = np.append(np.full(n, -np.inf), 0), np.zeros(n + 1)
        return Graph(source, destination, destination, weight, transition, label, start, final)


class _SegmentStarts(nn.Module):
    """A transition module that returns a Markov process on curves' weights of entering a state."""

    def __init__(self, entries: Callable[[], Tensor]) -> None:
        super().__init__()
        self.entries = entries

    def forward(self) -> Tensor:
        return self.entries().flatten()

    def update(self, counts: Tensor) -> None:
        """Leave the transitions unchanged, as Saul and Rahim re-estimate only the metrics."""


def stay_or_leave(lengths: Tensor) -> Tensor:
    """Convert arc lengths times decay rates [...,N] to log probabilities [...,2N] for one frame.

    Column 2i is for staying in state i, and column 2i + 1 for leaving it.
    """
    return torch.stack([-lengths, (-(-lengths).expm1()).log()], -1).flatten(-2)


def decay_graph(start: np.ndarray, jumps: np.ndarray) -> Graph:
    """Build the graph for an MPC's forward probabilities, on the scores of `stay_or_leave`.

    `start` [N] and `jumps` [N,N] are the log initial and transition probabilities. A state with no
    transitions re-enters itself when it decays.
    """
    n, states = len(start), np.arange(len(start))
    jumps = np.where(np.isneginf(jumps).all(1, keepdims=True) & np.eye(n, dtype=bool), 0, jumps)
    source, destination = np.append(states, states.repeat(n)), np.tile(states, n + 1)
    column = 2 * source + (np.arange(len(source)) >= n)
    weight, none = np.append(np.zeros(n), jumps), np.full(len(source), NONE)
    return Graph(source, destination, column, weight, none, none, start.astype(float), np.zeros(n))


def _central_differences(data: Sequences) -> Tensor:
    """Return (x[t+1] - x[t-1]) / 2 for all frames [N,D], repeating each sequence's end frames."""
    rows, ends = torch.arange(len(data.frames)), data.lengths.cumsum(0)
    before, after = rows - 1, rows + 1
    before[ends - data.lengths] += 1
    after[ends - 1] -= 1
    return (data.frames[after] - data.frames[before]) / 2


def _rms_differences(data: Sequences) -> Tensor:
    """Return each feature's root-mean-square central difference [D], or 1 where that is 0.

    Dividing tangents by it makes arc lengths independent of the features' units of measure.
    """
    sizes = _central_differences(data).detach().double().square().mean(0).sqrt()
    return sizes.where(sizes > 0, 1).to(data.frames)
