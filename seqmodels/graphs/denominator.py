"""The graphs that MMI compares: all that might have been said, and the transcript in it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from seqmodels.graphs.acceptor import (
    BEGINS,
    ENDS,
    FILLERS,
    PAUSE,
    SILENCE,
    Acceptor,
    Arc,
)
from seqmodels.graphs.builder import minimise
from seqmodels.graphs.grammar import (
    Grammar,
    is_small,
)
from seqmodels.graphs.lexicon_expansion import Variants, spell, spell_transcript
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph


class CompetingWords:
    """A grammar gives each sentence one weight, so a transcript's part of it is a shifted chain."""

    def __init__(self, grammar: Grammar, variants: Mapping[str, Variants], silence: bool) -> None:
        self._grammar, self._variants, self._silence = grammar, variants, silence
        spellings = [variants.get(word, ()) for word in grammar.words]
        self.denominator = spell(grammar.acceptor(), spellings, silence)

    def numerator(self, words: Sequence[str]) -> Acceptor:
        graph = spell_transcript([self._variants.get(word, ()) for word in words], self._silence)
        weight = self._grammar.log_probability(words)
        return replace(graph, start={state: w + weight for state, w in graph.start.items()})


def standing_competition(
    topology: Topology,
    grammar: Grammar,
    pronounce: Callable[[Iterable[str]], Mapping[str, Variants]],
    words: Sequence[str],
) -> tuple[Graph, Graph]:
    """A sentence's graph and its competitors', where there is no training text to estimate from.

    They are the grammar's sentences if it is small and allows this one, and otherwise any units.
    """
    if is_small(grammar) and grammar.log_probability(words) > -math.inf:
        variants = tuple(pronounce(grammar.words).items())
        competition, denominator = _compiled_grammar(topology, grammar, variants)
        return topology.compile(competition.numerator(words)), denominator
    known, weight = pronounce(words), -math.log(len(topology.units))
    spelled = spell_transcript([known[word] for word in words], topology.silence)
    arcs = [arc._replace(weight=weight) for arc in spelled.arcs]
    numerator = Acceptor(arcs, dict.fromkeys(spelled.start, 0.0), spelled.final)
    return topology.compile(numerator), _unit_loop(topology, weight)


@lru_cache(maxsize=2)
def _compiled_grammar(
    topology: Topology, grammar: Grammar, variants: tuple[tuple[str, Variants], ...]
) -> tuple[CompetingWords, Graph]:
    competition = CompetingWords(grammar, dict(variants), topology.silence)
    return competition, minimise(topology.compile(competition.denominator))


@lru_cache(maxsize=2)
def _unit_loop(topology: Topology, weight: float) -> Graph:
    """Any words of any units, with silence between them."""
    between, inside = range(2)
    steps = (
        (between, inside, BEGINS),
        (inside, inside, 0),
        (inside, between, ENDS),
        (between, between, BEGINS + ENDS),
    )
    arcs = [
        Arc(source, destination, unit, weight, NONE, position)
        for unit in range(len(FILLERS), len(topology.units))
        for source, destination, position in steps
    ]
    arcs += [Arc(between, between, unit, weight) for unit in (SILENCE, PAUSE) if topology.silence]
    return minimise(topology.compile(Acceptor(arcs, {between: 0.0}, {between: 0.0})))
