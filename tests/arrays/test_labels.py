"""DataFrames, string labels and subjects, as input and as output."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import seqmodels
from seqmodels import ARHMM, DTW, HMM, MALCOM, MPC, MarkovChain, SequenceClassifier
from seqmodels.base.errors import SeqmodelsError

RNG, STATES = np.random.default_rng(0), np.arange(120) // 15 % 2
TABLE = pd.DataFrame(
    {"a": RNG.normal(5 * STATES), "b": RNG.normal(-STATES, 3), "z": RNG.normal(size=120)},
    pd.date_range("2020-01-01", periods=120, name="day"),
)
QUICK = {"n_starts": 1, "max_iter": 5}


@pytest.mark.parametrize(
    "make", [lambda: HMM(2), lambda: ARHMM(2), lambda: MPC(2), DTW, lambda: MALCOM(n_codes=4)]
)
def test_columns_are_matched_by_name_also_after_saving(make, tmp_path):
    model = make().fit(TABLE[["a", "b"]], max_iter=2)
    model.save(tmp_path / "model.pt")
    loaded = type(model).load(tmp_path / "model.pt")
    assert loaded.log_prob(TABLE[["z", "b", "a"]]) == model.log_prob(TABLE[["a", "b"]].to_numpy())
    assert loaded.report == model.report
    with pytest.raises(SeqmodelsError, match='column "b", got a, z'):
        loaded.log_prob(TABLE[["a", "z"]])


def test_dtw_and_classifiers_match_columns_by_name():
    assert seqmodels.dtw(TABLE, TABLE[["z", "a", "b"]]) == 0
    classifier = SequenceClassifier(HMM(1)).fit([TABLE[:15], TABLE[15:30]], [0, 1])
    assert classifier.predict([TABLE[45:60][["b", "z", "a"]]]) == [1]


def test_columns_can_be_named_as_inputs_and_are_then_found_again():
    by_name = ARHMM(2).fit(TABLE, regressors="b", covariates=["z"], **QUICK)
    given = {"regressors": TABLE.b.to_numpy(), "covariates": TABLE.z.to_numpy()}
    by_value = ARHMM(2).fit(TABLE.a.to_numpy(), **given, **QUICK)
    assert by_name.log_prob(TABLE) == by_value.log_prob(TABLE.a, **given)


def test_pandas_results_have_the_index_and_the_same_numbers():
    x = TABLE[["a", "b"]]
    plain, model = HMM(2).fit(x, **QUICK), HMM(2, output="pandas").fit(x, **QUICK)
    for method in "viterbi", "posteriors", "filter", "residuals", "fitted":
        found, expected = getattr(model, method)(x), getattr(plain, method)(x)
        assert type(expected) is torch.Tensor and found.index.equals(x.index)
        np.testing.assert_array_equal(found, expected)
    ahead = model.forecast(x, 2).frames
    assert list(ahead) == ["a", "b"] and ahead.index[0] == pd.Timestamp("2020-04-30")
    assert model.sample_paths(x, 3).shape == (120, 3) and list(model.sample(4).frames) == ["a", "b"]
    assert model.log_prob(x) == plain.log_prob(x).item()


def test_subjects_come_as_a_dict_or_a_groupby_and_go_back_to_their_rows():
    table = TABLE.assign(who=np.tile(["y", "x", "y"], 40)).reset_index(drop=True)
    groups = table.groupby("who")
    model = HMM(2).fit(groups, covariates="z", **QUICK)
    subjects = {who: table[table.who == who] for who in "yx"}
    paths = model.viterbi(subjects)
    assert list(paths) == ["y", "x"] and len(paths["x"]) == 40
    model.output = "pandas"
    together = model.viterbi(groups[["a", "b"]], covariates=table.z)
    assert (
        together.index.equals(table.index)
        and together[table.who == "x"].tolist() == paths["x"].tolist()
    )
    assert model.viterbi(subjects).loc["y"].tolist() == paths["y"].tolist()
    assert model.log_prob(groups)["x"] == pytest.approx(model.log_prob(subjects["x"]))


@pytest.mark.parametrize(
    "form", [str, list, pd.Series, lambda s: np.array(list(s)), lambda s: pd.Categorical(list(s))]
)
def test_letters_are_encoded_as_their_alphabet_indices(form):
    letters = form(list("abcaabca")) if form is pd.Series else form("abcaabca")
    chain = MarkovChain(3).fit(letters)
    assert chain.symbols == ("a", "b", "c")
    torch.testing.assert_close(
        chain.tables(), MarkovChain(3).fit([0, 1, 2, 0, 0, 1, 2, 0]).tables()
    )
    with pytest.raises(SeqmodelsError, match="one of a, b, c, got 'd'"):
        chain.log_prob("abd")


def test_a_list_of_strings_is_read_as_labels_or_as_letter_sequences():
    weather = HMM(1, emission="categorical").fit(["sun", "rain", None, "sun"])
    reads = HMM(1, emission="categorical").fit(["ACGTTA", "GGA"])
    assert weather.symbols == ("rain", "sun") and reads.symbols == tuple("ACGT")
    assert [len(path) for path in reads.viterbi(["AC", "T"])] == [2, 1]
    assert SequenceClassifier(MarkovChain(2, 0.1)).fit(["aaab", "abab"], [0, 1]).predict(
        ["baba"]
    ) == [1]


def test_a_categorical_keeps_its_order_and_unseen_categories():
    x = pd.Series(pd.Categorical(["low", "high", None], ["low", "mid", "high"]), name="level")
    model = HMM(1, emission="categorical", output="pandas").fit(x)
    assert list(model.forecast(x).frames) == ["low", "mid", "high"]
    assert set(model.sample(20).frames.iloc[:, 0]) == {"low", "high"}


def test_label_columns_can_be_mixed_with_numeric_columns(tmp_path):
    table = TABLE.assign(mood=np.array(["sad", "glad"])[STATES], day=list("xyz") * 40)
    model = HMM(2, emission={"a": "gaussian", "mood": "bernoulli", "day": "categorical"})
    model.fit(table, n_starts=5).order_states().save(tmp_path / "model.pt")
    assert HMM.load(tmp_path / "model.pt").viterbi(table).tolist() == STATES.tolist()
    assert model.mood_probabilities[0] > 0.99 and model.day_probabilities.shape == (2, 3)


def test_the_plot_shades_each_visit():
    model = HMM(2).fit(TABLE.a, **QUICK)
    ax = seqmodels.plots.regimes(model, TABLE.a, names=["calm", "wild"])
    assert [len(shade.get_paths()) for shade in ax.collections] == [4, 4]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "a")
    pyplot.close("all")


def test_progress_goes_to_standard_error(capsys):
    HMM(2).fit(TABLE.b, max_iter=3, tol=0, n_starts=3, progress=True)
    out, err = capsys.readouterr()
    assert not out and "3/3" in err and "log-likelihood" in err
