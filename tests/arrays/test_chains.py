"""Each kind of Markov chain, checked against enumeration of all its paths."""

import itertools

import numpy as np
import pytest
import torch
from scipy.special import softmax
from scipy.stats import norm

from seqmodels import ARHMM, HMM, MarkovChain
from seqmodels.ops.backends import use_backend

START, MOVES = np.array([0.3, 0.7]), np.array([[0.9, 0.1], [0.25, 0.75]])
END, EFFECTS = np.array([0.02, 0.1]), np.array([[[0], [1.5]], [[-0.7], [0]]])
X, Z = np.array([0.1, 1.4, 2.2, 0.9, -0.3]), np.array([0.5, -1, 2, 0.3, -0.4])
KINDS = [
    "stationary",
    "ends",
    "covariates",
    "covariates stationary ends",
    "mean",
    "mean covariates ends",
]


def model_of(kind):
    options = {name: name in kind for name in ("stationary", "ends")}
    options["n_covariates"] = 1 if "covariates" in kind else None
    if "mean" in kind:
        model = ARHMM(2, order=[2], conditional=True, switching_mean=True, **options)
    else:
        model = HMM(2, **options)
    model.set(transition_matrix=MOVES, means=[0, 2], variances=[1, 0.5])
    others = {
        "start": START,
        "end": END,
        "transition_effects": EFFECTS,
        "coefficients": [0.5, -0.3],
    }
    return model.set(**{name: table for name, table in others.items() if name in model.tables()})


def covariates_of(kind, values=Z):
    return {"covariates": values} if "covariates" in kind else {}


def all_paths(kind, x=X, ended=True):
    paths, times = np.array(list(itertools.product(range(2), repeat=len(x)))), np.arange(len(x))
    matrices = softmax(
        np.log(MOVES) + EFFECTS[..., 0] * Z[:, None, None] * ("covariates" in kind), 2
    )
    start = np.linalg.matrix_power(matrices[0], 999)[0] if "stationary" in kind else START
    errors = x - np.array([0, 2])[paths]
    if "mean" in kind:
        errors = errors - np.array([0.5, -0.3])[paths] * np.roll(errors, 2, 1)
    densities = norm.pdf(errors, 0, np.sqrt([1, 0.5])[paths])[:, 2 * ("mean" in kind) :]
    joint = start[paths[:, 0]] * matrices[times[1:], paths[:, :-1], paths[:, 1:]].prod(1)
    if "ends" in kind:
        joint = joint * (1 - END[paths[:, :-1]]).prod(1) * END[paths[:, -1]] ** ended
    return paths, joint * densities.prod(1)


