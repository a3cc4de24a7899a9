"""Time indexes, panels, and side data matched by index, against the same data as plain arrays."""

import numpy as np
import pandas as pd
import pytest
import torch

from seqmodels import ARHMM, DTW, HMM, MALCOM, MPC, SequenceClassifier, dtw, dtw_path, dtw_search
from seqmodels.base.errors import SeqmodelsError

T, RNG = 120, np.random.default_rng(0)
STATES = np.arange(T) // 15 % 2
X, Z, SHUFFLE = RNG.normal(3 * STATES), RNG.normal(size=T + 2), RNG.permutation(T)
KEPT = np.r_[True, RNG.random(T - 2) < 0.4, True]
DAYS = pd.date_range("2021-01-01", periods=T)
QUICK = {"n_starts": 1, "max_iter": 3}
CLOCKS = {
    "days": DAYS,
    "business days": pd.bdate_range("2021-01-01", periods=T),
    "month ends": pd.date_range("2001-01-31", periods=T, freq="ME"),
    "business quarter ends": pd.date_range("1981-01-01", periods=T, freq="BQE"),
    "years": pd.date_range("1900-01-01", periods=T, freq="YS"),
    "days over a clock change": pd.date_range("2021-03-01", periods=T, tz="Europe/Paris"),
    "hours over a clock change": pd.date_range("2021-10-29", periods=T, freq="h", tz="CET"),
    "periods": pd.period_range("2001-01", periods=T, freq="M"),
    "durations": pd.timedelta_range(0, periods=T, freq="10ms"),
    "jittered": DAYS + pd.to_timedelta(RNG.uniform(0, 30, T), "min"),
    "date objects": pd.Index(DAYS.date),
    "ISO strings": DAYS.strftime("%Y-%m-%d"),
    "year numbers": pd.Index(np.arange(1900, 1900 + T), name="Year"),
    "seconds": pd.Index(np.arange(T) / 10, name="time"),
}


def known(**options):
    model = HMM(2, **options).set(transition_matrix=[[0.9, 0.1], [0.2, 0.8]], means=[0, 3])
    return model.set(transition_effects=[[0, 2], [-1, 0]]) if model.n_covariates else model


@pytest.mark.parametrize("clock", CLOCKS)
def test_shuffled_and_absent_rows_equal_nan_rows_in_time_order(clock):
    rows, model = SHUFFLE[KEPT[SHUFFLE]], known()
    x, filled = pd.Series(X, CLOCKS[clock]).iloc[rows], np.where(KEPT, X, np.nan)
    expected = model.posteriors(filled)[rows]
    assert model.log_prob(x) == model.log_prob(filled)
    assert torch.equal(model.posteriors(x), expected)
    model.output = "pandas"
    assert model.posteriors(x).index.equals(x.index)
    np.testing.assert_array_equal(model.posteriors(x), expected)
    if clock not in ("jittered", "date objects", "ISO strings", "seconds"):
        past = pd.Series(X, CLOCKS[clock])[:-1].iloc[np.r_[np.flatnonzero(KEPT[:-2]), T - 2]]
        assert model.forecast(past).frames.index[0] == CLOCKS[clock][-1]


def test_weekends_holidays_and_row_numbers_are_not_gaps():
    trading = pd.bdate_range("2021-01-01", periods=T + 3).delete([11, 31, 65])
    for index in trading, SHUFFLE, np.arange(T) ** 2:
        assert known().log_prob(pd.Series(X, index)) == known().log_prob(X)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DAYS[:60].repeat(2), "distinct time.*sequence 0, got 2021-01-01"),
        (DAYS[1:].insert(3, pd.NaT), "distinct time.*NaT"),
        (DAYS[0] + pd.to_timedelta(RNG.exponential(99, T).cumsum(), "s"), "evenly spaced"),
        (DAYS[1:].insert(0, pd.Timestamp("2021-01-05 12:00")), "evenly spaced.*01-05"),
        (pd.Index(SHUFFLE, name="trial"), "out of order"),
        (pd.MultiIndex.from_product([range(10), range(12)], names=["year", "month"]), "one index"),
    ],
)
def test_ambiguous_times_are_refused(index, message):
    with pytest.raises(SeqmodelsError, match=message):
        known().log_prob(pd.Series(X, index))


