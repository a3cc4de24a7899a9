"""`SequenceModel`, which scores frames and runs forward-backward or Viterbi over weighted graphs.

    frames -> encoder -> emission -> Scores --+
                                              +-> totals, posteriors, best paths
                                     graphs --+

A column of the score matrix is one emission distribution, which Kaldi calls a pdf-id. Each arc of a
graph consumes one frame, and names the column that scores it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.base.devices import to_device, widest_float
from seqmodels.base.tracing import is_tracing
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.features.encoder import Encoder
from seqmodels.ops import distribution, recursion
from seqmodels.ops.backends import backend_for, backend_module
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.lattice_batch import LatticeBatch
from seqmodels.ops.recursion import BestPath, Posteriors

Graphs = GraphBatch | Graph  # one graph for each sequence, or one that all sequences share


@dataclass(frozen=True)
class Scores:
    """The emission log scores of a batch of frames, with the times of the frames.

    Frame `t` of sequence `b` covers the times `offsets[b] + [t, t + 1) * hop`. Times are in seconds
    for speech, and in input frames for other data. `values, lengths, hop = scores` unpacks the
    first three fields.

    Attributes:
        values: Log scores `[B, T, U]`, with one column for each emission distribution (Kaldi's
            pdf-id). Values on padding are arbitrary. If the model was called with `deferred=True`,
            this may instead be an object that a beam search evaluates on demand.
        lengths: The number of valid frames in each sequence, `[B]`.
        hop: The time between consecutive frames.
        offsets: The start time of each sequence's first frame, `[B]`.
        narrowed: For internal use. If `values` was computed only for the columns that a batch's
            graphs use, the object that did so, which also gives the EM statistics. Otherwise None.
    """

    values: Any
    lengths: Tensor
    hop: float
    offsets: Tensor
    narrowed: Any = field(default=None, repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.values, self.lengths, self.hop))

    def restricted_to(self, labels: Tensor | None) -> "Scores":
        """Return scores that force each labelled frame into its known emission state.

        `labels` `[B, T]` has the score column (pdf-id) of each frame, or -1 if it is unknown. The
        other columns of a labelled frame become -inf. None leaves all scores unchanged.
        """
        if labels is None:
            return self
        columns = torch.arange(self.values.shape[2], device=self.values.device)
        forbidden = (labels[..., None] != columns) & (labels[..., None] != NONE)
        return replace(self, values=self.values.masked_fill(forbidden, -torch.inf))


torch.export.register_dataclass(Scores, serialized_type_name="seqmodels.Scores")


class SequenceModel(nn.Module):
    """A generalised HMM: an emission model, learned transition weights and an optional encoder.

    Calling the model returns `Scores`. `log_prob`, `posteriors`, `path_posteriors` and `best_path`
    take those scores with graphs of the allowed state sequences, so frames are scored once for any
    number of graphs. These four methods share two options:

    - `scale`, the acoustic scale, multiplies the frame scores and the learned transition weights.
    - `beam`, in nats after scaling, makes the CPU kernels follow only the paths within that
      distance of the best, and return sparse posteriors. Other back ends ignore it and stay exact.
      An infinite beam, which suits lattices, runs on the CPU, except that on CUDA `log_prob` has a
      kernel for the lattices of MMI.

    Args:
        emission: Scores each frame against each emission distribution (Kaldi's pdf-id).
        transitions: A module whose call returns the learned log weights `[K]` that arcs refer to.
        encoder: An optional trainable network that transforms the frames before the emission.
    """

    def __init__(
        self, emission: Emission, transitions: nn.Module, encoder: Encoder | None = None
    ) -> None:
        super().__init__()
        self.emission: Any = emission
        self.transitions: Any = transitions
        self.encoder = encoder

    @property
    def input_hop(self) -> float:
        """The time between input frames: 1 here, since only speech models measure it in seconds."""
        return 1.0

    @property
    def hop(self) -> float:
        """The time between consecutive frames of scores, including the encoder's stride."""
        return self.input_hop * (1 if self.encoder is None else self.encoder.stride)

    @property
    def delay(self) -> float:
        """The time by which the encoder's first output frame starts after its first input frame."""
        return 0.0 if self.encoder is None else self.input_hop * self.encoder.delay

    @property
    def scores_on_demand(self) -> bool:
        """Whether emission scores can be computed only for the states that survive beam pruning.

        The full score matrix is then never stored, which allows much larger batches.
        """
        return getattr(self.emission, "supports_pruning", False) and self._can_prune()

    def forward(
        self, x: Tensor, lengths: Tensor, graphs: GraphBatch | None = None, deferred: bool = False
    ) -> Scores:
        """Apply any encoder to a padded batch of frames, and compute their emission log scores.

        Args:
            x: Frames `[B, T, D]`.
            lengths: The number of valid frames in each sequence, `[B]`.
            graphs: If given, only the score columns (pdf-ids) on their arcs need be computed.
            deferred: Whether scores may be computed lazily, for only the states that survive
                pruning. A method that receives such scores must be given a `beam`.

        Returns:
            The log scores `[B, T, U]`, with their lengths and times.
        """
        return self.emit(*self.encode(x, lengths), graphs, deferred)

    def encode(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Apply any encoder, and return the emission's input frames and lengths."""
        return (x, lengths) if self.encoder is None else self.encoder(x, lengths)

    def emit(
        self, x: Tensor, lengths: Tensor, graphs: GraphBatch | None = None, deferred: bool = False
    ) -> Scores:
        """Compute the emission log scores of frames `x` `[B, T, D]` that are already encoded.

        Given `graphs`, only the score columns (pdf-ids) on their arcs need be computed. With
        `deferred`, scores may be computed lazily during a search, which must then be given a beam.
        """
        emission, values, narrowed = self.emission, None, None
        if is_tracing():  # finding the columns in use would read the graphs' values
            graphs = None
        if deferred and self.scores_on_demand:
            values = emission.deferred(x, lengths)
        if values is None and graphs is not None and hasattr(emission, "narrowed"):
            narrowed = emission.narrowed(x, lengths, graphs)
            values = narrowed.scores() if narrowed else None
        if values is None and graphs is not None and not graphs.dense:
            values = emission(x, lengths, graphs.active_columns(emission.n_columns))
        if values is None:
            values = emission(x, lengths)
        offsets = torch.full(x.shape[:1], self.delay, dtype=torch.float64)
        return Scores(values, lengths, self.hop, offsets, narrowed)

    def log_prob(
        self, scores: Scores, graphs: Graphs, scale: float = 1.0, beam: float | None = None
    ) -> Tensor:
        """Return the log total of all paths `[B]` by the forward algorithm, with gradients.

        The result is minus infinity for a sequence that has no path through its graph.

        Args:
            scores: The result of calling the model on a batch.
            graphs: A `GraphBatch` with a graph for each sequence, or one `Graph` for all of them.
            scale: The acoustic scale, a factor on the frame scores and learned transitions.
            beam: The pruning beam in nats, which applies on a CPU. None, the default, is exact.
        """
        if isinstance(graphs, LatticeBatch) and backend_for(scores.lengths.device) == "triton":
            fused = backend_module("triton", "lattice").log_likelihood
            return fused(graphs, *self._scaled(scores, scale))
        if found := self._pruned(scores, graphs, scale, beam, viterbi=False):
            return to_device(found[0].total, scores.lengths.device)
        return recursion.log_likelihood(graphs, *self._scaled(scores, scale))

    def posteriors(
        self, scores: Scores, graphs: Graphs, scale: float = 1.0, beam: float | None = None
    ) -> Posteriors:
        """Run forward-backward; return log-likelihoods, pdf posteriors and transition counts.

        All are differentiable. With pruning, only the log-likelihoods are.

        Args:
            scores: The result of calling the model on a batch.
            graphs: A `GraphBatch` with a graph for each sequence, or one `Graph` for all of them.
            scale: The acoustic scale, a factor on the frame scores and learned transitions.
            beam: The pruning beam in nats, which applies on a CPU. None, the default, is exact.
        """
        if found := self._pruned(scores, graphs, scale, beam, viterbi=False):
            return found[0]
        return recursion.posteriors(graphs, *self._scaled(scores, scale))

    @torch.no_grad()
    def path_posteriors(
        self, scores: Scores, graphs: Graphs, scale: float = 1.0, beam: float | None = None
    ) -> Posteriors:
        """Return Viterbi posteriors: 1 on the best path and 0 elsewhere, with its score."""
        if found := self._pruned(scores, graphs, scale, beam, viterbi=True):
            return found[0]
        path, columns = self.best_path(scores, graphs, scale), torch.zeros_like(scores.values)
        taken = (path.columns != NONE).to(columns)[..., None]
        columns.scatter_(2, path.columns.clamp(min=0).long()[..., None], taken)
        indices = path.transitions.flatten() - NONE  # summed without `bincount`, which synchronises
        totals = indices.new_zeros(len(self.transitions()) + 1)
        totals.index_add_(0, indices, torch.ones_like(indices))
        counts = totals[1:].to(widest_float(totals.device))
        return Posteriors(path.score, columns, counts, columns.new_empty(0), None)

    def statistics(self, encoded: Tensor, scores: Scores, posteriors: Tensor) -> Statistics:
        """Return the emission's EM statistics, given frames and pdf posteriors `[B, T, U]`."""
        if not isinstance(scores.values, Tensor):
            return scores.values.statistics(posteriors)
        if scores.narrowed:
            return scores.narrowed.statistics(posteriors.to_dense())
        return self.emission.statistics(encoded, scores.lengths, posteriors.to_dense())

    def best_path(
        self, scores: Scores, graphs: Graphs, scale: float = 1.0, beam: float | None = None
    ) -> BestPath:
        """Return each sequence's Viterbi path through its graph.

        The path's `score` `[B]` is differentiable in the frame scores and transitions along it.

        Args:
            scores: The result of calling the model on a batch.
            graphs: A `GraphBatch` with a graph for each sequence, or one `Graph` for all of them.
            scale: The acoustic scale, a factor on the frame scores and learned transitions.
            beam: The pruning beam in nats, which applies on a CPU. None, the default, is exact.
        """
        if found := self._pruned(scores, graphs, scale, beam, viterbi=True):
            return found[1]
        return recursion.best_path(graphs, *self._scaled(scores, scale))

    def expected_cost(
        self,
        scores: Scores,
        graphs: Graphs,
        costs: Tensor,
        scale: float = 1.0,
        on_cpu: bool = False,
    ) -> Tensor:
        """Return the expected cost `[B]` of a path, with gradients. It is inf if there is no path.

        Args:
            scores: The result of calling the model on a batch.
            graphs: A `GraphBatch` with a graph for each sequence, or one `Graph` for all of them.
            costs: The cost `[B, T, U]` of each score column at each frame.
            scale: The acoustic scale, a factor on the frame scores and learned transitions.
            on_cpu: Whether to run the CPU kernel whatever the back end, as lattices need.
        """
        problem = *self._scaled(scores, scale), costs
        if not on_cpu:
            return distribution.expected_cost(graphs, *problem)
        found = distribution.expected_cost(graphs, *(x.cpu() for x in problem), backend="cpu")
        return to_device(found, scores.values.device)

    def _can_prune(self) -> bool:
        device = next(self.parameters()).device
        return device.type == "cpu" and not is_tracing() and backend_for(device) == "cpu"

    def _pruned(
        self, scores: Scores, graphs: Graphs, scale: float, beam: float | None, viterbi: bool
    ) -> tuple[Posteriors, BestPath] | None:
        """Run beam-pruned forward-backward or Viterbi on the CPU; return posteriors and paths.

        Return None if there is no beam, or if the beam is finite and the back end cannot prune.
        """
        if beam is None or not (beam == torch.inf or self._can_prune()):
            return None
        from seqmodels.ops.pruned import pruned_recursion

        if isinstance(graphs, Graph):
            graphs = GraphBatch.of([graphs] * len(scores.lengths))
        values = scores.values.cpu() if isinstance(scores.values, Tensor) else scores.values
        problem = graphs.to("cpu"), values, scores.lengths.cpu(), self.transitions().cpu()
        GraphBatch.check_sizes(*problem)
        return pruned_recursion(*problem, scale, beam, viterbi)

    def _scaled(self, scores: Scores, scale: float) -> tuple[Tensor, Tensor, Tensor]:
        if scale == 1:
            return scores.values, scores.lengths, self.transitions()
        return scores.values * scale, scores.lengths, self.transitions() * scale
