"""`seqmodels align --transcribe`, with a trained recogniser and with Whisper."""

import json

import numpy as np
import pytest
import soundfile

from seqmodels.aligner.whisper import Whisper, cut_at_quiet
from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.machine_transcripts import with_machine_transcripts
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.utterance import Corpus
from tests.aligner.sounds import RATE, assert_in_place, talk
from tests.aligner.test_commands import model, tiers  # noqa: F401
from tests.aligner.test_english import AUDIO
from tests.aligner.test_output import labels, short_textgrid, table
from tests.cli.test_commands import call
from tests.published import publish_whisper

NOISE = np.random.default_rng(0).normal(0, 0.1, 16000) * np.linspace(0, 1, 16000) ** 2


@pytest.fixture(scope="module")
def whisper(tmp_path_factory):
    """A model whose published settings force it to translate from English."""
    forced = {"is_multilingual": True, "forced_decoder_ids": [[1, 5], [2, 8]]}
    publish_whisper(folder := tmp_path_factory.mktemp("whisper"), **forced)
    return f"hf:{folder}"


def prompt_of(whisper):
    """Return the tokens that the network's decoder is given before it writes a word."""
    seen = []
    whisper._model.model.decoder.embed_tokens.register_forward_pre_hook(
        lambda _, x: seen.append(x[0][0])
    )
    whisper.transcribe(NOISE)
    return "".join(whisper._tokenizer.convert_ids_to_tokens(max(seen, key=len).tolist()))


def test_recordings_without_transcripts_are_transcribed_and_aligned(model, tmp_path, capsys):  # noqa: F811
    said, corpus, out = talk(["four two nine", "eight three"]), tmp_path / "in", tmp_path / "out"
    for speaker in "ann", "bob":  # without --transcribe, these would be taken as the words
        (corpus / speaker).mkdir(parents=True)
    soundfile.write(corpus / "ann/a.wav", said.samples, RATE)
    short_textgrid(corpus / "ann/a.TextGrid", [("note", [(0, 1, "mine")])])
    soundfile.write(corpus / "bob/silent.wav", np.zeros(RATE), RATE)
    (corpus / "bob/broken.wav").write_text("no sound")
    status, printed = call(capsys, "align", model, corpus, out, "--transcribe", model)
    found = tiers(out / "ann/a.TextGrid")[0]
    assert_in_place(found["words"], said.words())
    assert "machine" in found["note"][0].text and found["note (input)"][0].text == "mine"
    assert (out / "machine_transcripts/ann/a.txt").read_text() == "four two nine eight three\n"
    rows = [(row["id"], row["status"]) for row in table(out / "alignment.csv")]
    assert rows == [
        ("bob/broken", "no_transcript"),
        ("bob/silent", "no_transcript"),
        ("ann/a", "ok"),
    ]
    assert status == 1 and "no person has checked" in printed.err

    arguments = corpus / "bob/silent.wav", tmp_path / "none", "--transcribe", model
    assert "1 no_transcript" in call(capsys, "align", model, *arguments)[1].out


def test_whispers_words_are_aligned_and_are_the_same_each_time(model, whisper, tmp_path, capsys):  # noqa: F811
    soundfile.write(tmp_path / "a.wav", talk(["one two nine", "two one nine"]).samples, RATE)
    arguments = "align", model, tmp_path / "a.wav", tmp_path / "out", "--format=json"
    call(capsys, *arguments, "--transcribe", whisper)
    text = (tmp_path / "out/machine_transcripts/a.txt").read_text()
    assert len(text.splitlines()) > 1 and set(text.split()) <= {"one", "two", "nine"}
    assert whisper in json.loads((tmp_path / "out/a.json").read_text())["transcribed_by"]
    again = Whisper(whisper)
    assert again.transcribe(read_audio(tmp_path / "a.wav", 16000)[0]) == text.strip()
    assert again.transcribe(np.zeros(16000)) == again.transcribe(np.zeros(0)) == ""


@pytest.mark.parametrize(("language", "code"), [("de", "de"), ("deu-Latn", "de"), ("nb_NO", "no")])
def test_whisper_is_told_the_language_and_not_to_translate(whisper, language, code):
    expected = f"<|startoftranscript|><|{code}|><|transcribe|><|notimestamps|>"
    assert prompt_of(Whisper(whisper, language)) == expected


def test_models_for_one_language_get_the_prompt_of_their_training(tmp_path):
    publish_whisper(tmp_path / "en")
    assert prompt_of(Whisper(f"hf:{tmp_path}/en", "en")) == "<|startoftranscript|><|notimestamps|>"
    with pytest.raises(SeqmodelsError, match='cannot transcribe the language "de", only en'):
        Whisper(f"hf:{tmp_path}/en", "de")
    publish_whisper(tmp_path / "gsw", is_multilingual=True, language="german")
    assert "<|de|>" in prompt_of(Whisper(f"hf:{tmp_path}/gsw", "gsw"))


@pytest.mark.parametrize(
    ("name", "language", "message"),
    [
        (None, "ipa", "not IPA"),
        (None, "fr", "only de, en, no"),
        ("english", "de", "english cannot transcribe"),
        ("hf:nobody/nothing", None, "has not been downloaded"),
    ],
)
def test_a_model_that_cannot_serve_is_refused(whisper, name, language, message):
    with pytest.raises(SeqmodelsError, match=message):
        with_machine_transcripts(Corpus("", []), name or whisper, language, "cpu", False)


@pytest.mark.parametrize(
    "lost", ["model.safetensors", "tokenizer.json", "preprocessor_config.json"]
)
def test_an_incomplete_whisper_is_refused(lost, tmp_path):
    publish_whisper(tmp_path)
    (tmp_path / lost).unlink()
    with pytest.raises(
        SeqmodelsError, match="cannot be loaded as Whisper|lacks Whisper's tokenizer"
    ):
        Whisper(f"hf:{tmp_path}")


def test_long_audio_is_cut_between_words_and_none_is_lost():
    said = talk(["four two", "nine six", "eight three", "five zero"] * 2, pause=0.4)
    pieces = list(cut_at_quiet(said.samples, RATE, 4 * RATE))
    assert (
        np.array_equal(np.concatenate(pieces), said.samples) and max(map(len, pieces)) <= 4 * RATE
    )
    cuts = np.cumsum([len(piece) for piece in pieces]) / RATE
    assert not [word for word in said.words() for cut in cuts if word.start < cut < word.end]


@pytest.mark.slow
def test_the_published_whisper_transcribes_a_recording_longer_than_its_window(tmp_path, capsys):
    samples, rate = read_audio(AUDIO)
    soundfile.write(
        tmp_path / "a.wav", np.concatenate([samples, np.zeros(40 * rate), samples]), rate
    )
    arguments = "english", tmp_path / "a.wav", tmp_path, "--transcribe", "hf:openai/whisper-tiny"
    if "has not been downloaded" in str(status := call(capsys, "align", *arguments)[0]):
        pytest.skip("needs openai/whisper-tiny in the Hugging Face cache")
    first, second = (
        s for text, s, _ in labels(tmp_path / "a.TextGrid")["words"] if text == "chances"
    )
    assert status == 0 and second - first == pytest.approx(40 + len(samples) / rate, abs=0.05)
