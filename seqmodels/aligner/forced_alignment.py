"""Viterbi alignment of a short piece of a recording to its words, with transcript errors flagged.

This is the aligner's second pass. The first pass, in `segmentation.py`, cuts the pieces.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from seqmodels.aligner.filler_scores import ClipScores, TextPath
from seqmodels.aligner.segmentation import LONG_PAUSE, Piece
from seqmodels.aligner.text_normalisation import Token, is_marker
from seqmodels.data.utterance import Segment
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.ops.graph import NONE

MIN_UNTYPED_SECONDS = 0.15  # a shorter untranscribed sound is a click or a breath
# Unmatched tokens are placed if the speech in their place lasts a plausible time, in seconds.
MIN_PHONE_SECONDS, MAX_PHONE_SECONDS, MAX_TOKEN_SECONDS = 0.02, 0.2, 0.8
MIN_MATCHED_TOKENS = 12  # with fewer matches than this and than half, all tokens are forced
# The limit on the mean gap of a phrase of at least `PHRASE_FRAMES`, in nats a frame. It is this
# share of the model's mismatch threshold if that is more.
MAX_MEAN_GAP, MEAN_GAP_SHARE, PHRASE_FRAMES = 4.7, 0.33, 150

Route = tuple[TextPath, int]  # a path through some of a piece's tokens, and the first one's index


class Word(NamedTuple):
    """An aligned word, with the index of its transcript token and its timed phones."""

    text: str
    token: int
    phones: tuple[Segment, ...]


class Fault(NamedTuple):
    """A disagreement of text and audio: a `Flag` that has its tokens' indices in place of text."""

    kind: str
    start: float
    end: float
    tokens: range = range(0)


class PieceAlignment(NamedTuple):
    """The alignment of a stretch of a recording to its part of the transcript.

    Attributes:
        words: The aligned words in time order.
        faults: The stretches where the transcript and the audio disagree.
        gaps: How far each frame's aligned state is below the frame's best in log-likelihood, `[T]`.
            Frames that the filler (garbage) model absorbed are left out.
        times: The times of those frames in seconds, `[T]`.
    """

    words: list[Word]
    faults: list[Fault]
    gaps: np.ndarray = np.zeros(0)
    times: np.ndarray = np.zeros(0)

    def moved(self, new_time: Callable[..., float], n_tokens: int) -> "PieceAlignment":
        """Return a copy with its times mapped by `new_time` and `n_tokens` added to its indices."""
        words, faults = [], []
        for text, token, phones in self.words:
            timed = tuple(Segment(p.text, new_time(p.start), new_time(p.end)) for p in phones)
            words.append(Word(text, token + n_tokens, timed))
        for kind, start, end, tokens in self.faults:
            tokens = range(tokens.start + n_tokens, tokens.stop + n_tokens)
            faults.append(Fault(kind, new_time(start), new_time(end), tokens))
        times = np.array(list(map(new_time, self.times.tolist())))
        return PieceAlignment(words, faults, self.gaps, times)

    def excerpt(self, tokens: range, start: float, end: float) -> "PieceAlignment":
        """Return the part that concerns `tokens`, at least one of which must have been aligned.

        Untranscribed speech is kept if it falls between the times `start` and `end`.
        """
        words, faults = [word for word in self.words if word.token in tokens], []
        for fault in self.faults:
            shared = range(
                max(fault.tokens.start, tokens.start), min(fault.tokens.stop, tokens.stop)
            )
            first, last = (min(max(time, start), end) for time in (fault.start, fault.end))
            if shared or (not fault.tokens and last - first >= MIN_UNTYPED_SECONDS):
                faults.append(fault._replace(start=first, end=last, tokens=shared))
        frames = slice(
            *self.times.searchsorted([words[0].phones[0].start, words[-1].phones[-1].end])
        )
        return PieceAlignment(words, faults, self.gaps[frames], self.times[frames])


