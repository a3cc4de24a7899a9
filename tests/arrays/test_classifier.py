import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

from seqmodels.arrays.classifier import SequenceClassifier
from seqmodels.base.errors import SeqmodelsError
from seqmodels.models.ar_hmm.arrays import ARHMM
from seqmodels.models.dtw.arrays import DTW
from seqmodels.models.hmm.arrays import HMM
from seqmodels.models.hmm.markov_chain import MarkovChain

RNG = np.random.default_rng(0)
LABELS = np.array(["slow", "fast"] * 8)
# Both classes take the same values, so only their order tells them apart.
WAVES = [
    np.sin(np.linspace(0, np.pi * (2 if label == "slow" else 12), n)) + 0.05 * RNG.normal(size=n)
    for label, n in zip(LABELS, RNG.integers(35, 45, 16), strict=True)
]


@pytest.mark.parametrize("model", [HMM(2), ARHMM(1), DTW()], ids=["hmm", "ar_hmm", "dtw"])
def test_any_model_classifies_under_cross_validation(model):
    options = {"max_iter": 3, "n_starts": 1} if isinstance(model, HMM) else None
    classifier = SequenceClassifier(model, fit_options=options)
    assert cross_val_score(classifier, WAVES, LABELS, cv=2, error_score="raise").min() == 1


def test_a_grid_search_reaches_the_models_arguments():
    classifier = SequenceClassifier(HMM(1), fit_options={"max_iter": 3, "n_starts": 1})
    grid = {"model__n_states": [1, 3]}
    search = GridSearchCV(classifier, grid, cv=2, scoring="neg_log_loss").fit(WAVES, LABELS)
    assert search.best_estimator_.models_[0].n_states == 3 and classifier.model.emission is None


def test_probabilities_follow_bayes_rule():
    rows = np.array([[0, 0, 0], [0, 0, 0], [0, 1, 0]])
    classifier = SequenceClassifier(MarkovChain(2, smoothing=1), priors="counts").fit(
        rows, [4, 4, 7]
    )
    joint = np.array([2 / 3 * 3 / 4 * 1 / 6, 1 / 3 * 2 / 3 * 2 / 3])
    np.testing.assert_allclose(classifier.predict_proba([[0, 1]])[0], joint / joint.sum())
    assert classifier.predict([[0, 1], [0, 0, 0]]).tolist() == [7, 4]


def test_a_symbol_that_only_one_class_has_is_in_every_alphabet():
    classifier = SequenceClassifier(HMM(1, emission="categorical")).fit([[0, 1], [2, 2, 1]], [0, 1])
    assert classifier.predict([[2], [0]]).tolist() == [1, 0]


def test_misuse_raises_a_clear_error():
    with pytest.raises(NotFittedError):
        SequenceClassifier(HMM(2)).predict(WAVES)
    with pytest.raises(SeqmodelsError, match=r"16 labels, got shape \[3\]"):
        SequenceClassifier(HMM(2)).fit(WAVES, LABELS[:3])
    with pytest.raises(SeqmodelsError, match="n_states.*got 'states'"):
        SequenceClassifier(HMM(2)).set_params(model__states=3)
