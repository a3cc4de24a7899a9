import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from seqmodels.data.synthetic.synthesiser import speak
from seqmodels.features.lpc import LPCCepstra, all_pole_cepstra


def cepstra_by_fft(predictor, count):
    return np.fft.irfft(-np.log(np.abs(np.fft.rfft(np.append(1, -predictor), 8192)) ** 2))[:count]


def test_the_cepstra_follow_the_textbook_steps_in_the_time_domain():
    samples = speak("five").samples.astype(np.float64)
    values = LPCCepstra(8000)(samples).values
    lifter = 1 + 6 * np.sin(np.pi * np.arange(13) / 12)
    levels = []
    for t in range(1, len(values) - 1):
        frame = samples[80 * t - 80 : 80 * t + 160]
        frame = frame - frame.mean()
        frame = (frame - 0.95 * np.append(frame[0], frame[:-1])) * np.hamming(240)
        r = np.correlate(frame, frame, "full")[239:250]
        expected = lifter * cepstra_by_fft(solve_toeplitz(r[:-1], r[1:]), 13)
        np.testing.assert_allclose(values[t, 1:], expected[1:], atol=1e-3)
        levels.append(values[t, 0] - np.log(r[0]))
    assert np.ptp(levels) < 1e-3


def test_a_known_filter_and_its_gain_are_recovered():
    predictor = np.array([1.2, -0.9, 0.3])
    response = lfilter([2.0], np.append(1, -predictor), np.eye(1, 500)[0])
    r = np.correlate(response, response, "full")[499:503]
    expected = np.append(np.log(4), cepstra_by_fft(predictor, 9)[1:])
    np.testing.assert_allclose(all_pole_cepstra(r[None], 9)[0], expected, atol=1e-9)
