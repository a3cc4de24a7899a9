"""The alignment of one piece: its words and phones, and the stretches where its text is wrong."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmodels.aligner.clip_scores import ClipScores, TextPath
from seqmodels.aligner.segmentation import Piece
from seqmodels.aligner.text_normalisation import Token
from seqmodels.data.utterance import Segment
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.decoding.transcript import Flag
from seqmodels.ops.graph import NONE

LEAST_SPEECH = 0.15  # seconds off the text; less is a click or a breath
TOKEN_SECONDS = (0.1, 0.8)  # of speech, in which a token that sounds wrong may still have been said
MOST_FAINT = 3  # tokens in a row for which a faint sound is enough
FEWEST_TRUSTED = 12  # tokens that were found, if they are not half of all


class Word(NamedTuple):
    text: str
    token: int
    phones: tuple[Segment, ...]


class PieceAlignment(NamedTuple):
    words: list[Word]
    flags: list[Flag]
    gaps: np.ndarray  # how far each frame on the text falls below its best state


def align_piece(
    scores: ClipScores, piece: Piece, all_tokens: Sequence[Token], vocabulary: Vocabulary
) -> PieceAlignment | None:
    """If the piece is all of a clip and too little of its text is found, all of that is forced on
    it. None if it is too short for that. Times and tokens count from the piece's start."""
    tokens = all_tokens[piece.tokens.start : piece.tokens.stop]
    is_all = len(tokens) == len(all_tokens)
    route = scores.best_path(
        tokens, vocabulary.variants, "forward", skips=piece.skips, thorough=piece.words is None
    )
    found = set() if route is None else set(route.tokens.tolist())
    wanted = {place for place, token in enumerate(tokens) if token.is_speech}
    if route is None or (is_all and len(found & wanted) < min(len(wanted) / 2, FEWEST_TRUSTED)):
        if (forced := scores.best_path(tokens, vocabulary.variants, "strict")) is None:
            return None
        words, _, gaps = _alignment_along(scores, [(forced, 0)], vocabulary, [])
        return PieceAlignment(words, [_flag(scores, "doubtful", 0, scores.n_frames, tokens)], gaps)

    routes, flags, hop = [(route, 0)], [], scores.clock.hop
    is_untyped, may_be_speech = scores.is_untyped(route), scores.may_be_speech()
    befores, afters = [-1, *route.tokens.tolist()], [*route.tokens.tolist(), len(tokens)]
    firsts, ends = [0, *route.spans[:, 2].tolist()], [*route.spans[:, 1].tolist(), scores.n_frames]
    for before, after, first, end in zip(befores, afters, firsts, ends, strict=True):
        missed, sounds = tokens[before + 1 : after], first + np.flatnonzero(is_untyped[first:end])
        n_missed, seconds = sum(token.is_speech for token in missed), hop * len(sounds)
        sounding = (int(sounds[0]), int(sounds[-1]) + 1) if len(sounds) else (first, end)
        faint = hop * may_be_speech[first:end].sum() if n_missed <= MOST_FAINT else 0
        fits = n_missed and TOKEN_SECONDS[0] <= max(seconds, faint) / n_missed
        fits = fits and seconds / n_missed <= TOKEN_SECONDS[1]
        if fits and (
            forced := scores.best_path(missed, vocabulary.variants, "strict", (first, end))
        ):
            routes.append((forced, before + 1))
            flags.append(_flag(scores, "doubtful", *sounding, missed))
            continue
        if n_missed:
            flags.append(_flag(scores, "not_spoken", first, end, missed))
        if seconds >= LEAST_SPEECH:
            flags.append(_flag(scores, "not_typed", *sounding, ()))
    return _alignment_along(scores, routes, vocabulary, flags)


def _flag(scores: ClipScores, kind: str, first: int, end: int, tokens: Sequence[Token]) -> Flag:
    start, stop = scores.clock.start_of(first), scores.clock.start_of(end)
    return Flag(kind, start, stop, " ".join(token.typed for token in tokens))


def _alignment_along(
    scores: ClipScores,
    routes: list[tuple[TextPath, int]],
    vocabulary: Vocabulary,
    flags: list[Flag],
) -> PieceAlignment:
    """Each route comes with its first token. The later ones lie in gaps of the first."""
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
            names = vocabulary.as_written(
                text, tuple(topology.units[unit] for unit in units[edges[first:end]])
            )
            phones = tuple(map(Segment, names, times[first:end], times[first + 1 : end + 1]))
            words.append(Word(text, first_token + int(token), phones))
    words.sort(key=lambda word: word.phones[0].start)
    return PieceAlignment(words, flags, scores.gaps(columns)[columns != topology.n_columns])
