"""The model that comes with the package, on a speaker outside its training data."""

import numpy as np
import pytest
import torch

import seqmodels
from seqmodels.cli.train import compose
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import synthetic
from seqmodels.models.aligner.augmentation import AcousticEnvironment, with_augmented_copies
from seqmodels.recogniser.checkpoint import SHIPPED
from seqmodels.training.config.schema import checked
from seqmodels.training.run.plan import plan
from tests.aligner.sounds import times
from tests.runs import ROOT

AUDIO = ROOT / "examples/raffle.opus"
TEXT = AUDIO.with_suffix(".txt").read_text()


@pytest.fixture(scope="module")
def english():
    return seqmodels.load("english")


@pytest.fixture(scope="module")
def aligned(english):
    return english.align(AUDIO, TEXT)


def test_the_english_model_is_small_and_aligns_with_stress_marks(aligned):
    assert SHIPPED["english"].stat().st_size <= 25e6
    assert aligned.status == "ok" and "ten chances at thirty dollars each" in aligned.text
    assert [word.text for word in aligned.typed] == TEXT.split()
    [raffle] = [word for word in aligned.words if word.text == "raffle"]
    phones = [p.text for p in aligned.phones if raffle.start <= p.start < raffle.end]
    assert phones == ["R", "AE1", "F", "AH0", "L"]


def test_words_stay_in_place_over_a_noisy_telephone_in_a_room(english, aligned):
    samples, _ = read_audio(AUDIO, 16000)
    changed, rate = AcousticEnvironment(1.0, 0.3, "car", 15, "telephone").apply(samples, samples, 0)
    spectrum = np.abs(np.fft.rfft(changed, 2**18)) ** 2
    assert rate == 8000 and spectrum[: 2**18 * 150 // rate].sum() < 0.005 * spectrum.sum()
    found = english.align(changed, TEXT, rate)
    assert found.text == aligned.text
    assert np.mean(np.abs(times(found.words) - times(aligned.words)) < 0.1) > 0.95


def test_speech_with_an_empty_transcript_is_flagged(english):
    result = english.align(read_audio(AUDIO, 16000, 0, 5)[0], "", 16000)
    assert (result.status, [flag.kind for flag in result.flags]) == ("mismatch", ["not_typed"])


def test_the_english_model_recognises_a_users_phrases(english, aligned):
    first, last = (word for word in aligned.words if word.text in ("ten", "each"))
    clip, rate = read_audio(AUDIO, None, first.start, last.end + 0.05)
    prices = [f"ten chances at {n} dollars each" for n in ("thirteen", "thirty", "forty", "three")]
    assert english.with_grammar(phrases=prices).transcribe(clip, rate).text == prices[1]
    misspelled = [price.replace("thirty", "thurtee") for price in prices]  # no dictionary has it
    assert english.with_grammar(phrases=misspelled).transcribe(clip, rate).text == misspelled[1]


def test_adapting_the_english_model_fits_new_speech_and_keeps_the_rest(english, tmp_path):
    (tmp_path / "list.csv").write_text(f'audio,text\n{AUDIO},"{TEXT.strip()}"\n')
    options = "data=folder", f"data.root={tmp_path / 'list.csv'}", f"out={tmp_path / 'run'}"
    adapted = seqmodels.load(seqmodels.train("init_from=english", *options)["checkpoint"])
    assert adapted.history["stages"] == ["map"] and adapted.grammar.words == english.grammar.words
    english = english.for_alignment()
    old, new = english.model.emission, adapted.model.emission
    assert torch.equal(old.weight_logits, new.weight_logits)
    moved = (old.means != new.means).any(2).any(1).float().mean()
    assert 0.05 < moved < 0.5
    clip, text = torch.from_numpy(read_audio(AUDIO, 16000)[0])[None], [TEXT.replace("$30", "30")]
    with torch.no_grad():
        assert (
            adapted.log_prob(clip, None, text, ["a"])
            > english.log_prob(clip, None, text, ["a"]) + 100
        )


def test_the_english_model_can_be_adapted_with_its_own_recipe(english):
    config = checked(compose(["model=hmm", "init_from=english"]))
    done = english.for_alignment().history["inherited"]
    [step] = plan(config, {"phones", "no_encoder"}, done, adapts=True)
    assert step.config.objective["_target_"].endswith("MAP")


def test_only_training_speech_gets_copies_from_other_rooms():
    corpus = synthetic(n_speakers=5, repeats=2)
    copies = with_augmented_copies(corpus, 0.5).utterances[len(corpus.utterances) :]
    originals = {f"{u.id}-copy": u for u in corpus.split("train")}
    assert 0 < len(copies) < len(originals)
    for copy in copies:
        (samples, rate), (clean, _) = read_audio(copy.audio), read_audio(originals[copy.id].audio)
        assert copy.words == originals[copy.id].words
        assert len(samples) / rate == pytest.approx(len(clean) / 8000, rel=0.12)
