import csv
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
import soundfile
import torch
from matplotlib.image import imread

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.cli.train import compose
from seqmodels.data.corpora.named import synthetic
from seqmodels.objectives.em import EM
from seqmodels.training.run.report import save_pictures
from seqmodels.training.run.train import train
from tests.runs import ROOT, batches_of, curve, python, run, shortened, stage_of, values

QUICK = ("model=hmm", "stop_after=mixtures")


def write_manifest(path, rows):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([("audio", "text", "split"), *rows])
    return ["data=folder", f"data.root={path}"]


def rows_of(corpus):
    return [(u.audio, " ".join(u.words), u.split) for u in corpus.utterances]


def test_a_run_draws_its_curves_and_confusions(without_pictures, tmp_path, monkeypatch):
    monkeypatch.setattr(without_pictures, "side_effect", save_pictures)
    run(tmp_path, *QUICK)
    for name in "curves", "confusions":
        assert imread(tmp_path / f"logs/{name}.png").std() > 0.05


def test_the_default_model_recognises_a_new_voice_with_its_ar_terms(digit_run):
    metrics = json.loads((digit_run / "metrics.json").read_text())
    assert metrics["test"]["wer"] <= 10
    assert metrics["ar_coefficient_rms"] > 0.01
    assert (digit_run / "logs/csv/version_0/metrics.csv").is_file()


@pytest.mark.parametrize("viterbi", [False, True])
def test_em_never_lowers_the_likelihood_within_a_stage(viterbi, tmp_path):
    run(tmp_path, *QUICK, "stop_after=flat", f"model.em.viterbi={viterbi}")
    losses = [row["train_loss"] for row in curve(tmp_path)]
    assert np.diff(losses).max() < 1e-4 and losses[-1] < losses[0] - 1


def test_the_loop_gives_what_the_objective_gives_without_lightning(tmp_path):
    run(tmp_path / "one", *QUICK, "stop_after=flat", "model.stages.flat.epochs=1")
    run(tmp_path / "three", *QUICK, "stop_after=flat", "model.stages.flat.epochs=3")
    by_hand = stage_of(seqmodels.load(tmp_path / "one/model.ckpt"))
    objective = EM()
    for _ in range(2):
        for batch in batches_of(by_hand):
            objective.step(by_hand.model, batch)
        objective.close_epoch(by_hand.model)
    torch.testing.assert_close(
        by_hand.recogniser.state_dict(prefix="recogniser."), values(tmp_path / "three")
    )
    # Validation follows the M-step at once, not an epoch later.
    losses = [objective.loss(by_hand.model, batch) for batch in batches_of(by_hand, "valid")]
    expected = sum(loss.total for loss in losses) / sum(loss.frames for loss in losses)
    assert curve(tmp_path / "three")[-1]["valid_loss"] == pytest.approx(expected.item())


def test_a_seed_reproduces_a_run_and_leaves_the_global_state_alone(tmp_path):
    state, options = (
        torch.get_rng_state(),
        (
            "model=hmm",
            "objective=mmi",
            "model.stages.mmi.batch_frames=500",
            "model.stages.mmi.keep=last",
            "model.stages.mmi.objective.acoustic_scale=0.001",
        ),
    )
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run(tmp_path / name, *options, f"seed={seed}", epochs=1)
    a, b, c = (values(tmp_path / name)["recogniser.model.emission.means"] for name in "abc")
    assert torch.equal(a, b) and not torch.equal(a, c)
    assert torch.equal(state, torch.get_rng_state())


def test_a_killed_process_resumes_to_the_same_model(tmp_path):
    options = shortened("model=ar_hmm")
    command = [sys.executable, ROOT / "train.py", *options, f"out={tmp_path / 'killed'}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "killed/checkpoints/stage.ckpt").exists():
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    train(compose([f"out={tmp_path / 'killed'}", "resume=true"]))
    train(compose([*options, f"out={tmp_path / 'whole'}"]))
    torch.testing.assert_close(
        values(tmp_path / "killed"), values(tmp_path / "whole"), atol=0, rtol=0
    )


def test_a_full_disk_leaves_the_last_good_checkpoint(digit_run, tmp_path):
    shutil.copy(digit_run / "model.ckpt", tmp_path)
    script = (
        "import resource, signal, sys, seqmodels; recogniser = seqmodels.load(sys.argv[1]);"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999)); recogniser.save(sys.argv[1])"
    )
    assert "model.ckpt: cannot be written" in python("-c", script, tmp_path / "model.ckpt").stderr
    assert (tmp_path / "model.ckpt").read_bytes() == (digit_run / "model.ckpt").read_bytes()
    assert [path.name for path in tmp_path.iterdir()] == ["model.ckpt"]


