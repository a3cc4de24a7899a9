import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.base.copies import shallow_copy
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import synthetic
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.models.ar_hmm.stages import _stabilise
from seqmodels.models.ar_hmm.trajectories import _aligned_states
from tests.runs import run


@pytest.fixture(scope="module")
def recogniser(tmp_path_factory):
    """With one Gaussian a state, so that the likeliest frames are exact."""
    options = "model=ar_hmm_paper", "model.split.max_components=1", "+model.decode=false"
    return seqmodels.load(run(tmp_path_factory.mktemp("ar"), *options)["checkpoint"]).double()


@pytest.fixture
def clip(recogniser):
    utterance = synthetic(n_speakers=5, repeats=2).split("test")[7]
    samples = torch.from_numpy(read_audio(utterance.audio)[0])[None]
    return recogniser.features(samples)[0][0].detach(), utterance.words[0]


def slope(recogniser, frames, states):
    """The gradient in the frames of the model's log density along the states."""
    frames = frames.clone().requires_grad_()
    scores = recogniser(frames[None]).values[0]
    return torch.autograd.grad(scores[torch.arange(len(states)), states].sum(), frames)[0]


def test_filled_values_maximise_the_density_and_observed_ones_are_kept(recogniser, clip):
    (frames, text), gaps = clip, clip[0].clone()
    gaps[:2] = gaps[20:26] = gaps[33, 4] = gaps[-1] = torch.nan
    filled, missing = seqmodels.fill_in(recogniser, gaps, text), gaps.isnan()
    found = slope(recogniser, filled, _aligned_states(recogniser, text, gaps))
    assert torch.equal(filled[~missing], frames[~missing])
    assert found[missing].abs().max() < 1e-6 < found[~missing].abs().mean()
    assert (filled - frames)[20:26].square().mean() < frames[20:26].square().mean()


def test_frames_generated_with_a_clips_timing_maximise_the_density(recogniser, clip):
    frames, text = clip
    states = _aligned_states(recogniser, text, frames)
    generated = seqmodels.generate(recogniser, text, like=frames)
    assert slope(recogniser, generated, states).abs().max() < 1e-6


def test_generated_frames_have_a_natural_duration_and_are_recognised(recogniser, clip):
    frames, text = clip
    generated = seqmodels.generate(recogniser, text)
    assert 0.4 * len(frames) < len(generated) < 1.5 * len(frames)
    words = recogniser.grammar.words
    totals = recogniser.log_prob(generated.expand(len(words), -1, -1), None, words)
    assert words[totals.argmax()] == text


def test_the_default_fills_gaps_with_its_second_regression(digit_run):
    default = seqmodels.load(digit_run / "model.ckpt")
    without, errors = shallow_copy(default), []
    without.dynamics = None
    for utterance in synthetic(n_speakers=5, repeats=2).split("test")[:6]:
        samples = torch.from_numpy(read_audio(utterance.audio)[0])[None]
        gaps = (frames := default.features(samples)[0][0].detach()).clone()
        gaps[20:24] = torch.nan
        filled = [seqmodels.fill_in(own, gaps, utterance.words[0]) for own in (default, without)]
        errors.append([(own - frames).square().sum() for own in filled])
    smooth, stepping = torch.tensor(errors).sum(0)
    assert default.dynamics.lags == (1, 2, 3) and smooth < 0.7 * stepping


def test_the_papers_variance_floor_is_relative_to_the_residuals(recogniser):
    emission = recogniser.model.emission
    at_floor = emission.log_variances.exp() < 1.01 * emission.variance_floor * emission.spread
    assert emission.coefficients.numel() == 117 and emission.spread.median() < 0.5
    assert at_floor.double().mean() < 0.5


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda r, x: seqmodels.generate(r, "zebra"), "no pronunciation for: zebra"),
        (lambda r, x: seqmodels.generate(r, ""), "no words"),
        (lambda r, x: seqmodels.fill_in(r, x[:3], "seven"), "too few"),
        (lambda r, x: seqmodels.fill_in(r, x[None], "seven"), "one clip's features"),
    ],
)
def test_what_cannot_be_generated_is_refused(recogniser, clip, call, cause):
    with pytest.raises(seqmodels.SeqmodelsError, match=cause):
        call(recogniser, clip[0])


def test_an_unstable_regression_is_damped_and_a_stable_one_is_kept():
    dynamics, means = Autoregressive(2, 1, lags=(1, 2)), torch.tensor([[3.0], [3.0]])
    poles = [1.1, 0.5], [0.8, -0.5]
    with torch.no_grad():
        dynamics.coefficients.copy_(
            torch.tensor(np.array([-np.poly(own)[1:] for own in poles])).view(2, 1, 2, 1)
        )
        before = dynamics.means + 3 * dynamics.coefficients.sum(2)
        _stabilise(dynamics, means)
    found = [
        sorted(np.roots([1, *-own])) for own in dynamics.coefficients.detach().view(2, 2).numpy()
    ]
    np.testing.assert_allclose(found, [[0.5 * 0.9 / 1.1, 0.9], [-0.5, 0.8]], atol=1e-5)
    torch.testing.assert_close(dynamics.means + 3 * dynamics.coefficients.sum(2), before)