def align_piece(
    scores: ClipScores,
    piece: Piece,
    all_tokens: Sequence[Token],
    vocabulary: Vocabulary,
    numbers: Sequence[str],
) -> PieceAlignment | None:
    """Align one piece of a recording to its tokens, and flag where the two disagree.

    The search may skip tokens and leave audio unmatched. Skipped tokens are force-aligned and
    flagged "doubtful" if there is a plausible amount of sound in their place, and are otherwise
    flagged "not_spoken". Other unmatched sound is flagged "not_typed". If the piece has the whole
    transcript and too few tokens match, all are force-aligned and flagged "doubtful".

    A word is also "doubtful" if it has no pronunciation, or if it is one of the number words
    `numbers` and another of them fits clearly better.

    Returns:
        The alignment, with times and token indices relative to the piece's start, or None if the
        audio is too short for a forced alignment.
    """
    tokens = all_tokens[piece.tokens.start : piece.tokens.stop]
    is_all = len(tokens) == len(all_tokens)
    thorough = piece.words is None  # the first pass did not verify the transcript
    route = scores.best_path(tokens, vocabulary, "forward", skips=piece.skips, thorough=thorough)
    found = set() if route is None else set(route.tokens.tolist())
    wanted = {index for index, token in enumerate(tokens) if token.is_speech}
    if route is None or (is_all and len(found & wanted) < min(len(wanted) / 2, MIN_MATCHED_TOKENS)):
        if (forced := scores.best_path(tokens, vocabulary, "strict")) is None:
            return None
        fault = _fault(scores, "doubtful", 0, scores.n_frames, range(len(tokens)))
        return _merge_routes(scores, [(forced, 0)], vocabulary, [fault])

    routes, faults, hop = [(route, 0)], [], scores.clock.hop
    is_untyped, may_be_speech = scores.is_untyped(route), scores.may_be_speech()
    befores, afters = [-1, *route.tokens.tolist()], [*route.tokens.tolist(), len(tokens)]
    firsts, ends = [0, *route.spans[:, 2].tolist()], [*route.spans[:, 1].tolist(), scores.n_frames]
    for before, after, first, end in zip(befores, afters, firsts, ends, strict=True):
        missed, sounds = tokens[before + 1 : after], first + np.flatnonzero(is_untyped[first:end])
        n_missed, seconds = sum(token.is_speech for token in missed), hop * len(sounds)
        n_phones = sum(_count_phones(token, vocabulary) for token in missed if token.is_speech)
        longest = max(MAX_TOKEN_SECONDS * n_missed, MAX_PHONE_SECONDS * n_phones)
        has_speech = hop * may_be_speech[first:end].sum() >= MIN_PHONE_SECONDS * n_phones
        fits = n_missed and has_speech and seconds <= longest
        if fits and (forced := scores.best_path(missed, vocabulary, "strict", (first, end))):
            routes.append((forced, before + 1))
            placed = forced.spans[0, 1].item(), forced.spans[-1, 2].item()
            faults.append(_fault(scores, "doubtful", *placed, range(before + 1, after)))
            continue
        if n_missed:
            faults.append(_fault(scores, "not_spoken", first, end, range(before + 1, after)))
        if seconds >= MIN_UNTYPED_SECONDS:
            faults.append(
                _fault(scores, "not_typed", int(sounds[0]), int(sounds[-1]) + 1, range(0))
            )
    faults += _unpronounceable(scores, route, vocabulary)
    faults += _wrong_numbers(scores, route, vocabulary, numbers)
    return _merge_routes(scores, routes, vocabulary, sorted(faults, key=lambda f: f.start))


def with_poor_phrases(alignment: PieceAlignment, min_fit: float) -> PieceAlignment:
    """Return the alignment with each phrase that fits badly as a whole flagged as "doubtful".

    A model of many languages gives some wrong words a fair score, and some right ones a poor one.
    The mean gap between pauses separates them. Fewer frames give a noisier mean, so their limit is
    higher. If no phrase fails, the whole piece is tested too.
    """
    words, faults, gaps, times = alignment
    doubted = {token for fault in faults for token in fault.tokens}
    usual = max(MAX_MEAN_GAP, -MEAN_GAP_SHARE * min_fit)

    def is_poor(phrase: list[Word]) -> bool:
        spans = times.searchsorted([(w.phones[0].start, w.phones[-1].end) for w in phrase])
        inside = np.concatenate([gaps[first:end] for first, end in spans])
        if not len(inside) or any(word.token in doubted for word in phrase):
            return False
        return inside.mean() > usual * max(1, PHRASE_FRAMES / len(inside)) ** 0.25

    pauses = (b.phones[0].start - a.phones[-1].end for a, b in pairwise(words))
    edges = [0, *(n for n, pause in enumerate(pauses, 1) if pause >= LONG_PAUSE), len(words)]
    phrases = [words[first:end] for first, end in pairwise(edges)] if words else []
    poor = list(filter(is_poor, phrases)) or list(filter(is_poor, [words] * (len(phrases) > 1)))
    for first, last in ((phrase[0], phrase[-1]) for phrase in poor):
        tokens = range(first.token, last.token + 1)
        faults = [*faults, Fault("doubtful", first.phones[0].start, last.phones[-1].end, tokens)]
    return alignment._replace(faults=sorted(faults, key=lambda fault: fault.start))