def test_neither_user_files_nor_an_earlier_run_are_overwritten(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    metrics = run(tmp_path, *QUICK)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert before[tmp_path / "notes.txt"] == b"mine"
    with pytest.raises(SeqmodelsError, match="contains an earlier run"):
        run(tmp_path, *QUICK)
    with pytest.raises(SeqmodelsError, match=r"another seed \(0\)"):
        run(tmp_path, *QUICK, "resume=true", "seed=3")
    assert run(tmp_path, *QUICK, "resume=true") == metrics
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    (tmp_path / "other").mkdir()
    (tmp_path / "other/config.yaml").write_text("mine: true")
    with pytest.raises(SeqmodelsError, match="config.yaml: is in the way"):
        run(tmp_path / "other", *QUICK, "resume=true")


def test_bad_utterances_are_reported_and_count_as_errors_in_the_test(digits, tmp_path, caplog):
    soundfile.write(tmp_path / "short.wav", np.random.default_rng(0).normal(0, 0.1, 300), 8000)
    (tmp_path / "text.wav").write_text("not audio")
    names = ("short.wav", "text.wav", "absent.wav")
    bad = [(name, "seven", split) for name in names for split in ("train", "test")]
    for name in names[:2]:
        shutil.copy(tmp_path / name, tmp_path / f"other_{name}")
    bad = [(f"other_{n}" if split == "test" else n, text, split) for n, text, split in bad]
    data = write_manifest(tmp_path / "all.csv", rows_of(digits) + bad)
    metrics = train(compose([*QUICK, *data, f"out={tmp_path / 'run'}"]))
    assert sorted(metrics["test"]["failed"].values()) == ["missing", "too_short", "unreadable"]
    assert metrics["test"]["deletions"] == 3
    assert metrics["test"]["words"] == len(digits.split("test")) + 3
    assert all(f"/{name}: " in caplog.text for name in names)


def test_one_example_of_each_word_trains_to_finite_parameters(digits, tmp_path):
    rows = {text: (audio, text, "train") for audio, text, _ in rows_of(digits)}
    data = write_manifest(tmp_path / "all.csv", rows.values())
    metrics = train(compose(["model=ar_hmm", *data, f"out={tmp_path / 'run'}"]))
    assert metrics["test"]["wer"] is None
    assert not any(value.isnan().any() for value in values(tmp_path / "run").values())
    assert seqmodels.load(tmp_path / "run/model.ckpt").transcribe(rows["six"][0]).text == "six"


def test_words_missing_from_the_lexicon_are_counted_and_the_rest_is_learned(tmp_path, caplog):
    from seqmodels.graphs.cmudict.dictionary import english_lexicon

    corpus = synthetic(n_speakers=5, repeats=2, max_words=3)
    known = english_lexicon({word for u in corpus.utterances for word in u.words} - {"four"})
    lines = [f"{word.upper()} {' '.join(variants[0])}\n" for word, variants in known.items()]
    (tmp_path / "lexicon.txt").write_text("".join(lines))
    metrics = run(
        tmp_path / "run", "model=hmm", "data.max_words=3", f"lexicon={tmp_path / 'lexicon.txt'}"
    )
    assert f"four ({sum(u.words.count('four') for u in corpus.split('train'))})" in caplog.text
    assert metrics["test"]["wer"] < 19


def test_a_language_without_a_lexicon_is_spelled_in_letters(digits, tmp_path, caplog):
    names = dict(
        zip(
            sorted({u.words[0] for u in digits.utterances}),
            ["åtta", "fëm", "fyrå", "niö", "ëtt", "sjü", "sëx", "trë", "tvåö", "nöll"],
            strict=True,
        )
    )
    data = write_manifest(
        tmp_path / "all.csv", [(a, names[text], s) for a, text, s in rows_of(digits)]
    )
    with caplog.at_level(logging.INFO, "seqmodels"):
        metrics = train(compose([*QUICK, "model.units=phones", *data, f"out={tmp_path / 'run'}"]))
    assert "Units: letters" in caplog.text
    assert metrics["test"]["errors"] <= 2


@pytest.fixture(scope="module")
def default_losses(tmp_path_factory):
    out = tmp_path_factory.mktemp("default")
    run(out, *QUICK, "model.stages.flat.epochs=5", epochs=1)
    return [row["train_loss"] for row in curve(out)]


@pytest.mark.parametrize(
    "option",
    [
        "features=plp",
        "features=log_rasta",
        "features=j_rasta",
        "features=lpc",
        "backend=tensor",
        "features.normalise=utterance",
        "model.emission.covariance=full",
    ],
)
def test_each_option_learns(option, default_losses, tmp_path):
    metrics = run(tmp_path, *QUICK, option, "model.stages.flat.epochs=5", epochs=1)
    losses = [row["train_loss"] for row in curve(tmp_path)]
    assert metrics["valid"]["errors"] <= 1 and losses[-1] < losses[0] - 1
    if option == "backend=tensor":
        assert metrics["backend"] == "tensor"
        assert losses == pytest.approx(default_losses, abs=0.01)
    else:  # an option that is ignored would learn just as well
        assert losses != pytest.approx(default_losses, abs=0.01)


def test_noise_in_the_test_condition_reaches_only_the_test_set(digit_run, tmp_path):
    start = (
        "model=ar_hmm",
        "data.n_speakers=8",
        "data.repeats=3",
        f"init_from={digit_run / 'model.ckpt'}",
    )
    metrics = run(tmp_path, *start, "test.noise=white", "test.snr=-15", "trainer.tensorboard=true")
    assert metrics["test"]["wer"] > 30
    assert metrics["valid"]["errors"] <= 1
    assert list((tmp_path / "logs/tensorboard").rglob("events.*"))


def test_mmi_builds_its_denominator_from_the_training_words_if_the_grammar_lacks_them(tmp_path):
    arpa = "\\data\\\nngram 1=2\n\\1-grams:\n-0.3 one\n-0.3 two\n\\end\\\n"
    (tmp_path / "two.arpa").write_text(arpa)
    options = ("model=hmm", "model.units=phones", f"grammar={tmp_path / 'two.arpa'}")
    run(tmp_path / "run", *options, "model.stages.adapt=null", epochs=1)
    assert curve(tmp_path / "run")[-1]["stage"] == "mmi"


def test_a_saved_recogniser_works_as_init_from_and_a_harmful_stage_is_undone(digit_run, tmp_path):
    seqmodels.load(digit_run / "model.ckpt").save(tmp_path / "saved.ckpt")
    start = ("data.n_speakers=8", "data.repeats=3", f"init_from={tmp_path / 'saved.ckpt'}")
    run(
        tmp_path,
        *start,
        "objective=mmi",
        "model.stages.mmi.objective.learning_rate=3",
        "model.stages.mmi.objective.acoustic_scale=0.002",
        epochs=1,
    )
    assert [row["stage"] for row in curve(tmp_path)] == ["mmi"]
    torch.testing.assert_close(values(tmp_path), values(digit_run))


def test_the_last_stage_trains_on_validation_speech_once_its_error_is_recorded(tmp_path):
    recipe = "model=hmm", "stop_after=mixtures"
    plain, both = (run(tmp_path / on, *recipe, f"train_on_valid={on}") for on in ("false", "true"))
    assert (both["valid"], both["decoding"]) == (plain["valid"], plain["decoding"])
    seen = [seqmodels.load(m["checkpoint"]).model.emission.occupancy.sum() for m in (plain, both)]
    assert 1.05 < seen[1] / seen[0] < 1.2


def test_training_from_python_leaves_the_process_as_it_was(tmp_path, monkeypatch):
    def state():
        return (
            dict(os.environ),
            (logger.level, list(logger.handlers), list(warnings.filters)),
            (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)),
            (torch.get_num_threads(), torch.are_deterministic_algorithms_enabled()),
            torch.backends.cudnn.benchmark,
        )

    logger = logging.getLogger("seqmodels")
    for name, value in {"handlers": [], "propagate": False, "level": 0}.items():  # as in a script
        monkeypatch.setattr(logger, name, value)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    options = shortened(*QUICK, "model.stages.flat.epochs=1", epochs=1)
    seqmodels.train(*options, f"out={tmp_path / 'first'}")  # libraries set variables on import
    before = state()
    seqmodels.train(*options, f"out={tmp_path / 'second'}", deterministic=True)
    assert state() == before and not logger.handlers
