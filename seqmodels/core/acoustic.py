"""The acoustic model: a `SequenceModel` with a feature front end and an HMM or CTC topology.

audio -> front end -> features -> model -> Scores --+
                                                    +-> recursion
words -> units -> topology -> graph ----------------+
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable
from seqmodels.base.weak_cache import weak_cache
from seqmodels.core.graph_cache import GraphStore
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.base import Emission
from seqmodels.features.encoder import MAX_UPSAMPLING, Encoder
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.windows import Window, WindowStream
from seqmodels.graphs.lexicon_expansion import (
    GARBAGE_WORD,
    Variants,
    oov_pronunciation,
    transcript_acceptor,
)
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import Graph

CHUNK, MARGIN = 2000, 100  # feature frames: a long clip's chunks, and context on each side
STREAM_CHUNK = 600  # smaller, since a stream scores no frame twice


class AcousticModel(SequenceModel, Serialisable):
    """A speech model: a feature front end, an HMM or CTC topology, emissions and transitions.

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
        """The dimension of the frames that the emission model scores, after any encoder network."""
        return (self.front_end if self.encoder is None else self.encoder).n_features

    @property
    def batches_at_once(self) -> int | None:
        """How many batches threads may score at once: any number on a CPU, and one on a GPU."""
        return None if self.front_end.mean.is_cpu else 1

    def n_frames(self, n_inputs: int) -> int:
        """Return how many frames remain of `n_inputs` after any resampling by the encoder."""
        return n_inputs if self.encoder is None else self.encoder.n_frames(n_inputs)

    def transcript_graph(
        self, words: Sequence[str], variants: Mapping[str, Variants], scale: float = 1.0
    ) -> Graph:
        """Return the (cached) training graph of a transcript: all state sequences that it allows.

        Arc labels identify each word by its position in `words`. `variants` maps words to their
        pronunciations. A word that has none is matched by a placeholder unit or by the garbage
        (filler) model. `scale` is the acoustic scale, which also applies to that model's cost.
        """
        units = self.topology.units
        spellings = tuple(variants.get(word) or oov_pronunciation(word, units) for word in words)
        store = _graph_store(self.topology)
        return store.graph(spellings, scale if GARBAGE_WORD in spellings else 1.0)

    def windows(self, scorer: Callable[[Tensor, Tensor], Tensor]) -> list[Window]:
        """Return one stream's stages: the encoder's, and the emission as computed by `scorer`."""
        module: Any = None if self.encoder is None else self.encoder.module
        encoder = [] if module is None else module.windows()
        return [*encoder, Window(scorer, *self.emission.frame_context())]

    def chunked_scores(self, features: Tensor) -> Iterator[Tensor]:
        """Yield emission log scores `[t, U]` for successive chunks of a clip's features `[T, D]`.

        Memory is bounded. The scores are those of the whole clip if the encoder can stream, and
        otherwise each chunk is scored with some context on both sides.
        """
        streams = self.encoder is not None and hasattr(self.encoder.module, "windows")
        if streams and self.emission.frame_context() is not None:
            stages = list(map(WindowStream, self.windows(self.emission.scorer())))
            for first in range(0, len(features), STREAM_CHUNK):
                x: Tensor | None = features[None, first : first + STREAM_CHUNK]
                for stage in stages:
                    x = stage.push(x, final=first + STREAM_CHUNK >= len(features))
                yield from () if x is None else x
            return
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
    """Return the cache of compiled training graphs that all models with this HMM topology share."""

    def compile_graph(spellings: tuple[Variants, ...], scale: float) -> Graph:
        return topology.compile(transcript_acceptor(spellings, topology.silence), scale)

    # DTW templates have thousands of columns, and many of their graphs would fill the memory.
    n_recent = 256 if topology.n_columns <= 5000 else 16
    return GraphStore(compile_graph, n_recent)
