"""The pairs of graphs that MMI compares: all that might have been said, and the transcript in it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from seqmodels.graphs.acceptor import SILENCE, Acceptor, Arc, ContextGraph, context_of
from seqmodels.graphs.grammar import Grammar
from seqmodels.graphs.spelling import Variants, spell, spell_transcript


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


class CompetingUnits:
    """A bigram over the units of the transcripts, for vocabularies too large to compile.

    A state is the last unit. Only pairs that occur have arcs: there is no back-off.
    """

    def __init__(
        self, transcripts: Iterable[Sequence[str]], variants: Mapping[str, Variants], silence: bool
    ) -> None:
        self._variants, self._silence = variants, silence
        counts: dict[int, Counter[int | None]] = defaultdict(Counter)
        for words in transcripts:
            graph = ContextGraph(self._spelled(words))
            for _, left, unit in {(source, left, a.symbol) for source, _, left, a, _ in graph}:
                counts[left][unit] += 1
            for _, left, _ in graph.final:
                counts[left][None] += 1
        self._weights = {
            (left, unit): math.log(count / row.total())
            for left, row in counts.items()
            for unit, count in row.items()
        }
        self.denominator = Acceptor(start={SILENCE: 0.0})
        for (left, following), weight in sorted(self._weights.items(), key=str):
            if following is None:
                self.denominator.final[left] = weight
            else:
                self.denominator.arcs.append(Arc(left, context_of(following), following, weight))

    def numerator(self, words: Sequence[str]) -> Acceptor:
        spelled = self._spelled(words)
        graph = Acceptor(start={(state, SILENCE): w for state, w in spelled.start.items()})
        for _, _, left, arc, _ in ContextGraph(spelled):
            if (left, arc.symbol) in self._weights:
                ends = (arc.source, left), (arc.destination, context_of(arc.symbol))
                graph.arcs.append(
                    Arc(*ends, arc.symbol, arc.weight + self._weights[left, arc.symbol])
                )
        graph.arcs = list(dict.fromkeys(graph.arcs))  # one for each right context came
        for arc in graph.arcs:
            state, left = arc.destination
            if state in spelled.final and (left, None) in self._weights:
                graph.final[arc.destination] = spelled.final[state] + self._weights[left, None]
        return graph

    def _spelled(self, words: Sequence[str]) -> Acceptor:
        return spell_transcript([self._variants.get(word, ()) for word in words], self._silence)
