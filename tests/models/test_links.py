from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import seqmodels
from seqmodels.base.serialisation import build, describe
from seqmodels.emissions.frames import valid_frames
from seqmodels.emissions.gaussian.kernels import links_tensor
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.models.ar_hmm.links import Linked
from seqmodels.models.ar_hmm.stages import add_links
from seqmodels.ops.backends import use_backend
from tests import pretend_gpu
from tests.runs import run, stage_of

GROUPS = np.array([2, 0, 2, *[1] * 10, 0])
LENGTHS = torch.tensor([37, 21])


@pytest.fixture(params=["state", "all"])
def emission(request):
    torch.manual_seed(0)
    plain = Autoregressive(len(GROUPS), 3, 2, lags=(3, 1), sharing=request.param)
    found = Linked(**plain.settings(), groups=GROUPS, link_lags=(2, 5), n_inputs=5, dropout=0.5)
    with torch.no_grad():
        for values in (*found.parameters(), found.whitening, found.centre):
            values.normal_(0, 0.4)
        found.weight_logits[4, 1] = -torch.inf
    return found.double().eval()


@pytest.fixture
def x():
    return torch.randn(2, 37, 3, generator=torch.Generator().manual_seed(1)).double()


def by_definition(emission, frames):
    """One sequence's residuals [T,U,M,D] and component scores [T,U,M]."""
    rows = []
    for t, frame in enumerate(frames):
        past = [(frames[t - lag] - emission.centre) * (t >= lag) for lag in range(6)]
        z = torch.cat([past[2], past[5]]) @ emission.whitening
        own = (emission.coefficients * torch.stack([past[3], past[1]])).sum(2)
        rows.append(frame - emission.means - own - (z @ emission.links)[GROUPS, None])
    residuals = torch.stack(rows)
    densities = Normal(0, (emission.log_variances / 2).exp()).log_prob(residuals).sum(3)
    return residuals, densities + emission.weight_logits.log_softmax(1)


def some_weights(emission):
    weights = torch.rand(2, 37, emission.n_columns, dtype=torch.float64)
    return weights * (weights > 0.8) * (torch.arange(37) < LENGTHS[:, None])[..., None]


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_scores_follow_the_equation(emission, x, backend, monkeypatch):
    monkeypatch.setattr(links_tensor, "BLOCK", 5000)
    rebuilt = build(describe(emission)).double()
    rebuilt.load_state_dict(emission.state_dict())
    with torch.no_grad(), use_backend(backend):
        found = rebuilt(x, LENGTHS)
        plain = rebuilt.component_log_densities(x, LENGTHS).logsumexp(3)
    for row, length in enumerate(LENGTHS):
        expected = by_definition(emission, x[row, :length])[1].logsumexp(2)
        torch.testing.assert_close(found[row, :length], expected)
        torch.testing.assert_close(plain[row, :length], expected)


@pytest.mark.parametrize("deferred", [False, True])
def test_gradients_are_those_of_the_equation(emission, x, deferred):
    weights, inputs = some_weights(emission), (x.requires_grad_(), *emission.parameters())
    if deferred:
        totals = emission.deferred(x, LENGTHS).gradient_of(weights.to_sparse())
    else:
        totals = (emission(x, LENGTHS) * weights).sum((1, 2))
    scores = torch.stack([by_definition(emission, frames)[1].logsumexp(2) for frames in x])
    signs = torch.tensor([1.0, -2.0]).double()
    expected = torch.autograd.grad((scores * weights).sum((1, 2)) @ signs, inputs)
    torch.testing.assert_close(torch.autograd.grad(totals @ signs, inputs), expected)


def test_statistics_are_of_the_residuals_after_the_links(emission, x):
    weights = some_weights(emission)
    residuals, scores = map(torch.cat, zip(*(by_definition(emission, f) for f in x), strict=True))
    shares = (scores.softmax(2) * weights.flatten(0, 1)[..., None])[..., None]
    found = emission.statistics(x, LENGTHS, weights)
    torch.testing.assert_close(found["sums"][:, 0], (shares * residuals).sum(0)[emission.live])
    squares = (shares * residuals**2).sum(0)[emission.live]
    torch.testing.assert_close(found["products"][:, 0, 0], squares)


def test_only_training_by_gradient_drops_inputs(emission, x):
    steady = emission(x, LENGTHS)[0]
    assert not torch.allclose(emission.train()(x, LENGTHS)[0], steady)
    with torch.no_grad():
        torch.testing.assert_close(emission(x, LENGTHS)[0], steady)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_mmi_adds_links_at_zero_trains_them_and_saves_them(digit_run, digits, device, tmp_path):
    start = f"init_from={digit_run / 'model.ckpt'}", "objective=mmi", f"trainer={device}"
    own = "model.links.min_frames=0", "model.links.n_inputs=6", "model.stages.mmi.keep=last"
    own += "model.stages.mmi.objective.acoustic_scale=0.002", "model.stages.mmi.min_batches=2"
    with pretend_gpu.installed(fused=False) if device == "gpu" else nullcontext():
        metrics = run(tmp_path, *start, *own, "test.alone=false", "data.repeats=1", epochs=1)
    recogniser = seqmodels.load(metrics["checkpoint"])
    emission, clip = recogniser.model.emission, digits.split("test")[0]
    assert emission.links.shape == (emission.n_columns, 6, 39)
    assert 0 < metrics["ar_link_rms"] < 0.005
    assert recogniser.transcribe(clip.audio).tokens == clip.words


def test_add_links_whitens_the_inputs_and_keeps_the_scores(digit_run):
    stage = stage_of(seqmodels.load(digit_run / "model.ckpt"))
    frames, lengths = stage.frames(range(len(stage.speech())))
    with torch.no_grad():
        before = stage.model.emission(frames, lengths)
        add_links(stage, [2, 6], 8, min_frames=int(lengths.sum()) + 1)
        assert type(stage.model.emission) is Autoregressive
        add_links(stage, [2, 6], 8)
        torch.testing.assert_close(stage.model.emission(frames, lengths), before)
        z = stage.model.emission._links(frames, lengths).inputs[valid_frames(frames, lengths)]
    torch.testing.assert_close(z.T @ z / len(z), torch.eye(8), atol=1e-3, rtol=0)
