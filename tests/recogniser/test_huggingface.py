import itertools
import json

import numpy as np
import pytest
import soundfile
import torch
import transformers

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.main import main
from seqmodels.features.frame_source import Frames
from seqmodels.features.wav2vec2 import Frozen
from seqmodels.graphs.grammar import LanguageModel
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.open_vocabulary import with_unknown
from tests.published import TOKENS, by_library, publish

CLIPS = [np.random.default_rng(n).standard_normal(n).astype(np.float32) for n in (700, 9000, 30000)]
TEXT = [s.split() for s in ("the sun is hot", "the sun isn't red", "the son ran")] * 20


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ctc")
    model = publish(folder)
    return folder, model, seqmodels.load(f"hf:{folder}")


@pytest.fixture
def saying(monkeypatch):
    """Make the network output these frames: a token, `_` for a blank, or a tuple of near ties."""

    def say(*parts):
        frames = [f for part in parts for f in (part if isinstance(part, str) else [part])]
        logits = np.zeros((len(frames), len(TOKENS)), np.float32)
        for row, tokens in zip(logits, frames, strict=True):
            for rank, token in enumerate(tokens):
                row[-1 if token == "_" else TOKENS.index(token.upper())] = 25 - rank / 2
        heard = Frames(logits, 0.0, 0.02 * len(frames))
        monkeypatch.setattr(Frozen, "_analyse", lambda *_: heard)
        return np.random.default_rng(0).standard_normal(320 * len(frames))

    return say


def test_without_a_grammar_it_gives_the_librarys_words(published, tmp_path):
    folder, model, recogniser = published
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    wanted = [tokenizer.decode(by_library(model, x).logits[0].argmax(1)) for x in CLIPS]
    assert len(wanted[-1].split()) > 3
    recogniser.save(tmp_path / "model.ckpt")
    for own in (recogniser, seqmodels.load(tmp_path / "model.ckpt")):
        found = own.transcribe_all(CLIPS, 16000)
        assert [list(t.tokens) for t in found] == [text.lower().split() for text in wanted]


def test_a_padded_batch_scores_as_each_clip_alone_with_gradients(published):
    _, model, recogniser = published
    x = torch.nn.utils.rnn.pad_sequence(list(map(torch.from_numpy, CLIPS[1:])), True, 5.0)
    lengths = [len(clip) for clip in CLIPS[1:]]
    scores = recogniser(x.requires_grad_(), lengths)
    for values, length, clip in zip(scores.values, scores.lengths, CLIPS[1:], strict=True):
        wanted = by_library(model, clip).logits[0].log_softmax(1)
        torch.testing.assert_close(values[:length], wanted, atol=1e-3, rtol=0)
    loss = recogniser.loss(x, lengths, ["it's", "the sun"])
    loss.backward()
    assert x.grad[0, :9000].abs().sum() > 0 and not x.grad[0, 9000:].any()


def test_times_and_confidences_are_those_of_the_letters(published, saying):
    clip = saying("__hh_e_|_s", ("o", "u"), "n__")
    words = published[2].transcribe(clip, 16000).words
    assert [(w.text, w.start, w.end) for w in words] == [("he", 0.04, 0.12), ("son", 0.18, 0.24)]
    assert [w.confidence for w in words] == pytest.approx([1, 1 / (1 + np.exp(-0.5))], abs=1e-4)


def test_an_ngram_breaks_ties_and_unknown_words_are_spelled_out(published, saying, tmp_path):
    clip = saying("_the|s", ("o", "u"), "n|isn't|_zigzag_|hot_")
    assert published[2].transcribe(clip, 16000).text == "the son isn't zigzag hot"
    published[2].with_grammar(language_model=NGram.estimate(TEXT, 3)).save(tmp_path / "lm.ckpt")
    opened = seqmodels.load(tmp_path / "lm.ckpt")
    found = opened.transcribe(clip, 16000, n_best=2)
    assert found.text == "the sun isn't zigzag hot" and found.words[3].confidence > 0.9
    assert found.alternatives[0].text == "the son isn't zigzag hot"
    assert "zigzag" not in opened.with_grammar(unknown_rate=0).transcribe(clip, 16000).text


