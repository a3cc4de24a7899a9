"""The multilingual model that comes with the package, and the commands that use it."""

import csv
import shutil

import numpy as np
import pytest
import soundfile
import torch

import seqmodels
from seqmodels.aligner.pipeline import Aligner
from seqmodels.cli.main import main
from seqmodels.cli.train import compose
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.text.textgrid import read_textgrid
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.features.clips import Clip
from seqmodels.recogniser.checkpoint import SHIPPED
from seqmodels.training.config.schema import checked
from seqmodels.training.run.language_start import starts_from_pretrained
from tests.aligner.sounds import times
from tests.runs import ROOT

AUDIO = ROOT / "examples/raffle.opus"
# The start of that recording, whose speaker is outside the training data. The model lacks ʈ and ɓ.
WORDS = "But at the suggestion of some gentlemen in Sheridan"
IPA = "ɓʌʈ æt ðə səˈd͡ʒɛst͡ʃə̃n əv sʌm ˈd͡ʒɛntl̩mən ɪn ˈʃɛɹɪdən"
SPELLED = "Bat at da sajeschan av sam jentlman in Sheridan"
SECONDS = 2.8


@pytest.fixture(scope="module")
def multilingual():
    return seqmodels.load("multilingual")


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    soundfile.write(folder / "clip.wav", read_audio(AUDIO, 16000, 0, SECONDS)[0], 16000)
    (folder / "clip.txt").write_text(SPELLED)
    return folder


def test_ipa_keeps_its_symbols_and_is_placed_where_english_places_the_words(multilingual, corpus):
    assert SHIPPED["multilingual"].stat().st_size <= 12e6
    found = multilingual.align(corpus / "clip.wav", IPA, language="ipa")
    assert found.status == "ok" and found.text == IPA
    assert "".join(phone.text for phone in found.phones) == IPA.replace(" ", "")
    english = seqmodels.load("english").align(corpus / "clip.wav", WORDS)
    assert np.abs(times(found.words) - times(english.words)).mean() < 0.025
    wrong = multilingual.align(corpus / "clip.wav", "kuːlu pimo ŋɡaro fyʃki lolo", language="ipa")
    assert wrong.status == "mismatch"


@pytest.mark.parametrize(
    ("text", "language", "advice"),
    [
        (SPELLED, None, "needs the transcripts' language"),
        ("東京大学", "ja", "Supply a lexicon in IPA"),
        ("привет мир", "ipa", "are not IPA"),
    ],
)
def test_what_cannot_be_pronounced_is_an_error(multilingual, corpus, text, language, advice):
    with pytest.raises(seqmodels.SeqmodelsError, match=advice):
        multilingual.align(corpus / "clip.wav", text, language=language)


@pytest.mark.slow
def test_a_model_with_its_own_phones_takes_no_language(corpus):
    with pytest.raises(seqmodels.SeqmodelsError, match="use the model multilingual"):
        seqmodels.load("english").align(corpus / "clip.wav", "a", language="de")


def test_adaptation_improves_the_fit_and_leaves_the_given_model_alone(multilingual, corpus):
    aligner, means = (
        Aligner(multilingual, language="ipa"),
        multilingual.model.emission.means.clone(),
    )
    utterance = Utterance("clip", corpus / "clip.wav", split_words(IPA), text=IPA)
    problem = [Clip(utterance)], aligner.tokens([utterance])
    (before,) = aligner.align(*problem)
    aligner.adapt(*problem)
    (after,) = aligner.align(*problem)
    assert after.score > before.score and torch.equal(multilingual.model.emission.means, means)
    assert np.abs(times(after.words) - times(before.words)).mean() < 0.01


def test_a_corrected_lexicon_from_pronounce_labels_the_phones(corpus, tmp_path):
    lexicon, language = tmp_path / "lexicon.txt", ["--language", "und"]
    main(["pronounce", str(corpus), str(lexicon), *language])
    text = lexicon.read_text("utf-8")
    assert "sam\ts a m\n" in text
    with pytest.raises(SystemExit, match="name a new file"):
        main(["pronounce", str(corpus), str(lexicon), *language])
    lexicon.write_text(text.replace("sam\ts a m", "sam\ts ʌ̃ m"), "utf-8")
    out = tmp_path / "out"
    main(
        [
            "align",
            "multilingual",
            str(corpus),
            str(out),
            *language,
            "--lexicon",
            str(lexicon),
            "--adapt",
        ]
    )
    tiers = read_textgrid(out / "clip.TextGrid")
    assert [word.text for word in tiers["words"]] == SPELLED.lower().split()
    assert "ʌ̃" in [phone.text for phone in tiers["phones"]] and not (out / "guessed.txt").exists()


@pytest.mark.parametrize(
    ("text", "overrides", "expected"),
    [
        (WORDS, [], False),
        (WORDS, ["language=de"], True),
        ("kwaito mbeŋa ʃulo", [], True),
        ("kwaito mbeŋa ʃulo", ["language=en"], False),
        ("kwaito mbeŋa ʃulo", ["model.units=letters"], False),
        ("kwaito mbeŋa ʃulo", ["features=plp"], False),
        ("kwaito mbeŋa ʃulo", ["model.start_from=null"], False),
        ("東京 大学", [], False),
    ],
)
def test_an_aligner_starts_from_multilingual_if_that_suits(text, overrides, expected):
    corpus = Corpus("", [Utterance("", AUDIO, split_words(text), split="train", text=text)])
    config = checked(compose(["model=aligner", *overrides]))
    assert starts_from_pretrained(config, corpus) == expected


@pytest.mark.slow
def test_a_trained_aligner_keeps_its_language_and_phones(multilingual, corpus, tmp_path):
    (folder := tmp_path / "corpus").mkdir()
    for name in "abc":
        shutil.copy(corpus / "clip.wav", folder / f"{name}.wav")
        (folder / f"{name}.txt").write_text(IPA, "utf-8")
    run = seqmodels.train("model=aligner", f"data.root={folder}", f"out={tmp_path / 'run'}")
    trained = seqmodels.load(run["checkpoint"])
    assert trained.history["stages"] == ["map"]
    assert not torch.equal(trained.model.emission.means, multilingual.model.emission.means)
    main(["align", run["checkpoint"], str(folder), str(tmp_path / "out")])
    with open(tmp_path / "out/phones.csv", encoding="utf-8-sig") as file:
        assert "".join(row["phone"] for row in csv.DictReader(file)) == 3 * IPA.replace(" ", "")
    assert trained.align(corpus / "clip.wav", IPA.replace("ɓ", "ɗ")).phones[0].text == "ɗ"
