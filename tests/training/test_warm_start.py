import csv
from dataclasses import replace

import pytest
import torch

import seqmodels
from seqmodels.base.errors import FileError
from seqmodels.data.corpora.named import synthetic
from seqmodels.stages.conditions import adjusts_emission
from tests.runs import run

OWN_CORPUS = "data.n_speakers=8", "data.repeats=3"


def corpus_of(path, utterances):
    rows = [(u.audio, " ".join(u.words), "new", "train") for u in utterances]
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([("audio", "text", "speaker", "split"), *rows])
    return "data=folder", f"data.root={path}"


@pytest.fixture(scope="module")
def stranger():
    clips = synthetic(4, 6, seed=5).utterances
    return [u for u in clips if u.speaker == clips[0].speaker and u.words[0] in ("one", "two")]


@pytest.mark.parametrize("backend", ["cpu", "tensor"])
def test_adapting_to_two_words_moves_only_their_means_and_keeps_accuracy(
    digit_run, stranger, tmp_path, backend
):
    start = f"init_from={digit_run / 'model.ckpt'}", f"backend={backend}"
    corpus = corpus_of(tmp_path / "list.csv", stranger)
    metrics = seqmodels.train(*start, *corpus, f"out={tmp_path / 'run'}")
    old, new = (seqmodels.load(p) for p in (digit_run / "model.ckpt", metrics["checkpoint"]))
    assert new.grammar.words == old.grammar.words and len(new.grammar.words) == 10
    for name, value in new.model.named_parameters():
        assert torch.equal(value, old.model.get_parameter(name)) == (name != "emission.means")
    moved = (new.model.emission.means != old.model.emission.means).flatten(1).any(1)
    assert 0.15 < moved.float().mean() < 0.3
    others = synthetic(8, 3).split("test")
    clips, said = [u.audio for u in others], [u.words for u in others]
    right = [
        sum(t.tokens == words for t, words in zip(heard, said, strict=True))
        for heard in (model.transcribe_all(clips, same_speaker=True) for model in (old, new))
    ]
    assert right[1] >= right[0] - 1 >= 0.8 * len(said)


def test_init_from_on_the_same_corpus_trains_the_last_stage_further(digit_run, tmp_path):
    same = "features=mfcc", "model.emission.variance_floor=0.2", "model.units=words"
    metrics = run(tmp_path, f"init_from={digit_run / 'model.ckpt'}", *OWN_CORPUS, *same, epochs=1)
    old, new = (seqmodels.load(p) for p in (digit_run / "model.ckpt", metrics["checkpoint"]))
    assert not torch.equal(new.model.emission.log_variances, old.model.emission.log_variances)


def test_new_words_are_refused_by_a_model_of_whole_words(digit_run, stranger, tmp_path):
    clips = [replace(u, words=("yes",)) if u.words == ("one",) else u for u in stranger]
    corpus = corpus_of(tmp_path / "list.csv", clips)
    with pytest.raises(FileError, match="no units for the corpus's words yes; train without"):
        seqmodels.train(f"init_from={digit_run / 'model.ckpt'}", *corpus, f"out={tmp_path / 'run'}")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "override, cause",
    [
        ("model.emission.covariance=full", r"cannot become the GaussianMixture \(full\)"),
        ("model.emission.variance_floor=0.5", r"own model.emission.variance_floor \(0.2\)"),
        ("+model.emission.n_components=99", "own model.emission.n_components"),
        ("features=plp", r"own features \(MFCC\)"),
        ("features.analysis.hop=0.02", r"own features.analysis.hop \(0.01\)"),
        ("model.units=phones", r"own model.units \(words\)"),
    ],
)
def test_an_override_that_conflicts_with_the_checkpoint_is_refused(
    digit_run, tmp_path, override, cause
):
    start = f"init_from={digit_run / 'model.ckpt'}", *OWN_CORPUS
    with pytest.raises(FileError, match=cause):
        seqmodels.train("data=synthetic", *start, override, f"out={tmp_path / 'run'}")


@adjusts_emission(lambda settings, factor: {"variance_floor": settings["variance_floor"] * factor})
def scale_floor(stage, factor):
    stage.model.emission.variance_floor *= factor


def test_an_override_is_compared_as_the_finished_stages_have_adjusted_it(tmp_path, monkeypatch):
    monkeypatch.setattr("__main__.scale_floor", scale_floor, raising=False)
    stages = "model=hmm", "stop_after=sharper", "model.stages.flat.epochs=1"
    change = "+model.stages.sharper={change: {_target_: __main__.scale_floor, factor: 0.5}}"
    recipe = *stages, "model.stages.sharper=null", change
    start = f"init_from={run(tmp_path / 'a', *recipe, epochs=1)['checkpoint']}", "dry_run=true"
    run(tmp_path / "b", *recipe, *start, "model.emission.variance_floor=0.2")
    with pytest.raises(FileError, match=r"own model.emission.variance_floor \(0.1\)"):
        run(tmp_path / "b", *recipe, *start, "model.emission.variance_floor=0.1")


def test_a_lexicon_adds_to_the_checkpoints_pronunciations_and_an_unknown_phone_is_refused(tmp_path):
    recipe = "model=hmm", "model.units=phones", "model.stages.flat.epochs=1"
    recipe += "decoding.lm_weight=8", "decoding.penalty=0", "test.alone=false"
    start = run(tmp_path / "a", *recipe, "stop_after=flat")["checkpoint"]
    (lexicon := tmp_path / "more.dict").write_text("two T OW\n")
    more = *recipe, f"init_from={start}", f"lexicon={lexicon}", "stop_after=mixtures"
    new = seqmodels.load(run(tmp_path / "b", *more, epochs=1)["checkpoint"])
    assert set(new.lexicon["two"]) == {("T", "UW"), ("T", "OW")}

    lexicon.write_text("two T OW\nsix S IH KK S\n")
    with pytest.raises(FileError, match=r'more.dict.*2.*no phone "KK"'):
        run(tmp_path / "c", *more)
