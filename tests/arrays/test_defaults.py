"""Default fits of data with trends, outliers, poor starting values and slow convergence."""

import numpy as np
import pytest
import torch

from seqmodels import ARHMM, HMM, MarkovChain
from tests.arrays.published import series

NOISE = np.random.default_rng(0).normal(size=2000)


def switching(seed=0):
    """Return 600 states that stay with probability 0.95, and frames of mean 0 or 3."""
    rng = np.random.default_rng(seed)
    states = (rng.random(600) > 0.95).cumsum() % 2
    return states, rng.normal(3 * states, 1)


S, X = switching()


def with_values(value, *rows):
    return np.where(np.isin(np.arange(600), rows), value, X)


@pytest.mark.parametrize("drift", [5, 5000])
def test_a_trend_has_the_variance_of_least_squares(drift):
    y = np.cumsum(drift + NOISE)
    expected = np.var(y[1:] - np.polyval(np.polyfit(y[:-1], y[1:], 1), y[:-1]))
    for options in {"conditional": True}, {"covariance": "spherical"}:
        assert ARHMM(1, **options).fit(y).variances.item() == pytest.approx(expected, rel=0.01)


def test_strong_regressors_and_distant_levels_do_not_raise_the_floor():
    u = NOISE[::-1].copy()
    model = ARHMM(1, order=0).fit(1e5 * u + NOISE, regressors=u)
    assert model.variances.item() == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(HMM(2).fit(X + 1e6 * S).variances, 1, rtol=0.2)
    np.testing.assert_allclose(HMM(2, emission="student_t").fit(X + 1e6 * S).scales, 1, rtol=0.2)


@pytest.mark.parametrize("x", [with_values(99999, 100, 400), with_values(-9999, 7)])
def test_outliers_do_not_merge_the_real_states(x):
    model = HMM(3).fit(x)
    real = model.means[:, 0].abs() < 100
    np.testing.assert_allclose(model.means[real, 0], [0, 3], atol=0.2)
    np.testing.assert_allclose(model.variances[real, 0], 1, atol=0.2)


@pytest.mark.parametrize("x", [with_values(999, 300), with_values(-1e9, 5, 6, 400)])
def test_students_t_resists_outliers(x):
    np.testing.assert_allclose(HMM(2, emission="student_t").fit(x).means[:, 0], [0, 3], atol=0.2)


COUNTS = np.random.default_rng(0).poisson(2 + 7 * S)


@pytest.mark.parametrize(
    ("family", "x", "start"),
    [
        ("poisson", COUNTS, {"rates": [5, 5]}),
        ("poisson", COUNTS, {"rates": [5, 5.0001]}),
        ("poisson", COUNTS, {"rates": [5, 5], "transition_matrix": [[0.9, 0.1], [0.1, 0.9]]}),
        ("gaussian", X, {"means": [1, 1], "variances": [2, 2]}),
        ("gaussian", X, {"means": [0, 1000], "variances": [1, 1]}),
        ("bernoulli", X > 1.5, {"probabilities": [0.5, 0.5]}),
        ("categorical", (X > 1.5) * 1, {"probabilities": [[0.5, 0.5]] * 2}),
    ],
)
def test_equal_or_useless_starting_states_reach_a_new_models_fit(family, x, start):
    found, new = HMM(2, emission=family).set(**start).fit(x), HMM(2, emission=family).fit(x)
    assert float(found.log_prob(x)) == pytest.approx(float(new.log_prob(x)), abs=0.01)


@pytest.mark.parametrize(("scale", "shift"), [(10, 500), (1e-5, 0)])
def test_a_second_fit_to_other_data_is_as_good_as_a_first_and_keeps_the_order(scale, shift):
    y = scale * X + shift
    model = HMM(2).fit(X).order_states([1, 0]).fit(y)
    torch.testing.assert_close(model.means, HMM(2).fit(y).means.flip(0), rtol=1e-2, atol=0)


def test_states_are_numbered_by_location_unless_the_user_has_told_them_apart():
    for seed in range(4):
        x, sticky = switching(seed)[1], [[0.9, 0.1], [0.1, 0.9]]
        for model in HMM(2, seed=seed), HMM(2, seed=seed).set(transition_matrix=sticky):
            assert model.fit(x).means[0] < model.means[1]
    assert HMM(2).set(means=[3, 0]).fit(X).means[0] > 2
    assert HMM(2).fit(X, labels=1 - S).means[0] > 2
    ordered = HMM(2).set(start=[1, 0], transition_matrix=[[0.9, 0.1], [0, 1]])
    assert ordered.fit(NOISE[:100] + np.repeat([5, 0], 50)).means[0] > 4


def test_states_of_one_level_are_numbered_by_spread():
    for seed in range(4):
        states, x = switching(seed)
        variances = HMM(2, seed=seed).fit((x - 3 * states) * (1 + 2 * states)).variances
        assert variances[0] < variances[1]


@pytest.mark.parametrize(("period", "amplitude"), [(12, 30), (7, 3)])
def test_a_seasonal_lag_does_not_inflate_the_variance(period, amplitude):
    noise = NOISE[: 20 * period].reshape(-1, period)
    y = (noise.cumsum(0) + amplitude * NOISE[-period:]).ravel()
    expected = ARHMM(1, order=[period], conditional=True).fit(y).variances.item()
    for model in ARHMM(1, [period]), ARHMM(1, [period], n_features=1).set(coefficients=[0.5]):
        assert model.fit(y).variances.item() == pytest.approx(expected, rel=0.05)
    assert not ARHMM(1, order=[period]).fit(NOISE).conditional


@pytest.mark.parametrize(("n_states", "maximum"), [(3, -13557.20), (4, -13392.93)])
def test_slow_convergence_reaches_the_published_maximum(n_states, maximum):
    x = series("rlms").value.to_numpy().reshape(-1, 7)
    model = HMM(n_states, emission="categorical").fit(x - x.min())
    assert float(model.log_prob(x - x.min()).sum()) == pytest.approx(maximum, abs=0.02)
    assert model.report.converged


def test_a_state_that_is_never_left_is_absorbing():
    paths = [[0, 1, 0, 2], [0, 0, 1, 2], [1, 1, 2, np.nan]]
    np.testing.assert_allclose(MarkovChain(3).fit(paths).transition_matrix[2], [0, 0, 1], atol=1e-9)
    labelled = HMM(2).fit(X[:5], labels=[0, 0, 0, 0, 1])
    np.testing.assert_allclose(labelled.transition_matrix[1], [0, 1], atol=1e-9)


def test_data_of_unit_variance_is_fitted_like_any_other():
    x = np.tile([-2.0, 0, 0, 0, 2, 0, 0, 0], 10)
    unit, other = (HMM(1).set(means=[k]).fit(k * x).fit(k * x / 1e4) for k in (1, 2))
    assert x.var() == 1 and unit.variances.item() == pytest.approx(1e-8)
    assert other.variances.item() == pytest.approx(4e-8)
