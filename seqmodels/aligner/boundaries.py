"""Moves boundaries from the model's frames to where the sound changes.

A model's frames look some 50 ms to each side, so it hears speech before it starts, and blurs the
step from one phone to the next. Short windows show both.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from seqmodels.base.errors import AudioError
from seqmodels.data.utterance import Segment
from seqmodels.features.mfcc import MFCC

# In seconds.
WINDOW, HOP = 0.01, 0.005
SIDE = 0.02  # the sound that is compared on each side of a moment
DOUBT = 0.015  # the standard deviation of the model's own boundaries
SHORTEST_PAUSE, SHORTEST_PHONE, LONGEST_PHONE = 0.06, 0.01, 0.25
BACKGROUND = 0.2  # of a pause, from which its level is measured
INWARD, OUTWARD = 0.08, 0.02  # the most that its edge moves into the speech, and away from it

N_BANDS, SHARPNESS = 12, 4
# Of the way from a pause's level to its neighbour's, in dB, at which speech starts and ends. A room
# rings on after a sound.
RISE, FALL = 0.2, 0.4
KEEPING = 2.0  # cutting off speech counts so much more than keeping silence
LEAST_RISE = 2.5  # of c0: about 3 dB
NEAR_PEAK = 10.0  # of c0; beside a loud pause, sound this near the phone's peak is still speech


class Sharpener:
    def __init__(self, sample_rate: int) -> None:
        self._analysis = MFCC(sample_rate, N_BANDS, N_BANDS, lifter=0, window=WINDOW, hop=HOP)

    def __call__(self, phones: Sequence[Segment], samples: np.ndarray) -> list[Segment]:
        """The same phones in the same order. A gap too short for a pause is closed."""
        try:
            spectra, offset, _ = self._analysis(samples)
        except AudioError:
            return list(phones)
        # From here on, times are in hops, and spectrum `n` lies between `n` and `n + 1`.
        times = (np.array([(p.start, p.end) for p in phones]).reshape(-1, 2) - offset) / HOP
        times = times.clip(0, len(spectra))
        (starts, ends), found = times.T, times.copy()
        meet = np.flatnonzero(starts[1:] - ends[:-1] < 1e-3)
        _join(found, meet, spectra)

        level = median_filter(spectra[:, 0], 3, mode="nearest")
        before, after = np.append(0, ends), np.append(starts[1:], len(level))
        for n in np.setdiff1d(np.arange(len(times)), meet + 1):
            latest = found[n, 1] - SHORTEST_PHONE / HOP
            found[n, 0] = _onset(level, before[n], starts[n], latest, found[n, 1], RISE)
        for n in np.setdiff1d(np.arange(len(times)), meet):  # the same, backward in time
            middle = found[n].mean()
            own = min(middle, found[n, 0] + SIDE / HOP)  # clear of the phone before it
            pause, end, latest, far = (len(level) - t for t in (after[n], ends[n], middle, own))
            found[n, 1] = len(level) - _onset(level[::-1], pause, end, latest, far, FALL)
        brief = np.flatnonzero(found[1:, 0] - found[:-1, 1] < SHORTEST_PAUSE / HOP)
        _join(found, np.setdiff1d(brief, meet), spectra)
        seconds = (offset + HOP * found).tolist()
        return [Segment(phone.text, *own) for phone, own in zip(phones, seconds, strict=True)]


def _join(times: np.ndarray, places: np.ndarray, spectra: np.ndarray) -> None:
    """Make each of these phones of `times` [N,2] end where the next one starts."""
    if len(places):
        middles, joints = times.mean(1), (times[places, 1] + times[places + 1, 0]) / 2
        joints = _at_changes(spectra, middles[places], joints, middles[places + 1])
        times[places, 1] = times[places + 1, 0] = joints


def _at_changes(
    spectra: np.ndarray, low: np.ndarray, joints: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """For each of the `joints` [N], the mean of the moments near it, each weighed by how fast the
    spectrum moves there from the sound after `low` toward the sound before `high`."""
    sums = np.concatenate([np.zeros((1, spectra.shape[1])), spectra.cumsum(0, np.float64)])

    def mean(first: np.ndarray, end: np.ndarray) -> np.ndarray:
        first = np.floor(first + 1e-6).astype(int).clip(0, len(spectra) - 1)
        end = np.ceil(end - 1e-6).astype(int).clip(first + 1, len(spectra))
        return (sums[end] - sums[first]) / (end - first)[..., None]

    reach, side = round(4 * DOUBT / HOP), round(SIDE / HOP)
    moments = joints.round()[:, None] + np.arange(-reach, reach + 1)
    every = np.arange(len(sums))
    changes = mean(every, every + side) - mean(every - side, every)
    toward = mean(joints, high) - mean(low, joints)
    speeds = np.einsum("nkd,nd->nk", changes[moments.astype(int).clip(0, len(spectra))], toward)
    weights = (np.maximum(speeds, 0) + 1e-6) ** SHARPNESS
    weights *= np.exp(-0.5 * ((moments - joints[:, None]) * HOP / DOUBT) ** 2)
    weights *= (moments > low[:, None] + 0.5) & (moments < high[:, None] - 0.5)
    totals = weights.sum(1)
    return np.divide((weights * moments).sum(1), totals, out=joints.copy(), where=totals > 0)


def _onset(
    level: np.ndarray, pause: float, start: float, latest: float, end: float, share: float
) -> float:
    """Where the `level` [T] rises out of the pause that lasts from `pause` to `start`,
    into a phone that ends at `end`. Of a long one, which may be a word, only the beginning counts.
    """
    if round(start) <= round(pause) or latest <= start:
        return start
    edge, latest = round(start), min(latest, start + INWARD / HOP)
    end = end if end - start <= LONGEST_PHONE / HOP else latest
    background = np.median(level[round(max(pause, start - BACKGROUND / HOP)) : edge])
    first = max(edge - round(OUTWARD / HOP), math.ceil((pause + start) / 2))
    rise = level[first : round(end)] - background
    if (peak := rise[max(edge - first, 0) :].max(initial=0)) < 1.5 * LEAST_RISE:
        return start
    # The split that best parts the loud from the quiet passes over a breath, but not a burst.
    excess = rise - max(min(share * peak, peak - NEAR_PEAK), LEAST_RISE)
    above = int(np.cumsum(np.maximum(excess, KEEPING * excess)[::-1])[::-1].argmax())
    if not above or excess[above] <= 0:  # a sound runs into the word
        return start
    part = excess[above - 1] / (excess[above - 1] - excess[above])
    return min(first + above - 0.5 + float(part), latest)
