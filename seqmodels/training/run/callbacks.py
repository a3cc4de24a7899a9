"""The Lightning callbacks that `seqmodels train` adds to the Trainer of each training stage."""

import math
import time
from collections.abc import Callable
from itertools import compress, islice
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, TQDMProgressBar
from torch import Tensor

from seqmodels.base.compiled_modules import with_plain_keys
from seqmodels.base.distributed import accumulate, all_gather, sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.files import write_atomically
from seqmodels.recogniser import checkpoint
from seqmodels.recogniser.evaluation import count_errors, recognise_distributed
from seqmodels.stages.stage import Stage
from seqmodels.training.run.plan import Step

LARGE_CHECKPOINT = 20_000_000  # bytes

Figures = dict[str, float]


class SeedEachEpoch(Callback):
    """A callback that seeds torch at the start of each epoch, so that resuming is reproducible."""

    def __init__(self, seed_of: Callable[[int], int]) -> None:
        self._seed_of = seed_of

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if index == 0:  # Lightning skips `on_train_epoch_start` when it resumes
            torch.manual_seed(self._seed_of(trainer.current_epoch) + trainer.global_rank)


class ReportFailures(Callback):
    """A callback that warns after each epoch of clips that could not be aligned to their text."""

    def __init__(self, stage: Stage) -> None:
        self._data, self._batches = stage.data, list[tuple[tuple[int, ...], Tensor]]()

    def on_train_batch_end(self, _: Trainer, module: Any, outputs: Any, batch: Any, i: int) -> None:
        if batch and batch.items:
            self._batches.append((batch.items, outputs["failed"]))

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        batches, self._batches = self._batches, []
        failed = torch.cat([failed for _, failed in batches]).tolist() if batches else []
        local_items = list(compress((item for items, _ in batches for item in items), failed))
        problem = "too short for its transcript, or has a word that the grammar lacks"
        for item in (item for share in all_gather(local_items) for item in share):
            self._data.report("train", item, problem)


class WordErrors(Callback):
    """A callback that decodes the validation clips and logs their word error rate, in percent."""

    def __init__(self, stage: Stage) -> None:
        self._stage = stage

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        speech = self._stage.speech("valid")
        errors = count_errors(speech, recognise_distributed(module.recogniser, speech))
        rate = 100 * errors / max(1, sum(map(len, speech.transcripts)))
        module.log("valid_wer", rate, prog_bar=True, sync_dist=True)


class Progress(Callback):
    """A callback that records a stage's learning curve, keeps its best weights, and stops it early.

    After each epoch it calls `report(epoch, metrics)`. So that a run can resume, it adds to each
    checkpoint the stage's name and the previous stage's model, which supplies alignments.
    Checkpoints store its state under this class's name.
    """

    def __init__(self, step: Step, stage: Stage, report: Callable[[int, Figures], None]) -> None:
        self._step, self._stage, self._report = step, stage, report
        self._validated, self._trained = False, False
        self.curve: list[Figures] = []
        self.best: tuple[float, ...] = (math.inf,)
        self.best_epoch = 0  # 0 is the model before the first epoch
        self.best_values: dict[str, Tensor] | None = None

    def state_dict(self) -> dict[str, Any]:
        return {key: vars(self)[key] for key in ("curve", "best", "best_epoch", "best_values")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, content: dict[str, Any]) -> None:
        content["stage"] = {"name": self._step.name, "stopped": trainer.should_stop}
        if module.objective.needs != "graphs":
            content["stage"]["teacher"] = checkpoint.content_of(self._stage.teacher.recogniser)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        """If the best epoch is chosen by validation loss, record the initial loss to beat."""
        is_new = not self.curve and self.best_values is None
        if self._step.config.keep == "loss" and is_new and trainer.val_dataloaders:
            module.eval()
            sums: dict[str, Any] = {}
            for batch in islice(trainer.val_dataloaders, int(sum(trainer.num_val_batches))):
                if batch:
                    with torch.no_grad(), trainer.precision_plugin.val_step_context():
                        loss = module.loss_of(batch.to(module.device))
                    accumulate(sums, {"total": loss.total, "frames": loss.frames})
            module.train()
            if (sums := sum_over_ranks(sums)).get("frames"):
                self._keep((float(sums["total"] / sums["frames"]),))

    def on_train_batch_end(self, *_: Any) -> None:
        self._trained = True

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._validated = not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if not self._trained:  # Lightning calls this again when it resumes at an epoch's end
            return
        names = ["train_loss", *(["valid_loss", "valid_wer"] if self._validated else [])]
        logged = {name: float(trainer.callback_metrics.get(name, math.nan)) for name in names}
        figures = {name: value for name, value in logged.items() if not math.isnan(value)}
        if "train_loss" not in figures:
            raise SeqmodelsError(f"stage {self._step.name} could use no training clip; see above")
        self.curve.append(figures)
        measured = tuple(figures[key] for key in ("valid_wer", "valid_loss") if key in figures)
        config = self._step.config
        if config.keep == "last" or (not measured and self.best_values is None):
            self.best_epoch = len(self.curve)
            self._average(config.average - ((trainer.max_epochs or 0) - trainer.current_epoch - 1))
        elif measured and measured < self.best:
            self._keep(measured)
        if config.patience is not None and len(self.curve) - self.best_epoch >= config.patience:
            trainer.should_stop |= bool(measured) or self.best_values is None
        self._validated = self._trained = False
        self._report(len(self.curve), figures)

    def _average(self, position: int) -> None:
        """Add the current weights to the running mean of the final epochs' weights.

        `position` counts from 1 at the first epoch to be averaged; earlier epochs are ignored.
        """
        if self._step.config.average == 1 or position < 1:
            return
        share, mean = 1 / min(position, len(self.curve)), self.best_values or {}
        self.best_values = {
            name: mean[name].to(value).lerp(value, share)
            if mean and value.is_floating_point()
            else value.clone()
            for name, value in self._values().items()
        }

    def _keep(self, measured: tuple[float, ...]) -> None:
        """Store the current weights as the best so far, with their validation scores."""
        self.best, self.best_epoch = measured, len(self.curve)
        self.best_values = {k: v.clone() for k, v in self._values().items()}

    def _values(self) -> dict[str, Tensor]:
        return with_plain_keys(self._stage.model.state_dict())


class ResumePoint(Checkpoint):
    """A callback that atomically writes a Lightning checkpoint after each epoch.

    If the checkpoint is large, epochs are skipped so that writing takes under 5% of the time.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._due = path, 0.0

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        began = time.monotonic()
        if trainer.strategy.broadcast(began < self._due):
            return
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self._path)  # every rank must call it, but only one writes
            return
        with write_atomically(self._path, durable=True) as temporary:
            trainer.save_checkpoint(temporary)
        if self._path.stat().st_size > LARGE_CHECKPOINT:
            self._due = began + 20 * (time.monotonic() - began)


class StageBar(TQDMProgressBar):
    """A progress bar labelled with the stage's name and the epoch number within that stage."""

    def __init__(self, name: str, first_epoch: int) -> None:
        super().__init__()
        self._name, self._first_epoch = name, first_epoch

    def init_train_tqdm(self) -> Any:
        bar = super().init_train_tqdm()
        bar.leave = False
        return bar

    def on_train_epoch_start(self, trainer: Trainer, *_: Any) -> None:
        super().on_train_epoch_start(trainer)
        done = trainer.current_epoch - self._first_epoch
        total = (trainer.max_epochs or 0) - self._first_epoch
        self.train_progress_bar.set_description(f"{self._name} {done + 1}/{total}")
