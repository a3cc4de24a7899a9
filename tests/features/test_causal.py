"""Causal analyses, running normalisation and incremental windows."""

import numpy as np
import pytest
import torch

from seqmodels import SeqmodelsError, speak
from seqmodels.features.causal import AnalysisStream, CausalFilterBank, CausalMFCC
from seqmodels.features.encoder import Encoder
from seqmodels.features.filter_bank import FilterBank
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.running_statistics import RunningNormaliser
from seqmodels.features.windows import WindowStream, frames_ahead

RATE = 8000
SPEECH = speak("seven four nine", sample_rate=RATE).samples
TDNN = {"_target_": "seqmodels.models.neural.tdnn.TDNN", "width": 8, "bottleneck": 4, "layers": 3}


def in_pieces(values, n_pieces, seed=0):
    return np.split(
        values, np.sort(np.random.default_rng(seed).integers(len(values), size=n_pieces))
    )


@pytest.mark.parametrize("analysis", [CausalMFCC(RATE), CausalFilterBank(11025, 20, window=0.008)])
def test_chunks_give_the_frames_of_the_whole_clip(analysis):
    samples = np.concatenate([np.zeros(900), SPEECH, np.zeros(3000), SPEECH[:5001]], dtype="f4")
    stream = AnalysisStream(analysis)
    frames = [stream.push(piece) for piece in in_pieces(samples, 300)]
    frames.append(stream.push(samples[:0], final=True))
    np.testing.assert_allclose(np.concatenate(frames), analysis(samples).values, atol=1e-4)
    by_torch = analysis.differentiable(torch.from_numpy(samples)).values
    np.testing.assert_allclose(by_torch, analysis(samples).values, atol=1e-4)


def test_causal_frames_ignore_gain_and_differ_from_ordinary_ones_by_a_level():
    frames = CausalFilterBank(RATE)(SPEECH).values
    np.testing.assert_allclose(CausalFilterBank(RATE)(300 * SPEECH + 7).values, frames, atol=0.01)
    gains = (frames - FilterBank(RATE)(SPEECH).values)[60:]
    assert gains.std(1).max() < 0.1 and abs(gains.mean()) < 1


def test_steady_noise_is_not_raised_to_the_level_of_speech():
    noise = 0.001 * np.random.default_rng(0).standard_normal(30 * RATE)
    analysis = CausalFilterBank(RATE)
    loudness = analysis.loudness(analysis(np.concatenate([noise, SPEECH, noise])).values)
    assert max(loudness[:2990].max(), loudness[-2990:].max()) < loudness.max() - 3


def test_running_statistics_follow_their_recursion_and_stand_still_in_a_pause():
    analysis, rng = CausalFilterBank(RATE, 2, hop=0.1), np.random.default_rng(0)
    x = rng.normal(3, 4, (500, 2))
    x[300:400] = -9
    mean, variance, count, expected = np.zeros(2), np.ones(2), 7, []
    for t, frame in enumerate(x):
        if np.ptp(x[max(0, t - 4) : t + 1].mean(1)) > np.log(5):
            count = min(count + 1, 200)
            mean = mean + (frame - mean) / count
            variance = variance + ((frame - mean) ** 2 - variance) / count
        expected.append((frame - mean) / variance**0.5)
    for pieces in [x], filter(len, in_pieces(x, 50)):
        normalise = RunningNormaliser(analysis, torch.zeros(2), torch.ones(2), 7, True)
        found = torch.cat([normalise(torch.from_numpy(piece)[None])[0] for piece in pieces])
        np.testing.assert_allclose(found, expected, atol=1e-9)
        assert np.ptp(found[305:400].numpy(), axis=0).max() < 1e-9


def test_running_statistics_need_a_causal_analysis():
    with pytest.raises(SeqmodelsError, match="causal_mfcc"):
        FrontEnd(FilterBank(RATE), "running")


@pytest.mark.parametrize("options", [{"layers_ahead": 1}, {"layers_ahead": 0, "channels": []}, {}])
@pytest.mark.parametrize("n_frames", [2, 60, 61])
@torch.no_grad()
def test_the_tdnn_runs_incrementally_and_sees_as_far_ahead_as_it_says(options, n_frames):
    torch.manual_seed(0)
    encoder = Encoder({**TDNN, "channels": [4, 4, 4], **options}, 12, 192, 3.0).double()
    x, length = torch.randn(1, n_frames, 12).double(), torch.tensor([n_frames])
    encoder.train()(torch.randn(2, 30, 12).double() + 1, torch.tensor([30, 30]))
    whole, windows = encoder.eval()(x, length)[0], encoder.module.windows()
    stages, found = [WindowStream(window) for window in windows], []
    for number, y in enumerate([*x.split(2, 1), None]):
        for stage in stages:
            y = stage.push(y, final=2 * number >= n_frames)
        found += [] if y is None else [y]
    torch.testing.assert_close(torch.cat(found, 1), whole)
    with torch.enable_grad():
        encoder(x.requires_grad_(), length)[0][:, 0].sum().backward()
    assert x.grad[0].any(1).nonzero().max() + 1 == min(n_frames, 3 + frames_ahead(windows))
