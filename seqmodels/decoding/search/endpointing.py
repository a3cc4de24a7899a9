"""End-pointing: a beam search of unending speech, which settles its best path at each pause.

An utterance ends by one of three rules, after those of Kaldi's online decoder:

1. The best path has words and then a pause, and the grammar can end there.
2. The best path ends in `LONG_PAUSE` seconds of silence.
3. The utterance has lasted `MAX_SECONDS`. It is cut at the start of a recent word.

The last frames are then searched again as the start of the next utterance, since a word may have
begun in them. The n-gram's history carries over, unless a long pause intervenes. The search moves
in fixed steps, so its results do not depend on how the scores are divided into chunks.
"""

from typing import NamedTuple

import numpy as np

from seqmodels.decoding.search.beam import CONFIDENCE_WIDTH, BeamSearch, Problem
from seqmodels.decoding.transcript import Alignment
from seqmodels.graphs.acceptor import GARBAGE
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE

# All in seconds.
LATENCY = 0.6  # from the end of speech to the final result; the pause is what the model leaves
STEP = 0.09  # between checks for an end point
AHEAD = 0.12  # the search lags by this for acoustic look-ahead, except near an end point
LONG_PAUSE, MAX_SECONDS = 2.0, 20.0
OVERLAP = 0.15  # searched again after a pause
SETTLED, MAX_OVERLAP = 0.5, 2.0  # the range before its end in which a long utterance is cut

MAX_STEPS = 3  # that may wait to be scored together, which partial results then lag by
MAX_FINAL_COST = 5.0  # nats by which a path that can end may be below the best


class Span(NamedTuple):
    """An utterance of a stream: the index of its first frame, and its best path."""

    first: int
    path: Alignment