def _unpronounceable(scores: ClipScores, route: TextPath, vocabulary: Vocabulary) -> list[Fault]:
    """Flag each run of words that the garbage model stood in for, since it matches any speech."""
    words = (route.text.words[word] for word in route.spans[:, 0])
    unknown = np.array([not (w in vocabulary.variants or is_marker(w)) for w in words], bool)
    tokens = np.unique(route.tokens[unknown])
    runs = np.split(tokens, np.flatnonzero(np.diff(tokens) > 1) + 1)
    return [_doubt(scores, route, range(run[0], run[-1] + 1)) for run in runs if len(run)]


def _wrong_numbers(
    scores: ClipScores, route: TextPath, vocabulary: Vocabulary, numbers: Sequence[str]
) -> list[Fault]:
    """Flag the tokens on a path in which another of the words `numbers` fits clearly better.

    Each run of words between unmatched sounds is realigned with the other numbers as rivals.
    """
    words = [route.text.words[word] for word in route.spans[:, 0]]
    known = np.flatnonzero([word in vocabulary.variants for word in words])
    n_off = np.append(0, np.cumsum(route.path.columns == scores.scorer.model.topology.n_columns))
    breaks = (np.diff(known) > 1) | (np.diff(n_off[route.spans[known, 1]]) > 0)
    wrong = set()
    for run in np.split(known, np.flatnonzero(breaks) + 1):
        if any(words[n] in numbers for n in run):
            said = [Token(words[n], ((words[n],),)) for n in run]
            frames = route.spans[run[0], 1].item(), route.spans[run[-1], 2].item()
            if rival := scores.best_path(said, vocabulary, "strict", frames, rivals=numbers):
                changed = rival.tokens[rival.spans[:, 0] >= rival.text.n_written]
                wrong |= set(route.tokens[run[changed]].tolist())
    return [_doubt(scores, route, range(n, n + 1)) for n in wrong]


def _doubt(scores: ClipScores, route: TextPath, tokens: range) -> Fault:
    """Return a `Fault` that marks tokens on a path as "doubtful"."""
    spans = route.spans[np.isin(route.tokens, tokens)].tolist()
    return _fault(scores, "doubtful", spans[0][1], spans[-1][2], tokens)


def _count_phones(token: Token, vocabulary: Vocabulary) -> int:
    """Return the length of a token's likeliest pronunciation, or its letters if it has none."""
    return sum(len(vocabulary.entries.get(word, [word])[0]) for word in token.readings[0])


def _fault(scores: ClipScores, kind: str, first: int, end: int, tokens: range) -> Fault:
    """Return a `Fault` that marks frames `first` up to `end` as not matching the text `tokens`."""
    return Fault(kind, scores.clock.start_of(first), scores.clock.start_of(end), tokens)


def _merge_routes(
    scores: ClipScores, routes: list[Route], vocabulary: Vocabulary, faults: list[Fault]
) -> PieceAlignment:
    """Merge Viterbi paths through one piece of a recording into timed words and phones.

    Each of `routes` is a path and the index of its first token. The first path covers the whole
    piece, and each later one replaces a stretch between two of the first path's words.
    """
    topology = scores.scorer.model.topology
    labels, columns = np.zeros((2, scores.n_frames), np.int64)
    for route, _ in routes:
        frames = slice(route.first, route.first + len(route.path.labels))
        labels[frames], columns[frames] = route.path.labels, route.path.columns
    units = topology.read_labels(labels)[0]
    edges = np.append(np.flatnonzero(units != NONE), len(units))
    times = scores.clock.start_of(edges).tolist()
    words = []
    for route, first_token in routes:
        spans = np.searchsorted(edges, route.spans[:, 1:]).tolist()
        for word, token, (first, end) in zip(route.spans[:, 0], route.tokens, spans, strict=True):
            text = route.text.words[word]
            pronunciation = tuple(topology.units[unit] for unit in units[edges[first:end]])
            names = vocabulary.as_written(text, pronunciation)
            phones = tuple(map(Segment, names, times[first:end], times[first + 1 : end + 1]))
            words.append(Word(text, first_token + int(token), phones))
    words.sort(key=lambda word: word.phones[0].start)
    matched = columns != topology.n_columns
    return PieceAlignment(
        words, faults, scores.gaps(columns)[matched], scores.clock.middles[matched]
    )
