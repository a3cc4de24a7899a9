"""`Training`, the LightningModule that trains a recogniser with any objective."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Self

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from seqmodels.base.compiled_modules import uncompiled, with_keys_of, with_plain_keys
from seqmodels.base.devices import is_faster_in_bf16, to_widest_float, widest_float
from seqmodels.base.distributed import broadcast_from_first_rank
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import build, describe
from seqmodels.core.model import Scores
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.objectives.choice import resolve_objective
from seqmodels.recogniser.checkpoint import FORMAT_VERSION
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.recogniser.round_trip import check_round_trip
from seqmodels.training.out_of_memory import BatchSplitter
from seqmodels.training.stored_objective import last_objective, objective_record

MAX_GRADIENT_NORM = 5.0  # unless the Trainer has a `gradient_clip_val`
TOO_COARSE = ("16-true", "bf16-true", "transformer-engine", "transformer-engine-float16")

MaybeBatch = Batch | tuple[()]  # a process that has run out of batches gets empty tuples


class Training(lightning.LightningModule):
    """A LightningModule that trains a recogniser in place, by EM or by gradient descent.

    Use it with `SpeechDataModule` and any `lightning.Trainer`. It logs `train_loss` and
    `valid_loss` in nats per frame, and with a gradient objective also `batch_loss`. Gradients are
    clipped to norm 5 unless the Trainer has a `gradient_clip_val`. With EM, one M-step ends each
    epoch and counts as one optimiser step, and Lightning refuses gradient clipping and
    accumulation. A batch that runs out of memory is split in halves.

    Its checkpoints open with `seqmodels.load` and `Training.load_from_checkpoint`, and
    `trainer.fit(..., ckpt_path=FILE)` resumes from them. Parts wrapped by `torch.compile` are saved
    uncompiled. If the Trainer writes checkpoints, a part that they could not rebuild is refused
    before the first batch.

    Args:
        recogniser: The recogniser to train. `load_from_checkpoint` passes its stored description.
        trust: Whether a stored description may build classes from outside seqmodels. Default False.
        objective: "em" (the default), "mmi", "smbr", "lfmmi", "ctc", or an `Objective` such as
            `seqmodels.objectives.mmi.MMI(acoustic_scale=0.05)`.
        optimizer: A function from parameter groups to an optimiser. The groups' learning rates keep
            the objective's proportions. The default is the objective's optimiser.
        scheduler: A function from the optimiser to a learning-rate scheduler. `ReduceLROnPlateau`
            monitors `valid_loss`. The default is the objective's schedule.
        interval: Whether `scheduler` steps after each "epoch" (the default) or each "step".
        epochs: The length of the objective's default schedule. The default is the Trainer's
            `max_epochs`.

    Raises:
        SeqmodelsError: If an optimiser or a scheduler is given with EM.

    Examples:
        >>> import lightning
        >>> import seqmodels
        >>> from seqmodels.data.corpora.named import synthetic
        >>> recogniser = seqmodels.load("model.ckpt")
        >>> module = seqmodels.Training(recogniser, objective="em")
        >>> data = seqmodels.SpeechDataModule(synthetic(4, 1), recogniser)
        >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        >>> trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, **quiet)
        >>> trainer.fit(module, data)
        >>> trainer.global_step
        2
    """

    def __init__(
        self,
        recogniser: Recogniser | dict[str, Any],
        trust: bool = False,
        *,
        objective: str | Objective | dict[str, Any] | None = None,
        optimizer: Callable[..., Optimizer] | None = None,
        scheduler: Callable[[Optimizer], Any] | None = None,
        interval: Literal["epoch", "step"] = "epoch",
        epochs: int | None = None,
    ) -> None:
        super().__init__()
        # `load_from_checkpoint` passes the descriptions that a checkpoint contains.
        self.recogniser: Recogniser = build(recogniser, trust)
        self._optimizer, self._scheduler = optimizer, scheduler
        self._interval, self._epochs = interval, epochs
        self._saw_first_batch = False
        self._awaits_objective = objective is None and isinstance(recogniser, dict)
        self._set_objective(resolve_objective(build(objective or "em", trust)))

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **options: Any) -> Self:
        """Rebuild the module from any seqmodels checkpoint, with the objective that trained it.

        For a recipe's run, that is the objective of the last stage with epochs, with its settings.
        If a file records none, the run's `config.yaml` supplies it. Without that, it is the usual
        objective for the model, with default settings.

        Args:
            checkpoint_path: A file from a run, from `Recogniser.save`, or from a Trainer.
            *arguments: Lightning's further arguments, such as `map_location`.
            **options: Those by name, and arguments of `Training`. `objective` replaces the stored
                one. `trust=True` is needed to rebuild your own classes; without it, your own
                objective is replaced by the usual one, with a warning.

        Returns:
            The module.
        """
        module = super().load_from_checkpoint(checkpoint_path, *arguments, **options)
        if module._awaits_objective:
            module._awaits_objective, trust = False, options.get("trust", False)
            module._set_objective(last_objective(module.recogniser, checkpoint_path, trust))
        return module

    def forward(self, x: Tensor, lengths: Any = None) -> Scores:
        return self.recogniser(x, lengths)

    def setup(self, stage: str) -> None:
        check_precision(self.trainer.precision, self.trainer.strategy.root_device)
        savers = self.trainer.checkpoint_callbacks
        if stage == "fit" and any(isinstance(c, ModelCheckpoint) for c in savers):
            for model in self.recogniser.models:
                check_round_trip(model)

    def configure_optimizers(self) -> Any:
        model, objective = uncompiled(self.recogniser.model), self.objective
        if not objective.by_gradient:
            return MStep(objective, model)
        optimizer = objective.optimizer(model)
        if self._optimizer:
            optimizer = _with_same_groups(optimizer, self._optimizer, objective.learning_rate)
        epochs = self._epochs or self.trainer.max_epochs
        if self._scheduler:
            scheduler, interval = self._scheduler(optimizer), self._interval
        elif epochs and epochs > 0:
            scheduler = objective.scheduler(optimizer, partial(self._n_intervals, epochs))
            interval = objective.interval
        else:
            return optimizer
        schedule = {"scheduler": scheduler, "interval": interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule["monitor"] = "valid_loss"
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip the gradients. Lightning's default refuses fused optimisers in mixed precision."""
        limit = MAX_GRADIENT_NORM if gradient_clip_val is None else gradient_clip_val
        plugin = self.trainer.precision_plugin
        if not limit:
            return
        if (scaler := getattr(plugin, "scaler", None)) and optimizer.defaults.get("fused"):
            scaler.unscale_(optimizer)  # Lightning unscales only for optimisers that are not fused
        by_value = gradient_clip_algorithm == "value"
        (plugin.clip_grad_by_value if by_value else plugin.clip_grad_by_norm)(optimizer, limit)

    def on_fit_start(self) -> None:
        self.train()

    def on_train_start(self) -> None:
        record = objective_record(self.objective)
        self.recogniser.history = {**self.recogniser.history, "objective": record}

    def on_validation_start(self) -> None:
        self._synchronise_buffers()

    def on_train_end(self) -> None:
        self._synchronise_buffers()

    def on_fit_end(self) -> None:
        self.eval()

    def on_train_batch_start(self, batch: MaybeBatch, batch_idx: int) -> None:
        if batch_idx == 0:
            self._saw_first_batch = True
            self.objective.open_epoch()
        if self.training and not self.objective.by_gradient:
            self.eval()  # statistics should not be gathered through dropout

    def training_step(self, batch: MaybeBatch, batch_idx: int) -> dict[str, Any]:
        loss = self._measure_and_log("train", batch, self.objective.step)
        # The epoch is closed here because `on_train_epoch_end` comes after validation. An epoch
        # resumed in its middle has incomplete statistics, so it is not closed.
        ends_epoch = self.trainer.is_last_batch and self._saw_first_batch
        if not self.objective.by_gradient:
            if ends_epoch:
                self.optimizers().step()  # type: ignore[union-attr]
            return {"loss": loss.per_frame, "failed": loss.failed}
        if ends_epoch:
            self.objective.close_epoch(self.recogniser.model)
        self.log("batch_loss", loss.per_frame)
        # A process with an empty batch must still take part in DDP's gradient reduction.
        nothing = 0 if batch else 0 * self._learned_parameter().nan_to_num(0, 0, 0).sum()
        return {"loss": loss.per_frame + nothing, "failed": loss.failed}

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        """Run the backward pass. If it runs out of memory, redo the batch in halves."""
        try:
            return super().backward(loss, *arguments, **options)
        except torch.OutOfMemoryError as error:
            # Gradients that have been reduced or accumulated cannot be undone.
            if self.trainer.world_size > 1 or self.trainer.accumulate_grad_batches > 1:
                problem = "the backward pass ran out of memory; lower the stage's batch_frames"
                raise SeqmodelsError(problem) from error
        self.zero_grad()
        with self.trainer.precision_plugin.train_step_context():
            again = self._splitter.retry_in_halves()
        self._scaled(again.per_frame).backward(*arguments, **options)

    def loss_of(self, batch: Batch) -> Loss:
        """Return the training criterion (such as EM's or MMI's) on a batch, without logging it."""
        return self._splitter.evaluate(self.objective.loss, self.recogniser.model, batch)

    def validation_step(self, batch: MaybeBatch, batch_idx: int) -> None:
        self._measure_and_log("valid", batch, self.objective.loss)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["seqmodels_format"] = FORMAT_VERSION
        checkpoint["hyper_parameters"] = {"recogniser": describe(self.recogniser)}
        checkpoint["state_dict"] = with_plain_keys(checkpoint["state_dict"])
        record = objective_record(self.objective)
        checkpoint["history"] = {**self.recogniser.history, "objective": record}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.recogniser.history = checkpoint.get("history", {})
        checkpoint["state_dict"] = with_keys_of(self, checkpoint["state_dict"])

    def _set_objective(self, objective: Objective) -> None:
        has_optimisation = self._optimizer or self._scheduler
        if has_optimisation and not (objective.by_gradient or self._awaits_objective):
            raise SeqmodelsError('EM has no optimizer or scheduler; try objective="mmi"')
        self.objective, self.automatic_optimization = objective, objective.by_gradient
        self._splitter = BatchSplitter(objective, self._scaled)

    def _measure_and_log(self, split: str, batch: MaybeBatch, measure: Callable[..., Loss]) -> Loss:
        """Compute and log the loss `measure(model, batch)`. EM runs without autocast."""
        if not batch:
            nothing = torch.zeros(0, device=self.device)
            loss = Loss.of(nothing, nothing.long())
        elif self.objective.by_gradient:
            loss = self._splitter.evaluate(measure, self.recogniser.model, batch)
        else:
            with torch.autocast(self.device.type, enabled=False):
                loss = self._splitter.evaluate(measure, self.recogniser.model, batch)
        value = to_widest_float(loss.per_frame)  # one dtype on all ranks, even with an empty batch
        # The frame count stays a tensor, since a number would wait for the device.
        mean: dict[str, Any] = {"on_step": False, "on_epoch": True, "batch_size": loss.frames}
        self.log(f"{split}_loss", value, prog_bar=True, sync_dist=True, **mean)
        return loss

    def _synchronise_buffers(self) -> None:
        """Copy rank 0's buffers to all processes, whose batch-norm statistics drift apart."""
        if self.objective.by_gradient:
            broadcast_from_first_rank(self.buffers())

    def _n_intervals(self, epochs: int) -> float:
        """Return the number of scheduler steps in `epochs` epochs.

        It is called lazily, because Lightning counts the batches only after creating the scheduler.
        """
        if self.objective.interval == "epoch":
            return epochs
        return epochs * (self.trainer.num_training_batches / self.trainer.accumulate_grad_batches)

    def _scaled(self, loss: Tensor) -> Tensor:
        """Multiply a loss by the gradient scaler's factor, if float16 training uses one."""
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        return scaler.scale(loss) if scaler else loss

    def _learned_parameter(self) -> Tensor:
        """Return any one of the parameters that the optimiser trains."""
        groups = self.trainer.optimizers[0].param_groups
        return next(p for group in groups for p in group["params"] if p.requires_grad)


