"""The acoustic model: a `SequenceModel` with a feature front end and an HMM or CTC topology.

audio -> front end -> features -> model -> Scores --+
                                                    +-> recursion
words -> units -> topology -> graph ----------------+
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import torch
from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable
from seqmodels.base.weak_cache import weak_cache
from seqmodels.core.graph_cache import GraphStore
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.base import Emission
from seqmodels.features.encoder import MAX_UPSAMPLING, Encoder
from seqmodels.features.front_end import FrontEnd
from seqmodels.graphs.lexicon_expansion import (
    GARBAGE_WORD,
    Variants,
    oov_pronunciation,
    transcript_acceptor,
)
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import Graph

CHUNK, MARGIN = 2000, 100  # feature frames: a long clip's chunks, and context on each side


class AcousticModel(SequenceModel, Serialisable):
    """A sequence model for speech, with the front end and topology that it was trained with.

    The model is called on the front end's features, not on audio. The front end has no learned
    parameters, so its features can be cached on disk.

    Args:
        front_end: Computes features from audio.
        topology: Expands units, such as phones, into states.
        emission: Scores each frame against each state.
        transitions: A module whose call returns the learned log transition weights `[K]`.
        encoder: An optional trainable network between the features and the emission.
    """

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
        """The time between consecutive feature frames, in seconds."""
        return self.front_end.analysis.hop

    @property
    def n_features(self) -> int:
        """The dimension of the emission's input, from the encoder or else the front end."""
        return (self.encoder or self.front_end).n_features

    def n_frames(self, n_inputs: int) -> int:
        """Return the number of score frames that `n_inputs` feature frames give."""
        return self.encoder.n_frames(n_inputs) if self.encoder else n_inputs

    def transcript_graph(
        self, words: Sequence[str], variants: Mapping[str, Variants], scale: float = 1.0
    ) -> Graph:
        """Return the (cached) graph of all state sequences for a transcript.

        Arc labels identify each word by its position in `words`. A word that has no pronunciation
        in `variants` is matched by a placeholder unit or by the garbage model. `scale` is the
        acoustic scale, which also applies to the garbage model's cost.
        """
        units = self.topology.units
        spellings = tuple(variants.get(word) or oov_pronunciation(word, units) for word in words)
        store = _graph_store(self.topology)
        return store.graph(spellings, scale if GARBAGE_WORD in spellings else 1.0)

    def chunked_scores(self, features: Tensor) -> Iterator[Tensor]:
        """Score a clip's features `[T, D]` in bounded memory, and yield score chunks `[t, U]`."""
        stride = Fraction(self.hop / self.input_hop).limit_denominator(MAX_UPSAMPLING)
        chunk, margin = (size + -size % stride.numerator for size in (CHUNK, MARGIN))
        for first in range(0, len(features), chunk):
            before = min(first, margin)
            piece = features[first - before : first + chunk + margin]
            scores = self(piece[None], torch.tensor([len(piece)], device=piece.device))
            values = scores.values[0, : int(scores.lengths[0])]
            if len(kept := values[before // stride : (before + chunk) // stride]):
                yield kept


@weak_cache(maxsize=1)
def _graph_store(topology: Topology) -> GraphStore:
    """Return the cache of a topology's transcript graphs, which all its models share."""

    def compile_graph(spellings: tuple[Variants, ...], scale: float) -> Graph:
        return topology.compile(transcript_acceptor(spellings, topology.silence), scale)

    # DTW templates have thousands of columns, and many of their graphs would fill the memory.
    n_recent = 256 if topology.n_columns <= 5000 else 16
    return GraphStore(compile_graph, n_recent)
