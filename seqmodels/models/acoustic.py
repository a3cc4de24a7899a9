"""What every speech model is made of.

frames -> front end -> emission -> scores --+
                                            +-> recursion
words -> units -> topology -> graph --------+
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Emission
from seqmodels.features.front_end import FrontEnd
from seqmodels.graphs.spelling import ANY_SPEECH, Variants, spell_transcript
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import Graph
from seqmodels.parts import Part

CHUNK, MARGIN = 2000, 100  # frames scored at a time, and those around them that they may look at


class AcousticModel(nn.Module, Part):
    """`transitions()` gives the learned log weights [K] that the topology's arcs refer to."""

    def __init__(
        self, front_end: FrontEnd, topology: Topology, emission: Emission, transitions: nn.Module
    ) -> None:
        super().__init__()
        self.front_end, self.topology = front_end, topology
        self.emission, self.transitions = emission, transitions

    def transcript_graph(
        self, words: Sequence[str], variants: Mapping[str, Variants], scale: float = 1.0
    ) -> Graph:
        """Labels name words by their place. The garbage model takes those without variants."""
        spellings = tuple(variants.get(word, ANY_SPEECH) for word in words)
        # Templates have thousands of columns, and a thousand of their graphs would fill the memory.
        small = len(words) <= (50 if self.topology.n_columns <= 5000 else 1)
        compile_graph = _remembered if small else _compile
        return compile_graph(self.topology, spellings, scale if ANY_SPEECH in spellings else 1.0)

    def chunked_scores(self, features: Tensor) -> Iterator[Tensor]:
        """One clip's features [T,D] to scores in consecutive pieces [t,U], in bounded memory."""
        for first in range(0, len(features), CHUNK):
            before = min(first, MARGIN)
            piece = features[first - before : first + CHUNK + MARGIN]
            lengths = torch.tensor([len(piece)], device=piece.device)
            yield self.emission(piece[None], lengths)[0, before : before + CHUNK]


def _compile(topology: Topology, spellings: tuple[Variants, ...], scale: float) -> Graph:
    return topology.compile(spell_transcript(spellings, topology.silence), scale)


_remembered = lru_cache(maxsize=1024)(_compile)