class MStep(Optimizer):
    """An optimiser whose step is EM's M-step, so that Lightning's `global_step` advances."""

    def __init__(self, objective: Objective, model: Any) -> None:
        super().__init__(model.parameters(), {"lr": 1.0})  # Lightning's monitors expect an lr
        self._close = lambda: objective.close_epoch(model)

    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure:
            closure()
        with torch.autocast(self.param_groups[0]["params"][0].device.type, enabled=False):
            self._close()


def check_precision(precision: str, device: torch.device) -> None:
    """Raise a `SeqmodelsError` if a Lightning precision setting cannot work on `device`."""
    if precision in TOO_COARSE:
        raise SeqmodelsError(
            f"precision {precision} is too coarse for sums over paths; use bf16-mixed or 16-mixed"
        )
    if precision == "64-true" and widest_float(device) != torch.float64:
        raise SeqmodelsError(f"{device} has no float64; use precision 32-true, or the CPU")
    if precision == "bf16-mixed" and device.type == "cuda" and not is_faster_in_bf16(device):
        raise SeqmodelsError("this GPU has no bfloat16; use precision 16-mixed")


def _with_same_groups(
    default: Optimizer, make: Callable[..., Optimizer], learning_rate: float
) -> Optimizer:
    """Call the optimiser factory `make` on the parameter groups of the optimiser `default`.

    The groups keep their relative learning rates: each new rate is multiplied by that group's rate
    in `default`, divided by the base `learning_rate`.
    """
    optimizer = make([{"params": group["params"]} for group in default.param_groups])
    for group, before in zip(optimizer.param_groups, default.param_groups, strict=False):
        if learning_rate and group.get("lr") is not None:
            group["lr"] *= before["lr"] / learning_rate
    return optimizer
