"""A batch that runs out of memory is taken in halves, with the loss and gradient of the whole."""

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


class WithinMemory:
    """Measures batches for an objective, and remembers what size was too large.

    `scaled` multiplies a loss so that its gradient survives half precision.
    """

    def __init__(self, objective: Objective, scaled: Callable[[Tensor], Tensor]) -> None:
        self._objective, self._scaled, self._too_many = objective, scaled, math.inf
        self._latest: Any = None

    def measured(self, measure: Measure, model: nn.Module, batch: Batch) -> Loss:
        self._latest = measure, model, batch, self._statistics()
        return self._loss(measure, model, batch, is_part=False)

    def again_in_halves(self) -> Loss:
        """The latest batch, whose backward pass has run out of memory."""
        measure, model, batch, before = self._latest
        self._give_up(batch, before)
        return self._loss(measure, model, batch, is_part=False)

    def _loss(self, measure: Measure, model: nn.Module, batch: Batch, is_part: bool) -> Loss:
        if _size(batch) < self._too_many or len(batch.features) == 1:
            before = self._statistics()
            try:
                return self._attempt(measure, model, batch, is_part)
            except torch.OutOfMemoryError:
                self._give_up(batch, before)
        one, other = (self._loss(measure, model, half, is_part=True) for half in batch.halves())
        failed = torch.cat([one.failed, other.failed])
        return Loss(one.total + other.total, one.frames + other.frames, failed)

    def _attempt(self, measure: Measure, model: nn.Module, batch: Batch, is_part: bool) -> Loss:
        loss = measure(model, batch)
        if not (is_part and loss.total.requires_grad):
            return loss
        # The gradient is found now, or every part's activations would be held at once.
        learned = [value for value in model.parameters() if value.requires_grad]
        factor = self._scaled(torch.ones_like(loss.total)) / _size(batch)
        with torch.autocast(loss.total.device.type, enabled=False):
            found = torch.autograd.grad(loss.total, learned, factor, allow_unused=True)
        used = {p: g / factor for p, g in zip(learned, found, strict=True) if g is not None}
        return loss._replace(total=_Known.apply(loss.total.detach(), [*used.values()], *used))

    def _statistics(self) -> dict[str, Tensor]:
        return dict(getattr(self._objective, "statistics", {}))

    def _give_up(self, batch: Batch, statistics: dict[str, Tensor]) -> None:
        """Forget what the failed attempt has counted."""
        if len(batch.features) == 1:
            raise SeqmodelsError(
                f"one clip of {batch.features.shape[1]:,} frames does not fit the memory of "
                f"{batch.features.device}; give a start and an end for each sentence"
            )
        if hasattr(self._objective, "statistics"):
            self._objective.statistics = statistics
        self._too_many = 0.9 * _size(batch)  # the others are of much the same size
        log.warning("A batch of %d frames ran out of memory, so it is halved.", _size(batch))


class _Known(torch.autograd.Function):
    """A total whose gradients have been found already."""

    @staticmethod
    def forward(context: Any, total: Tensor, gradients: list[Tensor], *_: Tensor) -> Tensor:
        context.save_for_backward(*gradients)
        return total.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(own * gradient for own in context.saved_tensors)


def _size(batch: Batch) -> int:
    return batch.features.shape[:2].numel()