@pytest.mark.parametrize("times", [range(40), DAYS[:40]])
@pytest.mark.parametrize("levels", [["id", "t"], ["t", "id"]])
def test_a_multiindex_has_one_sequence_for_each_id(times, levels):
    index = pd.MultiIndex.from_product([list("abc"), times], names=["id", "t"])
    ordered = pd.DataFrame({"x": X, "z": Z[:T]}, index)
    table, model = ordered.reorder_levels(levels).iloc[SHUFFLE], known(n_covariates=1)
    expected = model.posteriors(X, [40] * 3, covariates=Z[:T])
    assert torch.equal(
        model.posteriors(table.x, covariates=ordered.z)["b"], expected[SHUFFLE[SHUFFLE // 40 == 1]]
    )
    assert torch.equal(model.posteriors(ordered.x, [40] * 3, covariates=ordered.z), expected)
    model.output = "pandas"
    for x, z in (table, "z"), (table.groupby("id").x, table.z.to_numpy()):
        found = model.posteriors(x, covariates=z)
        assert found.index.equals(table.index)
        np.testing.assert_array_equal(found, expected[SHUFFLE])


@pytest.mark.parametrize("index", [DAYS, pd.RangeIndex(T)])
def test_side_data_is_matched_by_index(index):
    x, z, labels = (pd.Series(v, index) for v in (X, Z[:T], STATES))
    given = {"covariates": Z[:T], "regressors": Z[:T] ** 2, "labels": STATES}
    mixed = {"covariates": z[::-1], "regressors": z.iloc[SHUFFLE] ** 2, "labels": labels[::-1]}
    model = ARHMM(2, n_features=1).fit(x, **mixed, **QUICK)
    torch.testing.assert_close(model.tables(), ARHMM(2).fit(X, **given, **QUICK).tables())
    assert model.log_prob([x[:50]], **{k: [v] for k, v in mixed.items()}) == model.log_prob(
        X[:50], **{k: v[:50] for k, v in given.items()}
    )
    ahead = model.forecast(
        x[:-2], 2, covariates=z.iloc[np.r_[SHUFFLE[SHUFFLE < T - 2], -2, -1]], regressors=z**2
    )
    expected = model.forecast(X[:-2], 2, covariates=Z[:T], regressors=Z[:T] ** 2)
    torch.testing.assert_close(ahead, expected)
    with pytest.raises(SeqmodelsError, match="covariates with one row for each label"):
        model.log_prob(x[1:], covariates=z[:-1], regressors=z)


def test_absent_periods_need_covariates_but_no_regressors():
    table, filled = pd.DataFrame({"x": X, "z": Z[:T]}, DAYS), np.where(KEPT, X, np.nan)
    model = known(n_covariates=1)
    expected = model.log_prob(filled, covariates=Z[:T])
    assert model.log_prob(table.x[KEPT], covariates=table.z) == expected
    with pytest.raises(SeqmodelsError, match="2021-01.*a period that has no row"):
        model.log_prob(table[KEPT], covariates="z")
    regression = ARHMM(2, order=0).fit(table[KEPT], regressors="z", **QUICK)
    expected = regression.log_prob(filled, regressors=Z[:T])
    assert regression.log_prob(table[KEPT]) == pytest.approx(expected)


@pytest.mark.parametrize("make", [lambda: MPC(2), DTW, lambda: MALCOM(n_codes=4)])
def test_the_other_models_sort_rows_too(make):
    x = pd.Series(X, DAYS)
    model = make().fit(x.iloc[SHUFFLE], max_iter=1)
    assert model.log_prob(x[::-1]) == make().fit(X, max_iter=1).log_prob(X)
    if isinstance(model, DTW):
        assert model.log_prob(x[KEPT]) == model.log_prob(X[KEPT])
        return
    method = model.viterbi if isinstance(model, MPC) else model.transform
    assert torch.equal(method(x.iloc[SHUFFLE]), method(X)[SHUFFLE])
    with pytest.raises(SeqmodelsError, match="a row for every period.*2021-01"):
        method(x[KEPT])


def test_results_that_count_rows_need_them_in_time_order():
    newest_first = pd.Series(X, DAYS)[::-1]
    assert dtw(X, newest_first) == 0
    for function in dtw_path, dtw_search:
        with pytest.raises(SeqmodelsError, match="in time order"):
            function(X, newest_first)


@pytest.mark.parametrize("model", [HMM(1), DTW()])
def test_a_classifier_reads_a_panel_and_matches_classes_by_subject(model):
    index = pd.MultiIndex.from_product([range(8), range(15)], names=["id", "t"])
    table, y = pd.DataFrame({"x": X}, index).iloc[SHUFFLE], pd.Series(STATES[::15])
    classifier = SequenceClassifier(model).fit(table, y[::-1])
    assert classifier.predict(table).tolist() == y.tolist()


@pytest.mark.parametrize("clock", CLOCKS)
def test_later_data_is_counted_in_the_step_of_the_first_fit(clock, tmp_path):
    series = pd.Series(X, CLOCKS[clock])
    known().fit(series, **QUICK).save(tmp_path / "model.pt")
    model = HMM.load(tmp_path / "model.pt")
    for rows in slice(None), slice(0, 31, 3):
        x = np.full(T, np.nan)
        x[rows] = X[rows]
        assert float(model.log_prob(series.iloc[rows])) == pytest.approx(float(model.log_prob(x)))


def test_data_that_is_finer_than_the_fitted_step_is_refused():
    model = known().fit(pd.Series(X, DAYS), **QUICK)
    with pytest.raises(SeqmodelsError, match="step of the model's first fit, 1 day"):
        model.viterbi(pd.Series(X, pd.date_range("2021-01-01", periods=T, freq="h")))
    assert model.log_prob(pd.Series(X, CLOCKS["seconds"])) == model.log_prob(X)
