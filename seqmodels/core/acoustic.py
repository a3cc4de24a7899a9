"""The model of speech: the callable model, with a front end before it and a topology beside it.

audio -> front end -> features -> model -> Scores --+
                                                    +-> recursion
words -> units -> topology -> graph ----------------+
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache

import torch
from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable
from seqmodels.core.graph_cache import GraphStore
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.base import Emission
from seqmodels.features.encoder import MAX_UPSAMPLING, Encoder
from seqmodels.features.front_end import FrontEnd
from seqmodels.graphs.lexicon_expansion import ANY_SPEECH, Variants, spell_transcript, stand_in
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import Graph

CHUNK, MARGIN = 2000, 100  # frames scored at a time, and those around them that they may look at


class AcousticModel(SequenceModel, Serialisable):
    """It is called on the front end's features, which cannot learn and so can be kept on disk."""

    def __init__(
        self,
        front_end: FrontEnd,
        topology: Topology,
        emission: Emission,
        transitions: nn.Module,
        encoder: Encoder | None = None,
    ) -> None:
        super().__init__(emission, transitions, encoder)
        self.front_end, self.topology = front_end, topology

    @property
    def input_hop(self) -> float:
        return self.front_end.analysis.hop

    @property
    def n_features(self) -> int:
        """Of the frames that the emission sees."""
        return (self.encoder or self.front_end).n_features

    def n_frames(self, n_inputs: int) -> int:
        """The frames of scores that this many frames of features give."""
        return self.encoder.n_frames(n_inputs) if self.encoder else n_inputs

    def transcript_graph(
        self, words: Sequence[str], variants: Mapping[str, Variants], scale: float = 1.0
    ) -> Graph:
        """Labels name words by their place. A stand-in takes those that have no variants."""
        units = self.topology.units
        spellings = tuple(variants.get(word) or stand_in(word, units) for word in words)
        return _store_of(self.topology).graph(spellings, scale if ANY_SPEECH in spellings else 1.0)

    def chunked_scores(self, features: Tensor) -> Iterator[Tensor]:
        """One clip's features [T,D] to scores in consecutive pieces [t,U], in bounded memory."""
        stride = Fraction(self.hop / self.input_hop).limit_denominator(MAX_UPSAMPLING)
        chunk, margin = (size + -size % stride.numerator for size in (CHUNK, MARGIN))
        for first in range(0, len(features), chunk):
            before = min(first, margin)
            piece = features[first - before : first + chunk + margin]
            scores = self(piece[None], torch.tensor([len(piece)], device=piece.device))
            values = scores.values[0, : int(scores.lengths[0])]
            if len(kept := values[before // stride : (before + chunk) // stride]):
                yield kept


@lru_cache(maxsize=4)
def _store_of(topology: Topology) -> GraphStore:
    def compiled(spellings: tuple[Variants, ...], scale: float) -> Graph:
        return topology.compile(spell_transcript(spellings, topology.silence), scale)

    # Templates have thousands of columns, and many of their graphs would fill the memory.
    return GraphStore(compiled, 256 if topology.n_columns <= 5000 else 16)
