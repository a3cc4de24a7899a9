import math
import random
from pathlib import Path

import numpy as np
import pytest

import seqmodels
from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.cli.main import main
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import read_named
from seqmodels.data.synthetic.articulation import DIGITS
from seqmodels.graphs.grammar import LanguageModel
from seqmodels.graphs.ngram import NGram
from tests.runs import compose, train

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/checkpoints/format2"
RATE = 8000


def said(text, seed=0):
    return seqmodels.speak(text, seed=seed).samples


@pytest.fixture(scope="module")
def english():
    return seqmodels.load("english")


@pytest.fixture(scope="module")
def chances():
    """The words "there were ten chances at thirty dollars each"."""
    return read_audio(ROOT / "examples/raffle.opus", 16000, 12.38, 14.52)[0]


def test_phrases_and_words_are_read_as_ordinary_text(english, chances):
    spoken = "there were ten chances at thirty dollars each"
    phrases = ["There were 10 chances at $30 each", "there were two chances at forty dollars each"]
    result = english.with_grammar(phrases=phrases).transcribe(chances, 16000)
    assert (result.text, result.typed[0].text) == (spoken, phrases[0])
    assert english.with_grammar(words=phrases).transcribe(chances, 16000).text == spoken


def test_a_phrase_is_never_a_time_stamp_or_a_speakers_label(english):
    grammar = english.with_grammar(phrases=["7:30", "Warning: fire", "stop (please)"]).grammar
    expected = {"seven thirty", "warning fire", "stop", "stop please"}
    assert expected <= set(map(" ".join, grammar.phrases))


def test_unrelated_speech_matches_no_phrase(english, chances):
    recogniser = english.with_grammar(phrases=["lights on", "lights off", "open the door"])
    result = recogniser.transcribe(chances, 16000)
    assert (result.status, result.text, result.words) == ("no_match", "", ())
    nearest = recogniser.with_grammar(reject=False).transcribe(chances, 16000)
    assert nearest.text == result.alternatives[0].text != ""


@pytest.mark.parametrize(
    "name", ["hmm", "ar_hmm", "hybrid", "spam", "dtw", "neural", "combination"]
)
def test_every_kind_of_model_rejects_other_words_and_accepts_its_phrases(name):
    recogniser = seqmodels.load(STORED / f"{name}.ckpt").with_grammar(phrases=["four", "9"])
    results = recogniser.transcribe_all(map(said, ["four", "nine", "six", "two three six"]), RATE)
    assert [result.text for result in results] == ["four", "nine", "", ""]


def count_accepted_snippets(recogniser):
    samples = read_audio(ROOT / "examples/raffle.opus", RATE, 1, 17)[0]
    return sum(bool(r.text) for r in recogniser.transcribe_all(np.array_split(samples, 20), RATE))


def test_a_small_model_rejects_snippets_of_real_speech():
    recogniser = seqmodels.load(STORED / "hmm.ckpt")
    assert count_accepted_snippets(recogniser.with_grammar(phrases=recogniser.grammar.words)) == 0


@pytest.mark.slow
def test_whole_words_reject_other_speech_and_accept_a_new_speaker(tmp_path):
    train(compose(["model=hmm", "data=digits", "data.test_speaker=theo", f"out={tmp_path}"]))
    recogniser = seqmodels.load(tmp_path / "model.ckpt").with_grammar(phrases=list(DIGITS))
    assert count_accepted_snippets(recogniser) <= 2
    clips = [u for u in read_named("digits").utterances if u.speaker == "theo"][::10]
    results = recogniser.transcribe_all(
        (read_audio(u.audio, RATE, u.start, u.end)[0] for u in clips), RATE
    )
    assert np.mean([r.tokens == u.words for r, u in zip(results, clips, strict=True)]) >= 0.9


def test_the_command_prints_no_words_for_other_speech(tmp_path, capsys):
    (tmp_path / "phrases.txt").write_text("Four!\n2\n")
    clip = ROOT / "tests/checkpoints/seven.wav"
    command = ["transcribe", f"{STORED}/hmm.ckpt", str(clip), f"--phrases={tmp_path}/phrases.txt"]
    main(command)
    assert capsys.readouterr().out == f"{clip}\t\n"
    main([*command, "--no-reject"])
    assert capsys.readouterr().out.split()[-1] in ("four", "two")


