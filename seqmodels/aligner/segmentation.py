"""A first, quick pass through a whole recording, which cuts it and its text into pieces.

The path may jump anywhere in the text. The longest sequence of its tokens that keeps the text's
order is trusted, and cuts are made only well inside unbroken runs of those.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from seqmodels.aligner.clip_scores import ClipScores, FillerScorer, TextPath
from seqmodels.aligner.text_normalisation import Token
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.emissions.gaussian.mixture import GaussianMixture

UNCUT = 30.0  # seconds: a shorter clip is cut only where its speaker changes
SHORTEST, LONGEST, GOOD_PAUSE = 6.0, 20.0, 0.2  # seconds
MARGIN = 3  # tokens between a cut and the end of its run
LONG_TEXT, ABSURD_PACE = 1000, 100  # tokens, and tokens a second


class Piece(NamedTuple):
    """`tokens` lie between `start` and `end`, in seconds. `words` are those that the first pass
    heard there, if it heard all the tokens and nothing else. `skips` are the runs that it passed
    over, counted from the piece's first token."""

    start: float
    end: float
    tokens: range
    words: tuple[str, ...] | None = None
    skips: tuple[tuple[int, int], ...] = ()

    @property
    def duration(self) -> float:
        return self.end - self.start


class _TimedToken(NamedTuple):
    token: int
    start: float
    end: float
    words: tuple[str, ...]
    run: int  # tokens of one run follow each other in the text and in the recording


def with_single_gaussians(scorer: FillerScorer) -> FillerScorer:
    """The same with one Gaussian for each state, which scores several times as fast."""
    mixture = scorer.model.emission
    if type(mixture) is not GaussianMixture or mixture.covariance != "diag":
        return scorer
    with torch.no_grad():
        shares = mixture.weight_logits.softmax(1)[..., None]
        means = (shares * mixture.means).sum(1)
        spreads = mixture.log_variances.exp() + (mixture.means - means[:, None]) ** 2
        single = GaussianMixture(**{**mixture.settings(), "n_components": 1}).to(means)
        single.start_flat(mixture.centre, mixture.spread)
        single.start_from(means, (shares * spreads).sum(1), mixture.occupancy.sum(1))
    old = scorer.model
    model = AcousticModel(old.front_end, old.topology, single, old.transitions, old.encoder)
    return replace(scorer, model=model)


def pieces_of(
    scores: ClipScores, tokens: Sequence[Token], vocabulary: Vocabulary, duration: float
) -> list[Piece]:
    """They cover all of the clip's `duration`, and all of its tokens.

    There are none if the text is so much too long that only its graph would take time.
    """
    spoken = [place for place, token in enumerate(tokens) if token.is_speech]
    if len(spoken) > max(LONG_TEXT, ABSURD_PACE * duration):
        return []
    route = scores.best_path([tokens[place] for place in spoken], vocabulary.variants, "anywhere")
    if route is None:
        return [Piece(0.0, duration, range(len(tokens)))]
    on_path, untyped = _timed_tokens(route, scores)
    trusted = _in_order(on_path)
    strays = sorted(untyped + [own.start for own in set(on_path) - set(trusted)])
    timed = [own._replace(token=spoken[own.token]) for own in trusted]
    pieces, start, first, used = [], 0.0, 0, 0
    for after in (*_cuts(timed, tokens, duration), len(timed)):
        end, last = duration, len(tokens)
        if after < len(timed):
            end, last = _cut_between(timed[after - 1], timed[after], tokens)
            end = round(end / scores.clock.hop) * scores.clock.hop
        inside = timed[used:after]
        is_whole = len(inside) == bisect_left(spoken, last) - bisect_left(spoken, first)
        is_sure = is_whole and bisect_left(strays, start) == bisect_left(strays, end)
        words = tuple(word for own in inside for word in own.words)
        found = pairwise([-1, *(own.token - first for own in inside), last - first])
        skips = tuple((one + 1, other) for one, other in found if other - one > 2 * MARGIN)
        pieces.append(Piece(start, end, range(first, last), words if is_sure else None, skips))
        start, first, used = end, last, after
    return pieces


def _timed_tokens(route: TextPath, scores: ClipScores) -> tuple[list[_TimedToken], list[float]]:
    """The path's tokens, and the times of the sounds that are off the text."""
    clock, is_off = scores.clock, scores.is_untyped(route)
    n_off, timed, run, reached = np.append(0, is_off.cumsum()), list[_TimedToken](), 0, 0
    for token, (word, first, end) in zip(route.tokens.tolist(), route.spans.tolist(), strict=True):
        own = _TimedToken(token, clock.start_of(first), clock.start_of(end), (), run)
        if timed and timed[-1].token == token and n_off[first] == n_off[reached]:
            own = timed.pop()._replace(end=own.end)
        elif timed and (timed[-1].token + 1 != token or n_off[first] > n_off[reached]):
            own = own._replace(run=(run := run + 1))
        timed.append(own._replace(words=(*own.words, route.text.words[word])))
        reached = end
    return timed, clock.middles[is_off].tolist()


def _in_order(timed: list[_TimedToken]) -> list[_TimedToken]:
    """The longest rising sequence, by patience sorting."""
    tops: list[int] = []
    ends: list[int] = []
    before = []
    for place, own in enumerate(timed):
        length = bisect_left(tops, own.token)
        before.append(ends[length - 1] if length else None)
        tops[length : length + 1], ends[length : length + 1] = [own.token], [place]
    chain, link = [], ends[-1] if ends else None
    while link is not None:
        chain.append(timed[link])
        link = before[link]
    return chain[::-1]


def _cuts(timed: list[_TimedToken], tokens: Sequence[Token], duration: float) -> list[int]:
    """Places in `timed` before which to cut: at each change of speaker, and at pauses."""
    cuts: list[int] = []
    start, best, n_spoken = 0.0, None, np.cumsum([token.is_speech for token in tokens])

    def pause(place: int) -> float:
        return timed[place].start - timed[place - 1].end

    for place in range(1, len(timed)):
        last, own = timed[place - 1], timed[place]
        is_next = n_spoken[own.token] - n_spoken[last.token] == 1
        if is_next and tokens[last.token].speaker != tokens[own.token].speaker:
            cuts.append(place)
            start, best = own.start, None
            continue
        around = timed[max(0, place - MARGIN) : place + MARGIN]
        is_safe = len(around) == 2 * MARGIN and around[0].run == around[-1].run
        is_due = duration > UNCUT and start + SHORTEST <= own.start <= duration - SHORTEST / 2
        if is_safe and is_due and last.token + 1 == own.token:
            best = place if best is None or pause(place) > pause(best) else best
            if pause(best) >= GOOD_PAUSE or own.start >= start + LONGEST:
                cuts.append(best)
                start, best = timed[best].start, None
    return cuts


def _cut_between(last: _TimedToken, own: _TimedToken, tokens: Sequence[Token]) -> tuple[float, int]:
    """The time, and the first token after it. Notes take the sound between with their speaker."""
    between = range(last.token + 1, own.token + 1)
    first = next(place for place in between if tokens[place].speaker == tokens[own.token].speaker)
    gap, notes_before, notes_after = own.start - last.end, first > between.start, first < own.token
    if notes_before == notes_after:
        return last.end + gap / 2, first
    margin = min(gap / 2, GOOD_PAUSE / 2)
    return own.start - margin if notes_before else last.end + margin, first
