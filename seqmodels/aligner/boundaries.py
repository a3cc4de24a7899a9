"""Refinement of phone boundaries to below the acoustic model's frame resolution.

A model's features span about 50 ms on each side of a frame, so it detects speech too early and
blurs the transitions between phones. Using short-window MFCCs, boundaries between phones are moved
to the fastest spectral change nearby, and boundaries at pauses to where the energy rises or falls.

The model counts reverberation and breath after a word as part of its last phone. An offset is
therefore put where the level has dropped by a set amount from that phone's peak, however far above
the pause that is. The amount is smaller in a room, where the level cannot fall fast.
"""

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter, shift

from seqmodels.base.errors import AudioError
from seqmodels.data.utterance import Segment
from seqmodels.features.mfcc import MFCC

# In seconds.
WINDOW, HOP = 0.01, 0.005
CONTEXT = 0.02  # averaged on each side of a candidate boundary
BOUNDARY_STD = 0.015  # the standard deviation of the model's boundary errors
SHORTEST_PAUSE, SHORTEST_PHONE, LONGEST_PHONE = 0.06, 0.01, 0.25
LONGEST_TAIL, KEPT = 0.35, 0.05  # the most that a last phone loses, and the least that it keeps
FALL_TIME = 0.04  # over which the fastest fall in level is measured
BACKGROUND = 0.2  # the most of a pause that is used to measure its level
INWARD, OUTWARD = 0.08, 0.02  # the most that a pause's edge moves into and away from the speech

N_BANDS, SHARPNESS = 12, 4  # mel bands; the exponent on the rate of spectral change
# Onset and offset thresholds, as fractions of a phone's dB above the pause. Reverberation lingers.
RISE, FALL = 0.2, 0.4
SPEECH_WEIGHT = 2.0  # the cost of cutting off speech, relative to that of including silence
MIN_RISE = 2.5  # in units of c0; about 3 dB
NEAR_PEAK = 10.0  # in units of c0; a level this close to the phone's peak always counts as speech
# How far below its peak a phone may begin and end, in units of c0.
ONSET_DROP, OFFSET_DROP = 15.0, 11.0
FAINT_PEAK = 19.0  # a phone less far above the pause may drop by at least the difference
FALL_SHARE, FAST_FALLS = 0.9, 0.98  # an offset's drop is at most this share of this quantile


class _EdgeRule(NamedTuple):
    """How to find the edge of a phone beside a pause.

    Attributes:
        share: The threshold, as a fraction of the phone's peak level above the pause's level.
        drop: The most that the threshold may be below the peak, in units of c0.
        inward: The most that the edge may move into the phone, in seconds.
        skipped: The frames at the phone's far end that do not count toward the peak for `drop`.
    """

    share: float
    drop: float = math.inf
    inward: float = INWARD
    skipped: int = 0


class BoundaryRefiner:
    """A post-processor that moves aligned phone boundaries to nearby acoustic changes.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        word_units: The units that span whole words. Their peak says little about their edges.
    """

    def __init__(self, sample_rate: int, word_units: Container[str] = ()) -> None:
        self._word_units = word_units
        self._analysis = MFCC(sample_rate, N_BANDS, N_BANDS, lifter=0, window=WINDOW, hop=HOP)

    def __call__(self, phones: Sequence[Segment], samples: np.ndarray) -> list[Segment]:
        """Return aligned phones with their boundaries moved to acoustic changes in `samples` `[N]`.

        Gaps that are too short to be pauses are closed. If the audio cannot be analysed, the phones
        are returned unchanged.
        """
        try:
            spectra, offset, _ = self._analysis(samples)
        except AudioError:
            return list(phones)
        # From here on, times are in hops, and frame `n` spans `n` to `n + 1`.
        times = (np.array([(p.start, p.end) for p in phones]).reshape(-1, 2) - offset) / HOP
        times = times.clip(0, len(spectra))
        (starts, ends), refined = times.T, times.copy()
        meet = np.flatnonzero(starts[1:] - ends[:-1] < 1e-3)
        _join_neighbours(refined, meet, spectra)

        level = median_filter(spectra[:, 0], 3, mode="nearest")
        falls = level - shift(level, -round(FALL_TIME / HOP), order=0, mode="nearest")
        drop = min(FALL_SHARE * float(np.quantile(falls, FAST_FALLS)), OFFSET_DROP)
        before, after = np.append(0, ends), np.append(starts[1:], len(level))
        for n in np.setdiff1d(np.arange(len(times)), meet + 1):
            latest = refined[n, 1] - SHORTEST_PHONE / HOP
            rule = _EdgeRule(RISE)
            if phones[n].text not in self._word_units:
                rule = _EdgeRule(RISE, ONSET_DROP, skipped=round(CONTEXT / HOP))
            refined[n, 0] = _find_onset(level, before[n], starts[n], latest, refined[n, 1], rule)
        for n in np.setdiff1d(np.arange(len(times)), meet):  # offsets: onsets in reversed time
            middle, rule = refined[n].mean(), _EdgeRule(FALL)
            if phones[n].text not in self._word_units:
                middle = min(middle, refined[n, 0] + KEPT / HOP)
                rule = _EdgeRule(FALL, drop, LONGEST_TAIL)
            span = min(middle, refined[n, 0] + CONTEXT / HOP)  # avoid the previous phone
            pause, end, latest, far = (len(level) - t for t in (after[n], ends[n], middle, span))
            refined[n, 1] = len(level) - _find_onset(level[::-1], pause, end, latest, far, rule)
        brief = np.flatnonzero(refined[1:, 0] - refined[:-1, 1] < SHORTEST_PAUSE / HOP)
        _join_neighbours(refined, np.setdiff1d(brief, meet), spectra)
        seconds = (offset + HOP * refined).tolist()
        return [Segment(phone.text, *span) for phone, span in zip(phones, seconds, strict=True)]


