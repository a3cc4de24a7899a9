import numpy as np
import pytest
import soundfile
from scipy.signal import welch

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.data.synthetic.synthesiser import speak
from seqmodels.features.conditions import Condition
from seqmodels.features.mfcc import MFCC

SPEECH = speak("four six nine").samples
BUZZ = np.sin(2 * np.pi * np.outer(np.arange(16000) / 8000, [130, 260, 390])) @ [1, 0.5, 0.3]


def strongest_frequency(samples):
    hertz, power = welch(samples, 8000, nperseg=2048, nfft=16384)
    return hertz[power.argmax()]


@pytest.mark.parametrize("noise", ["white", "car"])
@pytest.mark.parametrize("snr", [-5, 10])
def test_noise_has_the_requested_power_and_depends_on_the_seed(noise, snr):
    first, again, other = (Condition(noise, snr).apply(SPEECH, 8000, seed) for seed in (1, 1, 2))
    assert first.dtype == np.float32
    assert 10 * np.log10(SPEECH.var() / (first - SPEECH).var()) == pytest.approx(snr, abs=0.01)
    assert np.array_equal(first, again) and not np.allclose(first, other)


def test_car_noise_is_mostly_at_low_frequencies():
    hertz, power = welch(Condition("car").apply(BUZZ, 8000) - BUZZ, 8000)
    assert 0.85 < power[hertz < 500].sum() / power.sum() < 0.99


def test_a_noise_file_is_resampled_and_looped(tmp_path):
    soundfile.write(tmp_path / "hum.wav", np.sin(2 * np.pi * 700 * np.arange(4410) / 44100), 44100)
    added = Condition(tmp_path / "hum.wav").apply(SPEECH, 8000) - SPEECH
    assert strongest_frequency(added[-4000:]) == pytest.approx(700, abs=2)


@pytest.mark.parametrize("factor", [0.25, 0.7, 1.1, 1.5, 4])
def test_speed_moves_the_pitch_and_rate_keeps_it(factor):
    played, spoken = (Condition(**{kind: factor}).apply(BUZZ, 8000) for kind in ("speed", "rate"))
    assert [len(played), len(spoken)] == pytest.approx([16000 / factor] * 2, abs=1)
    assert strongest_frequency(played) == pytest.approx(130 * factor, abs=1)
    assert strongest_frequency(spoken) == pytest.approx(130, abs=1)
    assert spoken.std() == pytest.approx(BUZZ.std(), rel=0.02)


@pytest.mark.parametrize("rate", [0.7, 1.4])
def test_another_rate_has_the_same_sounds_at_scaled_times(rate):
    original = MFCC(8000)(SPEECH).values[:, :5]
    changed = MFCC(8000)(Condition(rate=rate).apply(SPEECH, 8000)).values[:, :5]
    due = ((np.arange(len(changed)) + 0.5) * rate).astype(int).clip(max=len(original) - 1)
    for ours, theirs in zip(changed.T, original[due].T, strict=True):
        assert np.corrcoef(ours, theirs)[0, 1] > 0.95


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [0, 1, 2, 50, 4000])
def test_short_silence_stays_silence(count):
    for rate in (0.25, 4):
        assert not Condition("car", speed=1.1, rate=rate).apply(np.zeros(count), 8000).any()


@pytest.mark.parametrize("options", [{"noise": "pink"}, {"speed": 0}, {"rate": 9}, {"snr": np.nan}])
def test_an_invalid_condition_raises_a_clear_error(options):
    with pytest.raises(SeqmodelsError, match=f"{next(iter(options))} must be"):
        Condition(**options)


def test_a_bad_noise_file_is_not_blamed_on_the_utterance(tmp_path):
    (tmp_path / "noise.wav").write_text("not audio")
    with pytest.raises(SeqmodelsError, match="cannot use the noise") as caught:
        Condition(tmp_path / "noise.wav").apply(SPEECH, 8000)
    assert not isinstance(caught.value, AudioError)
