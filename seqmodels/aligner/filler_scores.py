"""Acoustic scores extended by a filler model, and Viterbi search through a transcript's graph.

The filler (garbage) model accounts for audio that does not match the transcript. It is one extra
column (pdf-id) of the frames-by-states matrix of log-likelihoods.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from seqmodels.aligner.flexible_graph import Freedom, TextGraph, build_text_graph
from seqmodels.aligner.pauses import Quiet
from seqmodels.aligner.text_normalisation import Token
from seqmodels.base.progress import ProgressCallback, ignore_progress
from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.frame_times import FrameTimes
from seqmodels.decoding.decoder import Decoder
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.decoding.search.beam import beam_search
from seqmodels.decoding.search.widening import WIDENINGS, Chunks, beam_problem, retry_wider
from seqmodels.decoding.transcript import Alignment, word_spans
from seqmodels.features.clip_set import ClipSet

FILLER_SHARE = 0.6  # the filler's cost, as a fraction of the recogniser's mismatch threshold
DEFAULT_FILLER_COST = 14.0  # nats a frame, with no such threshold; high enough for a weak model
# Beam widths in filler frames. The last is too narrow for a far jump from inside the transcript.
BEAMS = {"strict": 20.0, "forward": 32.0, "anywhere": 18.0}
MAX_ACTIVE = 2500  # states in the beam
SCORES_AT_ONCE = 24_000_000  # frames times columns
MAX_SILENCE_COST = np.array([np.inf, 0.9, 0.0])  # relative to the filler's, by `Quiet` level

Quietness = Callable[[np.ndarray], np.ndarray]  # maps times in seconds [T] to `Quiet` [T]


class TextPath(NamedTuple):
    """The Viterbi path through a transcript's alignment graph, with the frames of each word on it.

    Attributes:
        path: The frame-level alignment, which starts at the clip's frame `first`.
        text: The graph that was searched, with its list of words.
        spans: For each word `[W, 3]`, its index in `text.words`, and its first and end frames in
            the clip.
        first: The clip's frame at which the path starts.
    """

    path: Alignment
    text: TextGraph
    spans: np.ndarray
    first: int = 0

    @property
    def tokens(self) -> np.ndarray:
        """The index of the transcript token that each word on the path belongs to, `[W]`."""
        return self.text.tokens[self.spans[:, 0]]


@dataclass
class FillerScorer:
    """An acoustic model extended by a filler (garbage) model for audio outside the transcript.

    In each frame the filler scores `filler_cost` below the best state, or the same as silence if
    that is higher.

    Attributes:
        model: The acoustic model.
        lm_weight: The language model weight, by which the search divides acoustic scores.
        filler_cost: The filler's penalty, in nats a frame.
    """

    model: AcousticModel
    lm_weight: float
    filler_cost: float

    @classmethod
    def of(cls, recogniser: Decoder) -> "FillerScorer":
        """Extend a recogniser's acoustic model with a filler (garbage) model of a suitable cost.

        The cost is a fraction of `-recogniser.min_fit`, the per-frame shortfall in log-likelihood
        at which an alignment counts as a mismatch. A fixed cost is used if there is no such limit.
        """
        model, limit = recogniser.model, -recogniser.min_fit
        cost = FILLER_SHARE * limit if 0 < limit < math.inf else DEFAULT_FILLER_COST
        return cls(model, recogniser.weights.lm_weight, cost)


class ClipScores:
    """One clip's frame log-likelihoods, with a filler (garbage) model's, for Viterbi alignment.

    Args:
        scorer: The acoustic model and the filler's per-frame penalty.
        clock: The times of the clip's frames.
        chunks: A function that gives the log-likelihoods of the `U` pdf-ids as consecutive chunks
            of frames `[t, U]`.
        quiet: Each frame's energy class `[T]`, a `Quiet`: not quiet, faint or pause.
        keep: Whether to store the scores. A long clip's are instead recomputed for each use.
    """

    def __init__(
        self, scorer: FillerScorer, clock: FrameTimes, chunks: Chunks, quiet: np.ndarray, keep: bool
    ) -> None:
        self.scorer, self.clock = scorer, clock
        # Called with the fraction of frames just processed.
        self.report: ProgressCallback = ignore_progress
        self.n_frames, self._chunks, self._quiet = len(quiet), chunks, quiet
        self.best, self.silence = np.zeros((2, len(quiet)))  # filled as the frames are scored
        self._is_unlike_silence = np.zeros(len(quiet), bool)
        self._kept = list(self._with_filler()) if keep else None

    def best_path(
        self,
        tokens: Sequence[Token],
        vocabulary: Vocabulary,
        freedom: Freedom,
        frames: tuple[int, int] | None = None,
        skips: Sequence[tuple[int, int]] = (),
        thorough: bool = False,
        rivals: Sequence[str] = (),
    ) -> TextPath | None:
        """Return the clip's Viterbi alignment to a transcript, or None if the search finds none.

        Args:
            tokens: The transcript.
            vocabulary: The pronunciations of each word.
            freedom: "strict" follows the transcript exactly, "forward" may skip tokens and leave
                audio to the filler (garbage) model, and "anywhere" may also jump backward.
            frames: The half-open range of frames to search. By default the whole clip.
            skips: Ranges of tokens that were probably not spoken.
            thorough: Whether to use the widest beam at once. During untranscribed speech the
                correct path stays in the filler and can fall far behind one that matches similar
                words, so a narrow beam would prune it.
            rivals: Words that may each be spoken in place of another of them, at a cost.
        """
        model, lm_weight = self.scorer.model, self.scorer.lm_weight
        first, end = frames or (0, self.n_frames)
        cost = self.scorer.filler_cost / lm_weight
        text = build_text_graph(model.topology, tokens, vocabulary, cost, freedom, skips, rivals)
        problem = beam_problem(model, text.graph, model.topology.read_labels(text.graph.label)[1])
        problem = problem._replace(scale=1 / lm_weight)

        def search(widening: float) -> list:
            beam, limit = widening * BEAMS[freedom] * cost, int(min(widening, 2) * MAX_ACTIVE)
            return beam_search(problem, self._scores_between(first, end), beam, limit)

        if not (found := retry_wider(search, WIDENINGS[-1:] if thorough else WIDENINGS)):
            return None
        path = Alignment.along(text.graph, *found[0])
        spans = np.array(word_spans(path.labels, model.topology), np.int64).reshape(-1, 3)
        return TextPath(path, text, spans + (0, first, first), first)

    def is_untyped(self, route: TextPath) -> np.ndarray:
        """Return a mask `[T]` of the frames with sound that the transcript does not cover.

        These are the frames that `route`, an alignment of the whole clip, gives to the filler
        (garbage) model, and in which silence is far less likely than the best HMM state.
        """
        is_off = route.path.columns == self.scorer.model.topology.n_columns
        return is_off & (self.best - self.silence > self.scorer.filler_cost)

    def may_be_speech(self) -> np.ndarray:
        """Return a mask `[T]` of the frames outside pauses that the silence model fits badly.

        Frames of low energy are included, since they could be a distant voice.
        """
        return self._is_unlike_silence & (self._quiet != Quiet.PAUSE)

    def gaps(self, columns: np.ndarray) -> np.ndarray:
        """Return each frame's best log-likelihood minus that of its pdf-id in `columns` `[T]`."""
        found = []
        for chunk in self._scores_between(0, self.n_frames):
            aligned, columns = columns[: len(chunk)], columns[len(chunk) :]
            found.append(chunk[np.arange(len(chunk)), aligned])
        return self.best - np.concatenate(found)

    def _scores_between(self, first: int, end: int) -> Iterator[np.ndarray]:
        """Yield the log-likelihoods of frames `first` up to `end`, in chunks `[t, U + 1]`.

        The columns are the `U` pdf-ids and then the filler (garbage) model.
        """
        for chunk in self._kept or self._with_filler():
            if len(inside := chunk[max(first, 0) : end]):
                yield inside
                self.report(len(inside) / self.n_frames)
            first, end = first - len(chunk), end - len(chunk)
            if end <= 0:
                return

    @torch.no_grad()
    def _with_filler(self) -> Iterator[np.ndarray]:
        """Yield log-likelihoods in chunks `[t, U + 1]`: `U` pdf-ids, then a filler (garbage) model.

        Silence scores are raised to the best state's in a detected pause, and to slightly above the
        filler's in faint sounds such as breaths. Each frame's best and silence scores are recorded.
        """
        columns, first = list(self.scorer.model.topology.silence_columns), 0
        for chunk in self._chunks():
            rows = slice(first, first := first + len(chunk))
            scores = np.empty((len(chunk), chunk.shape[1] + 1), np.float32)
            scores[:, :-1] = chunk.cpu().numpy()
            best = scores[:, :-1].max(1)
            shortfall = best - scores[:, columns].max(1, initial=-np.inf)
            self._is_unlike_silence[rows] = shortfall > self.scorer.filler_cost / 2
            floor = best - MAX_SILENCE_COST[self._quiet[rows]] * self.scorer.filler_cost
            scores[:, columns] = np.maximum(scores[:, columns], floor[:, None])
            self.best[rows], self.silence[rows] = best, scores[:, columns].max(1, initial=-np.inf)
            scores[:, -1] = np.maximum(best - self.scorer.filler_cost, self.silence[rows])
            yield scores


def score_clips(
    scorer: FillerScorer, speech: ClipSet, quiet: Sequence[Quietness]
) -> Iterator[tuple[int, ClipScores]]:
    """Yield each readable clip's index in `speech`, and its acoustic and garbage-model scores.

    `quiet` has a function for each clip that maps times in seconds to `Quiet` energy classes: not
    quiet, faint or pause.
    """
    model, limit = scorer.model, SCORES_AT_ONCE // scorer.model.topology.n_columns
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
                yield item, ClipScores(scorer, clock, chunks, how_quiet, keep=scores is not None)
