"""Running training stages. Each modifies the model, then trains it with one `Trainer.fit`."""

import logging
import signal
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from seqmodels.base.compiled_modules import with_keys_of
from seqmodels.base.devices import widest_float
from seqmodels.base.distributed import broadcast_from_first_rank
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.progress import task
from seqmodels.base.serialisation import instantiate
from seqmodels.recogniser import checkpoint
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.recogniser.round_trip import check_round_trip
from seqmodels.stages.data import TrainingData
from seqmodels.stages.stage import Stage
from seqmodels.stages.teacher import Teacher
from seqmodels.training.data_module import SpeechDataModule, derived_seed
from seqmodels.training.module import Training
from seqmodels.training.run import callbacks
from seqmodels.training.run.callbacks import Figures
from seqmodels.training.run.folder import RunFolder
from seqmodels.training.run.plan import WITH_VALID, Step
from seqmodels.training.run.preparation import PreparedRun
from seqmodels.training.run.trainers import Trainers
from seqmodels.training.stored_objective import objective_record

log = logging.getLogger(__name__)

TERMINATED = 143  # the exit status of a process ended by SIGTERM


class RecipeRunner:
    """The driver that trains `recogniser` one stage at a time, recording each in `history`."""

    def __init__(
        self, run: PreparedRun, trainers: Trainers, folder: RunFolder, device: torch.device
    ) -> None:
        self.recogniser: Recogniser = run.start.recogniser.to(device).eval()
        self.history, self._interrupted = run.start.history, run.start.interrupted
        self.data, self._uncut_corpus = run.data, run.data.corpus
        self._trainers, self._folder, self._device = trainers, folder, device
        self._epochs = CSVLogger(folder.logs, name="csv")
        self._batches: dict[str, Any] = {}

    def run(self, step: Step) -> None:
        """Run and log one training stage: its change to the model, and then its epochs."""
        index, began = len(self.history.stages), time.perf_counter()
        seed = derived_seed(self.data.seed, index)
        stage = self._set_up(step, seed)
        self.recogniser = stage.recogniser.to(self._device).eval()
        stage.teacher.recogniser.to(self._device)
        # GPU sums are not deterministic, so the processes' results may differ by rounding.
        broadcast_from_first_rank([*self.recogniser.parameters(), *self.recogniser.buffers()])
        self.recogniser.history = vars(self.history)
        n_epochs = self._trainers.epochs_of(step)
        curve, best_epoch = self._fit(step, stage, seed) if n_epochs else ([], 0)
        self._interrupted = None
        self.history.stages.append(step.name)
        self.history.curve += [{"stage": step.name, **figures} for figures in curve]
        if curve and not best_epoch:
            log.info("No epoch of %s did better on validation data, so it is undone.", step.name)
        kept = curve[best_epoch - 1] if best_epoch else {}
        sizes = f"{len(curve):3d} epochs {stage.model.topology.n_columns:5d} states"
        seconds = time.perf_counter() - began
        log.info("%-18s %s %s %5.1f s", step.name, sizes, _format_figures(kept), seconds)

    def cut(self, entry: dict[str, Any]) -> None:
        """Replace `data` by the shorter clips that a stage's `cut` function makes."""
        corpus = instantiate(entry, self.recogniser, self._uncut_corpus)
        self.data = TrainingData(corpus, self.data.seed)

    def save(self, path: Path) -> None:
        """Write a checkpoint of the recogniser and its history. Only the first process writes."""
        if self._folder.writes:
            counts = {"epoch": len(self.history.curve), "global_step": self.history.steps}
            checkpoint.save(self.recogniser, path, history=vars(self.history), **counts)

    def _set_up(self, step: Step, seed: int) -> Stage:
        """Create a `Stage`, and call the config's `change` on it unless resuming mid-stage."""
        torch.manual_seed(seed)
        data = self.data.with_valid() if step.name == WITH_VALID else self.data
        data = data.augmented([(copy.condition, copy.alone) for copy in step.config.augment])
        if self._interrupted:  # the checkpoint was written after the set-up step
            teacher = self._interrupted.teacher or self.recogniser
            return Stage(self.recogniser, data, Teacher(teacher.to(self._device), data))
        if widest_float(self._device) != torch.float64:  # set-up steps need float64
            self.recogniser.cpu()
        stage = Stage.starting_from(self.recogniser, data)
        if step.config.change:
            data.unadapted().scan_distributed(stage.model.front_end.analysis)
            with torch.no_grad():
                instantiate(step.config.change, stage)
            check_round_trip(stage.model)
        return stage

    def _fit(self, step: Step, stage: Stage, seed: int) -> tuple[list[Figures], int]:
        """Train a stage. Return each epoch's metrics, and which epoch is kept (0 for none)."""
        objective = instantiate(step.config.objective)
        optimisation = self._trainers.optimisation_of(step, objective)
        module = Training(self.recogniser, objective=objective, **optimisation)
        data_module = self._data_module(step, stage, seed)
        progress = callbacks.Progress(step, stage, self._log_epoch)
        added = [callbacks.SeedEachEpoch(data_module.epoch_seed), callbacks.ReportFailures(stage)]
        added += [callbacks.WordErrors(stage)] if step.config.keep == "wer" else []
        path = self._interrupted.path if self._interrupted else None
        n_epochs, on_interrupt = self._trainers.epochs_of(step), signal.getsignal(signal.SIGINT)
        try:
            with task(f"{n_epochs} epochs", n_epochs) as advance:
                timer = LambdaCallback(
                    on_train_batch_end=lambda trainer, *_: advance(1 / trainer.num_training_batches)
                )
                trainer = self._trainers.for_stage(step, self.history, [*added, progress, timer])
                trainer.should_stop = bool(self._interrupted and self._interrupted.stopped)
                trainer.fit(module, datamodule=data_module, ckpt_path=path, weights_only=True)
        except MisconfigurationException as error:
            raise SeqmodelsError(f"in stage {step.name}, Lightning says: {error}") from error
        except SIGTERMException:  # Lightning would exit with status 0
            log.error("Stopped by SIGTERM. Go on with: out=%s resume=true", self._folder.path)
            raise SystemExit(TERMINATED) from None
        except SystemExit as stop:  # Lightning turns Ctrl-C into this, and ignores further ones
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            log.error("Interrupted. Go on with: out=%s resume=true", self._folder.path)
            raise stop.__context__ from None
        self.history.objective = objective_record(objective)
        self.history.steps = trainer.global_step
        self.history.batches = trainer.fit_loop.epoch_loop._batches_that_stepped
        if progress.best_values:
            stage.model.load_state_dict(with_keys_of(stage.model, progress.best_values))
        self.recogniser.to(self._device).eval().zero_grad()  # Lightning leaves it on the CPU
        return progress.curve, progress.best_epoch

    def _data_module(self, step: Step, stage: Stage, seed: int) -> SpeechDataModule:
        sizes = step.config.model_dump(include={"batch_frames", "min_batches", "pool"})
        module = SpeechDataModule(stage.data.corpus, self.recogniser, **sizes, seed=seed)
        module.stage, module.kept = stage, self._batches
        module.first_epoch, module.shortest = len(self.history.curve), step.config.shortest
        module.perturb = instantiate(step.config.perturb) if step.config.perturb else None
        if step.config.supervision:
            module.supervision = partial(instantiate, step.config.supervision)
        return module

    def _log_epoch(self, epoch: int, figures: Figures) -> None:
        """Write an epoch's metrics to the CSV log, and print them if there is no terminal."""
        if not sys.stdout.isatty():  # a terminal has a progress bar
            log.info("  epoch %d %s", epoch, _format_figures(figures))
        if self._folder.writes:
            row: dict[str, Any] = {"stage": len(self.history.stages), "epoch": epoch, **figures}
            self._epochs.log_metrics(row, len(self.history.curve) + epoch)
            self._epochs.save()


def _format_figures(figures: Figures) -> str:
    return " ".join(f" {name} {value:8.4f}" for name, value in figures.items())
