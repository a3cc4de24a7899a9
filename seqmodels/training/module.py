"""The one training loop. It drives any objective, a stage at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from seqmodels.decoding.checkpoint import FORMAT_VERSION
from seqmodels.decoding.evaluation import count_errors
from seqmodels.decoding.recogniser import Recogniser
from seqmodels.errors import SeqmodelsError
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.ops.ranks import add_into, rank_and_size, sum_over_ranks
from seqmodels.parts import build, describe
from seqmodels.training.config import Stage
from seqmodels.training.run import Run

MAX_GRADIENT_NORM = 5.0


@dataclass
class Progress:
    """How far a stage has come. With the weights, this is all that resuming it needs."""

    epoch: int = 0
    best: tuple[float, ...] = (math.inf,)
    best_epoch: int = 0
    best_values: dict[str, Tensor] | None = None
    optimizer: dict[str, Any] | None = None
    curve: list[dict[str, float]] = field(default_factory=list)

    def is_over(self, stage: Stage) -> bool:
        waited = self.epoch - self.best_epoch
        return self.epoch >= stage.epochs or (
            stage.patience is not None and waited >= stage.patience
        )


class MStep(torch.optim.Optimizer):
    """Closing the epoch as an optimiser's step, which advances Lightning's `global_step`."""

    def __init__(self, objective: Objective, model: Any) -> None:
        super().__init__(model.parameters(), {})
        self._close = lambda: objective.close_epoch(model)

    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure:
            closure()
        self._close()


class Training(lightning.LightningModule):
    """`Training.load_from_checkpoint(path).recogniser` is the recogniser in a checkpoint."""

    def __init__(self, recogniser: Recogniser | dict[str, Any], trust: bool = False) -> None:
        super().__init__()
        self.recogniser = build(recogniser, trust) if isinstance(recogniser, dict) else recogniser
        self.automatic_optimization = False
        self._totals: dict[str, Any] = {}

    def assign(
        self,
        run: Run,
        stage: Stage,
        objective: Objective,
        progress: Progress,
        seed: int,
        after_epoch: Callable[[], None],
    ) -> None:
        """Say what the next `Trainer.fit` is to do."""
        self.run, self.stage, self.objective = run, stage, objective
        self.progress, self._seed, self._after_epoch = progress, seed, after_epoch
        self.by_gradient = (
            objective.optimizer(self.recogniser.model) if objective.by_gradient else None
        )

    def epoch_seed(self) -> int:
        """Each epoch draws afresh, so that a resumed run draws what an unbroken one does."""
        return int(np.random.SeedSequence([self._seed, self.progress.epoch]).generate_state(1)[0])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.by_gradient and self.progress.optimizer:
            self.by_gradient.load_state_dict(self.progress.optimizer)
        return self.by_gradient or MStep(self.objective, self.recogniser.model)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch and batch.to(device)

    def measure_start(self, batches: Iterable[Batch]) -> None:
        """Let the model that the stage starts from compete with its epochs."""
        with torch.no_grad():
            for batch in batches:
                self.validation_step(batch.to(self.recogniser.model.front_end.mean.device))
        totals, self._totals = sum_over_ranks(self._totals), {}
        if totals.get("valid_frames"):
            self.progress.best = (totals["valid_loss"] / totals["valid_frames"],)
            self.progress.best_values = copy.deepcopy(self.recogniser.model.state_dict())

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(self.epoch_seed() + rank_and_size()[0])
        for group in self.by_gradient.param_groups if self.by_gradient else ():
            first = group.setdefault("initial_lr", group["lr"])
            group["lr"] = (
                first * (1 + math.cos(math.pi * self.progress.epoch / self.stage.epochs)) / 2
            )
        self.recogniser.model.train()

    def training_step(self, batch: Batch | tuple[()]) -> None:
        model, optimizer = self.recogniser.model, self.optimizers()
        loss = self._count("train", batch, self.objective.step(model, batch)) if batch else None
        if self.by_gradient:
            learned = [p for group in self.by_gradient.param_groups for p in group["params"]]
            self.by_gradient.zero_grad()
            # A rank with an empty batch must still join the exchange of gradients.
            self.manual_backward(
                loss.total / loss.frames.clamp(min=1) if loss else 0 * learned[0].sum()
            )
            torch.nn.utils.clip_grad_norm_(learned, MAX_GRADIENT_NORM)
            optimizer.step()  # type: ignore[union-attr]
        # Not in on_train_epoch_end, which comes after validation.
        if self.trainer.is_last_batch and self.by_gradient:
            self.objective.close_epoch(model)
        elif self.trainer.is_last_batch:
            optimizer.step()  # type: ignore[union-attr]

    def validation_step(self, batch: Batch | tuple[()]) -> None:
        if batch:
            self._count("valid", batch, self.objective.loss(self.recogniser.model, batch))

    def on_train_epoch_end(self) -> None:
        totals, self._totals, progress = sum_over_ranks(self._totals), {}, self.progress
        for item in totals.get("train_failed", []):
            problem = "too short for its transcript, or has a word that the grammar lacks"
            self.run.report(self.run.unadapted("train"), item, problem)
        if not totals.get("train_frames"):
            raise SeqmodelsError(f"stage {self.stage.name} could use no training clip; see above")
        figures = {
            f"{split}_loss": totals[f"{split}_loss"] / totals[f"{split}_frames"]
            for split in ("train", "valid")
            if totals.get(f"{split}_frames")
        }
        self.recogniser.eval()
        if self.stage.keep == "wer" and "valid_loss" in figures:
            speech = self.run.speech("valid")
            errors = count_errors(speech, self.recogniser.recognise(speech))
            figures["valid_wer"] = 100 * errors / max(1, sum(map(len, speech.transcripts)))
        progress.epoch += 1
        progress.curve.append(figures)
        progress.optimizer = self.by_gradient.state_dict() if self.by_gradient else None
        measured = tuple(figures[key] for key in ("valid_wer", "valid_loss") if key in figures)
        if self.stage.keep == "last" or not measured:
            progress.best_epoch = progress.epoch
        elif measured < progress.best:
            progress.best, progress.best_epoch = measured, progress.epoch
            progress.best_values = copy.deepcopy(self.recogniser.model.state_dict())
        self.log_dict(figures, prog_bar=True, logger=False, sync_dist=True)
        self._after_epoch()
        self.trainer.should_stop = progress.is_over(self.stage)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["seqmodels_format"] = FORMAT_VERSION
        checkpoint["hyper_parameters"] = {"recogniser": describe(self.recogniser)}

    def _count(self, split: str, batch: Batch, loss: Loss) -> Loss:
        sums = {"loss": loss.total.item(), "frames": loss.frames.item()}
        failed = [
            item for item, lost in zip(batch.items, loss.failed.tolist(), strict=False) if lost
        ]
        add_into(
            self._totals, {f"{split}_{key}": v for key, v in {**sums, "failed": failed}.items()}
        )
        return loss
