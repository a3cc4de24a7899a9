"""Splitting a batch that runs out of memory, while keeping the whole batch's loss and gradient."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.objectives.base import Batch, Loss, Objective

log = logging.getLogger(__name__)

Measure = Callable[[Any, Batch], Loss]


class BatchSplitter:
    """An evaluator of an objective's loss that halves any batch that runs out of memory.

    It remembers the size that failed, and splits later batches of that size in advance. `scaled`
    applies the loss scaling of float16 training.
    """

    def __init__(self, objective: Objective, scaled: Callable[[Tensor], Tensor]) -> None:
        self._objective, self._scaled, self._frame_limit = objective, scaled, math.inf
        self._latest: Any = None

    def evaluate(self, measure: Measure, model: nn.Module, batch: Batch) -> Loss:
        """Return the loss `measure(model, batch)`, computed in parts if the batch does not fit."""
        self._latest = measure, model, batch, self._statistics()
        return self._loss(measure, model, batch, is_part=False)

    def retry_in_halves(self) -> Loss:
        """Recompute the latest batch's loss in halves, after its backward pass failed."""
        measure, model, batch, before = self._latest
        self._record_failure(batch, before)
        return self._loss(measure, model, batch, is_part=False)

    def _loss(self, measure: Measure, model: nn.Module, batch: Batch, is_part: bool) -> Loss:
        if _size(batch) < self._frame_limit or len(batch.features) == 1:
            before = self._statistics()
            try:
                return self._attempt(measure, model, batch, is_part)
            except torch.OutOfMemoryError:
                self._record_failure(batch, before)
        one, other = (self._loss(measure, model, half, is_part=True) for half in batch.halves())
        failed = torch.cat([one.failed, other.failed])
        return Loss(one.total + other.total, one.frames + other.frames, failed)

    def _attempt(self, measure: Measure, model: nn.Module, batch: Batch, is_part: bool) -> Loss:
        """Return a batch's loss. For a part of a split batch, also compute its gradients."""
        loss = measure(model, batch)
        if not (is_part and loss.total.requires_grad):
            return loss
        # Otherwise the activations of all the parts would be in memory together.
        learned = [value for value in model.parameters() if value.requires_grad]
        factor = self._scaled(torch.ones_like(loss.total)) / _size(batch)
        with torch.autocast(loss.total.device.type, enabled=False):
            found = torch.autograd.grad(loss.total, learned, factor, allow_unused=True)
        used = {p: g / factor for p, g in zip(learned, found, strict=True) if g is not None}
        total = _PrecomputedGradients.apply(loss.total.detach(), [*used.values()], *used)
        return loss._replace(total=total)

    def _statistics(self) -> dict[str, Tensor]:
        """Return a snapshot of any EM sufficient statistics accumulated so far."""
        return dict(getattr(self._objective, "statistics", {}))

    def _record_failure(self, batch: Batch, statistics: dict[str, Tensor]) -> None:
        """Lower the batch size limit, and restore the EM `statistics` from before the failure."""
        if len(batch.features) == 1:
            raise SeqmodelsError(
                f"one clip of {batch.features.shape[1]:,} frames does not fit the memory of "
                f"{batch.features.device}; give a start and an end for each sentence"
            )
        if hasattr(self._objective, "statistics"):
            self._objective.statistics = statistics
        self._frame_limit = 0.9 * _size(batch)  # other batches are of a similar size
        log.warning("A batch of %d frames ran out of memory, so it is halved.", _size(batch))


class _PrecomputedGradients(torch.autograd.Function):
    """An autograd function that attaches already computed parameter gradients to a scalar loss."""

    @staticmethod
    def forward(context: Any, total: Tensor, gradients: list[Tensor], *_: Tensor) -> Tensor:
        context.save_for_backward(*gradients)
        return total.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(saved * gradient for saved in context.saved_tensors)


def _size(batch: Batch) -> int:
    """Return the number of frames in a batch, including padding."""
    return batch.features.shape[:2].numel()
