import itertools
import math

import numpy as np
import pytest
import soundfile

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.decoding.search.beam import Problem, beam_search
from seqmodels.decoding.search.lexicon_tree import LexiconTree
from seqmodels.graphs import grammar
from seqmodels.graphs.acceptor import FILLERS, GARBAGE
from seqmodels.graphs.boosting import MAX_SHARE, boost_phrases
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.grammar import LanguageModel, WordLoop
from seqmodels.graphs.lexicon_expansion import Pronunciation
from seqmodels.graphs.lf_mmi_topology import OneFrame
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.topology import LeftToRight
from tests.cli.test_commands import call
from tests.decoding.test_large_vocabulary import RATE, WORDS, said

UNITS = (*FILLERS, *"abcd")


def ngram_of(words, order=3):
    return NGram.estimate(np.random.default_rng(0).choice(list(words), (60, 4)), order, words)


@pytest.fixture
def without_seven(by_phones, monkeypatch):
    monkeypatch.setattr(grammar, "MAX_COMPILED_WORD_ARCS", 0)
    return by_phones.with_grammar(language_model=ngram_of([w for w in WORDS if "seven" not in w]))


def test_boosting_matches_its_formula_for_overlapping_phrases():
    phrases, boost = [tuple(p) for p in ("ab", "abc", "bcd", "aa", "x", "xa", "cy", "d")], 0.5
    ngram, average = ngram_of("abcd"), MAX_SHARE / len(phrases)
    plain, target = ngram.with_words(["x", "y"], average), math.log(average) + boost

    def weights(words, state):
        for word in words:
            weight, state = plain.step(state, plain.words.index(word))
            yield weight
        yield plain.end(state)

    def expected(sentence):
        own = list(weights(sentence, plain.start_state))
        best = own.copy()
        for phrase, first in itertools.product(phrases, range(len(sentence))):
            total = 0.0
            for n, (word, alone) in enumerate(zip(phrase, weights(phrase, 0), strict=False)):
                if sentence[first + n : first + n + 1] != (word,):
                    break
                boosted = min(0, own[first + n] + boost * (n == len(phrase) - 1))
                best[first + n] = max(best[first + n], boosted, target - total)
                total = max(total + alone, target)
        return sum(best)

    boosted = LanguageModel(boost_phrases(ngram, phrases, boost))
    for sentence in itertools.product("abcdxy", repeat=4):
        # A floor on a first word applies before the history's back-off weight.
        assert boosted.log_probability(sentence) <= expected(sentence) + 1e-4
        if "x" not in sentence:
            assert boosted.log_probability(sentence) == pytest.approx(expected(sentence), abs=1e-4)


def test_a_uniform_ngram_is_a_word_loop():
    ngram, loop = LanguageModel(NGram.uniform("abc")), WordLoop(tuple("abc"))
    for sentence in ("", "a", "cab"):
        assert ngram.log_probability(sentence) == pytest.approx(loop.log_probability(sentence))


@pytest.mark.parametrize(
    "kind", ["triphones", "monophones", "one_frame", "ctc", "separator", "open", "garbage"]
)
def test_a_grafted_tree_has_the_paths_of_one_compiled_whole(kind, by_phones):
    topology = {
        "monophones": LeftToRight(UNITS, 2),
        "one_frame": OneFrame(UNITS),
        "ctc": CTC(UNITS),
        "separator": CTC(UNITS, separator=5),
        "open": CTC(UNITS, separator=5, loose=True),
    }.get(kind, by_phones.model.topology)
    random, is_open, scale = np.random.default_rng(0), kind == "open", 1.6
    spelled = [(a, b) for a, b in zip((3, 4, 5, 6), (4, 5, 6, 3), strict=True)]
    spelled += [tuple(random.integers(3, 7, size).tolist()) for size in (3, 4, 3, 1, 2, 3, 5)]
    names = [f"w{n:02}" for n in range(len(spelled))]
    old = ngram_of(["<unk>", *names[:6]], 2)
    new = boost_phrases(old, [(name,) for name in names[6:]] + [("w01", "w09")], 6.0)
    entries = [Pronunciation(units, n, -0.1 * n, 0.3) for n, units in enumerate(spelled, 1)]
    kept = entries[:6] + [Pronunciation((GARBAGE,), 0)] * (kind == "garbage")
    base = LexiconTree.of(topology, old, sorted(kept), scale, is_open)
    grafted = base.extended(topology, new, entries[6:], scale)
    whole = LexiconTree.of(topology, new, sorted(kept + entries[6:]), scale, is_open)
    transitions, seen = random.normal(size=len(topology.transition_groups)), []

    def search(tree, scores):
        words = topology.read_labels(tree.graph.label)[1]
        problem = Problem(tree.graph, words, transitions, new, tree.lm_lookahead)
        found = beam_search(problem, [scores], 1000 if not is_open else 30, 10**6)
        return [(h.score, [w for w in words[h.arcs].tolist() if w >= 0]) for h in found][0]

    for _ in range(12):
        scores = 4 * random.normal(size=(40, topology.n_columns))
        scores[15:22, -1] += 30 * (kind == "garbage")  # a state that only garbage can use
        (score, words), (wanted, wanted_words) = search(grafted, scores), search(whole, scores)
        if 0 not in words + wanted_words or not is_open:  # the letter bigrams differ
            assert score == pytest.approx(wanted, abs=1e-3)
            seen += itertools.pairwise(word > 6 for word in words)
    assert (True, False) in seen and (False, True) in seen


