"""The aligner's fast first pass, which cuts a long recording and its transcript into pieces.

The audio is decoded with a graph that follows the transcript but may jump to any point of it. Of
the recognised tokens (written words), the longest subsequence in transcript order is trusted. Cuts
are made at speaker changes, and at pauses well inside unbroken runs of trusted tokens.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d

from seqmodels.aligner.filler_scores import ClipScores, FillerScorer, TextPath
from seqmodels.aligner.text_normalisation import Token
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.frame_source import Frames, FrameSource

MAX_UNCUT_SECONDS = 30.0  # seconds; a shorter clip is cut only at speaker changes
SHORTEST, LONGEST, GOOD_PAUSE = 6.0, 20.0, 0.2  # seconds
SHORTEST_SENTENCE, LONG_PAUSE, MEAN_WINDOW = 1.5, 0.4, 4.0  # seconds
MARGIN = 3  # the fewest consecutively matched tokens on each side of a cut at a pause
LONG_TEXT, MAX_TOKEN_RATE = 1000, 100  # tokens, and tokens a second


class Piece(NamedTuple):
    """A short stretch of a recording and its part of the transcript, from a first decoding pass.

    Attributes:
        start: The start in seconds.
        end: The end in seconds.
        tokens: The indices of its tokens (written words) in the whole transcript.
        words: The words that the first pass recognised, if it matched every spoken token and found
            no other speech. Otherwise None.
        skips: The long half-open ranges of tokens that the first pass skipped, counted from the
            piece's first token.
    """

    start: float
    end: float
    tokens: range
    words: tuple[str, ...] | None = None
    skips: tuple[tuple[int, int], ...] = ()

    @property
    def duration(self) -> float:
        return self.end - self.start


class _TimedToken(NamedTuple):
    """A written word of the transcript that was recognised, with its times and spoken words.

    Those with the same `run` number are consecutive in both the transcript and the audio.
    """

    token: int
    start: float
    end: float
    words: tuple[str, ...]
    run: int


class _Cut(NamedTuple):
    """A place to cut: the index of the next recognised token, the time, and the next token."""

    after: int
    time: float
    token: int


class SlidingMeanClips(ClipSet):
    """Clips in which a long one's frames lose their local mean, which follows changes of voice."""

    def frames(self, item: int, analysis: FrameSource) -> Frames:
        frames = super().frames(item, analysis)
        if frames.duration <= MAX_UNCUT_SECONDS:
            return frames
        local = uniform_filter1d(frames.values, round(MEAN_WINDOW / analysis.hop), axis=0)
        return frames._replace(values=frames.values - local + local.mean(0))


def with_single_gaussians(scorer: FillerScorer) -> FillerScorer:
    """Return a faster scorer, in whose acoustic model each state's mixture is a single Gaussian.

    Each Gaussian has its mixture's mean and variance. A scorer whose model is not a plain diagonal
    Gaussian mixture is returned unchanged.
    """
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


def split_into_pieces(
    scores: ClipScores,
    tokens: Sequence[Token],
    vocabulary: Vocabulary,
    duration: float,
    by_sentence: bool = False,
) -> list[Piece]:
    """Decode a clip against its transcript, and split the audio and text into matching pieces.

    The pieces cover the whole `duration`, in seconds, and all the `tokens`. The result is empty if
    the transcript is far too long for the audio, which avoids building a huge graph in vain.
    With `by_sentence`, every long pause is a cut, so that a piece seldom has two voices.
    """
    spoken = [i for i, token in enumerate(tokens) if token.is_speech]
    if len(spoken) > max(LONG_TEXT, MAX_TOKEN_RATE * duration):
        return []
    route = scores.best_path([tokens[i] for i in spoken], vocabulary, "anywhere")
    if route is None:
        return [Piece(0.0, duration, range(len(tokens)))]
    on_path, untyped = _timed_tokens(route, scores)
    trusted = _longest_increasing(on_path)
    strays = sorted(untyped + [item.start for item in set(on_path) - set(trusted)])
    timed = [item._replace(token=spoken[item.token]) for item in trusted]
    cuts = [
        _Cut(after, *_cut_between(timed[after - 1], timed[after], tokens))
        for after in _cuts(timed, tokens, duration)
    ]
    if by_sentence and duration > MAX_UNCUT_SECONDS:
        cuts = _merged(cuts, list(_cuts_at_long_pauses(timed, strays, tokens)), tokens)
    pieces, start, first, used = [], 0.0, 0, 0
    for after, end, last in (*cuts, _Cut(len(timed), duration, len(tokens))):
        if after < len(timed):
            end = round(end / scores.clock.hop) * scores.clock.hop
        inside = timed[used:after]
        is_whole = len(inside) == bisect_left(spoken, last) - bisect_left(spoken, first)
        is_verified = is_whole and bisect_left(strays, start) == bisect_left(strays, end)
        words = tuple(word for item in inside for word in item.words)
        found = pairwise([-1, *(item.token - first for item in inside), last - first])
        skips = tuple((one + 1, other) for one, other in found if other - one > 2 * MARGIN)
        pieces.append(Piece(start, end, range(first, last), words if is_verified else None, skips))
        start, first, used = end, last, after
    return pieces