def test_words_phrases_and_alignment_work_on_letters(published, saying):
    recogniser, clip = published[2], saying("__don't_|_", ("f", "v"), "e_e_l___")
    assert recogniser.with_grammar(["don't", "veel"]).transcribe(clip, 16000).text == "don't veel"
    phrases = recogniser.with_grammar(phrases=["don't fel", "don't feel"])
    assert phrases.transcribe(clip, 16000).text == "don't feel"
    aligned = recogniser.align(clip, "Don't feel!", 16000)
    assert aligned.status == "ok" and "".join(p.text for p in aligned.phones) == "don'tfeel"
    assert [word.start for word in aligned.words] == pytest.approx([0.04, 0.2], abs=0.05)
    spotter = recogniser.with_grammar(["feel"], garbage=True)
    assert spotter.transcribe(clip, 16000).text == "feel"


@pytest.mark.parametrize("vocabulary", [None, ["the", "sun", "is", "<unk>"]])
def test_setting_the_unknown_rate_changes_only_the_unknown_word(vocabulary):
    ngram = NGram.estimate(TEXT, 3, vocabulary)
    old, new = LanguageModel(ngram), LanguageModel(with_unknown(ngram, 0.2))
    for sentence in itertools.product(["the", "sun", "is"], repeat=3):
        assert new.log_probability(sentence) == old.log_probability(sentence)
    assert new.ngram.unigrams[new.words.index("<unk>")] == pytest.approx(np.log(0.2))
    assert new.log_probability(["<unk>", "the"]) > -np.inf


def test_the_commands_accept_a_hugging_face_name(published, tmp_path, capsys):
    folder, _, recogniser = published
    soundfile.write(tmp_path / "a.wav", CLIPS[2] / 9, 16000)
    text = recogniser.transcribe(tmp_path / "a.wav").text
    (tmp_path / "all.jsonl").write_text(json.dumps({"audio": "a.wav", "text": "the sun"}))
    main(["transcribe", f"hf:{folder}", str(tmp_path / "a.wav")])
    assert capsys.readouterr().out.endswith(f"\t{text}\n")
    (tmp_path / "phrases").write_text("the sun")
    main(["evaluate", f"hf:{folder}", f"{tmp_path}/all.jsonl", f"--phrases={tmp_path}/phrases"])
    assert "0 errors in 2 words" in capsys.readouterr().out
    main(["align", f"hf:{folder}", str(tmp_path / "all.jsonl"), str(tmp_path / "out")])
    assert "sun" in next((tmp_path / "out").rglob("*.TextGrid")).read_text()


def test_a_model_without_a_head_or_a_vocabulary_is_refused(tmp_path):
    publish(tmp_path, head=False)
    with pytest.raises(SeqmodelsError, match="has no CTC head"):
        seqmodels.load(f"hf:{tmp_path}")
    publish(tmp_path)
    (tmp_path / "vocab.json").unlink()
    with pytest.raises(SeqmodelsError, match="vocab.json: cannot be read"):
        seqmodels.load(f"hf:{tmp_path}")


def test_the_blank_is_the_model_configs_pad_token_id(tmp_path):
    """The tokenizer pads with another token, as in models converted from fairseq."""
    publish(tmp_path, pad_token_id=TOKENS.index("Z"))
    topology = seqmodels.load(f"hf:{tmp_path}").model.topology
    assert topology.blank == TOKENS.index("Z") and "z" not in topology.units


def test_hot_words_break_ties_and_other_words_stay_as_spelled(published, saying, tmp_path):
    clip = saying("_the|s", ("o", "u"), "n|isn't|_zigz", ("a", "u"), "g_|hot_")
    published[2].with_hotwords(["Sun"]).save(tmp_path / "hot.ckpt")
    hot = seqmodels.load(tmp_path / "hot.ckpt")
    assert hot.transcribe(clip, 16000).text == "the sun isn't zigzag hot"
    with_lm = published[2].with_grammar(language_model=NGram.estimate(TEXT, 3))
    for base in (hot, with_lm):
        text = base.with_hotwords(["zigzug hot"]).transcribe(clip, 16000).text
        assert text == "the sun isn't zigzug hot"
