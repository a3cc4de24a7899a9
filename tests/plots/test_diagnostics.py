"""The curves in the plots that check a fitted HMM."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

from seqmodels import ARHMM, HMM, SeqmodelsError, plots
from tests.arrays.test_regression import STICKY, TABLES, simulate


def curves(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    return {line.get_label(): np.array(line.get_data(), float) for line in ax.lines}


@pytest.mark.parametrize("family", TABLES)
def test_the_densities_account_for_the_data_and_each_state_has_a_regression_line(family):
    model, y, u = simulate(family, 60)
    x, total = curves(plots.state_densities, model, y, regressors=u)["total"]
    assert 0.88 < total.sum() * (x[1] - x[0]) < 1 + 1e-9
    grid, means = curves(plots.regressor_effects, model, y, regressors=u)["state 1"]
    if family == "poisson":
        assert means == pytest.approx(12 * np.exp(-0.4 * grid + 0.2 * u[:, 1].mean()))


def test_residuals_and_densities_are_those_of_the_model():
    model = HMM(2).set(transition_matrix=STICKY, means=[0, 4], variances=[1, 1])
    x = model.sample(300).frames
    assert curves(plots.pseudo_residuals, model, x)["0"][1] == pytest.approx(
        np.sort(model.residuals(x)[:, 0])
    )
    grid, density = curves(plots.state_densities, model, x, names=["low", "high"])["high"]
    share = model.posteriors(x)[:, 1].mean().item()
    assert density == pytest.approx(share * stats.norm.pdf(grid, 4), abs=1e-3)
    with pytest.raises(SeqmodelsError, match="past frames"):
        plots.state_densities(ARHMM(1, n_features=1), x)


def test_dwell_times_are_geometric_poisson_mixed_or_exponential():
    model = HMM(2, 1).set(transition_matrix=STICKY)
    d, probs = curves(plots.dwell_times, model, model.sample(200).frames)["state 1"]
    assert probs == pytest.approx(stats.geom.pmf(d, 0.1), abs=1e-8)
    model = HMM(2, 1, durations="poisson", stationary=True).set(dwell_means=[3, 6])
    d, probs = curves(plots.dwell_times, model)["state 1"]
    assert probs == pytest.approx(
        stats.poisson.pmf(d - 1, model.dwell_times()[1].item() - 1), abs=1e-4
    )
    model = HMM(2, 1, n_groups=2).set(transition_matrix=[STICKY, STICKY])
    d, probs = curves(plots.dwell_times, model)["state 1"]
    assert probs == pytest.approx(stats.geom.pmf(d, 0.1), abs=1e-8)
    model = HMM(2, 1, continuous_time=True).set(intensities=[[0, 2], [0, 0]])
    ((t, density),) = curves(plots.dwell_times, model).values()
    assert density == pytest.approx(stats.expon.pdf(t, scale=0.5))


@pytest.mark.parametrize("n_groups", [1, 2])
def test_covariate_effects_follow_the_logit(n_groups):
    model = HMM(2, 1, n_covariates=1, n_groups=n_groups)
    model.set(transition_effects=[[[0, 2], [0, 0]]] * n_groups)
    z = np.linspace(-1, 1, 9)
    grid, leaving = curves(plots.covariate_effects, model, z, covariates=z)["state 0 to state 1"]
    assert leaving == pytest.approx(special.expit(2 * grid))
    shares = curves(plots.covariate_effects, model, z, covariates=z, show="stationary")["state 1"]
    assert shares[1] == pytest.approx(leaving / (leaving + 0.5))
