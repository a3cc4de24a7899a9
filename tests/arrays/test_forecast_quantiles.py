"""Forecast quantiles and intervals, and the choice of the number of states."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from seqmodels import ARHMM, HMM, SeqmodelsError, select
from tests.arrays.published import earthquakes
from tests.arrays.test_regression import STICKY, TABLES, simulate

LEVELS = np.array([0.05, 0.4, 0.95])


@pytest.mark.parametrize("family", TABLES)
def test_quantiles_agree_with_simulated_frames(family):
    model, y, u = simulate(family, 6)
    totals = {"totals": 9} if model.emission.has_totals else {}
    found = model.forecast_quantiles(y[:4], 2, LEVELS, regressors=u, **totals)[1].numpy()
    weights = model.forecast(y[:4], 2, regressors=u).states[1].numpy()
    model.set(start=weights, transition_matrix=[weights] * 2)
    draws = model.sample(20_000, regressors=np.tile(u[5], (20_000, 1)), **totals).frames.numpy()
    if family == "von_mises":
        centre = stats.circmean(draws, np.pi, -np.pi)
        draws = (draws - centre + np.pi) % (2 * np.pi) - np.pi + centre
    draws = draws.reshape(len(draws), -1, 1)
    assert ((draws < found).mean(0) < LEVELS + 0.012).all()
    assert ((draws <= found).mean(0) > LEVELS - 0.012).all()


def test_quantiles_invert_the_mixture_of_the_predicted_states():
    families = {"level": "gaussian", "rain": "gamma", "count": "poisson"}
    model = HMM(2, emission=families, output="pandas").set(
        transition_matrix=STICKY, level_means=[0, 1e6], level_variances=[1, 4],
        rain_zero_masses=[0.3, 0.3], count_rates=[3, 30],
    )  # fmt: skip
    past = pd.DataFrame([[0, 1, 2]] * 3, pd.date_range("2020-01-01", periods=3), list(families))
    found, weights = model.forecast_quantiles(past, 3, LEVELS), model.forecast(past, 3).states
    assert found.index.equals(weights.index)
    row, weights = found.iloc[2], weights.iloc[2].to_numpy()
    level, count = (row[name].to_numpy()[:, None] for name in ("level", "count"))
    assert stats.norm.cdf(level, [0, 1e6], [1, 2]) @ weights == pytest.approx(LEVELS)
    assert (stats.poisson.cdf(count, [3, 30]) @ weights >= LEVELS).all()
    assert (stats.poisson.cdf(count - 1, [3, 30]) @ weights < LEVELS).all()
    assert row["rain", 0.05] == 0 and (count == count.round()).all()
    assert model.forecast_intervals(past, 3, 0.9).iloc[2]["level", "high"] == row["level", 0.95]


def test_an_autoregression_has_the_textbook_intervals():
    model = ARHMM(1).set(coefficients=[0.8], intercepts=[0], variances=[1])
    steps = np.arange(1, 5)[:, None]
    deviations = np.sqrt((1 - 0.64**steps) / (1 - 0.64))
    expected = 5 * 0.8**steps + deviations * [-1.645, 1.645]
    assert model.forecast_intervals([1.0, 5.0], 4, 0.9)[:, 0].numpy() == pytest.approx(
        expected, abs=0.06
    )
    with pytest.raises(SeqmodelsError, match="between 0 and 1"):
        model.forecast_intervals([1.0], level=95)


def test_select_gives_the_published_criteria_and_scores_the_end_of_a_series():
    x = earthquakes()["x"].to_numpy()
    found = select(HMM(1, emission="poisson", stationary=True), x, [1, 2, 3])
    table = found.to_frame()  # Zucchini and MacDonald, table 6.1
    assert table.aic.tolist() == pytest.approx([785.8, 692.6, 676.9], abs=0.06)
    assert table.bic.tolist() == pytest.approx([788.5, 703.3, 701.0], abs=0.06)
    assert table.held_out[1] == pytest.approx(stats.poisson.logpmf(x[86:], x[:86].mean()).mean())
    assert found.best() is found.models[3] and "700.98*" in repr(found)


def test_select_holds_out_whole_sequences_with_their_regressors():
    _, y, u = simulate("poisson", 300)
    panel = pd.DataFrame({"y": y[:, 0], "a": u[:, 0], "b": u[:, 1], "id": np.arange(300) // 30})

    def make(n_states):
        return HMM(n_states, emission="poisson")

    found = select(make, panel.groupby("id"), [1, 2], regressors=["a", "b"], n_starts=1)
    assert found.best("held_out").gains.shape == (2, 1, 2)
    with pytest.raises(SeqmodelsError, match="held_out above 0"):
        select(make, y, [1], held_out=0).best("held_out")
