"""A clip's frame scores with the filler beside them, and best paths through a text's graph.

The filler is one more column of scores, which a path reads while it is off the text.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from seqmodels.aligner.pauses import Quiet
from seqmodels.aligner.text_graph import Freedom, TextGraph, text_graph
from seqmodels.aligner.text_normalisation import Token
from seqmodels.base.progress import Advance, unreported
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.decoding.decoder import Decoder
from seqmodels.decoding.search.beam import beam_search
from seqmodels.decoding.search.graph_search import WIDENINGS, Chunks, beam_problem
from seqmodels.decoding.transcript import Alignment, word_spans
from seqmodels.features.clips import ClipSet
from seqmodels.graphs.lexicon_expansion import Variants

FILLER_SHARE = 0.6  # of the shortfall at which a transcript is taken to be wrong
UNCALIBRATED = 14.0  # nats a frame, with no such threshold; even a young model stays on its text
# By `Freedom`, in frames of the filler. The last is too narrow for a far jump until the path has
# left the text.
BEAMS = {"strict": 20.0, "forward": 32.0, "anywhere": 18.0}
MAX_ACTIVE = 2500
SCORES_AT_ONCE = 24_000_000
SILENCE_SHORTFALLS = np.array([np.inf, 0.9, 0.0])  # at most, as shares of the filler's; by `Quiet`

Quietness = Callable[[np.ndarray], np.ndarray]  # seconds [T] to `Quiet` [T]


class TextPath(NamedTuple):
    """A path through a text, from the clip's frame `first` on."""

    path: Alignment
    text: TextGraph
    spans: np.ndarray  # [W,3] of a place in `text.words`, its first frame and its end frame
    first: int = 0

    @property
    def tokens(self) -> np.ndarray:
        """Of each word on the path [W]."""
        return self.text.tokens[self.spans[:, 0]]


@dataclass
class FillerScorer:
    """The filler scores `filler_cost` nats below each frame's best state, or as silence does."""

    model: AcousticModel
    lm_weight: float
    filler_cost: float

    @classmethod
    def of(cls, recogniser: Decoder) -> "FillerScorer":
        """A model's scores have a scale of their own, which its `min_fit` shows."""
        model, limit = recogniser.model, -recogniser.min_fit
        cost = FILLER_SHARE * limit if 0 < limit < math.inf else UNCALIBRATED
        return cls(model, recogniser.weights.lm_weight, cost)

    def scores(self, speech: ClipSet, quiet: Sequence[Quietness]) -> Iterator["ClipScores"]:
        """Of each readable clip. `quiet` says how quiet each is at any times."""
        model, limit = self.model, SCORES_AT_ONCE // self.model.topology.n_columns
        for items in speech.groups(model.front_end.analysis, None, limit):
            with torch.no_grad():
                features, lengths = speech.features(items, model.front_end)
                scores = model(features, lengths) if features.shape[1] <= limit else None
            for row, item in enumerate(items):
                chunks: Chunks = partial(model.chunked_scores, features[row])
                if scores is not None:
                    chunks = partial(list, [scores.values[row, : int(scores.lengths[row])]])
                if (clock := FrameTimes.of(model, speech, item)).n_frames:
                    how_quiet = quiet[item](clock.middles)
                    yield ClipScores(self, item, clock, chunks, how_quiet, keep=scores is not None)


