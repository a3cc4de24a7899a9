"""How often each word was said in each of its ways, and how often a pause followed it.

After Chen, Xu, Wu, Povey and Khudanpur, "Pronunciation and silence probability modeling for ASR"
(2015), without their correction for the word that follows a pause.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from seqmodels.base.serialisation import Serialisable
from seqmodels.graphs.lexicon_expansion import Pronunciation, Variants

PAUSE_PRIOR = 2.0  # a word's own pauses are blended with this many words' worth of everyone's
ODDS_STEP = 1.0  # log odds of a pause are rounded to this, so that words can share their endings


@dataclass(frozen=True, eq=False)
class PronunciationProbs(Serialisable):
    said: dict[tuple[str, tuple[int, ...]], int]  # by word and units
    paused: dict[str, int]

    @cached_property
    def pause_rate(self) -> float:
        return (sum(self.paused.values()) + 1) / (sum(self.said.values()) + 2)

    def weighed(self, word: str, number: int, variants: Variants) -> list[Pronunciation]:
        """The likeliest way costs nothing, so a word does not pay for having several."""
        counts = [self.said.get((word, units), 0) for units in variants]
        rate = (self.paused.get(word, 0) + PAUSE_PRIOR * self.pause_rate) / (
            sum(counts) + PAUSE_PRIOR
        )
        usual = _log_odds(self.pause_rate)
        odds = usual + ODDS_STEP * round((_log_odds(min(rate, 0.99)) - usual) / ODDS_STEP)
        return [
            Pronunciation(
                units, number, math.log((count + 1) / (max(counts) + 1)), 1 / (1 + math.exp(-odds))
            )
            for units, count in zip(variants, counts, strict=True)
        ]


def pronunciations_of(
    words: Sequence[str], variants: Sequence[Variants], habits: PronunciationProbs | None
) -> list[Pronunciation]:
    """Of all the words, in the order of the lexicon tree."""
    found: list[Pronunciation] = []
    for number, (word, own) in enumerate(zip(words, variants, strict=True)):
        found += (
            habits.weighed(word, number, own) if habits else [Pronunciation(u, number) for u in own]
        )
    return sorted(found)


def _log_odds(probability: float) -> float:
    return math.log(probability / (1 - probability))
