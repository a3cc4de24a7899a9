"""Viterbi alignment of a short piece of a recording to its words, with transcript errors flagged.

This is the aligner's second pass. The first pass, in `segmentation.py`, cuts the pieces.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmodels.aligner.filler_scores import ClipScores, TextPath
from seqmodels.aligner.segmentation import Piece
from seqmodels.aligner.text_normalisation import Token
from seqmodels.data.utterance import Segment
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.decoding.transcript import Flag
from seqmodels.ops.graph import NONE

MIN_UNTYPED_SECONDS = 0.15  # a shorter untranscribed sound is a click or a breath
TOKEN_SECONDS = (0.1, 0.8)  # the plausible range of speech per unmatched token
MAX_FAINT_TOKENS = 3  # the most unmatched tokens that may be aligned to a faint sound
MIN_MATCHED_TOKENS = 12  # with fewer matches than this and than half, all tokens are forced

Route = tuple[TextPath, int]  # a path through some of a piece's tokens, and the first one's index


class Word(NamedTuple):
    """An aligned word, with the index of its transcript token and its timed phones."""

    text: str
    token: int
    phones: tuple[Segment, ...]


class PieceAlignment(NamedTuple):
    """The alignment of one piece of a recording to its part of the transcript.

    Attributes:
        words: The aligned words in time order.
        flags: The stretches where the transcript and the audio disagree.
        gaps: How far each frame's aligned state is below the frame's best in log-likelihood.
            Frames that the filler (garbage) model absorbed are left out.
    """

    words: list[Word]
    flags: list[Flag]
    gaps: np.ndarray


def align_piece(
    scores: ClipScores, piece: Piece, all_tokens: Sequence[Token], vocabulary: Vocabulary
) -> PieceAlignment | None:
    """Align one piece of a recording to its tokens, and flag where the two disagree.

    The search may skip tokens and leave audio unmatched. Skipped tokens are force-aligned and
    flagged "doubtful" if there is a plausible amount of sound in their place, and are otherwise
    flagged "not_spoken". Other unmatched sound is flagged "not_typed". If the piece has the whole
    transcript and too few tokens match, all are force-aligned and flagged "doubtful".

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
        flag = _flag(scores, "doubtful", 0, scores.n_frames, tokens)
        return _merge_routes(scores, [(forced, 0)], vocabulary, [flag])

    routes, flags, hop = [(route, 0)], [], scores.clock.hop
    is_untyped, may_be_speech = scores.is_untyped(route), scores.may_be_speech()
    befores, afters = [-1, *route.tokens.tolist()], [*route.tokens.tolist(), len(tokens)]
    firsts, ends = [0, *route.spans[:, 2].tolist()], [*route.spans[:, 1].tolist(), scores.n_frames]
    for before, after, first, end in zip(befores, afters, firsts, ends, strict=True):
        missed, sounds = tokens[before + 1 : after], first + np.flatnonzero(is_untyped[first:end])
        n_missed, seconds = sum(token.is_speech for token in missed), hop * len(sounds)
        sounding = (int(sounds[0]), int(sounds[-1]) + 1) if len(sounds) else (first, end)
        faint = hop * may_be_speech[first:end].sum() if n_missed <= MAX_FAINT_TOKENS else 0
        fits = n_missed and TOKEN_SECONDS[0] <= max(seconds, faint) / n_missed
        fits = fits and seconds / n_missed <= TOKEN_SECONDS[1]
        if fits and (forced := scores.best_path(missed, vocabulary, "strict", (first, end))):
            routes.append((forced, before + 1))
            flags.append(_flag(scores, "doubtful", *sounding, missed))
            continue
        if n_missed:
            flags.append(_flag(scores, "not_spoken", first, end, missed))
        if seconds >= MIN_UNTYPED_SECONDS:
            flags.append(_flag(scores, "not_typed", *sounding, ()))
    return _merge_routes(scores, routes, vocabulary, flags)


def _flag(scores: ClipScores, kind: str, first: int, end: int, tokens: Sequence[Token]) -> Flag:
    """Return a `Flag` that marks frames `first` up to `end` as not matching the text `tokens`."""
    start, stop = scores.clock.start_of(first), scores.clock.start_of(end)
    return Flag(kind, start, stop, " ".join(token.typed for token in tokens))


def _merge_routes(
    scores: ClipScores, routes: list[Route], vocabulary: Vocabulary, flags: list[Flag]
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
    return PieceAlignment(words, flags, scores.gaps(columns)[columns != topology.n_columns])
