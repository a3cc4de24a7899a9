"""From graphs of words to graphs of units, with optional silence around every word."""

import math
import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

from seqmodels.graphs.acceptor import BEGINS, ENDS, GARBAGE, PAUSE, SILENCE, Acceptor, Arc
from seqmodels.graphs.cmudict.dictionary import english_lexicon
from seqmodels.graphs.lexicon import Lexicon, letter_lexicon
from seqmodels.graphs.ngram import UNKNOWN
from seqmodels.ops.graph import NONE

Variants = tuple[tuple[int, ...], ...]  # a word's pronunciations, as unit indices
ANY_SPEECH: Variants = ((GARBAGE,),)

STAND_IN = "<spn>"  # a unit of its own for unknown words, in a model that was trained with many
LETTERS_PER_STAND_IN = 3
PAUSE_CHANCE = 0.5  # of silence after a word, unless habits say otherwise
STRESSES = "102"  # in the order in which they serve for a vowel that has no mark

_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|AXR|E[HRY]|I[HXY]|O[WY]|U[HWX])[012]")


def pronounce(
    words: Sequence[str], lexicon: Lexicon, units: Sequence[str], guess: bool = True
) -> dict[str, Variants]:
    """The words that these units can say: by the lexicon, else guessed from CMUdict or letters."""
    index = _unit_numbers(units)
    found: dict[str, Variants] = {}
    guesses = (partial(english_lexicon, stress=True), _characters, letter_lexicon) if guess else ()
    for look_up in (lambda _: lexicon, *guesses):
        missing = [word for word in words if word not in found]
        entries = look_up(missing) if missing else {}
        for word in missing:
            if word == UNKNOWN and entries is not lexicon:
                continue
            numbered = (tuple(map(index.get, v)) for v in entries.get(word, ()))
            if sayable := [units for units in numbered if None not in units]:
                found[word] = tuple(dict.fromkeys(sayable))  # type: ignore[arg-type]
    return found


def _characters(words: Sequence[str]) -> Lexicon:
    """For a model that also has marks such as the apostrophe among its units."""
    return {word: (tuple(word),) for word in words if word}


def stand_in(word: str, units: Sequence[str]) -> Variants:
    """For a word with no pronunciation: the model's own unit if it has one, else garbage."""
    if STAND_IN not in units or word == UNKNOWN:
        return ANY_SPEECH
    return ((units.index(STAND_IN),) * max(1, len(word) // LETTERS_PER_STAND_IN),)


def unstressed(unit: str) -> str:
    return unit[:-1] if _STRESSED_VOWEL.fullmatch(unit) else unit


def _unit_numbers(units: Sequence[str]) -> dict[str, int]:
    """A vowel with a stress that the model lacks, or with none, gets the nearest that it has."""
    index = {unit: number for number, unit in enumerate(units)}
    for vowel in {unstressed(unit) for unit in units}:
        if _STRESSED_VOWEL.fullmatch(f"{vowel}1"):
            forms = [vowel, *(vowel + mark for mark in STRESSES)]
            nearest = next(index[form] for form in forms if form in index)
            index |= {form: nearest for form in forms if form not in index}
    return index


def spell_transcript(variants: Sequence[Variants], silence: bool = True) -> Acceptor:
    """These words in a row, each named by its place."""
    ways = [[Pronunciation(units, NONE) for units in own] for own in variants]
    return spell_in_a_row(ways, silence)


def spell(words: Acceptor, variants: Sequence[Variants], silence: bool = True) -> Acceptor:
    """Replace each word by its pronunciations. Word `w` has `variants[w]`, or none to bar it."""
    speller = _Speller(words, silence)
    for arc in words.arcs:
        for units in variants[arc.symbol]:
            speller.add(("ready", arc.source), arc.destination, units, arc.weight, arc.symbol, True)
    return speller.graph


class Pronunciation(NamedTuple):
    """Sorted, these are in the order of the lexicon tree."""

    units: tuple[int, ...]
    word: int
    weight: float = 0.0
    pause: float = PAUSE_CHANCE  # the probability of silence after it


def spell_in_a_row(words: Sequence[Sequence[Pronunciation]], silence: bool = True) -> Acceptor:
    """`spell_transcript`, with each way's own weight and its own chance of a pause."""
    speller = _Speller(Acceptor([], {0: 0.0}, {len(words): 0.0}), silence)
    for place, ways in enumerate(words):
        for units, _, weight, pause in ways:
            speller.add(("ready", place), place + 1, units, weight, place, True, pause)
    return speller.graph


def spell_as_tree(
    pronunciations: Sequence[Pronunciation], silence: bool = True, early: int = 2
) -> Acceptor:
    """A loop over words that shares their beginnings, for a search that asks an n-gram.

    An arc's `word` is a place in `pronunciations`. Words leave the tree `early` units before their
    ends. With two, they share their last unit's many right contexts. With one, far fewer arcs leave
    the root, which matters where no right context divides them.
    """
    speller = _Speller(Acceptor([], {0: 0.0}, {0: 0.0}), silence)

    def node(prefix: tuple[int, ...]) -> Hashable:
        return ("tree", prefix) if prefix else ("ready", 0)

    for prefix in dict.fromkeys(
        units[:depth] for units, *_ in pronunciations for depth in range(1, len(units) + 1 - early)
    ):
        position = BEGINS * (len(prefix) == 1)
        speller.graph.arcs.append(
            Arc(node(prefix[:-1]), node(prefix), prefix[-1], 0.0, NONE, position)
        )
    for place, (units, _, weight, pause) in enumerate(pronunciations):
        speller.add(
            node(units[:-early]), 0, units[-early:], weight, place, len(units) <= early, pause
        )
    return speller.graph


class _Speller:
    """Each word state becomes "ready" for a word, and "pausing" before that."""

    def __init__(self, words: Acceptor, silence: bool) -> None:
        self._silence, self._built = silence, set[Hashable]()
        self.graph = Acceptor(final={("ready", s): weight for s, weight in words.final.items()})
        for state, weight in words.start.items():
            self.graph.start.update(self._ways_into(state, weight, PAUSE_CHANCE))

    def add(
        self,
        source: Hashable,
        end: Hashable,
        units: tuple[int, ...],
        weight: float,
        word: int = NONE,
        begins_word: bool = False,
        pause: float = PAUSE_CHANCE,
    ) -> None:
        """Say `units` from `source` to the word state `end`. Equal endings are shared."""
        for place, unit in enumerate(units):
            rest = units[place + 1 :]
            inside = ("before", rest, end, pause)
            targets = {inside: weight} if rest else self._ways_into(end, weight, pause)
            self.graph.arcs += [
                Arc(source, target, unit, total, word, BEGINS * begins_word + ENDS * (not rest))
                for target, total in targets.items()
            ]
            if not rest or inside in self._built:
                return
            self._built.add(inside)
            source, weight, word, begins_word = inside, 0.0, NONE, False

    def _ways_into(self, state: Hashable, weight: float, pause: float) -> dict[Hashable, float]:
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
