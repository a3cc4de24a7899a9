import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from seqmodels.data.synthetic.synthesiser import Voice, speak
from seqmodels.features.conditions import Condition
from seqmodels.features.plp import PLP, rasta_filter

SPEECH = speak("three five seven nine zero", Voice(snr=40)).samples


def masking(distance):
    """Hermansky's critical-band curve, at a band's centre less a frequency, in Bark."""
    if not -1.3 <= distance <= 2.5:
        return 0
    if distance < -0.5:
        return 10 ** (2.5 * (distance + 0.5))
    return 1 if distance < 0.5 else 10 ** (0.5 - distance)


def test_plain_plp_follows_the_papers_steps():
    values = PLP(8000, order=8, lifter=0)(SPEECH).values
    barks = 6 * np.arcsinh(np.arange(129) * 8000 / 256 / 600)
    centres = np.linspace(0, barks[-1], 17)
    bank = np.array([[masking(centre - bark) for bark in barks] for centre in centres])
    w = 1200 * np.pi * np.sinh(centres / 6)
    loudness = (w**2 + 56.8e6) * w**4 / ((w**2 + 6.3e6) ** 2 * (w**2 + 0.38e9))
    levels = []
    for t in range(5, 200, 7):
        frame = SPEECH[80 * t - 60 : 80 * t + 140].astype(np.float64)
        power = np.abs(np.fft.rfft((frame - frame.mean()) * np.hamming(200), 256)) ** 2
        bands = (loudness * (bank @ power)) ** (1 / 3)
        bands[0], bands[-1] = bands[1], bands[-2]
        r = np.fft.irfft(bands)[:9]
        a = solve_toeplitz(r[:-1], r[1:])
        model = (r[0] - a @ r[1:]) / np.abs(np.fft.rfft(np.append(1, -a), 4096)) ** 2
        expected = np.fft.irfft(np.log(model))[:9]
        np.testing.assert_allclose(values[t, 1:], expected[1:], atol=1e-3)
        levels.append(values[t, 0] - expected[0])
    assert np.ptp(levels) < 1e-3


def test_the_rasta_filter_is_the_papers_without_its_delay():
    x = np.zeros((100, 2))
    x[20:60] = 5 + np.random.default_rng(0).random((40, 2))
    expected = lfilter([0.2, 0.1, 0, -0.1, -0.2], [1, -0.98], x, axis=0)[2:]
    np.testing.assert_allclose(rasta_filter(x + [3, -7], 0.01)[:-2], expected, atol=1e-12)


def disturbance(analysis, changed):
    """How far the cepstra move, relative to their spread."""
    clean, moved = analysis(SPEECH).values[:, 1:], analysis(changed).values[:, 1:]
    return np.sqrt(np.mean((moved - clean) ** 2 / clean.var(0)))


def test_log_rasta_removes_a_channel():
    muffled = lfilter([1], [1, -0.8], SPEECH)
    assert disturbance(PLP(8000, "log"), muffled) < 0.3 * disturbance(PLP(8000), muffled)


def test_j_rasta_resists_added_noise_better_than_log_rasta():
    noisy = Condition("car", snr=20).apply(SPEECH, 8000)
    assert disturbance(PLP(8000, "j"), noisy) < 0.8 * disturbance(PLP(8000, "log"), noisy)
