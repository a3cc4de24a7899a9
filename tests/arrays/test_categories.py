"""Categorical symbols, regressors and covariates, and values that a model cannot explain."""

import numpy as np
import pandas as pd
import pytest
import torch

from seqmodels import ARHMM, HMM, MarkovChain, SequenceClassifier
from seqmodels.base.errors import SeqmodelsError

T, RNG = 120, np.random.default_rng(0)
X, CODES, BITS = (
    RNG.normal(np.arange(T) // 15 % 2 * 3),
    RNG.integers(3, size=T),
    RNG.integers(2, size=T),
)
WORDS, INDICATORS = np.array(["a", "b", "c"])[CODES], np.eye(3)[CODES, 1:]
QUICK = {"n_starts": 1, "max_iter": 3}


def reloaded(model, folder):
    model.save(folder / "model.pt")
    return type(model).load(folder / "model.pt")


@pytest.mark.parametrize(
    "z",
    [
        pd.Categorical(np.array([10, 20, 70])[CODES], [5, 10, 20, 70]),
        pd.Series(WORDS),
        WORDS.tolist(),
        pd.cut(CODES, 3),
    ],
)
def test_categorical_inputs_are_indicator_columns(z, tmp_path):
    model = reloaded(ARHMM(2).fit(X, covariates=z, regressors=z, **QUICK), tmp_path)
    plain = ARHMM(2).fit(X, covariates=INDICATORS, regressors=INDICATORS, **QUICK)
    torch.testing.assert_close(model.tables(), plain.tables())
    torch.testing.assert_close(model.dwell_times(z[:2]), plain.dwell_times(INDICATORS[:2]))
    torch.testing.assert_close(
        model.forecast(X[:-1], covariates=z, regressors=z),
        plain.forecast(X[:-1], covariates=INDICATORS, regressors=INDICATORS),
    )
    live = model.online()
    for t in range(3):
        live.update(X[t], z[t], z[t])
    expected = plain.log_prob(X[:3], covariates=INDICATORS[:3], regressors=INDICATORS[:3])
    assert live.log_prob == pytest.approx(expected.item())


def test_indicator_columns_are_named_and_remembered():
    table = pd.DataFrame({"x": X, "site": WORDS, "dose": BITS, "who": np.arange(T) // 60})
    model = ARHMM(1, order=0).fit(table.groupby("who"), regressors=["site", "dose"])
    expected = np.linalg.lstsq(np.c_[INDICATORS, BITS, np.ones(T)], X)[0][:3]
    rows = model.summary(table).to_frame().estimate
    np.testing.assert_allclose(
        rows[["gains[0, site=b]", "gains[0, site=c]", "gains[0, dose]"]], expected, atol=1e-4
    )
    last = CODES == 2
    assert model.log_prob(table[last]) == model.log_prob(
        X[last], regressors=[["c", v] for v in BITS[last]]
    )
    with pytest.raises(SeqmodelsError, match="one of a, b, c, got 'd' in sequence 0, frame 0"):
        model.log_prob(table.assign(site="d"))


@pytest.mark.parametrize("columns", [["a", "b"], [0, 1]])
def test_a_categorical_dataframe_is_one_sequence_with_a_feature_for_each_column(columns, tmp_path):
    table = pd.DataFrame(dict(zip(columns, [WORDS, BITS + 1], strict=True)))
    model = reloaded(HMM(2, emission="categorical").fit(table, **QUICK), tmp_path)
    plain = HMM(2, emission=["categorical"] * 2).fit(np.c_[CODES, BITS], **QUICK)
    assert model.log_prob(table) == plain.log_prob(np.c_[CODES, BITS])
    assert model.viterbi(table).shape == (T,)
    for values in model.sample(50).frames, model.fitted(table), model.forecast(table).frames:
        assert set(values[:, 1].tolist()) <= {1, 2}
    with pytest.raises(SeqmodelsError, match="one column of symbols, got 2"):
        MarkovChain(3).fit(table)
    assert len(MarkovChain(3).fit(WORDS.reshape(4, -1)).viterbi(WORDS.reshape(4, -1))) == 4


@pytest.mark.parametrize("labels", [["active", "inactive"], ["A", "AA", "AAA"], ["11", "121"]])
def test_repeated_strings_are_labels(labels):
    assert HMM(1, emission="categorical").fit(labels * 9).symbols == tuple(labels)


@pytest.mark.parametrize("emission", ["gaussian", ["gaussian", "student_t"]])
def test_columns_with_other_names_are_refused(emission, tmp_path):
    table = pd.DataFrame({"pulse": X, "temp": X[::-1]})
    model = reloaded(HMM(1, emission=emission).fit(table, **QUICK), tmp_path)
    assert model.log_prob(table[["temp", "pulse"]]) == model.log_prob(pd.DataFrame(table.values))
    with pytest.raises(SeqmodelsError, match='column "pulse", got Temp, Pulse'):
        model.log_prob(table.set_axis(["Temp", "Pulse"], axis=1))


@pytest.mark.parametrize("labels", [(1, 2, 3), (-1, 0, 1), (0, 10, 70)])
@pytest.mark.parametrize("make", [lambda: HMM(2, emission="categorical"), lambda: MarkovChain(3)])
def test_numbers_that_are_not_codes_are_labels(make, labels, tmp_path):
    x = np.array(labels)[CODES]
    model, plain = reloaded(make().fit(x, **QUICK), tmp_path), make().fit(CODES, **QUICK)
    assert model.symbols == labels and model.n_parameters == plain.n_parameters
    assert model.log_prob(torch.tensor(x)) == plain.log_prob(CODES)
    assert model.sample(30).frames.tolist() == [labels[k] for k in plain.sample(30).frames]
    model.output = "pandas"
    ahead = model.forecast(x).frames
    assert tuple(ahead) == labels and set(model.sample(60).frames[0]) == set(labels)
    np.testing.assert_array_equal(ahead, plain.forecast(CODES).frames)
    with pytest.raises(SeqmodelsError, match="got 5 in sequence 1, frame 2"):
        model.viterbi([x, np.r_[x[:2], 5]])


def test_a_given_number_of_symbols_keeps_unseen_ones():
    model = HMM(1, emission="categorical", n_symbols=5).fit(CODES + 1)
    assert model.symbols is None and model.log_prob([0, 4]).isfinite()


@pytest.mark.parametrize("method", ["log_prob", "viterbi", "posteriors", "filter", "bic", "fitted"])
@pytest.mark.parametrize(("emission", "value"), [("gamma", 0), ("poisson", -1), ("categorical", 7)])
def test_an_impossible_value_is_an_error_that_names_its_frame(emission, value, method):
    good = CODES + (emission == "gamma")
    model = HMM(1, emission=emission).fit(good, **QUICK)
    bad = pd.Series(np.r_[good[:3], value], pd.date_range("2021-01-01", periods=4))
    with pytest.raises(SeqmodelsError, match=r"sequence 'bo', frame 3 \(index 2021-01-04"):
        getattr(model, method)({"ann": good, "bo": bad})


def test_a_classifier_needs_only_one_class_to_explain_a_value():
    model = HMM(1, emission="gamma")
    classifier = SequenceClassifier(model).fit([[1, 2, 3], [0, 1, 2]], ["wet", "dry"])
    assert classifier.predict_proba([[2, 0]]).tolist() == [[1, 0]]
    with pytest.raises(SeqmodelsError, match="sequence 1, frame 1 has a value with zero"):
        classifier.fit([[1, 2, 3], [4, 1, 2]], [0, 1]).predict([[1, 1], [2, 0]])


def test_a_summary_labels_the_symbols_of_each_column():
    table = pd.DataFrame({"site": WORDS, "rating": BITS + 4})
    rows = HMM(1, emission="categorical").fit(table).summary(table).to_frame().estimate
    assert rows["rating_probabilities[0, 5]"] == pytest.approx(BITS.mean(), abs=1e-4)


def test_fit_names_a_frame_that_fixed_parameters_rule_out():
    model = HMM(1, emission="bernoulli").set(probabilities=[0])
    with pytest.raises(SeqmodelsError, match="sequence 0, frame 2 has a value with zero"):
        model.fit([0, 0, 1])
