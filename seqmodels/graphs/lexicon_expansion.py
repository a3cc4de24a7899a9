"""Expansion of words into phones or letters, with optional silence around each (Kaldi's L)."""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

from seqmodels.graphs.acceptor import BEGINS, ENDS, GARBAGE, PAUSE, SILENCE, Acceptor, Arc
from seqmodels.graphs.cmudict.dictionary import english_lexicon
from seqmodels.graphs.letter_lexicon import spell_in_units
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_entries import ARPABET_VOWEL, probabilities_of, with_probabilities
from seqmodels.graphs.ngram import UNKNOWN
from seqmodels.ops.graph import NONE

Variants = tuple[tuple[int, ...], ...]  # a word's pronunciations, as unit indices
GARBAGE_WORD: Variants = ((GARBAGE,),)

OOV_UNIT = "<spn>"  # spoken noise: a trained unit for out-of-vocabulary words
LETTERS_PER_OOV_UNIT = 3
SILENCE_PROBABILITY = 0.5  # the default probability of silence after a word
STRESSES = "102"  # order of preference for a vowel whose own stress the model lacks

MIN_PROBABILITY = 1e-6  # of a pronunciation, since dictionaries round rare ones to 0

_STRESSED_VOWEL = re.compile(rf"{ARPABET_VOWEL}[012]")


class WeightedVariants(tuple[tuple[int, ...], ...]):
    """A word's `Variants` with the `probabilities` that its lexicon gives them.

    Compiled graphs are cached by their variants, so equality and `repr` include the probabilities.
    """

    probabilities: tuple[float | None, ...]

    def __new__(
        cls, variants: Iterable[tuple[int, ...]], probabilities: Iterable[float | None] = ()
    ) -> Self:
        self = super().__new__(cls, variants)
        self.probabilities = tuple(probabilities)
        return self

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.probabilities == getattr(
            other, "probabilities", None
        )

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((tuple(self), self.probabilities))

    def __repr__(self) -> str:
        return f"WeightedVariants({tuple(self)}, {self.probabilities})"


def log_weights(variants: Variants, defaults: Sequence[float] | None = None) -> list[float]:
    """Return the log of each variant's probability in its lexicon, or else its default, or 0."""
    pairs = zip(probabilities_of(variants), defaults or [0.0] * len(variants), strict=True)
    return [default if p is None else math.log(max(p, MIN_PROBABILITY)) for p, default in pairs]


def pronounce(
    words: Sequence[str], lexicon: Lexicon, units: Sequence[str], guess: bool = True
) -> dict[str, Variants]:
    """Return each word's pronunciations, as indices into the model's phones or letters `units`.

    Variants that need a missing unit are dropped, and words with no variant are omitted. With
    `guess`, a word that has none in `lexicon` is tried in CMUdict, and then as its letters.
    """
    index = unit_numbers(units)
    found: dict[str, Variants] = {}
    fallbacks = partial(english_lexicon, stress=True), partial(spell_in_units, units=units)
    for look_up in (lambda _: lexicon, *(fallbacks if guess else ())):
        missing = [word for word in words if word not in found]
        entries = look_up(missing) if missing else {}
        for word in missing:
            if word == UNKNOWN and entries is not lexicon:
                continue
            entry = entries.get(word, ())
            numbered = (tuple(map(index.get, phones)) for phones in entry)
            pairs = zip(numbered, probabilities_of(entry), strict=True)
            usable: Any = with_probabilities(pair for pair in pairs if None not in pair[0])  # type: ignore[misc]
            if weights := getattr(usable, "probabilities", None):
                found[word] = WeightedVariants(usable, weights)
            elif usable:
                found[word] = usable
    return found


