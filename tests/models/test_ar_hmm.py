import numpy as np
import pytest
from scipy.stats import norm

from seqmodels.models.ar_hmm.arrays import ARHMM
from seqmodels.models.hmm.arrays import HMM

STICKY = [[0.97, 0.03], [0.04, 0.96]]


def assert_recovered(model, truth, atol):
    order = model.coefficients.flatten(1)[:, 0].argsort()
    for name, table in truth.items():
        np.testing.assert_allclose(getattr(model, name)[order], table, atol=atol, err_msg=name)


def test_regimes_that_differ_only_in_dynamics_are_recovered():
    truth = {
        "coefficients": [[[-0.5], [0.2]], [[1.2], [-0.5]]],
        "intercepts": [[2.6], [0.6]],
        "variances": [[0.5], [0.25]],
    }
    x = ARHMM(2, order=2).set(transition_matrix=STICKY, **truth).sample(4000).frames
    assert_recovered(ARHMM(n_states=2, order=2).fit(x), truth, 0.15)


def test_lag_matrices_and_regressors_are_recovered():
    truth = {
        "coefficients": [[[[-0.5, 0.3], [0, 0.4]]], [[[0.6, 0], [-0.4, 0.2]]]],
        "gains": [[[1], [0]], [[0], [-2]]],
        "intercepts": [[1, 0], [0, 1]],
        "covariances": [[[0.3, 0.1], [0.1, 0.2]], [[0.2, 0], [0, 0.4]]],
    }
    inputs = np.random.default_rng(0).normal(size=3000)
    source = ARHMM(2, covariance="full", n_regressors=1).set(transition_matrix=STICKY, **truth)
    x = source.sample(3000, regressors=inputs).frames
    model = ARHMM(2, covariance="full", n_regressors=1).fit(x, regressors=inputs, n_starts=3)
    assert_recovered(model, truth, 0.08)


def test_the_equation_holds_from_the_first_frame_to_the_forecast():
    model = ARHMM(1, order=[2], n_regressors=1).set(intercepts=[1], coefficients=[0.5], gains=[2])
    x, inputs = [3.0, 4, 5], [1.0, 0, 1, 0, 2, 0]
    assert model.log_prob(x, regressors=inputs[:3]) == pytest.approx(
        norm.logpdf(x, [3, 1, 4.5]).sum()
    )
    assert model.forecast(x, 3, regressors=inputs).frames[:, 0].tolist() == [3, 7.5, 2.5]


def test_a_fitted_models_tables_can_be_set_one_at_a_time():
    model = ARHMM(1).fit(50 + np.sin(np.arange(40)))
    intercepts = model.intercepts
    model.coefficients = [0.25]
    np.testing.assert_allclose(model.intercepts, intercepts)
    assert model.forecast([8.0]).frames.item() == pytest.approx(intercepts.item() + 2)


def test_zero_coefficients_give_the_hmm():
    hmm = HMM(2).set(means=[0, 2], transition_matrix=STICKY)
    x = hmm.sample(50).frames.numpy()
    model = ARHMM(2, order=3).set(intercepts=[0, 2], transition_matrix=STICKY)
    assert model.log_prob(x) == hmm.log_prob(x)


def test_a_random_walks_first_frame_does_not_get_its_own_state():
    states = np.repeat([0, 1, 0, 1], 200)
    walk = 1000 + np.cumsum(0.2 + np.random.default_rng(0).normal(0, np.where(states, 2, 0.7)))
    model = ARHMM(2).fit(walk, n_starts=3)
    assert model.given_first and not ARHMM(2).prepare(np.diff(walk)).given_first
    np.testing.assert_allclose(model.variances[:, 0].sort().values, [0.49, 4], rtol=0.2)


def test_given_first_repeats_the_first_frame_for_earlier_lags():
    model = ARHMM(1, order=[3], given_first=True).set(intercepts=[1], coefficients=[0.5])
    x, online = [4.0, 2, 5, 1, 3], model.online()
    for frame in x:
        online.update(frame)
    expected = norm.logpdf(x[1:], [3, 3, 3, 2]).sum()
    assert model.log_prob(x) == pytest.approx(expected) == online.log_prob
    assert model.forecast(x[:1], 2).frames.flatten().tolist() == [3, 3]