def _join_neighbours(times: np.ndarray, indices: np.ndarray, spectra: np.ndarray) -> None:
    """Move the boundary of phones `i` and `i + 1` to the fastest spectral change nearby.

    `times` `[N, 2]`, the phones' starts and ends in frames of the cepstra `spectra` `[T, D]`, are
    changed in place for each `i` in `indices`. A new boundary is a weighted mean of candidate
    frames between the middles of the two phones. A candidate's weight is a Gaussian prior around
    the old boundary, times a power of the rate at which the cepstra move there from the first
    phone's mean toward the second's.
    """
    if not len(indices):
        return
    low, high = times[indices].mean(1), times[indices + 1].mean(1)
    joints = (times[indices, 1] + times[indices + 1, 0]) / 2
    sums = np.concatenate([np.zeros((1, spectra.shape[1])), spectra.cumsum(0, np.float64)])

    def mean(first: np.ndarray, end: np.ndarray) -> np.ndarray:
        first = np.floor(first + 1e-6).astype(int).clip(0, len(spectra) - 1)
        end = np.ceil(end - 1e-6).astype(int).clip(first + 1, len(spectra))
        return (sums[end] - sums[first]) / (end - first)[..., None]

    reach, side = round(4 * BOUNDARY_STD / HOP), round(CONTEXT / HOP)
    candidates = joints.round()[:, None] + np.arange(-reach, reach + 1)
    every = np.arange(len(sums))
    changes = mean(every, every + side) - mean(every - side, every)
    toward = mean(joints, high) - mean(low, joints)
    speeds = np.einsum("nkd,nd->nk", changes[candidates.astype(int).clip(0, len(spectra))], toward)
    weights = (np.maximum(speeds, 0) + 1e-6) ** SHARPNESS
    weights *= np.exp(-0.5 * ((candidates - joints[:, None]) * HOP / BOUNDARY_STD) ** 2)
    weights *= (candidates > low[:, None] + 0.5) & (candidates < high[:, None] - 0.5)
    totals = weights.sum(1)
    np.divide((weights * candidates).sum(1), totals, out=joints, where=totals > 0)
    times[indices, 1] = times[indices + 1, 0] = joints


def _find_onset(
    level: np.ndarray, pause: float, start: float, latest: float, end: float, rule: _EdgeRule
) -> float:
    """Return the fractional frame at which the energy rises from a pause into a phone.

    Args:
        level: The log energy `[T]`.
        pause: The frame at which the pause starts.
        start: The model's estimate of the onset, which is returned if there is no clear rise.
        latest: The latest allowed onset.
        end: The frame at which the phone ends. Only the beginning of a long phone is examined,
            since it may be a whole word.
        rule: The threshold, and how far the onset may move.
    """
    if round(start) <= round(pause) or latest <= start:
        return start
    edge, latest = round(start), min(latest, start + rule.inward / HOP)
    end = end if end - start <= LONGEST_PHONE / HOP else latest
    background = np.median(level[round(max(pause, start - BACKGROUND / HOP)) : edge])
    first = max(edge - round(OUTWARD / HOP), math.ceil((pause + start) / 2))
    rise = level[first : round(end)] - background
    if (peak := rise[max(edge - first, 0) :].max(initial=0)) < 1.5 * MIN_RISE:
        return start
    own_peak = rise[max(edge - first, 0) : max(len(rise) - rule.skipped, 0)].max(initial=0)
    drop = max(rule.drop, FAINT_PEAK - peak)
    # The best split into quiet and loud frames excludes a breath, but includes a stop's burst.
    excess = rise - max(min(rule.share * peak, peak - NEAR_PEAK), own_peak - drop, MIN_RISE)
    above = int(np.cumsum(np.maximum(excess, SPEECH_WEIGHT * excess)[::-1])[::-1].argmax())
    if not above or excess[above] <= 0:  # another sound runs into the word
        return start
    part = excess[above - 1] / (excess[above - 1] - excess[above])
    return min(first + above - 0.5 + float(part), latest)
