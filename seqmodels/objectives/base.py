"""The `Objective` base class for training criteria, its input `Batch` and its output `Loss`."""

import math
from abc import ABC, abstractmethod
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
    """Soft frame-level targets for cross-entropy training: K weighted pdf-ids for each frame.

    Attributes:
        columns: The target score columns (pdf-ids) `[B, T, K]`, as int64.
        weights: The weight of each target, `[B, T, K]`. It is 0 on padding and on frames that have
            no target.
    """

    columns: Tensor
    weights: Tensor

    @property
    def labels(self) -> Tensor:
        """Each frame's first target pdf-id `[B, T]`, or NONE (-1) where the frame has no target."""
        return self.columns[..., 0].masked_fill(self.weights[..., 0] == 0, NONE)

    def to(self, device: Device) -> "Targets":
        return Targets(to_device(self.columns, device), to_device(self.weights, device))


class Batch(NamedTuple):
    """A padded batch of sequences, with the supervision that a training criterion needs.

    `Objective.needs` decides which of the optional fields are filled in for speech.

    Attributes:
        features: The model's input frames, `[B, T, D]`.
        lengths: The number of valid input frames in each sequence, `[B]`.
        graphs: Each sequence's numerator graph, which contains the paths that its transcript
            allows.
        denominators: Each sequence's denominator graph for MMI, which contains all hypotheses.
        targets: Frame-level targets, from alignments made by an earlier model.
        labels: The known score column (pdf-id) of each frame, `[B, T]`, or -1 where it is unknown.
        items: The index of each sequence in its data set.
        lattices: Whether the graphs are lattices, which have separate states for each frame. Pass
            `beam=torch.inf` to the model's methods with those.
        units: The unit, such as a phone, that an earlier model aligned to each output frame,
            `[B, T]`, or -1 for none.
    """

    features: Tensor
    lengths: Tensor
    graphs: GraphBatch | None = None
    denominators: GraphBatch | None = None
    targets: Targets | None = None
    labels: Tensor | None = None
    items: tuple[int, ...] = ()
    lattices: bool = False
    units: Tensor | None = None

    def to(self, device: Device, **_: Any) -> "Batch":
        """Return the batch on a device. Lattices stay on the CPU."""
        return self._map_fields(
            lambda values: to_device(values, device),
            lambda graphs: graphs if self.lattices else graphs.to(device),
        )

    def with_tensors(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        """Return the batch with `change` applied to every tensor, including those inside graphs."""
        return self._map_fields(change, lambda graphs: graphs.with_tensors(change))

    def checked_targets(self) -> Targets:
        """Return the frame-level training targets, or raise `SeqmodelsError` if there are none."""
        if self.targets is None:
            raise SeqmodelsError("this objective needs frame targets; give its stage a supervision")
        return self.targets

    def checked_mmi_graphs(self) -> tuple[GraphBatch, GraphBatch]:
        """Return the numerator and denominator graphs, or raise an error if one is missing."""
        if self.graphs is None or self.denominators is None:
            raise SeqmodelsError("MMI needs competing graphs; give its stage a supervision")
        return self.graphs, self.denominators

    def halves(self) -> "list[Batch]":
        """Split the batch's sequences into two batches, whose padded length is unchanged."""
        middle = len(self.features) // 2
        return [self._rows(rows) for rows in (slice(middle), slice(middle, None))]

    def _rows(self, rows: slice) -> "Batch":
        part = self._map_fields(lambda x: x[rows], lambda g: replace(g, graph_of=g.graph_of[rows]))
        return part._replace(items=self.items[rows])

    def _map_fields(self, on_tensor: Callable, on_graphs: Callable) -> "Batch":
        """Return the batch with one function applied to each tensor, and another to its graphs."""

        def changed(part: Any) -> Any:
            if isinstance(part, Targets):
                return Targets(*map(on_tensor, part))
            if isinstance(part, GraphBatch):
                return on_graphs(part)
            return on_tensor(part) if isinstance(part, Tensor) else part

        return Batch._make(map(changed, self))


class Loss(NamedTuple):
    """An objective's value on one batch. `Loss.of` builds it from the loss of each sequence.

    Attributes:
        total: The scalar loss, summed over the sequences that did not fail. Lower is better.
        frames: The number of frames in the sequences that did not fail, as a scalar tensor.
        failed: True `[B]` for each sequence that was left out, usually because it has no path
            through its graph.
    """

    total: Tensor
    frames: Tensor
    failed: Tensor

    @classmethod
    def of(cls, losses: Tensor, lengths: Tensor) -> "Loss":
        """Sum the losses of a batch's sequences, and mark those that are not finite as failed.

        Args:
            losses: Each sequence's loss, `[B]`.
            lengths: The number of score frames in each sequence, `[B]`.

        Returns:
            The batch's loss, which keeps the gradients of `losses`.
        """
        failed = ~losses.isfinite()
        frames = to_device(lengths, losses.device).masked_fill(failed, 0).sum()
        return cls(to_widest_float(losses).masked_fill(failed, 0).sum(), frames, failed)

    @property
    def per_frame(self) -> Tensor:
        """The mean loss per frame, which is the value that is minimised and logged."""
        return self.total / self.frames.clamp(min=1)


class Objective(Serialisable, ABC):
    """The base class of training criteria.

    A subclass must implement `loss`. The defaults then minimise it with Adam on a cosine schedule.
    Pass an instance as `objective=` to `Training` or `Recogniser.loss`, or name the class as the
    `objective._target_` of a stage in a recipe. Keep each constructor argument as an attribute of
    the same name, so that the objective can be serialised.

    `Training` calls `optimizer` and `scheduler` once, if `by_gradient` is set. In each epoch it
    calls:

    1. `open_epoch()`.
    2. `step(model, batch)` for each training batch. With `by_gradient`, the result's `per_frame` is
       backpropagated and the optimiser steps. A batch that runs out of memory is retried in halves.
    3. `close_epoch(model)`, straight after the last `step`. It is skipped in an epoch that was
       resumed part-way through.
    4. `loss(model, batch)` for each validation batch, without gradients.

    The `model` is a `SequenceModel`. `model(features, lengths)` returns `Scores`, and
    `model.log_prob`, `model.posteriors` and `model.best_path` take those with a batch's graphs.

    Attributes:
        needs: The supervision that each `Batch` must have, unless the stage or data module is given
            its own. "graphs" (the default) fills `batch.graphs` from the transcripts.
            "denominators" adds denominator graphs of words in `batch.denominators`. "units" gives
            numerator and denominator graphs of units for lattice-free MMI, and possibly
            `batch.units`. "targets" fills `batch.targets` from an earlier model's alignment.
            "aligned_denominators" gives both the denominator graphs of words and that alignment.
        by_gradient: True (the default) to learn with an optimiser. If False, `step` accumulates
            statistics and `close_epoch` updates the model, as in EM.
        learning_rate: The optimiser's base learning rate, 0.001 by default.
        interval: Whether the scheduler steps after each "epoch" (the default) or optimiser "step".
        beam: The pruning beam in nats if the objective uses one, or None (the default). With a
            beam, batches may be much larger, so score them with `deferred=True`.

    Examples:
        Viterbi training by gradient, with an acoustic scale:

        >>> import soundfile, torch, seqmodels
        >>> from seqmodels.objectives.base import Loss
        >>> class BestPathLoss(seqmodels.Objective):
        ...     def __init__(self, scale=0.1):
        ...         self.scale = scale
        ...
        ...     def loss(self, model, batch):
        ...         scores = model(batch.features, batch.lengths)
        ...         best = model.best_path(scores, batch.graphs, self.scale)
        ...         return Loss.of(-best.score, scores.lengths)
        >>> recogniser, objective = seqmodels.load("model.ckpt"), BestPathLoss()
        >>> x = torch.tensor(soundfile.read("clip.wav", dtype="float32")[0])[None]
        >>> optimizer = objective.optimizer(recogniser.model)
        >>> before = recogniser.loss(x, None, ["seven"], objective)
        >>> before.backward()
        >>> optimizer.step()
        >>> bool(recogniser.loss(x, None, ["seven"], objective) < before)
        True
    """

    by_gradient = True
    learning_rate: float = 0.001
    beam: float | None = None
    needs: Literal["graphs", "denominators", "aligned_denominators", "units", "targets"] = "graphs"
    interval: Literal["epoch", "step"] = "epoch"

    @abstractmethod
    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        """Compute the loss of a batch, without changing the model or the objective.

        Args:
            model: The model being trained.
            batch: The features and supervision, on the model's device.

        Returns:
            The loss, whose `total` must be differentiable if `by_gradient` is set.
        """

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        """Create the optimiser. The default is Adam on all trainable parameters.

        Args:
            model: The model being trained.

        Returns:
            An optimiser whose base rate is `learning_rate`.
        """
        trainable = [value for value in model.parameters() if value.requires_grad]
        return torch.optim.Adam(trainable, self.learning_rate)

    def scheduler(
        self, optimizer: torch.optim.Optimizer, length: Callable[[], float]
    ) -> LRScheduler:
        """Create the learning-rate schedule. The default decays to zero along half a cosine.

        Args:
            optimizer: The optimiser whose rates are scheduled.
            length: Returns the total number of scheduler steps (see `interval`). Call it inside the
                schedule each time, because the number may be unknown until training starts.

        Returns:
            The scheduler.
        """
        return LambdaLR(optimizer, lambda done: (1 + math.cos(math.pi * done / length())) / 2)

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        """Process one training batch. The default returns `loss(model, batch)`.

        Override this to accumulate statistics, or to add regularisers that validation should not
        include. Do not call `backward` or the optimiser here.

        Args:
            model: The model being trained.
            batch: The features and supervision, on the model's device.

        Returns:
            The training loss.
        """
        return self.loss(model, batch)

    def open_epoch(self) -> None:  # noqa: B027  (optional)
        """Start an epoch, discarding any leftover statistics. The default does nothing."""

    def close_epoch(self, model: SequenceModel) -> None:  # noqa: B027  (optional)
        """Finish an epoch, for example with an M-step. The default does nothing.

        In distributed training every process makes this call, and has seen only its own batches.
        Add up their statistics with `seqmodels.base.distributed.sum_over_ranks`.

        Args:
            model: The model, which may be updated in place.
        """


def adam_with_rates(
    model: SequenceModel, learning_rate: float, rates: Mapping[str, float]
) -> torch.optim.Optimizer:
    """Create Adam for all trainable parameters, each with its own `rate_factor`."""
    groups = [
        {"params": [value], "lr": learning_rate * rate_factor(name, rates)}
        for name, value in model.named_parameters()
        if value.requires_grad
    ]
    return torch.optim.Adam(groups)


def rate_factor(name: str, rates: Mapping[str, float]) -> float:
    """Return the learning-rate multiplier for a parameter name such as "encoder.0.weight".

    It is the value in `rates` of the first component of the name that is a key there, or else 1.
    """
    return next((rates[part] for part in name.split(".") if part in rates), 1.0)
