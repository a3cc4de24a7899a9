"""From graphs of words to graphs of units, with optional silence around every word."""

import math
from collections.abc import Hashable, Sequence

from seqmodels.graphs.acceptor import BEGINS, ENDS, GARBAGE, PAUSE, SILENCE, Acceptor, Arc
from seqmodels.graphs.lexicon import Lexicon, english_lexicon, letter_lexicon
from seqmodels.ops.graph import NONE

UNKNOWN = "<unk>"
Variants = tuple[tuple[int, ...], ...]  # a word's pronunciations, as unit indices
ANY_SPEECH: Variants = ((GARBAGE,),)

_HALF = math.log(0.5)


def pronounce(
    words: Sequence[str], lexicon: Lexicon, units: Sequence[str], guess: bool = True
) -> dict[str, Variants]:
    """The words that these units can say: by the lexicon, else guessed from CMUdict or letters."""
    index = {unit: number for number, unit in enumerate(units)}
    found: dict[str, Variants] = {}
    for look_up in (lambda _: lexicon, *((english_lexicon, letter_lexicon) if guess else ())):
        missing = [word for word in words if word not in found]
        entries = look_up(missing) if missing else {}
        for word in missing:
            if word == UNKNOWN and entries is not lexicon:
                continue
            sayable = [v for v in entries.get(word, ()) if all(unit in index for unit in v)]
            if sayable:
                found[word] = tuple(tuple(index[unit] for unit in v) for v in sayable)
    return found


def spell_transcript(variants: Sequence[Variants], silence: bool = True) -> Acceptor:
    """These words in a row, each named by its place."""
    arcs = [Arc(place, place + 1, place) for place in range(len(variants))]
    return spell(Acceptor(arcs, {0: 0.0}, {len(arcs): 0.0}), variants, silence)


def spell(words: Acceptor, variants: Sequence[Variants], silence: bool = True) -> Acceptor:
    """Replace each word by its pronunciations. Word `w` has `variants[w]`, or none to bar it."""
    speller = _Speller(words, silence)
    for arc in words.arcs:
        for units in variants[arc.symbol]:
            speller.add(("ready", arc.source), arc.destination, units, arc.weight, arc.symbol, True)
    return speller.graph


def spell_as_tree(
    variants: Sequence[Variants], look_ahead: Sequence[float], silence: bool = True
) -> Acceptor:
    """A loop over all words that shares their beginnings, for a search that asks an n-gram.

    `look_ahead[w]` steers pruning while the word is still unknown, and is taken back on the arc
    that names it. Words leave the tree two units early, so that they share their last unit's many
    right contexts.
    """
    speller = _Speller(Acceptor([], {0: 0.0}, {0: 0.0}), silence)
    best: dict[tuple[int, ...], float] = {}
    for word, spellings in enumerate(variants):
        for units in spellings:
            for depth in range(1, len(units) - 1):
                best[units[:depth]] = max(best.get(units[:depth], -math.inf), look_ahead[word])

    def node(prefix: tuple[int, ...]) -> Hashable:
        return ("tree", prefix) if prefix else ("ready", 0)

    for prefix, score in best.items():
        weight = score - best.get(prefix[:-1], 0.0)
        arc = Arc(
            node(prefix[:-1]), node(prefix), prefix[-1], weight, NONE, BEGINS * (len(prefix) == 1)
        )
        speller.graph.arcs.append(arc)
    for word, spellings in enumerate(variants):
        for units in spellings:
            weight = -best.get(units[:-2], 0.0)
            speller.add(node(units[:-2]), 0, units[-2:], weight, word, len(units) <= 2)
    return speller.graph


class _Speller:
    """Each word state becomes "ready" for a word, and "pausing" before that."""

    def __init__(self, words: Acceptor, silence: bool) -> None:
        self._endings = {"ready": _HALF, "pausing": _HALF} if silence else {"ready": 0.0}
        self._built: set[Hashable] = set()
        self.graph = Acceptor(final={("ready", s): weight for s, weight in words.final.items()})
        for state, weight in words.start.items():
            self.graph.start.update(self._ways_into(state, weight))

    def add(
        self,
        source: Hashable,
        end: Hashable,
        units: tuple[int, ...],
        weight: float,
        word: int = NONE,
        begins_word: bool = False,
    ) -> None:
        """Say `units` from `source` to the word state `end`. Equal endings are shared."""
        for place, unit in enumerate(units):
            rest = units[place + 1 :]
            inside = ("before", rest, end)
            targets = {inside: weight} if rest else self._ways_into(end, weight)
            self.graph.arcs += [
                Arc(source, target, unit, total, word, BEGINS * begins_word + ENDS * (not rest))
                for target, total in targets.items()
            ]
            if not rest or inside in self._built:
                return
            self._built.add(inside)
            source, weight, word, begins_word = inside, 0.0, NONE, False

    def _ways_into(self, state: Hashable, weight: float) -> dict[Hashable, float]:
        pausing, ready = ("pausing", state), ("ready", state)
        if "pausing" in self._endings and pausing not in self._built:
            self._built.add(pausing)
            self.graph.arcs += [
                Arc(pausing, ready, SILENCE, math.log(0.6)),
                Arc(pausing, pausing, SILENCE, math.log(0.2)),
                Arc(pausing, ready, PAUSE, math.log(0.2)),
            ]
        return {(kind, state): weight + share for kind, share in self._endings.items()}
