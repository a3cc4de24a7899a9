"""Every model scores frames, a graph says which paths are allowed, and the recursion joins them.

frames -> encoder -> emission -> Scores --+
                                          +-> totals, posteriors, best paths
                                 graphs --+
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from seqmodels.base.devices import to_device, widest_float
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.features.encoder import Encoder
from seqmodels.ops import recursion
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import BestPath, Posteriors

if TYPE_CHECKING:
    from seqmodels.ops.pruned import Pruned

Graphs = GraphBatch | Graph  # one for each sequence, or one for all


@dataclass(frozen=True)
class Scores:
    """Frame `t` of sequence `b` covers the times `offsets[b] + [t, t + 1) * hop`.

    Times are in seconds for speech, and in the input's frames for arrays.
    `values, lengths, hop = scores` unpacks the first three.
    """

    values: Any  # [B,T,U] log scores, whose padding means nothing; see `emit` for deferred ones
    lengths: Tensor  # [B]
    hop: float
    offsets: Tensor  # [B]
    # The emission cut down to the graphs' columns, if that gave the values; it has `statistics`.
    narrowed: Any = field(default=None, repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.values, self.lengths, self.hop))

    def restricted_to(self, labels: Tensor | None) -> Scores:
        """A frame whose label [B,T] is not NONE allows no other column."""
        if labels is None:
            return self
        columns = torch.arange(self.values.shape[2], device=self.values.device)
        barred = (labels[..., None] != columns) & (labels[..., None] != NONE)
        return replace(self, values=self.values.masked_fill(barred, -torch.inf))


class SequenceModel(nn.Module):
    """`forward` gives `Scores`. The methods that take graphs take those, so that frames are scored
    once for any number of graphs. Their `scale` multiplies scores and transitions. With a `beam`,
    in nats after scaling, the CPU's kernels follow only the paths within it of the best, and
    posteriors are sparse. Other back ends ignore a beam and stay exact. An infinite beam, which
    suits lattices, always runs on the CPU.

    `transitions()` gives the learned log weights [K] that the graphs' arcs name.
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
        return 1.0

    @property
    def hop(self) -> float:
        """The time from one frame of scores to the next."""
        return self.input_hop * (self.encoder.stride if self.encoder else 1)

    @property
    def delay(self) -> float:
        """How much later than the input's first frame that of the scores begins."""
        return self.input_hop * self.encoder.delay if self.encoder else 0.0

    @property
    def defers(self) -> bool:
        """Whether a beam spares it the scores of all states, so that batches may be large."""
        return getattr(self.emission, "is_plain", False) and _prunes(next(self.parameters()).device)

    def forward(
        self, x: Tensor, lengths: Tensor, graphs: GraphBatch | None = None, deferred: bool = False
    ) -> Scores:
        """Score frames [B,T,D]. Given `graphs`, only the columns that they read need be right."""
        return self.emit(*self.encode(x, lengths), graphs, deferred)

    def encode(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The frames that the emission sees, and their lengths."""
        return self.encoder(x, lengths) if self.encoder else (x, lengths)

    def emit(
        self,
        encoded: Tensor,
        lengths: Tensor,
        graphs: GraphBatch | None = None,
        deferred: bool = False,
    ) -> Scores:
        """`deferred` scores are for calls with a beam, which ask the emission as they go."""
        values = self.emission.deferred(encoded, lengths) if deferred and self.defers else None
        narrowed = None
        if values is None:
            values, narrowed = self._scored(encoded, lengths, graphs)
        offsets = torch.full((len(encoded),), self.delay, dtype=torch.float64)
        return Scores(values, lengths, self.hop, offsets, narrowed)

    def log_prob(
        self, scores: Scores, graphs: Graphs, scale: float = 1.0, beam: float | None = None
    ) -> Tensor:
        """The log of the summed weight of all paths [B], with gradients."""
        if found := self._pruned(scores, graphs, scale, beam, viterbi=False):
            return to_device(found[0].total, scores.lengths.device)
        return recursion.log_likelihood(graphs, *self._scaled(scores, scale))

    def posteriors(
        self, scores: Scores, graphs: Graphs, scale: float = 1.0, beam: float | None = None
    ) -> Posteriors:
        found = self._sparse_posteriors(scores, graphs, scale, beam, viterbi=False)
        return found or recursion.posteriors(graphs, *self._scaled(scores, scale))

    @torch.no_grad()
    def path_posteriors(
        self, scores: Scores, graphs: Graphs, scale: float = 1.0, beam: float | None = None
    ) -> Posteriors:
        """The best path takes all the weight, and the total is its score."""
        if found := self._sparse_posteriors(scores, graphs, scale, beam, viterbi=True):
            return found
        path, columns = self.best_path(scores, graphs, scale), torch.zeros_like(scores.values)
        taken = (path.columns != NONE).to(columns)[..., None]
        columns.scatter_(2, path.columns.clamp(min=0).long()[..., None], taken)
        named = path.transitions.flatten() - NONE  # `bincount` would wait for the device
        moves = named.new_zeros(len(self.transitions()) + 1).index_add_(
            0, named, torch.ones_like(named)
        )
        counts = moves[1:].to(widest_float(moves.device))
        return Posteriors(path.score, columns, counts, columns.new_empty(0), None)

    def statistics(self, encoded: Tensor, scores: Scores, posteriors: Tensor) -> Statistics:
        """The emission's, under posteriors [B,T,U] that may be sparse."""
        if not isinstance(scores.values, Tensor):
            return scores.values.statistics(posteriors)
        if scores.narrowed:
            return scores.narrowed.statistics(posteriors.to_dense())
        return self.emission.statistics(encoded, scores.lengths, posteriors.to_dense())

    def best_path(
        self, scores: Scores, graphs: Graphs, scale: float = 1.0, beam: float | None = None
    ) -> BestPath:
        """Its `score` [B] has gradients: those of the scores and transitions along the path."""
        if found := self._pruned(scores, graphs, scale, beam, viterbi=True):
            (total, _, _, arcs), graphs = found
            places = (arcs + graphs.first_arc[graphs.graph_of, None] + 1) * (arcs != NONE)
            along = (
                nn.functional.pad(v, (1, 0), value=NONE)[places]
                for v in (graphs.column, graphs.transition)
            )
            return BestPath(total, arcs, *along)
        values, lengths, transitions = self._scaled(scores, scale)
        path = recursion.best_path(graphs, values, lengths, transitions)
        if not (values.requires_grad or transitions.requires_grad):
            return path
        emitted = values.gather(2, path.columns.clamp(min=0).long()[..., None])[..., 0]
        moves = nn.functional.pad(transitions, (1, 0))[path.transitions.long() - NONE]
        learned = (emitted.masked_fill(path.columns == NONE, 0) + moves).sum(1)
        return path._replace(score=path.score + (learned - learned.detach()))

    def _scored(
        self, encoded: Tensor, lengths: Tensor, graphs: GraphBatch | None
    ) -> tuple[Tensor, Any]:
        """Scores [B,T,U] of at least the columns that the graphs read, and any `narrowed`."""
        emission = self.emission
        can_narrow = graphs is not None and hasattr(emission, "narrowed")
        if can_narrow and (narrowed := emission.narrowed(encoded, lengths, graphs)):
            return narrowed.scores(), narrowed
        if graphs is None or graphs.dense:
            return emission(encoded, lengths), None
        return emission(encoded, lengths, graphs.active_columns(emission.n_columns)), None

    def _sparse_posteriors(
        self, scores: Scores, graphs: Graphs, scale: float, beam: float | None, viterbi: bool
    ) -> Posteriors | None:
        if beam is None:
            return None
        with torch.no_grad():
            if not (found := self._pruned(scores, graphs, scale, beam, viterbi)):
                return None
        (total, columns, counts, _), batch = found
        named = batch.arc_table(batch.transition, NONE)[batch.graph_of].long() - NONE
        moves = named.flatten().bincount(counts.flatten(), len(self.transitions()) + 1)[1:]
        return Posteriors(total, columns, moves, counts, None)

    def _pruned(
        self, scores: Scores, graphs: Graphs, scale: float, beam: float | None, viterbi: bool
    ) -> tuple[Pruned, GraphBatch] | None:
        if beam is None or not (beam == torch.inf or _prunes(next(self.parameters()).device)):
            return None
        from seqmodels.ops.pruned import pruned

        if isinstance(graphs, Graph):
            graphs = GraphBatch.of([graphs] * len(scores.lengths))
        values = scores.values.cpu() if isinstance(scores.values, Tensor) else scores.values
        graphs = graphs.to("cpu")
        problem = graphs, values, scores.lengths.cpu(), self.transitions().cpu()
        recursion.check_sizes(*problem)
        return pruned(*problem, scale, beam, viterbi), graphs

    def _scaled(self, scores: Scores, scale: float) -> tuple[Tensor, Tensor, Tensor]:
        if scale == 1:
            return scores.values, scores.lengths, self.transitions()
        return scores.values * scale, scores.lengths, self.transitions() * scale


def _prunes(device: torch.device) -> bool:
    return device.type == "cpu" and recursion.backend_for(device) == "cpu"
