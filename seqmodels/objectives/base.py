"""What an objective takes, and what it offers to the loop that drives it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from seqmodels.base.devices import Device, to_device, to_widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.core.model import SequenceModel
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE


class Targets(NamedTuple):
    """K columns for each frame of scores. Padding, and frames that teach nothing, weigh 0."""

    columns: Tensor  # [B,T,K] int64
    weights: Tensor  # [B,T,K]

    @property
    def labels(self) -> Tensor:
        """Each frame's first column [B,T], or NONE."""
        return self.columns[..., 0].masked_fill(self.weights[..., 0] == 0, NONE)

    def to(self, device: Device) -> Targets:
        return Targets(to_device(self.columns, device), to_device(self.weights, device))


class Batch(NamedTuple):
    features: Tensor  # [B,T,D]
    lengths: Tensor  # [B]
    graphs: GraphBatch | None = None  # what each sequence is known to be
    competitors: GraphBatch | None = None  # all that it might have been, for MMI
    targets: Targets | None = None  # from a teacher's alignment
    labels: Tensor | None = None  # [B,T], the column of each frame that is known; else NONE
    items: tuple[int, ...] = ()  # where each sequence stands in its data set
    lattices: bool = False  # whether the graphs have states of their own for each frame
    units: Tensor | None = None  # [B,T], a teacher's unit at each frame of scores; else NONE

    def to(self, device: Device, **_: Any) -> Batch:
        def there(part: Any) -> Any:
            if self.lattices and isinstance(part, GraphBatch):
                return part  # the host takes their recursion
            return to_device(part, device) if isinstance(part, Tensor) else part.to(device)

        return self._with_each(there)

    def with_tensors(self, change: Callable[[Tensor], Tensor]) -> Batch:
        def changed(part: Any) -> Any:
            if isinstance(part, GraphBatch):
                return part.with_tensors(change)
            return change(part) if isinstance(part, Tensor) else Targets(*map(change, part))

        return self._with_each(changed)

    def checked_targets(self) -> Targets:
        if self.targets is None:
            raise SeqmodelsError("this objective needs frame targets; give its stage a supervision")
        return self.targets

    def checked_competition(self) -> tuple[GraphBatch, GraphBatch]:
        """MMI's numerator and denominator graphs."""
        if self.graphs is None or self.competitors is None:
            raise SeqmodelsError("MMI needs competing graphs; give its stage a supervision")
        return self.graphs, self.competitors

    def halves(self) -> list[Batch]:
        """The first and the last sequences, which keep their padding."""
        middle = len(self.features) // 2
        return [self._rows(rows) for rows in (slice(middle), slice(middle, None))]

    def _rows(self, rows: slice) -> Batch:
        def cut(part: Any) -> Any:
            if isinstance(part, GraphBatch):
                return replace(part, graph_of=part.graph_of[rows])
            return part[rows] if isinstance(part, Tensor) else Targets(*map(cut, part))

        return self._with_each(cut)._replace(items=self.items[rows])

    def _with_each(self, change: Callable[[Any], Any]) -> Batch:
        """Of the parts that are or hold tensors."""
        return Batch._make(change(part) if hasattr(part, "to") else part for part in self)


class Loss(NamedTuple):
    total: Tensor  # summed over the sequences that have a path; lower is better
    frames: Tensor  # the number of frames in those sequences
    failed: Tensor  # [B] bool, the sequences with no path

    @classmethod
    def of(cls, losses: Tensor, lengths: Tensor) -> Loss:
        """From each sequence's loss [B], which is not finite if it has no path."""
        failed = ~losses.isfinite()
        frames = to_device(lengths, losses.device).masked_fill(failed, 0).sum()
        return cls(to_widest_float(losses).masked_fill(failed, 0).sum(), frames, failed)

    @property
    def per_frame(self) -> Tensor:
        return self.total / self.frames.clamp(min=1)


class Objective(Serialisable):
    """Takes batches and closes epochs.

    One that learns `by_gradient` has an optimiser, which steps after each batch. Otherwise
    `close_epoch` does the learning.
    """

    by_gradient = True
    learning_rate: float
    beam: float | None = None
    needs: Literal["graphs", "competitors", "units", "targets"] = "graphs"  # of a batch
    interval: Literal["epoch", "step"] = "epoch"  # between its scheduler's steps

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        raise NotImplementedError

    def scheduler(
        self, optimizer: torch.optim.Optimizer, length: Callable[[], float]
    ) -> LRScheduler:
        """The learning rate falls along half a cosine, over `length()` intervals."""
        return LambdaLR(optimizer, lambda done: (1 + math.cos(math.pi * done / length())) / 2)

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        """Measure a batch, and change nothing."""
        raise NotImplementedError

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        """Take a training batch."""
        return self.loss(model, batch)

    def open_epoch(self) -> None:
        """Forget the batches of an epoch that was cut short."""

    def close_epoch(self, model: SequenceModel) -> None:
        """Called on every rank after the epoch's last batch."""


def rate_factor(name: str, rates: Mapping[str, float]) -> float:
    """For a parameter: that of the first part of its dotted name that `rates` has, or 1."""
    return next((rates[part] for part in name.split(".") if part in rates), 1.0)
