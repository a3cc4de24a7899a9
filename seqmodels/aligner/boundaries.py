"""Refinement of phone boundaries to below the acoustic model's frame resolution.

A model's features span about 50 ms on each side of a frame, so it detects speech too early and
blurs the transitions between phones. Using a short-window spectrum, boundaries between phones are
moved to the fastest spectral change nearby. `word_edges.py` places those at pauses.
"""

from collections.abc import Container, Sequence

import numpy as np

from seqmodels.aligner.word_edges import HOP, WordEdges
from seqmodels.base.errors import AudioError
from seqmodels.data.utterance import Segment
from seqmodels.features.filter_bank import FilterBank

# In seconds.
WINDOW = 0.01
CONTEXT = 0.02  # averaged on each side of a candidate boundary
BOUNDARY_STD = 0.015  # the standard deviation of the model's boundary errors
SHORTEST_PAUSE = 0.06

N_BANDS, SHARPNESS = 12, 4  # mel bands; the exponent on the rate of spectral change


class BoundaryRefiner:
    """A post-processor that moves aligned phone boundaries to nearby acoustic changes.

    Args:
        sample_rate: The sample rate of the audio in Hz.
        word_units: The units that span whole words, and not phones.
    """

    def __init__(self, sample_rate: int, word_units: Container[str] = ()) -> None:
        self._word_units = word_units
        self._analysis = FilterBank(sample_rate, N_BANDS, window=WINDOW, hop=HOP)

    def __call__(self, words: Sequence[Sequence[Segment]], samples: np.ndarray) -> list[Segment]:
        """Return all the words' phones, with boundaries at acoustic changes in `samples` `[N]`.

        Gaps that are too short to be pauses are closed, and a pause is taken out of a word's first
        or last phone. If the audio cannot be analysed, the phones are returned unchanged.
        """
        phones = [phone for word in words for phone in word]
        try:
            spectra, offset, _ = self._analysis(samples)
        except AudioError:
            return phones
        # From here on, times are in hops, and frame `n` spans `n` to `n + 1`.
        times = (np.array([(p.start, p.end) for p in phones]).reshape(-1, 2) - offset) / HOP
        times = times.clip(0, len(spectra))
        edges = WordEdges(spectra, self._analysis.centres, self._word_units)
        for word, end in zip(words, np.cumsum([len(word) for word in words]), strict=True):
            if len(word) > 1 and (pause := edges.missed_pause(*times[end - len(word)])):
                times[end - len(word), 0] = pause[1]
            if len(word) > 1 and (pause := edges.missed_pause(*times[end - 1])):
                times[end - 1, 1] = pause[0]
        (starts, ends), refined = times.T, times.copy()
        meet = np.flatnonzero(starts[1:] - ends[:-1] < 1e-3)
        _join_neighbours(refined, meet, spectra)
        before, after = np.append(0, ends), np.append(starts[1:], len(spectra))
        for n in np.setdiff1d(np.arange(len(times)), meet + 1):
            refined[n, 0] = edges.start(phones[n].text, before[n], starts[n], refined[n, 1])
        for n in np.setdiff1d(np.arange(len(times)), meet):
            refined[n, 1] = edges.end(phones[n].text, refined[n, 0], ends[n], after[n])
        brief = np.flatnonzero(refined[1:, 0] - refined[:-1, 1] < SHORTEST_PAUSE / HOP)
        _join_neighbours(refined, np.setdiff1d(brief, meet), spectra)
        seconds = (offset + HOP * refined).tolist()
        return [Segment(phone.text, *span) for phone, span in zip(phones, seconds, strict=True)]


def _join_neighbours(times: np.ndarray, indices: np.ndarray, spectra: np.ndarray) -> None:
    """Move the boundary of phones `i` and `i + 1` to the fastest spectral change nearby.

    `times` `[N, 2]`, the phones' starts and ends in frames of the log `spectra` `[T, D]`, are
    changed in place for each `i` in `indices`. A new boundary is a weighted mean of candidate
    frames between the middles of the two phones. A candidate's weight is a Gaussian prior around
    the old boundary, times a power of the rate at which the spectrum moves there from the first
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
