import numpy as np
import pytest
from scipy import signal

from seqmodels.aligner.boundaries import BoundaryRefiner
from seqmodels.data.utterance import Segment
from tests.aligner.sounds import times

EDGES = np.array([0.3037, 0.4212, 0.5093, 0.6868])
VOWEL, NASAL, HISS, BREATH = (150, 3000), (150, 450), (2000, 7500), (700, 4000)  # Hz


def bands(rate, gains=(1, 1, 1)):
    """Three noises of different colours in a row, on a faint hiss."""
    rng = np.random.default_rng(0)
    samples = rng.normal(0, 1e-3, rate)
    colours = (200, 900), (2500, 3700), (900, 1800)
    for band, gain, first, end in zip(colours, gains, EDGES, EDGES[1:], strict=False):
        filtered = signal.sosfilt(
            signal.butter(4, band, "band", fs=rate, output="sos"), rng.normal(size=rate)
        )
        inside = slice(round(first * rate), round(end * rate))
        samples[inside] += gain * filtered[inside]
    return samples.astype(np.float32)


def phones(edges, names="asf"):
    return [Segment(*own) for own in zip(names, edges, edges[1:], strict=False)]


def refine(word, samples, rate=16000):
    return BoundaryRefiner(rate)([word], samples)


def sounds(*parts):
    """Sounds `(band, start, end, first dB, last dB)` on a hiss at -60 dB, for 1.5 s at 16 kHz."""
    rng, seconds = np.random.default_rng(0), np.arange(24000) / 16000
    samples = rng.normal(0, 1e-3, len(seconds))
    for band, start, end, *decibels in parts:
        source = rng.normal(size=len(seconds))
        if band in (VOWEL, NASAL):
            source = 1.0 * (np.arange(len(seconds)) % 80 == 0)
        sound = signal.sosfilt(signal.butter(4, band, "band", fs=16000, output="sos"), source)
        gain = 10 ** (np.interp(seconds, (start, end), decibels) / 20) / sound.std()
        samples += sound * gain * ((start <= seconds) & (seconds < end))
    return samples.astype(np.float32)


@pytest.mark.parametrize("rate", [8000, 16000])
@pytest.mark.parametrize("rough", [[0.25, 0.40, 0.53, 0.73], [0.28, 0.44, 0.49, 0.70]])
def test_boundaries_move_to_the_changes_between_frames(rate, rough):
    found = refine(phones(rough), bands(rate), rate)
    assert np.abs(times(found) - times(phones(EDGES))).max() < 0.007


def test_a_faint_first_sound_is_kept():
    found = refine(phones([0.26, 0.42, 0.51, 0.72]), bands(16000, (0.03, 1, 1)))
    assert found[0].start == pytest.approx(EDGES[0], abs=0.015)


def test_a_weak_ending_is_kept_beside_a_loud_pause():
    decibels = np.repeat([0, 13, 4.5, 0], [4800, 2400, 1200, 7600])
    buzz = np.tile(np.random.default_rng(0).normal(0, 0.01, 80), 200)  # the same in every window
    samples = (buzz * 10 ** (decibels / 20)).astype(np.float32)
    [found] = refine([Segment("a", 0.3, 0.53)], samples)
    assert found.end == pytest.approx(0.525, abs=0.01)


@pytest.mark.parametrize("gains", [(1, 1, 1), (1, 1, 0.1)])
def test_a_fading_echo_is_not_part_of_the_last_phone(gains):
    samples, first = bands(16000, gains), round(EDGES[-1] * 16000)
    echo = np.tile(samples[first - 1600 : first], 2)
    samples[first : first + 3200] += echo * np.linspace(0.1, 0.05, 3200)
    found = refine(phones([0.3, 0.42, 0.51, 0.88]), samples)
    assert found[-1].end == pytest.approx(EDGES[-1], abs=0.015)


@pytest.mark.parametrize(
    "name, rough_end, true_end, rest",
    [
        ("N", 0.8, 0.7, [(NASAL, 0.5, 0.7, -20, -28), (BREATH, 0.7, 0.9, -35, -35)]),
        ("OW1", 0.8, 0.75, [(NASAL, 0.5, 0.75, -10, -22), (VOWEL, 0.5, 0.6, -10, -20)]),
        ("ʃ", 0.7, 0.65, [(HISS, 0.5, 0.65, -45, -45)]),
        ("TH", 0.6, 0.67, [(HISS, 0.5, 0.67, -35, -35)]),
        ("T", 0.56, 0.65, [(HISS, 0.61, 0.65, -30, -35)]),
        ("S", 1.5, 0.65, [(HISS, 0.5, 0.65, -25, -25)]),
    ],
    ids=["breath", "fading voice", "faint", "long fricative", "late release", "missed pause"],
)
def test_a_last_phone_ends_with_its_own_sound(name, rough_end, true_end, rest):
    samples = sounds((VOWEL, 0.3, 0.5, -10, -10), *rest)
    found = refine(phones([0.26, 0.5, rough_end], ["AA1", name]), samples)
    assert found[-1].end == pytest.approx(true_end, abs=0.01)


@pytest.mark.parametrize(
    "name, rough_start, before",
    [
        ("M", 0.42, [(BREATH, 0.35, 0.5, -35, -35), (NASAL, 0.5, 0.6, -20, -20)]),
        ("F", 0.0, [(HISS, 0.5, 0.6, -40, -40)]),
    ],
    ids=["breath", "missed pause"],
)
def test_a_first_phone_starts_with_its_own_sound(name, rough_start, before):
    samples = sounds(*before, (VOWEL, 0.6, 0.8, -10, -10))
    found = refine(phones([rough_start, 0.6, 0.83], [name, "AA1"]), samples)
    assert found[0].start == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("seed", range(10))
def test_phones_keep_their_order_and_some_length_wherever_they_are(seed):
    rng = np.random.default_rng(seed)
    edges = np.sort(rng.choice(101, 40, replace=False)) / 100
    rough = [phone for phone in phones(edges, rng.choice(list("ast"), 39)) if rng.random() < 0.7]
    found = times(BoundaryRefiner(8000)([rough[:9], rough[9:]], bands(8000)))
    assert (found[:, 1] > found[:, 0]).all() and (found[1:, 0] >= found[:-1, 1]).all()
    assert found.min() >= 0 and found.max() <= 1