class ClipScores:
    """One clip's scores. Those of a long one are not kept, but worked out each time."""

    def __init__(
        self,
        scorer: FillerScorer,
        item: int,
        clock: FrameTimes,
        chunks: Chunks,
        quiet: np.ndarray,
        keep: bool,
    ) -> None:
        self.scorer, self.item, self.clock = scorer, item, clock
        self.report: Advance = unreported  # is told of each share of the frames that is read
        self.n_frames, self._chunks, self._quiet = len(quiet), chunks, quiet
        self.best, self.silence = np.zeros((2, len(quiet)))  # filled as the frames are scored
        self._is_unlike_silence = np.zeros(len(quiet), bool)
        self._kept = list(self._with_filler()) if keep else None

    def best_path(
        self,
        tokens: Sequence[Token],
        variants: Mapping[str, Variants],
        freedom: Freedom,
        frames: tuple[int, int] | None = None,
        skips: Sequence[tuple[int, int]] = (),
        thorough: bool = False,
    ) -> TextPath | None:
        """The best path through the tokens in these frames, if there is one.

        A path that waits off the text falls far behind one that takes like words from the speech
        that nobody typed, and wins only later. A `thorough` search has no beam that would lose it.
        """
        model, lm_weight = self.scorer.model, self.scorer.lm_weight
        first, end = frames or (0, self.n_frames)
        cost = self.scorer.filler_cost / lm_weight
        text = text_graph(model.topology, tokens, variants, cost, freedom, skips)
        problem = beam_problem(model, text.graph, model.topology.read_labels(text.graph.label)[1])

        problem = problem._replace(scale=1 / lm_weight)
        for widening in WIDENINGS[-1:] if thorough else WIDENINGS:
            beam, limit = widening * BEAMS[freedom] * cost, int(min(widening, 2) * MAX_ACTIVE)
            for found in beam_search(problem, self._between(first, end), beam, limit):
                path = Alignment.along(text.graph, *found)
                spans = np.array(word_spans(path.labels, model.topology), np.int64).reshape(-1, 3)
                return TextPath(path, text, spans + (0, first, first), first)
        return None

    def is_untyped(self, route: TextPath) -> np.ndarray:
        """True [T] where a path through the whole clip is off the text, and silence fits badly."""
        is_off = route.path.columns == self.scorer.model.topology.n_columns
        return is_off & (self.best - self.silence > self.scorer.filler_cost)

    def may_be_speech(self) -> np.ndarray:
        """True [T] where silence fits badly, even in a faint sound: it could be a distant voice."""
        return self._is_unlike_silence & (self._quiet != Quiet.PAUSE)

    def gaps(self, columns: np.ndarray) -> np.ndarray:
        """How far each frame's score in its column [T] falls below its best."""
        chunks, found = self._between(0, self.n_frames), list[np.ndarray]()
        for chunk in chunks:
            own, columns = columns[: len(chunk)], columns[len(chunk) :]
            found.append(chunk[np.arange(len(chunk)), own])
        return self.best - np.concatenate(found)

    def _between(self, first: int, end: int) -> Iterator[np.ndarray]:
        for chunk in self._kept or self._with_filler():
            if len(inside := chunk[max(first, 0) : end]):
                yield inside
                self.report(len(inside) / self.n_frames)
            first, end = first - len(chunk), end - len(chunk)
            if end <= 0:
                return

    @torch.no_grad()
    def _with_filler(self) -> Iterator[np.ndarray]:
        """Consecutive pieces [t,U+1]. In a sure pause, silence is as good as any state, and a
        faint rustle or breath suits it a little better than it does the filler."""
        columns, first = list(self.scorer.model.topology.silence_columns), 0
        for chunk in self._chunks():
            rows = slice(first, first := first + len(chunk))
            scores = np.empty((len(chunk), chunk.shape[1] + 1), np.float32)
            scores[:, :-1] = chunk.cpu().numpy()
            best = scores[:, :-1].max(1)
            shortfall = best - scores[:, columns].max(1, initial=-np.inf)
            self._is_unlike_silence[rows] = shortfall > self.scorer.filler_cost
            floor = best - SILENCE_SHORTFALLS[self._quiet[rows]] * self.scorer.filler_cost
            scores[:, columns] = np.maximum(scores[:, columns], floor[:, None])
            self.best[rows], self.silence[rows] = best, scores[:, columns].max(1, initial=-np.inf)
            scores[:, -1] = np.maximum(best - self.scorer.filler_cost, self.silence[rows])
            yield scores
