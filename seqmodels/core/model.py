"""Every model scores frames, a graph says which paths are allowed, and the recursion joins them.

frames -> encoder -> emission -> Scores --+
                                          +-> totals, posteriors, best paths
                                 graphs --+
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Emission
from seqmodels.features.encoder import Encoder
from seqmodels.ops import recursion
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import BestPath, Posteriors

Graphs = GraphBatch | Graph  # one for each sequence, or one for all


@dataclass(frozen=True)
class Scores:
    """Frame `t` of sequence `b` covers the times `offsets[b] + [t, t + 1) * hop`.

    Times are in seconds for speech, and in the input's frames for arrays.
    `values, lengths, hop = scores` unpacks the first three.
    """

    values: Tensor  # [B,T,U] log scores; those of padding mean nothing
    lengths: Tensor  # [B]
    hop: float
    offsets: Tensor  # [B]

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
    once for any number of graphs. Their `scale` multiplies scores and transitions.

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

    def forward(self, x: Tensor, lengths: Tensor, graphs: GraphBatch | None = None) -> Scores:
        """Score frames [B,T,D]. Given `graphs`, only the columns that they read need be right."""
        return self.emit(*self.encode(x, lengths), graphs)

    def encode(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The frames that the emission sees, and their lengths."""
        return self.encoder(x, lengths) if self.encoder else (x, lengths)

    def emit(self, encoded: Tensor, lengths: Tensor, graphs: GraphBatch | None = None) -> Scores:
        if graphs is None or graphs.dense:
            values = self.emission(encoded, lengths)
        else:
            values = self.emission(encoded, lengths, graphs.active_columns(self.emission.n_columns))
        offsets = torch.full((len(values),), self.delay, dtype=torch.float64)
        return Scores(values, lengths, self.hop, offsets)

    def log_prob(self, scores: Scores, graphs: Graphs, scale: float = 1.0) -> Tensor:
        """The log of the summed weight of all paths [B], with gradients."""
        return recursion.log_likelihood(graphs, *self._scaled(scores, scale))

    def posteriors(self, scores: Scores, graphs: Graphs, scale: float = 1.0) -> Posteriors:
        return recursion.posteriors(graphs, *self._scaled(scores, scale))

    def best_path(self, scores: Scores, graphs: Graphs, scale: float = 1.0) -> BestPath:
        """Its `score` [B] has gradients: those of the scores and transitions along the path."""
        values, lengths, transitions = self._scaled(scores, scale)
        path = recursion.best_path(graphs, values, lengths, transitions)
        if not (values.requires_grad or transitions.requires_grad):
            return path
        emitted = values.gather(2, path.columns.clamp(min=0).long()[..., None])[..., 0]
        moved = nn.functional.pad(transitions, (1, 0))[path.transitions.long() - NONE]
        learned = (emitted.masked_fill(path.columns == NONE, 0) + moved).sum(1)
        return path._replace(score=path.score + (learned - learned.detach()))

    def _scaled(self, scores: Scores, scale: float) -> tuple[Tensor, Tensor, Tensor]:
        if scale == 1:
            return scores.values, scores.lengths, self.transitions()
        return scores.values * scale, scores.lengths, self.transitions() * scale
