"""Lightning's options, callbacks, loggers and checkpoints in a recipe's run."""

import csv
import json
import os
import signal

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from tests.runs import curve, run, values

QUICK = ("model=hmm", "model.stages.flat.epochs=3", "model.stages.adapt=null")
MMI = (*QUICK, "objective=mmi", "model.stages.mmi.objective.acoustic_scale=0.002")
NETWORK = ("model=hybrid", "model.stages.flat.epochs=3", "model.network.hidden=[16]")


class Watch(Callback):
    def __init__(self):
        self.epochs, self.norms = [], []

    def on_train_epoch_end(self, trainer, module):
        loss = trainer.callback_metrics["train_loss"].item()
        self.epochs.append((trainer.current_epoch, trainer.global_step, loss))
        self.optimizer = trainer.optimizers[0]

    def on_before_zero_grad(self, trainer, module, optimizer):
        if gradients := [p.grad for p in module.parameters() if p.grad is not None]:
            self.norms.append(torch.nn.utils.get_total_norm(gradients).item())


def test_a_callback_and_a_logger_follow_the_run_through_its_stages(tmp_path):
    watch, logger = Watch(), CSVLogger(tmp_path, name="mine")
    run(tmp_path / "run", *MMI, callbacks=[watch, LearningRateMonitor()], logger=logger)
    epochs, steps, losses = zip(*watch.epochs, strict=True)
    assert list(losses) == [row["train_loss"] for row in curve(tmp_path / "run")]
    assert list(epochs) == list(range(len(losses))) and sorted(set(steps)) == list(steps)
    with open(tmp_path / "mine/version_0/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(r["train_loss"]) for r in rows if r["train_loss"]] == pytest.approx(losses)
    assert (
        rows[-1]["final_test_wer"]
        and "hmm" in (tmp_path / "mine/version_0/hparams.yaml").read_text()
    )


def test_the_config_sets_clipping_accumulation_the_optimizer_and_its_schedule(tmp_path):
    watch, plain = Watch(), Watch()
    run(tmp_path / "plain", *MMI, callbacks=plain)
    options = (
        "+trainer.gradient_clip_val=1e-5",
        "trainer.accumulate_grad_batches=4",
        "optimizer={_target_: torch.optim.RMSprop, lr: 0.004}",
        "scheduler={_target_: torch.optim.lr_scheduler.StepLR, step_size: 1, gamma: 0.5}",
    )
    run(tmp_path / "run", *MMI, *options, callbacks=[watch])
    assert max(watch.norms) <= 1.001e-5 < max(plain.norms)
    assert watch.epochs[-1][1] - watch.epochs[-2][1] == -(
        (plain.epochs[-2][1] - plain.epochs[-1][1]) // 4
    )
    assert type(watch.optimizer) is torch.optim.RMSprop
    assert watch.optimizer.param_groups[0]["lr"] == pytest.approx(0.001)


def test_limits_on_epochs_and_steps_hold_for_each_stage(tmp_path):
    watch = Watch()
    run(tmp_path, *MMI, "+trainer.max_epochs=2", max_steps=5, callbacks=[watch])
    assert [row["stage"] for row in curve(tmp_path)][:4] == ["flat"] * 2 + ["mixtures"] * 2
    assert curve(tmp_path)[-2]["stage"] != "mmi" and watch.epochs[-1][1] - watch.epochs[-2][1] == 5


def test_early_stopping_is_reset_for_each_stage(tmp_path):
    never_better = EarlyStopping("train_loss", min_delta=1e9, patience=1)
    run(tmp_path, *QUICK, "stop_after=mixtures", epochs=4, callbacks=[never_better])
    assert [row["stage"] for row in curve(tmp_path)] == ["flat"] * 2 + ["mixtures"] * 2


@pytest.mark.parametrize(
    "option",
    [
        "+trainer.fast_dev_run=2",
        "+trainer.val_check_interval=0.5",
        "+trainer.check_val_every_n_epoch=2",
        "+trainer.limit_val_batches=0",
        "+trainer.limit_train_batches=1",
        "+trainer.overfit_batches=1",
        "+trainer.num_sanity_val_steps=1",
        "trainer.precision=bf16-mixed",
        "trainer.precision=64-true",
        "trainer.progress_bar=yes",
        "scheduler={_target_: torch.optim.lr_scheduler.ReduceLROnPlateau}",
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_stage_trains_under_an_option_that_changes_the_loop(option, tmp_path):
    run(tmp_path, *MMI, "model.stages.mmi.min_batches=4", option)
    assert {row["stage"] for row in curve(tmp_path)} == {
        "flat",
        "mixtures",
        "adapted_mixtures",
        "mmi",
    }
    assert curve(tmp_path)[1]["train_loss"] < curve(tmp_path)[0]["train_loss"]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("+trainer.gradient_clip_val=1", "no stage of this run trains by gradient"),
        ("optimizer={_target_: torch.optim.SGD}", "optimizer would have no effect"),
        ("+trainer.limit_test_batches=1", "always decoded whole"),
        ("+trainer.strategy=fsdp", "trainer.strategy is ddp"),
        ("trainer.precision=bf17", "bf17"),
        ("trainer.precision=bf16-true", "too coarse"),
        ("+trainer.num_nodes=2", "needs torchrun or srun"),
        ("+trainer.callbacks=[{_target_: torch.nn.ReLU}]", "takes Lightning's Callbacks"),
    ],
)
def test_an_option_that_cannot_be_used_is_refused_before_any_folder_is_made(
    option, message, tmp_path
):
    with pytest.raises(SeqmodelsError, match=message):
        run(tmp_path / "run", *QUICK, option)
    assert not (tmp_path / "run").exists()


def test_a_stock_checkpoint_from_any_stage_opens_and_resumes_to_the_same_model(tmp_path):
    entry = f"_target_: lightning.pytorch.callbacks.ModelCheckpoint, dirpath: '{tmp_path}'"
    run(tmp_path / "whole", *NETWORK, f"+trainer.callbacks=[{{{entry}, save_top_k: -1}}]")
    stages = [row["stage"] for row in curve(tmp_path / "whole")]
    assert len(list(tmp_path.glob("*.ckpt"))) == len(stages)
    for epoch in (1, stages.index("adapt") + 1, stages.index("realign")):
        (path,) = tmp_path.glob(f"epoch={epoch}-*.ckpt")
        assert seqmodels.load(path).sample_rate == 8000
        run(tmp_path / f"from{epoch}", *NETWORK, f"ckpt_path={path}")
        found, expected = values(tmp_path / f"from{epoch}"), values(tmp_path / "whole")
        torch.testing.assert_close(found, expected, atol=0, rtol=0)
    with pytest.raises(SeqmodelsError, match="has been through flat.*realign"):
        run(tmp_path / "other", *QUICK, f"ckpt_path={path}")


def test_the_best_checkpoint_is_that_of_the_last_stage(tmp_path):
    callback = ModelCheckpoint(tmp_path, monitor="valid_loss", mode="max")
    run(tmp_path / "run", *MMI, callbacks=[callback])
    assert torch.load(callback.best_model_path)["stage"]["name"] == "mmi"


def test_sigterm_exits_with_failure_and_a_damaged_resume_point_restarts_its_stage(tmp_path, caplog):
    class Preempt(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.current_epoch == 4:
                os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(SystemExit) as stopped:
        run(tmp_path / "run", *QUICK, callbacks=[Preempt()])
    assert stopped.value.code == 143 and "resume=true" in caplog.text
    point = tmp_path / "run/checkpoints/epoch.ckpt"
    point.write_bytes(point.read_bytes()[:999])
    run(tmp_path / "run", *QUICK, "resume=true")
    run(tmp_path / "whole", *QUICK)
    torch.testing.assert_close(values(tmp_path / "run"), values(tmp_path / "whole"), atol=0, rtol=0)


def test_a_slurm_job_of_one_task_ignores_a_stray_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another job")
    for name, value in {"NTASKS": "2", "PROCID": "0", "GTIDS": "0", "JOB_NAME": "train"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    run("run", *QUICK)
    assert json.loads((tmp_path / "run/metrics.json").read_text())["valid"]["errors"] <= 1
