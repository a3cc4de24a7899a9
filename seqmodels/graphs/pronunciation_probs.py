"""Pronunciation probabilities, and the probability of silence after each word.

After Chen, Xu, Wu, Povey and Khudanpur, "Pronunciation and silence probability modeling for ASR"
(2015), without their correction for the word that follows a silence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from seqmodels.base.serialisation import Serialisable
from seqmodels.graphs.lexicon_expansion import Pronunciation, Variants, log_weights

PAUSE_PRIOR = 2.0  # the prior count that smooths a word's silence rate toward the overall rate
ODDS_STEP = 1.0  # silence log odds are rounded to this step, so that words can share suffixes


@dataclass(frozen=True, eq=False)
class PronunciationProbs(Serialisable):
    """Counts from training alignments, which give pronunciation and silence probabilities.

    Attributes:
        said: The number of occurrences of each (word, units of its pronunciation).
        paused: The number of times that each word was followed by silence.
    """

    said: dict[tuple[str, tuple[int, ...]], int]
    paused: dict[str, int]

    @cached_property
    def pause_rate(self) -> float:
        """The probability of silence after a word, over all words, with add-one smoothing."""
        return (sum(self.paused.values()) + 1) / (sum(self.said.values()) + 2)

    def pronunciations(self, word: str, number: int, variants: Variants) -> list[Pronunciation]:
        """Return a word's pronunciations with their log weights and following-silence probability.

        Weights are relative to the most frequent variant, so a word is not penalised for having
        several. A probability in the lexicon takes precedence over the counts. `number` is the
        word index to store in the results.
        """
        counts = [self.said.get((word, units), 0) for units in variants]
        pauses = self.paused.get(word, 0) + PAUSE_PRIOR * self.pause_rate
        rate = pauses / (sum(counts) + PAUSE_PRIOR)
        usual = _log_odds(self.pause_rate)
        odds = usual + ODDS_STEP * round((_log_odds(min(rate, 0.99)) - usual) / ODDS_STEP)
        pause = 1 / (1 + math.exp(-odds))
        counted = [math.log((count + 1) / (max(counts) + 1)) for count in counts]
        pairs = zip(variants, log_weights(variants, counted), strict=True)
        return [Pronunciation(units, number, weight, pause) for units, weight in pairs]


def pronunciations_of(
    words: Sequence[str], variants: Sequence[Variants], probs: PronunciationProbs | None
) -> list[Pronunciation]:
    """Return all the words' pronunciations, sorted by their phones as a prefix tree needs.

    With `probs`, they carry pronunciation and following-silence probabilities.
    """
    found: list[Pronunciation] = []
    for number, (word, word_variants) in enumerate(zip(words, variants, strict=True)):
        found += weighted_variants(word, number, word_variants, probs)
    return sorted(found)


def weighted_variants(
    word: str, number: int, variants: Variants, probs: PronunciationProbs | None
) -> list[Pronunciation]:
    """Return the pronunciations of the word with index `number`, weighted by `probs` if given."""
    if probs:
        return probs.pronunciations(word, number, variants)
    pairs = zip(variants, log_weights(variants), strict=True)
    return [Pronunciation(units, number, weight) for units, weight in pairs]


def _log_odds(probability: float) -> float:
    return math.log(probability / (1 - probability))
