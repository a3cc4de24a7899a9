"""What an objective takes, and what it offers to the loop that drives it."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from seqmodels.ops.batch import GraphBatch


@dataclass(frozen=True)
class Batch:
    features: Tensor  # [B,T,D]
    lengths: Tensor  # [B]
    graphs: GraphBatch  # what each sequence is known to be
    competitors: GraphBatch | None = None  # all that it might have been, for MMI
    targets: Tensor | None = None  # [B,T,...], from an earlier model's alignment
    items: tuple[int, ...] = ()  # where each sequence stands in its data set

    def to(self, device: torch.device | str, **_: Any) -> Batch:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v.to(device) for k, v in values.items() if hasattr(v, "to")})


class Trainable(Protocol):
    """An nn.Module with frame scores and learned log transition weights."""

    emission: Any
    transitions: Any

    def parameters(self) -> Any: ...


class Loss(NamedTuple):
    total: Tensor  # summed over the sequences that have a path; lower is better
    frames: Tensor  # the number of frames in those sequences
    failed: Tensor  # [B] bool, the sequences with no path


class Objective:
    """Takes batches and closes epochs."""

    def optimizer(self, model: Trainable) -> torch.optim.Optimizer | None:
        """What steps after each batch's backward pass; None if `close_epoch` does the learning."""
        return None

    def open_epoch(self, optimizer: torch.optim.Optimizer | None, epoch: int, epochs: int) -> None:
        """Let the learning rate fall along half a cosine."""
        for group in optimizer.param_groups if optimizer else ():
            first = group.setdefault("initial_lr", group["lr"])
            group["lr"] = first * (1 + math.cos(math.pi * epoch / epochs)) / 2

    def loss(self, model: Trainable, batch: Batch) -> Loss:
        """Measure a batch, and change nothing."""
        raise NotImplementedError

    def step(self, model: Trainable, batch: Batch) -> Loss:
        """Take a training batch."""
        return self.loss(model, batch)

    def close_epoch(self, model: Trainable) -> None:
        """Called on every rank after the epoch's last batch."""
