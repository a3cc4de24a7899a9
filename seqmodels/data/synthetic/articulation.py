"""Conversion of digit words to phone times and to smooth formant, voicing and frication tracks.

These tracks control the formant synthesiser in `synthesiser.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.utterance import Segment

TRACK_NAMES = ("f1", "f2", "f3", "voicing", "frication")
"""The synthesiser's control tracks: three formants in Hz, before the voice's scaling, and the
levels of the two sources, from 0 (off) to about 1."""
TRACK_RATE = 100  # frame t covers [t, t + 1) / TRACK_RATE seconds
SMOOTHING_SECONDS = 0.018  # the standard deviation of the Gaussian that smooths the targets
JITTER = (0.04, 0.03, 0.02, 0.04, 0.05)  # relative standard deviation, per track

DIGITS = {
    "zero": "Z IH R OW",
    "one": "W AH N",
    "two": "T UW",
    "three": "TH R IY",
    "four": "F AO R",
    "five": "F AY V",
    "six": "S IH K S",
    "seven": "S EH V AH N",
    "eight": "EY T",
    "nine": "N AY N",
}

# Each phone's targets as (seconds, *track values). A stop has a closure and a release.
REST = (450, 1500, 2500, 0, 0)
TARGETS: dict[str, list[tuple[float, ...]]] = {
    "IY": [(0.17, 290, 2250, 2950, 0.9, 0)],
    "IH": [(0.11, 410, 1950, 2600, 0.95, 0)],
    "EH": [(0.11, 560, 1780, 2500, 1, 0)],
    "AH": [(0.10, 630, 1220, 2450, 0.95, 0)],
    "AO": [(0.15, 560, 850, 2400, 1, 0)],
    "UW": [(0.08, 330, 1400, 2250, 0.95, 0), (0.13, 310, 920, 2250, 0.85, 0)],
    "AY": [(0.13, 740, 1200, 2500, 1, 0), (0.09, 450, 1950, 2600, 0.9, 0)],
    "EY": [(0.10, 500, 1900, 2550, 1, 0), (0.10, 340, 2200, 2800, 0.9, 0)],
    "OW": [(0.09, 550, 1050, 2350, 1, 0), (0.09, 400, 820, 2300, 0.85, 0)],
    "W": [(0.09, 300, 650, 2200, 0.75, 0)],
    "R": [(0.10, 380, 1150, 1550, 0.85, 0)],
    "N": [(0.10, 250, 1500, 2650, 0.65, 0)],
    "V": [(0.08, 280, 1100, 2150, 0.5, 0.5)],
    "Z": [(0.10, 280, 1650, 2900, 0.5, 0.85)],
    "F": [(0.11, 400, 1100, 2150, 0, 0.65)],
    "TH": [(0.11, 400, 1450, 2650, 0, 0.6)],
    "S": [(0.13, 400, 1700, 2950, 0, 1)],
    "T": [(0.04, 400, 1750, 2700, 0, 0), (0.07, 400, 1850, 2750, 0, 0.95)],
    "K": [(0.05, 350, 2000, 2350, 0, 0), (0.04, 350, 2050, 2350, 0, 0.8)],
}


class Articulation(NamedTuple):
    """The timing and synthesiser controls of one synthetic utterance, before it is made audio.

    Attributes:
        words: The words, with times in seconds. Pauses have no segment.
        phones: The phones, with times in seconds.
        tracks: F1, F2 and F3 in Hz, and the voicing and frication levels, `[T, 5]` at 100 frames
            a second.
    """

    words: tuple[Segment, ...]
    phones: tuple[Segment, ...]
    tracks: np.ndarray


def articulate(words: Sequence[str], rate: float, rng: np.random.Generator) -> Articulation:
    """Sample phone durations and formant, voicing and frication tracks for English digit words.

    `rate` is the relative speaking rate. There is a pause at each end of the utterance, and
    between two words with probability one half.
    """
    targets: list[ArrayLike] = []  # one for each frame
    word_times, phone_times = [], []

    def sustain(target: ArrayLike, seconds: float) -> None:
        targets.extend([target] * max(2, round(seconds * TRACK_RATE)))

    def now() -> float:
        return len(targets) / TRACK_RATE

    sustain(REST, rng.uniform(0.06, 0.16))
    for index, word in enumerate(words):
        if word not in DIGITS:
            raise SeqmodelsError(f'the synthesiser cannot say "{word}", only {", ".join(DIGITS)}')
        if index and rng.random() < 0.5:
            sustain(REST, rng.uniform(0.05, 0.25))
        word_start, pace = now(), rate * rng.lognormal(0, 0.08)
        for phone in DIGITS[word].split():
            phone_start = now()
            for seconds, *target in TARGETS[phone]:
                sustain(target * rng.normal(1, JITTER), seconds * rng.lognormal(0, 0.12) / pace)
            phone_times.append(Segment(phone, phone_start, now()))
        word_times.append(Segment(word, word_start, now()))
    sustain(REST, rng.uniform(0.06, 0.16))
    return Articulation(tuple(word_times), tuple(phone_times), _smooth(np.array(targets)))


def _smooth(targets: np.ndarray) -> np.ndarray:
    """Smooth piecewise-constant targets `[T, tracks]` over time with a Gaussian kernel."""
    spread = SMOOTHING_SECONDS * TRACK_RATE
    reach = round(3 * spread)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / spread) ** 2)
    padded = np.pad(targets, ((reach, reach), (0, 0)), "edge")
    tracks = [np.convolve(track, kernel / kernel.sum(), "valid") for track in padded.T]
    return np.stack(tracks, 1).astype(np.float32)
