"""Runs a recipe's stages in order, and keeps what is needed to resume it after a kill.

`stage.ckpt` holds the model as the last finished stage left it, and `epoch.ckpt` the running
stage's weights. Resuming makes the stage's change again, which is seeded, and then loads those.
"""

import logging
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from seqmodels.decoding import checkpoint
from seqmodels.errors import SeqmodelsError
from seqmodels.training.batches import Epochs
from seqmodels.training.config import Stage, instantiate
from seqmodels.training.folder import RunFolder
from seqmodels.training.module import Progress, Training
from seqmodels.training.processes import make_trainer
from seqmodels.training.run import Run

log = logging.getLogger(__name__)


@dataclass
class History:
    """What the finished stages of this run have left behind."""

    inherited: list[str] = field(default_factory=list)  # the stages behind `init_from`
    stages: list[str] = field(default_factory=list)  # repeats included
    curve: list[dict[str, Any]] = field(default_factory=list)  # a row for each epoch
    reports: dict[str, Any] = field(default_factory=dict)


class StageRunner:
    def __init__(
        self,
        run: Run,
        history: History,
        folder: RunFolder,
        trainer: dict[str, Any],
        device: torch.device,
    ) -> None:
        self.run, self.history, self.folder = run, history, folder
        self.trainer, self.device = trainer, device
        self.loggers = self._loggers() if folder.writes else []

    def train(self, stage: Stage) -> None:
        run, place, began = self.run, len(self.history.stages), time.perf_counter()
        seed = int(np.random.SeedSequence([run.seed, place]).generate_state(1)[0])
        torch.manual_seed(seed)
        run.begin_stage(stage.augment)
        if stage.change:
            with torch.no_grad():
                instantiate(stage.change, run)
        run.recogniser.to(self.device).eval()
        progress = self._fit(stage, seed) if stage.epochs else Progress()
        self.history.stages.append(stage.name)
        self.history.curve += [{"stage": stage.name, **figures} for figures in progress.curve]
        kept = progress.curve[progress.best_epoch - 1] if progress.best_epoch else {}
        if progress.epoch and not progress.best_epoch:
            log.info("No epoch of %s did better on validation data, so it is undone.", stage.name)
        log.info(
            "%-18s %3d epochs %5d states %s %5.1f s",
            stage.name,
            progress.epoch,
            run.model.topology.n_columns,
            " ".join(f" {name} {value:8.4f}" for name, value in kept.items()),
            time.perf_counter() - began,
        )

    def save(self, path: Any, **extra: Any) -> None:
        if self.folder.writes:
            steps = {"epoch": len(self.history.curve), "global_step": len(self.history.curve)}
            checkpoint.save(self.run.recogniser, path, history=vars(self.history), **steps, **extra)

    def _fit(self, stage: Stage, seed: int) -> Progress:
        run, progress = self.run, self._resumed_progress()

        def after_epoch() -> None:
            step = len(self.history.curve) + progress.epoch
            row = {"stage": len(self.history.stages), "epoch": progress.epoch, **progress.curve[-1]}
            self.save(self.folder.epoch_checkpoint, progress=vars(progress))
            for logger in self.loggers:
                logger.log_metrics(row, step)
                logger.save()

        if not progress.is_over(stage):
            supervision = instantiate(stage.supervision, run) if stage.supervision else None
            train, valid = (
                run.batches(split, supervision, stage.batch_frames, stage.min_batches, stage.pool)
                for split in ("train", "valid")
            )
            module = Training(run.recogniser)
            module.assign(run, stage, instantiate(stage.objective), progress, seed, after_epoch)
            if stage.keep == "loss" and not progress.epoch:
                module.measure_start(valid)
            epochs, by_gradient = stage.epochs - progress.epoch, bool(module.by_gradient)
            make_trainer(self.trainer, self.device, stage.name, epochs, by_gradient).fit(
                module.train(),
                Epochs(train, module.epoch_seed if by_gradient else None),
                Epochs(valid) if valid.steps else None,
            )
        if progress.best_values:
            run.model.load_state_dict(progress.best_values)
        run.recogniser.to(self.device).eval().zero_grad()  # Lightning leaves it on the CPU
        return progress

    def _resumed_progress(self) -> Progress:
        if self.folder.epoch_checkpoint.exists():
            content = checkpoint.read(self.folder.epoch_checkpoint)
            if content["history"]["stages"] == self.history.stages:
                checkpoint.load_values(self.run.recogniser, content)
                return Progress(**content["progress"])
        return Progress()

    def _loggers(self) -> list[Logger]:
        loggers: list[Logger] = [CSVLogger(self.folder.logs, name="csv")]
        if self.trainer["tensorboard"]:
            try:
                loggers.append(TensorBoardLogger(self.folder.logs, name="tensorboard"))
            except ModuleNotFoundError as error:
                raise SeqmodelsError(
                    "trainer.tensorboard needs: pip install tensorboard"
                ) from error
        return loggers
