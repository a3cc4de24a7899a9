import numpy as np
import pytest

from seqmodels.data.audio.resampling import resample, resample_blocks

RATES = [(44100, 8000), (8000, 16000), (22050, 16000), (9, 10)]


@pytest.mark.parametrize("source, target", RATES)
@pytest.mark.parametrize("count", [1, 7, 5000])
def test_blocks_of_any_size_give_the_same_samples(source, target, count):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal(count, np.float32)
    blocks = [b for b in np.split(samples, np.sort(rng.integers(count, size=30))) if len(b)]
    whole = resample(samples, source, target)
    assert len(whole) == -(-count * target // source)
    joined = np.concatenate(list(resample_blocks(blocks, source, target)))
    np.testing.assert_allclose(joined, whole, atol=1e-5)


@pytest.mark.parametrize("source, target", RATES)
def test_a_constant_stays_constant_to_its_ends(source, target):
    np.testing.assert_allclose(resample(np.full(3000, 0.5), source, target), 0.5, atol=1e-6)


def test_a_tone_above_the_new_nyquist_frequency_does_not_alias():
    tone = np.sin(2 * np.pi * 4400 * np.arange(44100) / 44100)
    assert np.abs(resample(tone, 44100, 8000)[50:-50]).max() < 10 ** (-70 / 20)
