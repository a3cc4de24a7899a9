"""The default `fit` on published cases. SEQMODELS_SEEDS=10 tries ten seeds on each."""

import os

import numpy as np
import pytest
from statsmodels.tsa.api import MarkovAutoregression, MarkovRegression

from seqmodels import HMM
from tests.arrays import published
from tests.arrays.published import CASES, FUNDS, GNP, Hamilton, Regression, earthquakes, filardo

N_SEEDS = int(os.environ.get("SEQMODELS_SEEDS", 1))


@pytest.mark.parametrize("name", CASES)
def test_the_default_start_reaches_the_published_maximum(name):
    make, data, maximum = CASES[name]
    data = data()
    levels = [make(seed=seed).fit(**data).log_prob(**data).sum() for seed in range(N_SEEDS)]
    assert np.mean(np.abs(np.array(levels) - maximum) < 0.01) >= 0.9


def assert_errors_agree(model, data, peer, places):
    """Check our standard errors against those of a statsmodels model, `peer`.

    `places` names our summary row for each of the peer's parameters. The peer starts from our
    estimates, and must not find a higher likelihood.
    """
    found = model.summary(**data).to_frame()
    signs = np.array([-1 if place.startswith("-") else 1 for place in places])
    found = found.loc[[place.lstrip("-") for place in places]]
    theirs = peer.fit(found.estimate.to_numpy() * signs, em_iter=0)
    assert theirs.llf == pytest.approx(float(model.log_prob(**data)), abs=0.01)
    np.testing.assert_allclose(found.standard_error, theirs.bse, rtol=0.02)
    return theirs


MOVES = ["transition_matrix[0, to 0]", "transition_matrix[1, to 0]"]
LAGS = [f"coefficients[lag {lag}]" for lag in (1, 2, 3, 4)]


def test_switching_regression_errors_and_fitted_values_match_statsmodels():
    data = {"x": FUNDS[1:], "regressors": FUNDS[:-1]}
    model = Regression(2, order=0).fit(**data, n_starts=4)
    places = [*MOVES, "intercepts[0]", "intercepts[1]", "gains[0, 0]", "gains[1, 0]", "covariances"]
    theirs = assert_errors_agree(
        model, data, MarkovRegression(FUNDS[1:], 2, exog=FUNDS[:-1]), places
    )
    for smoothed, kind in (False, "predicted"), (True, "smoothed"):
        fitted = model.fitted(**data, smoothed=smoothed)[:, 0]
        np.testing.assert_allclose(fitted, theirs.predict(probabilities=kind), atol=0.01)
    np.testing.assert_allclose(model.dwell_times(), theirs.expected_durations, rtol=0.01)
    assert model.bic(**data) == pytest.approx(theirs.bic, abs=0.02)


def test_hamilton_model_errors_and_regimes_match_statsmodels():
    model = Hamilton(order=4, sharing="all").fit(GNP, n_starts=4, tol=1e-8)
    peer = MarkovAutoregression(GNP, 2, order=4, switching_ar=False)
    places = [*MOVES, "means[0]", "means[1]", "covariances", *LAGS]
    theirs = assert_errors_agree(model, {"x": GNP}, peer, places)
    np.testing.assert_allclose(
        model.filter(GNP)[4:], theirs.filtered_marginal_probabilities, atol=0.01
    )
    np.testing.assert_allclose(
        model.posteriors(GNP)[4:], theirs.smoothed_marginal_probabilities, atol=0.01
    )
    assert model.bic(GNP) == pytest.approx(theirs.bic, abs=0.02)


def test_covariate_effect_errors_match_statsmodels():
    data = {name: values.to_numpy() for name, values in filardo().items()}
    model = Hamilton(order=4, sharing="all").fit(**data, n_starts=4)
    inputs = np.c_[np.ones(len(data["x"])), data["covariates"]]
    peer = MarkovAutoregression(data["x"], 2, order=4, switching_ar=False, exog_tvtp=inputs)
    odds = ["-transition_intercepts[0, to 1]", "transition_intercepts[1, to 0]"]
    odds += ["-transition_effects[0, to 1, 0]", "transition_effects[1, to 0, 0]"]
    assert_errors_agree(model, data, peer, [*odds, "means[0]", "means[1]", "covariances", *LAGS])


def test_the_earthquakes_rates_and_stationary_distribution_are_the_published_ones():
    model = HMM(3, emission="poisson", stationary=True).fit(**earthquakes()).order_states()
    np.testing.assert_allclose(model.rates[:, 0], [13.146, 19.721, 29.714], atol=0.01)
    np.testing.assert_allclose(
        model.stationary_distribution(), [0.4436, 0.4045, 0.1519], atol=0.002
    )
    np.testing.assert_allclose(model.start, model.stationary_distribution())


def test_the_transplant_likelihoods_at_fixed_rates_are_msms():
    rates = [[0, 0.25, 0, 0.25], [0.166, 0, 0.166, 0.166], [0, 0.25, 0, 0.25], [0, 0, 0, 0]]
    for exact, deviance in ([3], 4908.817), (None, 4833.006):
        model = published.transplant_chain(exact_states=exact, symbols=[1, 2, 3, 4])
        level = model.set(intensities=rates).log_prob(**published.transplants()).sum()
        assert -2 * float(level) == pytest.approx(deviance, abs=0.001)


@pytest.mark.slow
def test_the_effect_of_education_on_the_start_and_its_error_are_lmests():
    data = published.employment()
    table = HMM(2, emission="bernoulli").fit(**data).summary(**data).to_frame()
    row = table.loc["start_effects[1, X4Education]"]
    np.testing.assert_allclose([abs(row.estimate), row.standard_error], [0.2170, 0.0376], 0.005)
