"""Properties that every spectral analysis must have."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.serialisation import build, describe
from seqmodels.data.audio.resampling import resample
from seqmodels.data.synthetic.synthesiser import Voice, speak
from seqmodels.features import analysis as analysis_module
from seqmodels.features import signal_level
from seqmodels.features.lpc import LPCCepstra
from seqmodels.features.mfcc import MFCC
from seqmodels.features.plp import PLP

SPEECH = speak("six seven").samples
KINDS = {
    "mfcc": MFCC,
    "lpc": LPCCepstra,
    "plp": PLP,
    "log-rasta": partial(PLP, rasta="log"),
    "j-rasta": partial(PLP, rasta="j", order=8, hop=0.0125),
}


@pytest.fixture(params=KINDS, scope="module")
def analysis(request):
    return KINDS[request.param](8000)


def test_frames_cover_the_clip(analysis):
    values, offset, duration = analysis(SPEECH)
    assert values.dtype == np.float32 and values.shape[1] == analysis.n_features
    assert (offset, duration) == (0, len(SPEECH) / 8000)
    assert abs(len(values) * analysis.hop - duration) <= analysis.hop / 2


@pytest.mark.parametrize("gain, offset", [(1e-6, 0), (32768, 0), (1, 0.3), (-0.01, -0.02)])
def test_gain_and_dc_offset_do_not_matter(analysis, gain, offset):
    changed = analysis(gain * SPEECH + offset).values
    np.testing.assert_allclose(changed, analysis(SPEECH).values, atol=0.01)


@pytest.mark.parametrize("offset", [0, 0.2])
def test_digital_silence_at_the_edges_only_moves_the_offset(analysis, offset):
    padded = analysis(np.pad(SPEECH, (4321, 999)) + offset)
    np.testing.assert_allclose(padded.values, analysis(SPEECH).values, atol=0.01)
    assert (padded.offset, padded.duration) == (4321 / 8000, (len(SPEECH) + 5320) / 8000)


def test_silence_is_still_trimmed_after_resampling():
    padded = np.pad(resample(SPEECH, 8000, 44100), 22050) + 0.2
    frames = MFCC(8000)(resample(padded, 44100, 8000))
    assert frames.offset == pytest.approx(0.5, abs=0.004)
    assert len(frames.values) == len(MFCC(8000)(SPEECH).values)


def test_digital_silence_inside_looks_like_the_clips_own_pause(analysis):
    rng = np.random.default_rng(0)
    clean = speak("seven", Voice(snr=90)).samples
    real = np.concatenate([clean, np.zeros(16000), clean, np.zeros(4000)])
    real += 0.001 * np.convolve(rng.standard_normal(len(real)), [1, 0.7], "same")
    muted = real.copy()
    muted[len(clean) : len(clean) + 16000] = 0
    inside = slice(*(round((len(clean) / 8000 + t) / analysis.hop) for t in (0.5, 1.9)))
    pause, filled = analysis(real).values[inside], analysis(muted).values[inside]
    assert np.all(np.abs(filled.mean(0) - pause.mean(0)) < 1.5 * pause.std(0))
    np.testing.assert_allclose(filled.std(0) / pause.std(0), 1, atol=0.5)


def test_a_click_does_not_set_the_level():
    clicked = SPEECH.copy()
    clicked[100] = 50
    ratio = signal_level.speech_level(clicked, 8000) / signal_level.speech_level(SPEECH, 8000)
    assert ratio == pytest.approx(1, abs=0.1)


def test_the_size_of_blocks_does_not_matter(monkeypatch):
    samples = np.concatenate([np.zeros(1500), SPEECH, np.zeros(900)])
    expected = MFCC(8000)(samples)
    monkeypatch.setattr(analysis_module, "BLOCK", 7)
    monkeypatch.setattr(signal_level, "BLOCK", 500)
    found = MFCC(8000)(samples)
    np.testing.assert_allclose(found.values, expected.values, atol=1e-5)
    assert found.offset == expected.offset


def test_ten_minutes_at_22050_hz_neither_drift_nor_fill_memory():
    rng, analysis = np.random.default_rng(0), MFCC(22050)
    samples = np.resize(rng.standard_normal(22050, np.float32), 600 * 22050)
    click = round(599.505 * 22050)
    samples[click - 20 : click + 20] *= 100
    analysis(samples[:1000])
    tracemalloc.start()
    values = analysis(samples).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (len(values), values[:, 0].argmax()) == (60000, 59950)
    assert peak < samples.nbytes / 2


@pytest.mark.parametrize(
    "samples, status",
    [
        (SPEECH[:0], "empty"),
        (SPEECH[:150], "too_short"),
        (np.zeros(8000), "silent"),
        (np.full(8000, 0.3), "silent"),
        (np.pad([1.0], 4000), "silent"),
        (np.append(SPEECH, np.inf), "unreadable"),
    ],
)
def test_a_clip_without_frames_has_a_status(samples, status):
    with pytest.raises(AudioError, match="^clip.wav: ") as caught:
        MFCC(8000)(samples, "clip.wav")
    assert caught.value.status == status


SIGNALS = {
    "constant": np.ones,
    "ramp": np.arange,
    "tone": lambda n: np.sin(np.arange(n)),
    "nyquist": lambda n: (-1.0) ** np.arange(n),
    "speech": lambda n: SPEECH[2000 : 2000 + n],
}


@pytest.mark.filterwarnings("error")
@given(
    st.lists(
        st.tuples(
            st.sampled_from(list(SIGNALS)),
            st.integers(0, 900),
            st.sampled_from([0, 1e-30, 1e-6, 1, 1e12]),
        ),
        min_size=1,
        max_size=5,
    )
)
def test_any_signal_gives_finite_features_or_a_status(analysis, pieces):
    try:
        frames = analysis(np.concatenate([gain * SIGNALS[kind](n) for kind, n, gain in pieces]))
    except AudioError:
        return
    assert len(frames.values) and np.isfinite(frames.values).all()


def test_an_analysis_survives_a_checkpoint_and_a_pickle(analysis):
    expected = analysis(SPEECH).values
    for copy in (build(describe(analysis)), pickle.loads(pickle.dumps(analysis))):
        np.testing.assert_array_equal(copy(SPEECH).values, expected)
        assert copy.fingerprint == analysis.fingerprint


@pytest.mark.parametrize(
    "kind, options, message",
    [
        (MFCC, {"hop": 0}, "too short"),
        (MFCC, {"n_features": 30}, "23 bands"),
        (MFCC, {"high": 5000}, "4000 Hz"),
        (PLP, {"rasta": "lin"}, "rasta must be"),
        (PLP, {"order": 40}, "order must be"),
        (LPCCepstra, {"order": 0}, "order must be"),
    ],
)
def test_invalid_settings_raise_a_clear_error(kind, options, message):
    with pytest.raises(SeqmodelsError, match=message):
        kind(8000, **options)
