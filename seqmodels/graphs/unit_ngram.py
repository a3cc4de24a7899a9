"""The denominator of lattice-free MMI: a phone (or letter) n-gram of the training transcripts."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from seqmodels.graphs.acceptor import ENDS, FILLERS, SILENCE, Acceptor, Arc
from seqmodels.graphs.lexicon_expansion import Variants, oov_pronunciation, weighted_transcript
from seqmodels.graphs.pronunciation_probs import PronunciationProbs, weighted_variants
from seqmodels.ops.graph import NONE

Token = tuple[int, int]  # a unit, and its position in the word
History = tuple[Token, ...]  # with positions reduced to the ENDS flag

END = (NONE, 0)
AFTER_SILENCE: History = ((SILENCE, ENDS),)
UNSEEN = math.log(1e-4)


class UnitDenominator:
    """A unit (phone) n-gram as the denominator acceptor of MMI, with the matching numerators.

    The n-gram is estimated from expected counts over the pronunciations and optional silences of
    `transcripts`, weighted by the pronunciation probabilities `probs` if given. It has no back-off,
    so the acceptor is small but contains every training transcript. In the numerator of any other
    sentence, each unseen n-gram has the log weight `UNSEEN`, which keeps the loss finite.
    """

    def __init__(
        self,
        transcripts: Iterable[Sequence[str]],
        variants: Mapping[str, Variants],
        silence: bool,
        order: int = 2,
        probs: PronunciationProbs | None = None,
        units: Sequence[str] = FILLERS,
    ) -> None:
        self.variants, self._silence, self._probs = variants, silence, probs
        self._order, self._units = order, units
        counts: dict[History, dict[Token, float]] = defaultdict(lambda: defaultdict(float))
        for words, n_times in Counter(map(tuple, transcripts)).items():
            graph, histories = self._with_histories(words)
            arc_counts, state_counts = _expected_counts(graph, len(histories))
            for arc, count in zip(graph.arcs, (n_times * arc_counts).tolist(), strict=True):
                counts[histories[arc.source]][arc.symbol, arc.position] += count
            for state in graph.final:
                counts[histories[state]][END] += n_times * state_counts[state]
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
                arc = Arc(history, self._next_history(history, *token), token[0], weight)
                self.denominator.arcs.append(arc._replace(position=token[1]))

    def numerator(self, words: Sequence[str]) -> Acceptor:
        """Return a transcript's MMI numerator: its phone acceptor, weighted by the phone n-gram."""
        graph, histories = self._with_histories(words)

        def weight(state: int, token: Token) -> float:
            return self._weights.get((histories[state], token), UNSEEN)

        return Acceptor(
            [Arc(a, b, u, weight(a, (u, place)), w, place) for a, b, u, _, w, place in graph.arcs],
            dict.fromkeys(graph.start, 0.0),
            {state: weight(state, END) for state in graph.final},
        )

    def _next_history(self, history: History, unit: int, position: int) -> History:
        if unit < len(FILLERS):
            return AFTER_SILENCE
        return (*history, (unit, position & ENDS))[-max(1, self._order - 1) :]

    def _with_histories(self, words: Sequence[str]) -> tuple[Acceptor, list[History]]:
        """Expand a transcript's phone acceptor so that each state has one phone n-gram history.

        Returns that acceptor, with states numbered from 0, and each state's history. An n-gram
        token is a phone and its position in the word, so no token sequence has two paths.
        """
        pronunciations = []
        for word in words:
            variants = self.variants.get(word) or oov_pronunciation(word, self._units)
            pronunciations.append(weighted_variants(word, NONE, variants, self._probs))
        transcript = weighted_transcript(pronunciations, self._silence)
        leaving = defaultdict(list)
        for arc in dict.fromkeys(transcript.arcs):
            leaving[arc.source].append(arc)
        states = [(state, AFTER_SILENCE) for state in transcript.start]
        numbers = {state: number for number, state in enumerate(states)}
        graph = Acceptor(start=dict(enumerate(transcript.start.values())))
        for number, (state, history) in enumerate(states):  # the list grows in the loop
            for arc in leaving[state]:
                reached = arc.destination, self._next_history(history, arc.symbol, arc.position)
                if numbers.setdefault(reached, len(states)) == len(states):
                    states.append(reached)
                graph.arcs.append(Arc(number, numbers[reached], *arc[2:]))
            if state in transcript.final:
                graph.final[number] = 0.0
        return graph, [history for _, history in states]


def _expected_counts(graph: Acceptor, n_states: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the expected counts of arcs `[A]` and states `[S]` in a random walk on an acceptor.

    The walk chooses each outgoing arc in proportion to the exponential of its weight.
    """
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spsolve

    source, destination = np.array([arc[:2] for arc in graph.arcs], int).reshape(-1, 2).T
    shares, start = np.exp([arc.weight for arc in graph.arcs]), np.zeros(n_states)
    shares /= np.bincount(source, shares, n_states)[source]
    start[list(graph.start)] = np.exp(list(graph.start.values()))
    moves = csc_array((shares, (destination, source)), (n_states, n_states))
    visits = np.atleast_1d(spsolve(eye_array(n_states, format="csc") - moves, start))
    return visits[source] * shares, visits
