import numpy as np
import pytest

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.data.synthetic.synthesiser import Voice, speak
from seqmodels.decoding.search import graph_search
from seqmodels.graphs import grammar
from seqmodels.graphs.ngram import NGram

RATE = 8000
DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
HOMOPHONES = """\\data\\
ngram 1=6
ngram 2=2
\\1-grams:
-99 <s>
-0.5 </s>
-1 ONE -1
-1 NINE -1
-1 TWO
-1 TOO
\\2-grams:
-0.1 ONE TWO
-0.1 NINE TOO
\\end\\
"""


def said(text, seed=0, snr=35):
    return speak(text, Voice(snr=snr), RATE, seed).samples


def test_a_word_never_seen_in_training_is_recognised(by_phones):
    other = by_phones.with_grammar(words=["Won", "ate", "sick", "fine", "fore"])
    assert other.transcribe(said("one eight four"), RATE).text == "won ate fore"
    assert by_phones.transcribe(said("one eight four"), RATE).text == "one eight four"


def test_a_users_pronunciation_is_used(by_phones):
    other = by_phones.with_grammar(words=["vii", "two"], lexicon={"VII": "S EH V AH N"})
    assert other.transcribe(said("two seven"), RATE).text == "two vii"


def test_an_unpronounceable_word_is_an_error(by_phones):
    with pytest.raises(SeqmodelsError, match="cannot pronounce judge"):
        by_phones.with_grammar(words=["one", "judge"])
    with pytest.raises(SeqmodelsError, match="none of the grammar's words"):
        by_phones.with_grammar(words=["judge"])


def test_a_list_of_phrases_allows_nothing_else(by_phones):
    other = by_phones.with_grammar(phrases=["one two three", "nine", "six six"], reject=False)
    assert other.transcribe(said("one two eight"), RATE).text == "one two three"


def test_a_swapped_language_model_tells_homophones_apart_and_is_saved(by_phones, tmp_path):
    (tmp_path / "words.lm").write_text(HOMOPHONES)
    by_phones.with_grammar(language_model=tmp_path / "words.lm").save(tmp_path / "model.ckpt")
    other = seqmodels.load(tmp_path / "model.ckpt")
    assert other.transcribe(said("one two nine two"), RATE).text == "one two nine too"


def test_the_lexicon_tree_gives_the_result_of_the_compiled_trigram(by_phones, monkeypatch):
    random = np.random.default_rng(0)
    words = [*DIGITS, "seventy", "sixty", "for", "oh", "nineteen"]
    trigram = NGram.estimate(random.choice(words, (12, 4)).tolist(), 3, words)
    results = []
    sounds = [said(random.choice(DIGITS, 4).tolist(), seed, snr=15) for seed in range(3)]
    for limit in (0, 10**9):
        monkeypatch.setattr(grammar, "MAX_COMPILED_WORD_ARCS", limit)
        monkeypatch.setattr(graph_search, "MAX_EXACT_UNIT_ARCS", limit)
        other = by_phones.with_grammar(language_model=trigram, beam=100)
        other.adaptation = None  # its first passes depend on the limit
        results.append(other.transcribe_all(sounds, RATE))
    for by_tree, exact in zip(*results, strict=True):
        assert (by_tree.text, by_tree.phones) == (exact.text, exact.phones)
        assert by_tree.score == pytest.approx(exact.score, rel=1e-5)


def test_the_garbage_model_spots_keywords_in_other_speech(by_phones):
    speech = speak("one four seven two nine six eight", sample_rate=RATE)
    keywords = ["seven", "six"]
    found = by_phones.with_grammar(words=keywords, garbage=True).transcribe(speech.samples, RATE)
    assert found.text == "seven six"
    assert min(word.confidence for word in found.words if word.text in keywords) > 0.8
    starts = [word.start for word in found.words if word.text in keywords]
    assert starts == pytest.approx([speech.words[2].start, speech.words[5].start], abs=0.06)
    assert len(by_phones.with_grammar(words=keywords).transcribe(speech.samples, RATE).words) > 2


def test_each_entry_of_an_n_best_list_has_the_score_of_its_own_phrase(by_phones):
    sound, phrases = said("five"), ["five", "fine", "nine", "fife", "vine"]
    best = by_phones.with_grammar(phrases=phrases, beam=1000).transcribe(sound, RATE, n_best=4)
    ranked = [best, *best.alternatives]
    alone = {
        phrase: by_phones.with_grammar(phrases=[phrase], reject=False).transcribe(sound, RATE).score
        - np.log(5)
        for phrase in phrases
    }
    assert [entry.text for entry in ranked] == sorted(alone, key=alone.get, reverse=True)[:4]
    assert [entry.score for entry in ranked] == pytest.approx([alone[e.text] for e in ranked], 1e-5)


@pytest.mark.parametrize("n_best", [1, 2])  # the exact recursion, and the beam search
def test_a_homophone_halves_the_confidence_of_its_own_word_only(by_phones, n_best):
    other = by_phones.with_grammar(words=["seven", "two", "too", "six"])
    words = other.transcribe(said("seven two six"), RATE, n_best=n_best).words
    assert [word.confidence for word in words] == pytest.approx([1, 0.5, 1], abs=0.05)


def test_a_search_with_no_surviving_path_is_retried_with_a_wider_beam(by_phones):
    # The phrase's last word is not said, so the only complete path falls far behind the best.
    other = by_phones.with_grammar(phrases=["one two three"], reject=False, beam=0.1)
    sound = said("one two")
    by_beam, exact = (other.transcribe(sound, RATE, n_best=n) for n in (2, 1))
    assert by_beam.phones == exact.phones


def test_a_long_recording_is_recognised_in_chunks(by_phones):
    random = np.random.default_rng(0)
    texts = [" ".join(random.choice(DIGITS, 5)) for _ in range(30)]
    sound = np.concatenate([said(text, seed) for seed, text in enumerate(texts)])
    result = by_phones.transcribe(sound, RATE)
    assert result.duration > graph_search.MAX_EXACT_FRAMES / 100
    assert result.text == " ".join(texts)
    assert np.median([word.confidence for word in result.words]) > 0.95
