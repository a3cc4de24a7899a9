import json

import numpy as np
import pytest
from scipy import stats

from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.scoring import confusions, paired_test, score

REFERENCES = [("a", "b", "c", "d"), ("e",), ("f",), ()]
HYPOTHESES = [("a", "x", "c", "d"), (), ("f", "g"), ()]


def test_the_rate_is_total_errors_over_total_words():
    result = score(REFERENCES, HYPOTHESES, ["ann", "bob", "bob", None])
    assert json.loads(json.dumps(result)) == result
    assert (result["wer"], result["errors"], result["words"]) == (50, 3, 6)
    assert (result["substitutions"], result["deletions"], result["insertions"]) == (1, 1, 1)
    assert result["speakers"] == {
        "ann": {"wer": 25, "errors": 1, "words": 4},
        "bob": {"wer": 100, "errors": 2, "words": 2},
    }


def test_no_reference_words_give_finite_figures():
    assert score([], [])["interval"] == [0, 0]
    assert score([()], [("a",)])["wer"] == 100


def test_the_interval_on_single_words_is_the_binomial_one():
    references, hypotheses = [("a",)] * 1000, [("b",)] * 100 + [("a",)] * 900
    interval = score(references, hypotheses)["interval"]
    assert interval == pytest.approx(np.array(stats.binom.interval(0.95, 1000, 0.1)) / 10, abs=0.15)
    assert interval == score(references, hypotheses)["interval"]


@pytest.mark.parametrize("n_errors", [0, 1, 5])
def test_with_few_errors_or_few_right_the_interval_reaches_the_exact_one(n_errors):
    references, hypotheses = [("a",)] * 300, [("b",)] * n_errors + [("a",)] * (300 - n_errors)
    exact = 100 * stats.binomtest(n_errors, 300).proportion_ci().high
    assert score(references, hypotheses)["interval"][1] == pytest.approx(exact)
    assert score([("b",)] * 300, hypotheses)["interval"][0] == pytest.approx(100 - exact)


def test_the_paired_test_is_the_exact_permutation_test():
    a, b = np.random.default_rng(0).integers(0, [[6], [3]], (2, 10))
    references = [("w",) * 5] * 10
    result = paired_test(references, *([("w",) * (5 - n) for n in errors] for errors in (a, b)))
    peer = stats.permutation_test((a - b,), np.sum, permutation_type="samples")
    assert result["p_value"] == pytest.approx(peer.pvalue)
    assert result["difference"] == pytest.approx(100 * (a - b).sum() / 50)
    assert result["interval"][0] < result["difference"] < result["interval"][1]


def test_a_system_does_not_differ_from_itself():
    result = paired_test(REFERENCES, HYPOTHESES, HYPOTHESES)
    assert result == {"difference": 0, "interval": [0, 0], "p_value": 1}


def test_confusions_mark_deletions_and_insertions_with_none():
    pairs = [(word, word) for word in "acdf"] + [("b", "x"), ("e", None), (None, "g")]
    assert confusions(REFERENCES, HYPOTHESES) == dict.fromkeys(pairs, 1)


def test_unequal_counts_and_unsplit_text_are_refused():
    with pytest.raises(SeqmodelsError, match="4 references but 1 hypotheses"):
        score(REFERENCES, HYPOTHESES[:1])
    with pytest.raises(SeqmodelsError, match="got a string"):
        score(["one two"], ["one too"])
