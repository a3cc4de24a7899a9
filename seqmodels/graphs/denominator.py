"""Numerator (transcript) and denominator (all hypotheses) graphs for MMI training."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from seqmodels.base.weak_cache import weak_cache
from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, PAUSE, SILENCE, Acceptor, Arc
from seqmodels.graphs.grammar import Grammar, is_small
from seqmodels.graphs.lexicon_expansion import Variants, expand_words, transcript_acceptor
from seqmodels.graphs.minimisation import minimise
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph


class WordDenominator:
    """The MMI denominator acceptor of a word grammar, with the matching numerator acceptors.

    A grammar gives each sentence one weight, so a numerator is the transcript's acceptor with that
    weight added at its start.
    """

    def __init__(self, grammar: Grammar, variants: Mapping[str, Variants], silence: bool) -> None:
        self._grammar, self._variants, self._silence = grammar, variants, silence
        pronunciations = [variants.get(word, ()) for word in grammar.words]
        self.denominator = expand_words(grammar.acceptor(), pronunciations, silence)

    def numerator(self, words: Sequence[str]) -> Acceptor:
        """Return a transcript's MMI numerator: its phone acceptor, with its grammar probability."""
        graph = transcript_acceptor([self._variants.get(word, ()) for word in words], self._silence)
        weight = self._grammar.log_probability(words)
        return replace(graph, start={state: w + weight for state, w in graph.start.items()})


def default_mmi_graphs(
    topology: Topology,
    grammar: Grammar,
    pronounce: Callable[[Iterable[str]], Mapping[str, Variants]],
    words: Sequence[str],
) -> tuple[Graph, Graph]:
    """Return a transcript's MMI numerator and denominator graphs, without needing training text.

    The denominator is the grammar, if that is small and accepts `words`. Otherwise it is a uniform
    loop over all units.
    """
    if is_small(grammar) and grammar.log_probability(words) > -math.inf:
        variants = tuple(pronounce(grammar.words).items())
        graphs, denominator = _compiled_grammar(topology, grammar, variants)
        return topology.compile(graphs.numerator(words)), denominator
    known, weight = pronounce(words), -math.log(len(topology.units))
    transcript = transcript_acceptor([known[word] for word in words], topology.silence)
    arcs = [arc._replace(weight=weight) for arc in transcript.arcs]
    numerator = Acceptor(arcs, dict.fromkeys(transcript.start, 0.0), transcript.final)
    return topology.compile(numerator), unit_loop(topology, weight)


@weak_cache(maxsize=2)
def _compiled_grammar(
    topology: Topology, grammar: Grammar, variants: tuple[tuple[str, Variants], ...]
) -> tuple[WordDenominator, Graph]:
    graphs = WordDenominator(grammar, dict(variants), topology.silence)
    return graphs, minimise(topology.compile(graphs.denominator))


@weak_cache(maxsize=2)
def unit_loop(topology: Topology, weight: float) -> Graph:
    """Compile a loop over all units (phones) and silences, in which each has the log `weight`."""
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
