import numpy as np
import pytest
import torch
from scipy.stats import multivariate_t

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import build, describe
from seqmodels.features.context import splice
from seqmodels.models.hybrid.emission import Hybrid

MLP = {"_target_": "seqmodels.emissions.network.MLP", "hidden": [6]}
LINEAR = {"_target_": "torch.nn.Linear"}


def test_true_posteriors_give_log_likelihoods_up_to_a_constant_per_frame():
    means, priors = torch.tensor([-1.0, 0.5, 2.0]), torch.tensor([0.2, 0.7, 0.1])
    model = Hybrid(np.arange(3), 1, LINEAR, context=0)
    model.network.weight.data = means[:, None]
    model.network.bias.data = priors.log() - means**2 / 2
    model.set_priors(1000 * priors - 1)
    x = torch.linspace(-3, 3, 9)[None, :, None]
    likelihoods = torch.distributions.Normal(means, 1).log_prob(x)
    evidence = (likelihoods + priors.log()).logsumexp(2, keepdim=True)
    torch.testing.assert_close(model(x, torch.tensor([9])), likelihoods - evidence)


def test_a_window_equals_spliced_frames_subsampled_by_the_stride():
    torch.manual_seed(0)
    x, lengths = torch.randn(2, 8, 3), torch.tensor([8, 5])
    inside = torch.arange(8) < lengths[:, None]
    expected = splice(x, lengths, 6).unflatten(2, (13, 3))[:, :, ::3].flatten(2)[inside]
    model = Hybrid(np.arange(2), 3, MLP, context=2, stride=3)
    assert torch.equal(model.windows(x, lengths, inside.nonzero(as_tuple=True)), expected)


def test_states_of_one_class_share_their_score():
    torch.manual_seed(0)
    scores = Hybrid(np.array([0, 1, 1, 0]), 2, MLP)(torch.randn(1, 4, 2), torch.tensor([4]))
    assert torch.equal(scores[..., [0, 1]], scores[..., [3, 2]])
    assert not torch.equal(scores[..., 0], scores[..., 1])


def test_noise_and_dropout_act_only_in_training():
    torch.manual_seed(0)
    batch = torch.randn(1, 4, 2), torch.tensor([4])
    for option in ("input_noise", "dropout"):
        model = Hybrid(np.arange(3), 2, {**MLP, option: 0.5})
        assert not torch.equal(model(*batch), model(*batch))
        assert torch.equal(model.eval()(*batch), model(*batch))


def test_a_third_party_network_is_rebuilt_only_with_trust():
    assert isinstance(build(describe(Hybrid(np.arange(3), 2, MLP))), Hybrid)
    foreign = describe(Hybrid(np.arange(3), 2, LINEAR))
    assert isinstance(build(foreign, trust=True).network, torch.nn.Linear)
    with pytest.raises(SeqmodelsError, match="trust"):
        build(foreign)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ({**MLP, "width": 3}, "unexpected keyword argument 'width'"),
        ({**MLP, "hidden": 200}, "list of layer sizes"),
        ({**MLP, "activation": "step"}, "sigmoid or relu"),
        ({"_target_": "no.such.Network"}, "cannot import"),
        ({"_target_": "operator.add"}, "not an nn.Module"),
    ],
)
def test_an_invalid_network_config_raises_a_clear_error(network, message):
    with pytest.raises(SeqmodelsError, match=message):
        Hybrid(np.arange(3), 2, network)


def test_mean_offsets_add_a_student_t_log_likelihood_ratio_to_a_copy():
    torch.manual_seed(0)
    model = Hybrid(np.array([0, 1, 1]), 2, MLP, context=2, stride=3, offset_scale=0.5)
    x, lengths = torch.randn(1, 9, 2), torch.tensor([9])
    offsets, means, deviations = torch.rand(3, 3, 2) + 0.5
    before, after = (
        np.stack(
            [
                multivariate_t(centre, deviation.square().diag(), df=5).logpdf(x[0])
                for centre, deviation in zip(centres, deviations, strict=True)
            ],
            1,
        )
        for centres in (means, means + offsets)
    )
    adapted = model.with_offsets(offsets, means, deviations**2)
    ratio = 0.5 * torch.from_numpy(after - before).float()
    torch.testing.assert_close(adapted(x, lengths), model(x, lengths) + ratio)
    assert model.takes_offsets and not Hybrid(np.arange(3), 2, MLP).takes_offsets


def test_a_large_offset_cannot_make_a_state_win_frames_that_are_far_from_it():
    model, x, lengths = Hybrid(np.arange(2), 1, LINEAR, 0, offset_scale=1), torch.ones(1, 1, 1), [1]
    model.network.weight.data, model.network.bias.data = torch.zeros(2, 1), torch.tensor([0, -8.0])
    offsets, means = torch.tensor([[0.0], [4.0]]), torch.tensor([[1.0], [-9.0]])
    adapted = model.with_offsets(offsets, means, torch.ones(2, 1))  # Gaussians would give 32 nats
    assert adapted(x, torch.tensor(lengths)).argmax().item() == 0