def oov_pronunciation(word: str, units: Sequence[str]) -> Variants:
    """Return the pronunciation for an out-of-vocabulary word, as indices into the phones `units`.

    If `units` has the spoken-noise phone `<spn>`, that is repeated once for every three letters.
    Otherwise, and for `<unk>`, the pronunciation is the garbage model, which matches any speech.
    """
    if OOV_UNIT not in units or word == UNKNOWN:
        return GARBAGE_WORD
    return ((units.index(OOV_UNIT),) * max(1, len(word) // LETTERS_PER_OOV_UNIT),)


def unstressed(unit: str) -> str:
    """Remove the stress digit from an ARPAbet vowel. Other units are returned unchanged."""
    return unit[:-1] if _STRESSED_VOWEL.fullmatch(unit) else unit


def unit_numbers(units: Sequence[str]) -> dict[str, int]:
    """Map unit names to indices, and each missing stress form of a vowel to one that is present."""
    index = {unit: number for number, unit in enumerate(units)}
    for vowel in {unstressed(unit) for unit in units}:
        if _STRESSED_VOWEL.fullmatch(f"{vowel}1"):
            forms = [vowel, *(vowel + mark for mark in STRESSES)]
            nearest = next(index[form] for form in forms if form in index)
            index |= {form: nearest for form in forms if form not in index}
    return index


def transcript_acceptor(variants: Sequence[Variants], silence: bool = True) -> Acceptor:
    """Build the acceptor of units for a transcript, given each word's pronunciation `variants`.

    An arc's `word` is the word's position in the transcript. `silence` allows optional silence.
    """
    pairs = (zip(word, log_weights(word), strict=True) for word in variants)
    words = [[Pronunciation(units, NONE, weight) for units, weight in word] for word in pairs]
    return weighted_transcript(words, silence)


def expand_words(words: Acceptor, variants: Sequence[Variants], silence: bool = True) -> Acceptor:
    """Expand an acceptor of words into an acceptor of units (compose the lexicon with a grammar).

    Word `w` has the pronunciations `variants[w]`, and is removed if there are none. `silence`
    allows optional silence around every word.
    """
    expander = _LexiconExpander(words, silence)
    weighted = [list(zip(word, log_weights(word), strict=True)) for word in variants]
    for arc in words.arcs:
        source = "ready", arc.source
        for units, weight in weighted[arc.symbol]:
            expander.add(source, arc.destination, units, arc.weight + weight, arc.symbol)
    return expander.graph


class Pronunciation(NamedTuple):
    """One weighted pronunciation of a word. Sorting these gives the order of the lexicon tree.

    Attributes:
        units: The indices of its units.
        word: The index of the word.
        weight: Its log weight.
        pause: The probability of silence after it.
    """

    units: tuple[int, ...]
    word: int
    weight: float = 0.0
    pause: float = SILENCE_PROBABILITY


def weighted_transcript(words: Sequence[Sequence[Pronunciation]], silence: bool = True) -> Acceptor:
    """Build a transcript's phone (or letter) acceptor, with pronunciation and silence weights.

    `words` has the pronunciations of each word. An arc's `word` is its position in the transcript.
    """
    expander = _LexiconExpander(Acceptor([], {0: 0.0}, {len(words): 0.0}), silence)
    for place, pronunciations in enumerate(words):
        for units, _, weight, pause in pronunciations:
            expander.add(("ready", place), place + 1, units, weight, place, pause)
    return expander.graph


def build_lexicon_tree(
    pronunciations: Sequence[Pronunciation], silence: bool = True, early: int = 2
) -> Acceptor:
    """Build a looped pronunciation prefix tree, for a search that applies an n-gram on the fly.

    An arc's `word` is an index into `pronunciations`. A word leaves the shared tree `early` phones
    before its end. With 2, words share the many cross-word triphones of their last phone. With 1,
    far fewer arcs leave the root, which matters for a model without right context.
    """
    expander = _LexiconExpander(Acceptor([], {0: 0.0}, {0: 0.0}), silence)

    def node(prefix: tuple[int, ...]) -> Hashable:
        return ("tree", prefix) if prefix else ("ready", 0)

    prefixes = (p.units[:n] for p in pronunciations for n in range(1, len(p.units) + 1 - early))
    for prefix in dict.fromkeys(prefixes):
        ends, position = (node(prefix[:-1]), node(prefix)), BEGINS * (len(prefix) == 1)
        expander.graph.arcs.append(Arc(*ends, prefix[-1], position=position))
    for place, (units, _, weight, pause) in enumerate(pronunciations):
        source, is_whole_word = node(units[:-early]), len(units) <= early
        expander.add(source, 0, units[-early:], weight, place, pause, is_whole_word)
    return expander.graph


class _LexiconExpander:
    """A builder of an acceptor of units from the arcs of an acceptor of words.

    Each word-level state `s` becomes `("ready", s)`, where words start, and `("pausing", s)`, from
    which silence leads to the former.
    """

    def __init__(self, words: Acceptor, silence: bool) -> None:
        self._silence, self._built = silence, set[Hashable]()
        self.graph = Acceptor(final={("ready", s): weight for s, weight in words.final.items()})
        for state, weight in words.start.items():
            self.graph.start.update(self._optional_silence(state, weight, SILENCE_PROBABILITY))

    def add(
        self,
        source: Hashable,
        end: Hashable,
        units: tuple[int, ...],
        weight: float,
        word: int,
        pause: float = SILENCE_PROBABILITY,
        begins_word: bool = True,
    ) -> None:
        """Add one pronunciation's arcs from `source` to `end`, a state of the word grammar.

        Pronunciations that end alike share arcs. The first arc carries the log `weight` and the id
        `word`. `pause` is the probability of silence afterwards.
        """
        for place, unit in enumerate(units):
            rest = units[place + 1 :]
            inside = ("before", rest, end, pause)
            targets = {inside: weight} if rest else self._optional_silence(end, weight, pause)
            self.graph.arcs += [
                Arc(source, target, unit, total, word, BEGINS * begins_word + ENDS * (not rest))
                for target, total in targets.items()
            ]
            if not rest or inside in self._built:
                return
            self._built.add(inside)
            source, weight, word, begins_word = inside, 0.0, NONE, False

    def _optional_silence(
        self, state: Hashable, weight: float, pause: float
    ) -> dict[Hashable, float]:
        """Add optional silence before a state of the word grammar, with probability `pause`.

        Returns the two states at which a word may end (with and without silence), each with its log
        probability plus `weight`. The silence has three arcs: a last silence (0.6), a silence that
        is followed by more (0.2), and a short pause (0.2).
        """
        pausing, ready = ("pausing", state), ("ready", state)
        if not self._silence:
            return {ready: weight}
        if pausing not in self._built:
            self._built.add(pausing)
            self.graph.arcs += [
                Arc(pausing, ready, SILENCE, math.log(0.6)),
                Arc(pausing, pausing, SILENCE, math.log(0.2)),
                Arc(pausing, ready, PAUSE, math.log(0.2)),
            ]
        return {ready: weight + math.log(1 - pause), pausing: weight + math.log(pause)}
