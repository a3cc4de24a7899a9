"""The settings of a search: language-model weight, word insertion penalty and pruning."""

import math
from dataclasses import dataclass

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable

MAX_ACTIVE = 7000


@dataclass(frozen=True)
class Weights(Serialisable):
    """The settings of a search. The score of a path is

        (frame scores + learned transitions) / lm_weight + log P(words) - penalty * number of words

    Attributes:
        lm_weight: The language-model weight, which is the inverse of the acoustic scale.
        penalty: The word insertion penalty, in nats per word.
        beam: The pruning beam, in the units of the path score.
        forward: Whether to rank word sequences by their forward probability (the sum over all
            their paths) instead of by their best path.
        max_active: The most tokens that a beam search keeps at each frame.
    """

    lm_weight: float = 12.0
    penalty: float = 0.0
    beam: float = 16.0
    forward: bool = False
    max_active: int = MAX_ACTIVE

    def __post_init__(self) -> None:
        numbers = all(isinstance(value, int | float) for value in vars(self).values())
        if not (numbers and 0 < self.lm_weight < math.inf and self.beam > 0):
            raise SeqmodelsError(f"expected numbers, with lm_weight and beam above 0, got {self}")
        if not self.max_active >= 1:
            raise SeqmodelsError(f"max_active must be at least 1, got {self.max_active}")


LARGE_GRAMMAR_WEIGHTS = Weights(lm_weight=20.0, penalty=1.0, beam=14.0, max_active=1500)
