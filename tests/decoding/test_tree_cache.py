"""The disk cache of compiled lexicon trees."""

from dataclasses import astuple
from unittest import mock

import numpy as np
import pytest

from seqmodels.decoding.search import tree_cache
from seqmodels.decoding.search.graph_search import _compile_tree
from seqmodels.decoding.search.lexicon_tree import LexiconTree
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.lexicon_entries import WeightedPronunciations
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import PronunciationProbs
from seqmodels.graphs.topology import LeftToRight

UNITS, WORDS = (*FILLERS, "a", "b"), ["ab", "b", "ba"]
LEXICON = {word: (tuple(word),) for word in WORDS}
INPUTS = {
    "topology": LeftToRight(UNITS, 2),
    "lm": NGram.estimate([["ab", "b"], ["ba"]], 2, WORDS),
    "lexicon": LEXICON,
    "probs": PronunciationProbs({("b", (4,)): 3}, {"b": 1}),
    "scale": 1.0,
    "open_vocabulary": False,
}
CHANGES = [
    {"topology": LeftToRight(UNITS, 3)},
    {"lm": NGram.estimate([["ab", "b"], ["ba"], ["ba"]], 2, WORDS)},
    {"lexicon": LEXICON | {"b": (("b", "b"),)}},
    {"lexicon": LEXICON | {"b": WeightedPronunciations([("b",)], [0.5])}},
    {"probs": PronunciationProbs({("b", (4,)): 3}, {"b": 3})},
    {"scale": 0.5},
]


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMODELS_CACHE", str(tmp_path))
    monkeypatch.setattr(tree_cache, "MIN_WORDS", 0)
    with mock.patch.object(LexiconTree, "of", wraps=LexiconTree.of) as spy:
        yield spy


def test_a_tree_is_compiled_once_unless_its_entry_is_damaged(compiler, tmp_path):
    made, read = _compile_tree(**INPUTS), _compile_tree(**INPUTS)
    assert compiler.call_count == 1
    assert (made.pronunciations, made.edges) == (read.pronunciations, read.edges)
    arrays = (
        [
            *astuple(tree.graph),
            *tree.lm_lookahead,
            *astuple(tree.acoustic_lookahead),
            tree.words,
            tree.ranks,
        ]
        for tree in (made, read)
    )
    for one, other in zip(*arrays, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)
    (entry,) = tmp_path.glob("search_graphs/*")
    entry.write_bytes(entry.read_bytes()[:-200])
    assert _compile_tree(**INPUTS).pronunciations == made.pronunciations
    assert compiler.call_count == 2


def test_every_input_is_in_the_key_and_old_entries_are_deleted(compiler, tmp_path, monkeypatch):
    monkeypatch.setattr(tree_cache, "MAX_ENTRIES", 3)
    for count, change in enumerate(CHANGES, 2):
        _compile_tree(**INPUTS)  # in constant use, and so never deleted
        _compile_tree(**INPUTS | change)
        assert compiler.call_count == count
    assert len(list(tmp_path.glob("search_graphs/*"))) == 3
