"""Any sequence of units as a transcript's competitor, weighed by an n-gram of the training text."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from seqmodels.graphs.acceptor import ENDS, FILLERS, SILENCE, Acceptor, Arc
from seqmodels.graphs.lexicon_expansion import Pronunciation, Variants, spell_in_a_row, stand_in
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.ops.graph import NONE

Token = tuple[int, int]  # a unit, and its position in the word
History = tuple[Token, ...]  # of the positions, it keeps only whether a word ended

END = (NONE, 0)
AFTER_SILENCE: History = ((SILENCE, ENDS),)
UNSEEN = math.log(1e-4)


class CompetingUnits:
    """The n-gram counts each way to say a transcript by its probability, under any `habits`.

    Only what occurs has arcs: there is no back-off. So the graph stays small, and holds all the
    `transcripts`. Another sentence pays UNSEEN for each unseen step, to keep its loss finite.
    """

    def __init__(
        self,
        transcripts: Iterable[Sequence[str]],
        variants: Mapping[str, Variants],
        silence: bool,
        order: int = 2,
        habits: PronunciationProbs | None = None,
        units: Sequence[str] = FILLERS,
    ) -> None:
        self.variants, self._silence, self._habits = variants, silence, habits
        self._order, self._units = order, units
        counts: dict[History, dict[Token, float]] = defaultdict(lambda: defaultdict(float))
        for words, n_times in Counter(map(tuple, transcripts)).items():
            graph, histories = self._with_histories(words)
            of_arcs, of_states = _expected_counts(graph, len(histories))
            for arc, count in zip(graph.arcs, (n_times * of_arcs).tolist(), strict=True):
                counts[histories[arc.source]][arc.symbol, arc.position] += count
            for state in graph.final:
                counts[histories[state]][END] += n_times * of_states[state]
        self._weights = {
            (history, token): math.log(count / total)
            for history, row in counts.items()
            for total in [sum(row.values())]
            for token, count in row.items()
        }
        self.denominator = Acceptor(start={AFTER_SILENCE: 0.0})
        for (history, token), weight in self._weights.items():
            if token == END:
                self.denominator.final[history] = weight
            else:
                following = self._after(history, *token)
                self.denominator.arcs.append(
                    Arc(history, following, token[0], weight, NONE, token[1])
                )

    def numerator(self, words: Sequence[str]) -> Acceptor:
        graph, histories = self._with_histories(words)

        def weight(state: int, token: Token) -> float:
            return self._weights.get((histories[state], token), UNSEEN)

        return Acceptor(
            [Arc(a, b, u, weight(a, (u, place)), w, place) for a, b, u, _, w, place in graph.arcs],
            dict.fromkeys(graph.start, 0.0),
            {state: weight(state, END) for state in graph.final},
        )

    def _after(self, history: History, unit: int, position: int) -> History:
        if unit < len(FILLERS):
            return AFTER_SILENCE
        return (*history, (unit, position & ENDS))[-max(1, self._order - 1) :]

    def _with_histories(self, words: Sequence[str]) -> tuple[Acceptor, list[History]]:
        """The transcript's units over numbered states, and the one history that each state has.

        Positions mark the words' edges, so no sequence of tokens has two paths.
        """
        spelled = spell_in_a_row(list(map(self._ways_to_say, words)), self._silence)
        leaving = defaultdict(list)
        for arc in dict.fromkeys(spelled.arcs):
            leaving[arc.source].append(arc)
        states = [(state, AFTER_SILENCE) for state in spelled.start]
        numbers = {state: number for number, state in enumerate(states)}
        graph = Acceptor(start=dict(enumerate(spelled.start.values())))
        for number, (state, history) in enumerate(states):  # which grows as it goes
            for arc in leaving[state]:
                reached = arc.destination, self._after(history, arc.symbol, arc.position)
                if numbers.setdefault(reached, len(states)) == len(states):
                    states.append(reached)
                graph.arcs.append(Arc(number, numbers[reached], *arc[2:]))
            if state in spelled.final:
                graph.final[number] = 0.0
        return graph, [history for _, history in states]

    def _ways_to_say(self, word: str) -> list[Pronunciation]:
        variants = self.variants.get(word) or stand_in(word, self._units)
        if self._habits:
            return self._habits.weighed(word, NONE, variants)
        return [Pronunciation(units, NONE) for units in variants]


def _expected_counts(graph: Acceptor, n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """How often a walk takes each arc [A] and visits each state [S], choosing by the weights."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spsolve

    source, destination = np.array([arc[:2] for arc in graph.arcs], int).reshape(-1, 2).T
    shares, start = np.exp([arc.weight for arc in graph.arcs]), np.zeros(n_states)
    shares /= np.bincount(source, shares, n_states)[source]
    start[list(graph.start)] = np.exp(list(graph.start.values()))
    moves = csc_array((shares, (destination, source)), (n_states, n_states))
    visits = np.atleast_1d(spsolve(eye_array(n_states, format="csc") - moves, start))
    return visits[source] * shares, visits
