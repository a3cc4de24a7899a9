"""IPA segments, their nearest neighbours, and the topology that lends them states."""

import unicodedata

import numpy as np
import pytest
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.graphs.acceptor import FILLERS
from seqmodels.graphs.ipa import is_ipa, natural_classes, nearest, segments
from seqmodels.graphs.ipa_topology import IpaTopology
from seqmodels.graphs.lexicon_expansion import transcript_acceptor
from seqmodels.graphs.topology import LeftToRight
from seqmodels.graphs.transitions import Transitions
from seqmodels.graphs.tree import LEAF, ContextTree
from seqmodels.ops.recursion import best_path, log_likelihood

INVENTORY = "a i u aː t d k ɡ b p n m s z ʃ ʒ l r x ɣ t͡ʃ tʰ".split()  # noqa: SIM905


@pytest.mark.parametrize("form", ["NFC", "NFD"])
@pytest.mark.parametrize(
    ("phone", "expected"),
    [
        ("g", ["ɡ"]),
        ("ç", ["ç"]),
        ("ˈáː˥˩", ["aː"]),
        ("ẽ", ["e\u0303"]),
        ("ⁿd̪", ["n", "d"]),
        ("a͜ɪ", ["a", "ɪ"]),
        ("ʧʰ", ["t͡ʃʰ"]),
        ("tʃ", ["t͡ʃ"]),
        ("k'", ["kʼ"]),
        ("ж", []),
        ("˥", []),
    ],
)
def test_a_phone_has_the_same_segments_in_any_normal_form(phone, expected, form):
    assert list(segments(unicodedata.normalize(form, phone))) == expected


def test_other_phone_sets_are_not_ipa():
    assert [is_ipa(p) for p in ("ʃ", "a55", "AH0", "tS", "r\\")] == [
        True,
        True,
        False,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("phone", "expected"),
    [
        ("ɓ", "b"),
        ("q", "k"),
        ("ɖ", "d"),
        ("ʐ", "ʒ"),
        ("ɭ", "l"),
        ("ɱ", "m"),
        ("ʁ", "ɣ"),
        ("ʊ", "u"),
        ("ãː", "aː"),
        ("tʷʰ", "tʰ"),
        ("m̩", "m"),
        ("d͡z", "d z"),
    ],
)
def test_an_unheard_phone_is_replaced_by_one_that_sounds_like_it(phone, expected):
    assert " ".join(nearest(*segments(phone), INVENTORY)) == expected


def test_the_natural_classes_include_nasals_vowels_and_voiced_obstruents():
    found = {" ".join(np.array(INVENTORY)[mask]) for mask in natural_classes(INVENTORY)}
    assert {"n m", "a i u aː", "d ɡ b z ʒ ɣ", "tʰ"} <= found


def test_a_phone_of_two_segments_scores_as_they_do_and_has_one_label():
    units = (*FILLERS, "a", "i", "t")
    # The first state of `t` depends on whether `i` precedes it.
    nodes = [[LEAF, 0, 0, 0] for _ in range(11)]
    nodes[7] = [0, 0, 9, 10]
    trained = LeftToRight(units, 2, tree=ContextTree.numbered(np.eye(6, dtype=bool)[4:5], nodes))
    topology = IpaTopology(trained).with_phones(["ˈa͡ɪ", "t", "ʈ"])
    assert topology.units == (*units, "ˈa͡ɪ", "ʈ")
    joined = topology.compile(transcript_acceptor([((6, 7),), ((6,),)]))
    apart = trained.compile(transcript_acceptor([((3, 4, 5),), ((3, 4),)]))
    scores = torch.randn(1, 30, trained.n_columns, generator=torch.Generator().manual_seed(0))
    problem = scores, torch.tensor([30]), Transitions(trained.transition_groups)()
    torch.testing.assert_close(log_likelihood(joined, *problem), log_likelihood(apart, *problem))
    labels = joined.label[best_path(joined, *problem).arcs[0].numpy()]
    found = [row for row in zip(*topology.read_labels(labels), strict=True) if row[0] > 2]
    assert found == [(6, 0, True), (7, -1, False), (6, 1, True)]
    with pytest.raises(SeqmodelsError, match="not an IPA phone"):
        topology.with_phones(["ж"])