@pytest.mark.parametrize("name", ["ar_hmm", "hybrid", "neural"])
def test_the_garbage_model_takes_other_words_and_leaves_the_keywords(name):
    spotter = seqmodels.load(STORED / f"{name}.ckpt").with_grammar(["four", "nine"], garbage=True)
    others = ["two", "six", "seven", "two", "eight", "three", "two", "zero", "one", "two"]
    clips = (said(f"four {word} nine", seed) for seed, word in enumerate(others))
    results = spotter.transcribe_all(clips, RATE)
    assert sum(r.text == "four nine" and len(r.words) > 2 for r in results) >= 7  # small models


def test_a_lexicon_adds_to_a_words_pronunciations(by_phones):
    other = by_phones.with_grammar(words=["two", "six"], lexicon={"two": "s eh v ah n"})
    assert other.transcribe(said("two six seven"), RATE).text == "two six two"


def test_a_lexicons_new_word_joins_the_kept_language_model(by_phones):
    ngram = NGram.estimate([("one", "two"), ("two", "two", "one")], 3)
    kept = by_phones.with_grammar(language_model=ngram)
    other = kept.with_grammar(lexicon={"vii": "S EH V AH N"})
    assert other.transcribe(said("one seven two"), RATE).text == "one vii two"
    sentence = "two", "one", "two"
    assert other.grammar.log_probability(sentence) == LanguageModel(ngram).log_probability(sentence)


@pytest.mark.parametrize("phones, phone", [("R AE1 FF AH0 L", "FF"), ("ɹ æ f ə l", "ɹ")])
def test_a_phone_that_the_model_lacks_is_an_error(english, tmp_path, phones, phone):
    (tmp_path / "own.dict").write_text(f"<unk> spn\nraffle {phones}\n", "utf-8")
    with pytest.raises(FileError, match=f'own.dict, line 2: the model has no phone "{phone}"'):
        english.with_grammar(lexicon=tmp_path / "own.dict")
    with pytest.raises(SeqmodelsError, match=f'no phone "{phone}"'):
        english.with_grammar(lexicon={"raffle": phones})


@pytest.mark.parametrize("by_tree", [False, True])
def test_pronunciation_probabilities_choose_between_homophones(
    by_phones, tmp_path, monkeypatch, by_tree
):
    monkeypatch.setattr("seqmodels.graphs.grammar.MAX_COMPILED_WORD_ARCS", 0 if by_tree else 1000)
    unigram, scores = NGram.estimate([("vii",), ("sept",)], 1), []
    for likely, rare, probability in ("vii", "sept", 1.0), ("sept", "vii", 0.5):
        (tmp_path / "p").write_text(f"{likely} {probability} S EH V AH N\n{rare} 0.1 S EH V AH N")
        other = by_phones.with_grammar(language_model=unigram, lexicon=tmp_path / "p")
        other.save(tmp_path / "model.ckpt")
        result = seqmodels.load(tmp_path / "model.ckpt").transcribe(said("seven"), RATE)
        assert result.text == likely
        scores.append(result.score)
    assert scores[1] - scores[0] == pytest.approx(math.log(0.5), abs=1e-3)


def test_pronunciation_probabilities_weight_the_training_graph(by_phones, tmp_path):
    totals, clip = [], said("seven")
    for probability in 1.0, 0.25:
        (tmp_path / "p").write_text(f"vii {probability} S EH V AH N")
        other = by_phones.with_grammar(words=["vii"], lexicon=tmp_path / "p")
        totals.append(other.log_prob(clip[None], None, ["vii"]).item())
    assert totals[1] - totals[0] == pytest.approx(math.log(0.25), abs=1e-2)


def test_lists_over_the_limits_are_refused_before_the_work(english):
    choose = random.Random(0).choices
    words = [word for word in english.grammar.words[::10] if word.isalpha()]
    with pytest.raises(SeqmodelsError, match="150,000 phrases need about"):
        english.with_grammar(phrases=[" ".join(choose(words, k=4)) for _ in range(150_000)])
    with pytest.raises(SeqmodelsError, match="5,001 words have no pronunciation"):
        english.with_grammar(words=["".join(choose("bdfgkaeiou", k=12)) for _ in range(5001)])