def _timed_tokens(route: TextPath, scores: ClipScores) -> tuple[list[_TimedToken], list[float]]:
    """Return the written words on a Viterbi path with their times, and when other sound occurs.

    The second result has the time of each frame of sound that the transcript does not cover.
    """
    clock, is_off = scores.clock, scores.is_untyped(route)
    n_off, timed, run, reached = np.append(0, is_off.cumsum()), list[_TimedToken](), 0, 0
    for token, (word, first, end) in zip(route.tokens.tolist(), route.spans.tolist(), strict=True):
        item = _TimedToken(token, clock.start_of(first), clock.start_of(end), (), run)
        if timed and timed[-1].token == token and n_off[first] == n_off[reached]:
            item = timed.pop()._replace(end=item.end)
        elif timed and (timed[-1].token + 1 != token or n_off[first] > n_off[reached]):
            item = item._replace(run=(run := run + 1))
        timed.append(item._replace(words=(*item.words, route.text.words[word])))
        reached = end
    return timed, clock.middles[is_off].tolist()


def _longest_increasing(timed: list[_TimedToken]) -> list[_TimedToken]:
    """Return the longest subsequence with increasing token indices, by patience sorting."""
    ends: list[int] = []  # for each length, the last item of the best subsequence so far
    before = []
    for index, item in enumerate(timed):
        length = bisect_left(ends, item.token, key=lambda end: timed[end].token)
        before.append(ends[length - 1] if length else None)
        ends[length : length + 1] = [index]
    chain, link = [], ends[-1] if ends else None
    while link is not None:
        chain.append(timed[link])
        link = before[link]
    return chain[::-1]


def _cuts(timed: list[_TimedToken], tokens: Sequence[Token], duration: float) -> Iterator[int]:
    """Yield where to cut a recording, as the index in `timed` of the word after each cut.

    Cuts are at speaker changes, and at pauses that give pieces of about `SHORTEST` to `LONGEST`
    seconds.
    """
    start, best, n_spoken = 0.0, None, np.cumsum([token.is_speech for token in tokens])

    def pause(index: int) -> float:
        return timed[index].start - timed[index - 1].end

    for index in range(1, len(timed)):
        last, current = timed[index - 1], timed[index]
        is_next = n_spoken[current.token] - n_spoken[last.token] == 1
        if is_next and tokens[last.token].speaker != tokens[current.token].speaker:
            yield index
            start, best = current.start, None
            continue
        around = timed[max(0, index - MARGIN) : index + MARGIN]
        is_safe = len(around) == 2 * MARGIN and around[0].run == around[-1].run
        is_due = start + SHORTEST <= current.start <= duration - SHORTEST / 2
        if duration > MAX_UNCUT_SECONDS and is_safe and is_due and last.token + 1 == current.token:
            best = index if best is None or pause(index) > pause(best) else best
            if pause(best) >= GOOD_PAUSE or current.start >= start + LONGEST:
                yield best
                start, best = timed[best].start, None


def _cuts_at_long_pauses(
    timed: list[_TimedToken], strays: list[float], tokens: Sequence[Token]
) -> Iterator[_Cut]:
    """Yield a cut at each long pause that follows or precedes a run of trusted tokens.

    Speech that does not match its text is thus cut off from its neighbours. `strays` are the times
    of the other sounds, in order.
    """
    start = 0.0
    for index, (last, current) in enumerate(pairwise(timed), 1):
        ends_run = index >= MARGIN and timed[index - MARGIN].run == last.run
        starts_run = index + MARGIN <= len(timed) and timed[index + MARGIN - 1].run == current.run
        if current.start - last.end < LONG_PAUSE or not (ends_run or starts_run):
            continue
        sounds = strays[bisect_left(strays, last.end) : bisect_left(strays, current.start)]
        if not sounds:
            if last.token + 1 == current.token and current.start >= start + SHORTEST_SENTENCE:
                yield _Cut(index, *_cut_between(last, current, tokens))
                start = current.start
            continue
        if ends_run and sounds[0] - last.end >= LONG_PAUSE:
            yield _Cut(index, (last.end + sounds[0]) / 2, last.token + 1)
        if starts_run and current.start - sounds[-1] >= LONG_PAUSE:
            yield _Cut(index, (sounds[-1] + current.start) / 2, current.token)
            start = current.start


def _merged(usual: list[_Cut], at_pauses: list[_Cut], tokens: Sequence[Token]) -> list[_Cut]:
    """Combine two lists of cuts, without the usual ones that would only leave a short piece."""
    times, kept = np.array([np.inf, *(cut.time for cut in at_pauses)]), []
    for cut in usual:
        is_new_speaker = tokens[cut.token - 1].speaker != tokens[cut.token].speaker
        if is_new_speaker or np.abs(times - cut.time).min() >= SHORTEST_SENTENCE:
            kept.append(cut)
    taken = {cut.after for cut in kept}
    return sorted(kept + [cut for cut in at_pauses if cut.after not in taken])


def _cut_between(
    previous: _TimedToken, following: _TimedToken, tokens: Sequence[Token]
) -> tuple[float, int]:
    """Return the time at which to cut between two aligned tokens, and the first token after it.

    An annotation between them, such as `{cough}`, stays in its speaker's piece, and that piece gets
    most of the audio between the two tokens.
    """
    between = range(previous.token + 1, following.token + 1)
    first = next(i for i in between if tokens[i].speaker == tokens[following.token].speaker)
    gap = following.start - previous.end
    notes_before, notes_after = first > between.start, first < following.token
    if notes_before == notes_after:
        return previous.end + gap / 2, first
    margin = min(gap / 2, GOOD_PAUSE / 2)
    return following.start - margin if notes_before else previous.end + margin, first