class Endpointer:
    """A beam search that divides a stream of frame scores into utterances, in bounded memory.

    Args:
        problem: The graph, language model and weights.
        topology: The topology that the graph was compiled with.
        beam: The pruning beam.
        max_active: The most tokens to keep at each frame.
        hop: The time between frames, in seconds.
        look_ahead: How far the audio runs ahead of the scores, in seconds.
        confidences: Whether finished paths get word confidences.

    Attributes:
        first: The index of the first frame of the utterance in progress.
    """

    def __init__(
        self,
        problem: Problem,
        topology: Topology,
        beam: float,
        max_active: int,
        hop: float,
        look_ahead: float,
        confidences: bool,
    ) -> None:
        self._problem, self._topology, self._hop = problem, topology, hop
        self._pruning = beam, max_active
        self._confidences, self._step = confidences, self._frames(STEP)
        self._ahead = round(AHEAD / hop) if problem.acoustic_lookahead else 0
        self._pause = self._frames(LATENCY - look_ahead - (self._step - 1) * hop)
        self._scores = np.zeros((0, topology.n_columns), np.float32)  # the most recent frames'
        self._n_dropped = self._n_seen = self._n_spare = 0
        self._restart(0, None)

    @property
    def n_wanted(self) -> int:
        """The total number of frames to wait for: several steps, if no end point can come sooner.

        Scoring frames in larger batches is much faster.
        """
        return self._n_seen + self._step * min(max(1, self._n_spare // self._step), MAX_STEPS)

    def push(self, scores: np.ndarray) -> list[Span]:
        """Take the next frames' scores `[t, U]`, and return the utterances that end in them."""
        self._scores, spans = np.concatenate([self._scores, scores]), []
        while self._n_dropped + len(self._scores) >= self._n_seen + self._step:
            self._n_seen += self._step
            arcs = self._advance(self._ahead)
            self._n_spare = self._pause  # frames before a pause could be long enough
            if self._has_words(self._problem.graph.label[arcs]):
                self._n_spare -= self._n_silent(arcs) + self._ahead
            if self._ahead and self._n_spare <= 0:
                arcs = self._advance(0)
            if (length := self._end_point(arcs)) is not None:
                spans.append(self._cut(length))
        n_old = max(0, self._n_seen - self._ahead - self._frames(MAX_OVERLAP) - self._n_dropped)
        self._scores, self._n_dropped = self._scores[n_old:], self._n_dropped + n_old
        return spans

    def finish(self) -> Span:
        """End the stream, and return its last utterance, which may have no words."""
        self._n_seen = self._n_dropped + len(self._scores)
        arcs = self._advance(0)
        # A grammar without an empty sentence would force words on the silence after the last one.
        if not (
            len(arcs) and (self._problem.lm or self._has_words(self._problem.graph.label[arcs]))
        ):
            return self.partial()
        if not self._search.close():
            self._search.close(anywhere=True)
        return Span(self.first, self._best_path(len(arcs)))

    def partial(self) -> Span:
        """Return the utterance in progress, up to its last word that has been identified."""
        arcs = self._search.partial_path()
        arcs = arcs[: self._n_identified(self._problem.graph.label[arcs])]
        return Span(self.first, Alignment.along(self._problem.graph, arcs, self._search.score))

    def _frames(self, seconds: float) -> int:
        return max(1, int(seconds / self._hop + 1e-6))

    def _restart(self, first: int, history: int | None) -> None:
        width = CONFIDENCE_WIDTH if self._confidences else 0.0
        self._search = BeamSearch(self._problem, *self._pruning, width=width, history=history)
        self.first, self._history = first, history

    def _advance(self, n_ahead: int) -> np.ndarray:
        """Search all but the last `n_ahead` frames seen, and return the best path's arcs `[T]`.

        If no path survives, the utterance is dropped and the next one begins.
        """
        start = self.first + self._search.lattice.n_frames
        rows = self._scores[start - self._n_dropped : self._n_seen - self._n_dropped]
        if len(rows) > n_ahead and not self._search.advance(rows, n_ahead):
            self._restart(self._n_seen, None)
        return self._search.partial_path()

    def _n_silent(self, arcs: np.ndarray) -> int:
        """Return the number of frames of silence, or of CTC's blank, that end a path."""
        graph, topology = self._problem.graph, self._topology
        is_silent = topology.units_along(graph.label[arcs]) < GARBAGE
        is_silent |= np.isin(graph.column[arcs], topology.silence_columns)
        return len(arcs) - 1 - int(np.flatnonzero(~is_silent).max(initial=-1))

    def _end_point(self, arcs: np.ndarray) -> int | None:
        """Return the utterance's length if the best path so far, `arcs` `[T]`, ends it."""
        labels, n_silent, topology = (
            self._problem.graph.label[arcs],
            self._n_silent(arcs),
            self._topology,
        )
        is_filler = topology.units_along(labels) < GARBAGE
        is_pause = n_silent >= self._pause and is_filler[-1] and self._has_words(labels)
        can_end = is_pause and self._search.final_cost() <= MAX_FINAL_COST
        if can_end or n_silent >= self._frames(LONG_PAUSE):
            return len(arcs) - min(self._frames(OVERLAP), n_silent - 1)
        if len(arcs) < self._frames(MAX_SECONDS):
            return None
        earliest, latest = (len(arcs) - self._frames(time) for time in (MAX_OVERLAP, SETTLED))
        between_words = (topology.read_labels(labels)[2] | is_filler)[earliest:latest]
        return earliest + int(np.flatnonzero(between_words)[-1]) if between_words.any() else latest

    def _cut(self, length: int) -> Span:
        """End the utterance after `length` frames, and start the next one there."""
        self._search.close(anywhere=True)
        span, history = Span(self.first, self._best_path(length)), None
        words = self._topology.read_labels(span.path.labels)[1]
        if (lm := self._problem.lm) and (words != NONE).any():
            history = lm.start_state if self._history is None else self._history
            for word in words[words != NONE].tolist():
                history = lm.step(history, word)[1]
        self._restart(self.first + length, history)
        return span

    def _best_path(self, length: int) -> Alignment:
        """Return the closed search's best path, to frame `length` or its last identified word."""
        ((arcs, score, confidences),) = self._search.hypotheses(1, self._confidences)
        graph, scale = self._problem.graph, self._problem.scale
        frames = np.arange(length, len(arcs))  # the next utterance scores these again
        rows = self.first + frames - self._n_dropped
        score -= scale * float(self._scores[rows, graph.column[arcs[frames]]].sum())
        arcs = arcs[: self._n_identified(graph.label[arcs[:length]])]
        if confidences is not None:
            confidences = confidences[: np.count_nonzero(self._problem.arc_words[arcs] != NONE)]
        return Alignment.along(graph, arcs, score, confidences)

    def _has_words(self, labels: np.ndarray) -> bool:
        return bool(self._topology.read_labels(labels)[2].any())

    def _n_identified(self, labels: np.ndarray) -> int:
        """Return the length of a path without its last word, if that has no word label yet."""
        _, words, begins = self._topology.read_labels(labels)
        starts = np.append(np.flatnonzero(begins), len(labels))
        return int(starts[np.count_nonzero(words != NONE)])
