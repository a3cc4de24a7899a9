"""Upper bounds on the default recipes' word errors on real speech (FSDD and AN4)."""

import pytest

import seqmodels
from seqmodels.data.corpora.named import digits
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip


def test_the_default_run_makes_at_most_two_errors_on_the_packaged_digits(tmp_path):
    metrics = seqmodels.train("model=ar_hmm", "report=[]", f"out={tmp_path}")
    assert (metrics["data"], metrics["test"]["words"]) == ("digits", 300)
    assert metrics["test"]["errors"] <= 2
    assert metrics["test_alone"]["errors"] <= 5


@pytest.mark.slow
def test_the_hmm_stays_near_five_percent_on_an4(corpora, monkeypatch, tmp_path):
    """The bound detects broken speaker adaptation, without which there are about 70 errors."""
    monkeypatch.setenv("SEQMODELS_DATA", str(corpora))
    metrics = seqmodels.train("model=hmm", "data=an4", "test.alone=false", f"out={tmp_path}")
    assert metrics["test"]["words"] == 773
    assert metrics["test"]["errors"] <= 45


def test_english_recognises_nine_in_ten_of_the_packaged_digits():
    clips = digits().split("test")
    recogniser = seqmodels.load("english").with_grammar(phrases={u.words[0] for u in clips})
    results = recogniser.recognise(ClipSet(Clip(u, alone=True) for u in clips))
    assert sum(r.tokens == u.words for r, u in zip(results, clips, strict=True)) >= 0.9 * len(clips)