def drawn(kind, n_sequences=6):
    source, z = model_of(kind), np.random.default_rng(0).normal(size=(n_sequences, 80))
    x = [source.sample(80, **covariates_of(kind, own)).frames for own in z]
    return {"x": x, **covariates_of(kind, [own[: len(one)] for own, one in zip(z, x, strict=True)])}


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
@pytest.mark.parametrize("kind", KINDS)
def test_inference_matches_enumeration(kind, backend):
    (paths, joint), model, given = all_paths(kind), model_of(kind), covariates_of(kind)
    with use_backend(backend):
        assert float(model.log_prob(X, **given)) == pytest.approx(np.log(joint.sum()))
        np.testing.assert_allclose(model.posteriors(X, **given)[:, 1], joint @ paths / joint.sum())
        assert model.viterbi(X, **given).tolist() == paths[joint.argmax()].tolist()
        labelled = model.log_prob(X, labels=[-1, -1, 0, -1, -1], **given)
        assert float(labelled) == pytest.approx(np.log(joint[paths[:, 2] == 0].sum()))
    shares = model.sample_paths(X, 5000, **given).double().mean(0)
    np.testing.assert_allclose(shares, joint @ paths / joint.sum(), atol=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_filtering_equals_the_last_posterior_of_each_prefix(kind):
    model, online = model_of(kind), model_of(kind).online()
    for t, found in enumerate(model.filter(X, **covariates_of(kind))):
        paths, joint = all_paths(kind, X[: t + 1], ended=False)
        assert float(found[1]) == pytest.approx(joint @ paths[:, -1] / joint.sum())
        torch.testing.assert_close(online.update(X[t], **covariates_of(kind, Z[t])), found)


@pytest.mark.parametrize("kind", KINDS)
def test_em_increases_the_likelihood_to_a_stationary_point(kind):
    data = drawn(kind, 20 if "ends" in kind else 4)
    model = model_of(kind).fit(**data, tol=1e-11, max_iter=400)
    assert np.diff(model.report.history).min() > -1e-8
    model.log_prob(**data).sum().backward()
    assert (
        max(
            float(value.grad.abs().max())
            for value in model.parameters()
            if value.numel() and value.grad is not None
        )
        < 0.01
    )


@pytest.mark.parametrize("kind", KINDS)
def test_viterbi_training_never_lowers_the_best_paths_score(kind):
    history = model_of(kind).fit(**drawn(kind), viterbi=True, tol=0, max_iter=5).report.history
    assert np.diff(history).min() > -1e-8 and history[-1] > history[0]


@pytest.mark.parametrize("kind", KINDS)
def test_a_forecast_is_the_next_fitted_value_and_the_mean_of_continuations(kind):
    model = model_of(kind)
    ahead = model.forecast(X[:3], 2, **covariates_of(kind)).frames
    torch.testing.assert_close(ahead[0], model.fitted(X, **covariates_of(kind))[3])
    draws = [model.sample(2, after=X[:3], **covariates_of(kind)).frames for _ in range(200)]
    assert np.mean([float(x[1]) for x in draws if len(x) == 2]) == pytest.approx(
        float(ahead[1]), abs=0.35
    )


@pytest.mark.parametrize("kind", KINDS)
def test_reordering_and_saving_keep_the_likelihood(kind, tmp_path):
    model, given = model_of(kind), covariates_of(kind)
    before, path = model.log_prob(X, **given), model.viterbi(X, **given)
    model.order_states([1, 0]).save(tmp_path / "model.pt")
    loaded = HMM.load(tmp_path / "model.pt")
    assert float(loaded.log_prob(X, **given)) == pytest.approx(float(before))
    assert loaded.viterbi(X, **given).tolist() == (1 - path).tolist()
    assert loaded.order_states().means.flatten().tolist() == [0, 2]


@pytest.mark.parametrize("kind", ["covariates stationary ends", "mean covariates ends"])
def test_first_and_second_derivatives_reach_frames_and_covariates(kind):
    model, inputs = model_of(kind), tuple(torch.tensor(v, requires_grad=True) for v in (X, Z))
    assert torch.autograd.gradcheck(lambda x, z: model(x, covariates=z), inputs)
    assert torch.autograd.gradgradcheck(lambda x, z: model(x, covariates=z), inputs)


def test_covariates_may_have_any_units_and_lack_the_first_row():
    data = drawn("covariates")
    shifted = [np.r_[np.nan, 2000 + 1e-2 * z[1:]] for z in data["covariates"]]
    plain, far = (
        HMM(2).fit(**data, n_starts=1),
        HMM(2).fit(data["x"], covariates=shifted, n_starts=1),
    )
    assert far.report.history[-1] == pytest.approx(plain.report.history[-1], abs=1e-3)
    torch.testing.assert_close(
        far.transition_matrices([2000.0]), plain.transition_matrices([0.0]), atol=1e-3, rtol=0
    )


def test_a_fitted_model_can_be_refitted_with_covariates():
    data = drawn("covariates")
    model = HMM(2).fit(data["x"], n_starts=1)
    level, count = float(model.log_prob(data["x"]).sum().detach()), model.n_parameters
    assert model.fit(**data).report.history[0] == pytest.approx(level)
    assert model.n_parameters == count + 2 and model.report.history[-1] > level + 5


def test_end_probabilities_and_the_sticky_prior_match_hand_counts():
    chain = MarkovChain(2, ends=True).fit([[0, 0, 1], [0, 1, 1, 0], [1]])
    np.testing.assert_allclose(chain.end, [1 / 4, 2 / 4])
    np.testing.assert_allclose(chain.dwell_times(), [4 / 3, 4 / 3])
    sticky = MarkovChain(2, sticky=10).fit([0, 0, 1, 0, 1, 1])
    np.testing.assert_allclose(sticky.transition_matrix.diagonal(), [11 / 13, 11 / 12])


def test_sampled_lengths_follow_the_end_probabilities():
    chain = MarkovChain(1, ends=True).set(end=[0.25])
    assert np.mean([len(chain.sample(99).states) for _ in range(300)]) == pytest.approx(4, abs=0.6)


def test_the_stationary_distribution_is_weighted_by_durations():
    model = HMM(2, max_duration=3).set(durations=[[1, 0, 0], [0, 0.5, 0.5]])
    assert model.dwell_times().tolist() == [1, 2.5]
    np.testing.assert_allclose(model.stationary_distribution(), [1 / 3.5, 2.5 / 3.5])
