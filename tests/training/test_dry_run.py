"""`dry_run=true` lists the stages of the real run, and writes nothing."""

import pytest
from lightning import Callback

import seqmodels
from seqmodels.cli.main import main
from tests.runs import shortened

HMM = "model=hmm", "model.stages.flat.epochs=2"


class StopInEpoch(Callback):
    def __init__(self, epoch):
        self.epoch = epoch

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == self.epoch:
            raise InterruptedError


def recorded_stages(metrics):
    return seqmodels.load(metrics["checkpoint"]).history["stages"]


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_listed_stages_are_those_that_a_real_run_records(tmp_path):
    options = "stop_after=adapt", "train_on_valid=true", f"out={tmp_path / 'run'}"
    plan = seqmodels.train(*shortened(*HMM, *options, epochs=1), "dry_run=true")
    assert not list(tmp_path.iterdir())
    assert plan["stages"] == recorded_stages(seqmodels.train(*shortened(*HMM, *options, epochs=1)))
    assert plan["stages"] == ["flat", "mixtures", "adapt", "adapt", "with_valid"]
    assert plan["skipped"]["triphones"] == "unmet condition: phones"
    assert plan["skipped"]["adapted_mixtures"] == "comes after stop_after=adapt"


def test_a_stage_that_never_runs_is_listed_as_switched_off():
    plan = seqmodels.train(*shortened(*HMM, "model.mmi=never"), "dry_run=true")
    assert plan["skipped"]["mmi"] == "switched off in the config"


def test_a_run_stops_at_the_place_of_a_null_stage():
    options = "model.stages.mixtures=null", "stop_after=mixtures", "dry_run=true"
    plan = seqmodels.train("model=hmm", "data=synthetic", *options)
    assert plan["stages"] == ["flat"]
    assert plan["skipped"]["adapt"] == "comes after stop_after=mixtures"


def test_the_stages_of_init_from_are_listed_as_skipped(digit_run, tmp_path):
    options = "objective=mmi", f"init_from={digit_run / 'model.ckpt'}", f"out={tmp_path}"
    plan = seqmodels.train(*shortened(*options, epochs=1), "dry_run=true")
    assert plan["stages"] == recorded_stages(seqmodels.train(*shortened(*options, epochs=1)))
    assert plan["stages"] == ["mmi"] and "init_from" in plan["skipped"]["ar"]


def test_a_stopped_run_lists_its_remaining_stages_and_is_not_changed(tmp_path):
    with pytest.raises(InterruptedError):
        seqmodels.train(*shortened(*HMM, f"out={tmp_path}", epochs=1), callbacks=[StopInEpoch(3)])
    before, resume = files_in(tmp_path), (f"out={tmp_path}", "resume=true")
    plan = seqmodels.train(*resume, "dry_run=true")
    assert files_in(tmp_path) == before and "finished" in plan["skipped"]["mixtures"]
    assert ["flat", "mixtures", *plan["stages"]] == recorded_stages(seqmodels.train(*resume))
    assert seqmodels.train(*resume, "dry_run=true")["stages"] == []


def test_the_command_prints_each_stage_and_each_unmet_condition(
    corpora, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    data = "data=an4", f"data.root={corpora / 'an4'}"
    main(["train", "model=ar_hmm", *data, "trainer=gpu", "dry_run=true"])
    printed = capsys.readouterr().out.replace("\\", "/")
    lines = [" ".join(line.split()) for line in printed.splitlines()]
    assert "adapt adapt_speakers EM 2 x 2 repeats seqmodels/models/hmm/transforms.py" in lines
    assert "sharper unmet condition: much_speech" in lines
    assert not list(tmp_path.iterdir())


def test_the_zoo_prints_each_models_plan_and_writes_no_table(tmp_path, capsys):
    main(["zoo", str(tmp_path), *shortened(), "dry_run=true", "--models", "ar_hmm"])
    assert "add_autoregression" in capsys.readouterr().out and not list(tmp_path.iterdir())