def test_a_word_with_a_new_first_unit_cannot_be_grafted():
    topology, lm = LeftToRight(UNITS, 1), ngram_of("ab")
    base = LexiconTree.of(topology, lm, [Pronunciation((3, 4), 0)], 1.0)
    assert base.extended(topology, lm, [Pronunciation((5, 4), 1)], 1.0) is None


def test_hot_words_are_recognised_without_compiling_again_and_are_saved(
    without_seven, monkeypatch, tmp_path
):
    clip = said(text := "six seven nine seven", snr=25)
    assert "seven" not in without_seven.transcribe(clip, RATE).text
    with monkeypatch.context() as patch:
        patch.setattr(LexiconTree, "of", None)
        hot = without_seven.with_hotwords(iter(["Seven", "nine seven"]))
        found = hot.transcribe(clip, RATE)
        named = hot.with_hotwords(["Sevn"], {"sevn": "S EH V AH N"}, boost=9)
        assert named.transcribe(clip, RATE).tokens[1] == "sevn"
    assert found.text == text and "seven" not in without_seven.grammar.words
    hot.save(tmp_path / "hot.ckpt")
    opened = seqmodels.load(tmp_path / "hot.ckpt").transcribe(clip, RATE)
    assert (opened.text, opened.score) == (text, pytest.approx(found.score, abs=1e-3))


def test_hot_words_survive_rescoring_and_other_grammars(without_seven):
    clip = said("seven two", snr=25)
    for recogniser in (
        without_seven.with_rescoring(ngram_of(["two", "six"])),
        without_seven.with_grammar(words=["two", "six"]),
        without_seven.with_grammar(words=["two", "six"], garbage=True),
        without_seven.with_grammar(phrases=["two", "six"], garbage=True),
        seqmodels.Combination([without_seven, without_seven], [0.5, 0.5], without_seven.weights),
    ):
        hot = recogniser.with_hotwords(iter(["seven two"]))
        assert hot.transcribe(clip, RATE).text == "seven two"
        assert hot.transcribe(said("six", snr=25), RATE).text == "six"


def test_an_empty_list_changes_nothing_and_bad_input_is_refused(without_seven):
    clip = said("two nine")
    assert without_seven.with_hotwords([]).transcribe(clip, RATE) == without_seven.transcribe(
        clip, RATE
    )
    for arguments, message in (
        (([3],), "as a string"),
        ((["<unk>"],), "cannot be a hot word"),
        ((["seven", "東京"],), "cannot pronounce"),
        ((["seven"], None, math.nan), "boost of 0 or more"),
    ):
        with pytest.raises(SeqmodelsError, match=message):
            without_seven.with_hotwords(*arguments)


def test_the_command_reads_hot_words_from_a_file(without_seven, tmp_path, capsys):
    without_seven.save(tmp_path / "model.ckpt")
    soundfile.write(tmp_path / "a.wav", said("seven nine", snr=25), RATE)
    (tmp_path / "names.txt").write_text("# names\nSeven\n")
    command = "transcribe", tmp_path / "model.ckpt", tmp_path / "a.wav"
    printed = call(capsys, *command, "--hotwords", tmp_path / "names.txt")[1]
    assert printed.out.endswith("\tseven nine\n")
    assert "add --hotwords" in call(capsys, *command, "--boost", 1)[0]
