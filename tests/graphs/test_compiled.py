"""Graphs and language models that are kept on disk."""

import numpy as np
import pytest

from seqmodels.core.graph_cache import GraphStore
from seqmodels.graphs import lm_cache
from seqmodels.graphs.lexicon_expansion import (
    OOV_UNIT,
    oov_pronunciation,
    pronounce,
    transcript_acceptor,
)
from seqmodels.graphs.topology import LeftToRight

FILLERS = ("<sil>", "<sp>", "<garbage>")
ARPA = "\\data\\\nngram 1=4\n\\1-grams:\n-99 <s>\n-1 </s>\n{} né\n-1 two\n\\end\\\n"


def test_a_cached_graph_is_compiled_once_and_restored_exactly():
    topology, made = LeftToRight((*FILLERS, *"abc"), 3), []

    def make(n_words):
        made.append(topology.compile(transcript_acceptor([((3, 4), (5,))] * n_words)))
        return made[-1]

    store = GraphStore(make, n_recent=1)
    again = [store.graph(n_words) for n_words in (1, 300, 1, 300)][2:]
    for graph, first in zip(again, made, strict=True):
        for name, values in vars(first).items():
            np.testing.assert_array_equal(getattr(graph, name), values, strict=True)


def test_a_compiled_language_model_is_reused_until_the_file_changes(tmp_path, monkeypatch):
    monkeypatch.setattr(lm_cache, "SMALL_BYTES", 0)
    path = tmp_path / "words.arpa"
    for log10 in -0.25, -0.75:
        path.write_text(ARPA.format(log10), encoding="utf-8")
        lm_cache.read_arpa_cached(path)
        with monkeypatch.context() as patch:
            patch.setattr(lm_cache, "read_arpa", None)
            lm = lm_cache.read_arpa_cached(path)
        weight, _ = lm.step(lm.start_state, list(lm.words).index("né"))
        assert weight == pytest.approx(log10 * np.log(10))


def test_a_vowel_takes_the_nearest_stress_that_the_model_has():
    lexicon = {"a": (("AH0",),), "b": (("AH2",),), "c": (("AH",),)}
    stressed, plain = (pronounce("abc", lexicon, units) for units in (["AH0", "AH1"], ["AH"]))
    assert [stressed[word] for word in "abc"] == [((0,),), ((1,),), ((1,),)]
    assert set(plain.values()) == {((0,),)}


def test_the_oov_pronunciation_is_longer_for_a_longer_word():
    assert [oov_pronunciation(word, ["a", OOV_UNIT]) for word in ("x", "justinian")] == [
        ((1,),),
        ((1, 1, 1),),
    ]
