"""Lattice-free MMI, the objective of `models/neural`, where its equations stand."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.base.constraints import NonNegative, NonNegativeInt
from seqmodels.base.devices import to_device, to_widest_float
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.frames import valid_frames
from seqmodels.graphs.topology import Topology
from seqmodels.objectives.base import Batch, Loss
from seqmodels.objectives.networks import NetworkObjective
from seqmodels.ops.graph import NONE

STRAYING_COST = 5.0  # nats a frame; a bar would lose the clips whose teacher is wrong


class LatticeFreeMMI(NetworkObjective):
    """MMI against every sequence of units. Where a batch has a teacher's `units`, the transcript's
    paths pay for each frame in a unit that the teacher has not within `tolerance` frames.

    Training adds two terms: `cross_entropy` times that of the emission's second head, whose targets
    are the transcript's posteriors, and `output_decay` times half the scores' squares. See
    `NetworkObjective` for the rest.
    """

    needs = "units"

    def __init__(
        self,
        cross_entropy: NonNegative = 0.1,
        output_decay: NonNegative = 0.00005,
        tolerance: NonNegativeInt = 2,
        learning_rate: NonNegative = 0.003,
        weight_decay: NonNegative = 0.3,
        rates: Mapping[str, NonNegative] | None = None,
    ) -> None:
        super().__init__(learning_rate, weight_decay, rates)
        self.cross_entropy, self.output_decay = cross_entropy, output_decay
        self.tolerance = tolerance

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, 0.0, 0.0)

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, self.cross_entropy, self.output_decay)

    def _loss(self, model: Any, batch: Batch, cross_entropy: float, decay: float) -> Loss:
        transcripts, competitors = batch.checked_competition()
        frames, lengths = model.encode(batch.features, batch.lengths)
        scores = model.emit(frames, lengths)
        head = getattr(model.emission, "head", None) if cross_entropy else None
        head_logits = head(frames).to(frames.dtype) if head else None
        # Each term's gradient is at hand, which spares many passes over [B,T,U].
        with torch.no_grad():
            allowed = scores
            if batch.units is not None:
                allowed = replace(scores, values=self._held_near(model, batch.units, scores.values))
            said, inside = model.posteriors(allowed, transcripts), valid_frames(frames, lengths)
            errors = None if head_logits is None else head_logits.softmax(2).sub_(said.columns)
            gradient = said.columns.sub_(scores.values, alpha=decay) if decay else said.columns
        numerator = to_widest_float(said.total) + _Slope.apply(scores.values, gradient, inside)
        if head_logits is not None:
            numerator = numerator - cross_entropy * _Slope.apply(head_logits, errors, inside)
        return Loss.of(to_widest_float(model.log_prob(scores, competitors)) - numerator, lengths)

    def _held_near(self, model: Any, units: Tensor, scores: Tensor) -> Tensor:
        """The scores [B,T,U] less the cost of straying from the teacher's `units` [B,T]."""
        every = torch.arange(len(model.topology.units), device=units.device)[:, None]
        has = ((units[:, None] == every) | (units[:, None] == NONE)).to(scores)
        near = nn.functional.max_pool1d(has, 2 * self.tolerance + 1, 1, self.tolerance)
        unit_of = _units_of_columns(model.topology, units.device)
        costs = (STRAYING_COST * (near - 1)).mT.contiguous()
        return costs.gather(2, unit_of.expand(*units.shape, -1)).add_(scores)


@lru_cache(maxsize=1)
def _units_of_columns(topology: Topology, device: torch.device) -> Tensor:
    return to_device(torch.from_numpy(topology.unit_of_column), device)


class _Slope(torch.autograd.Function):
    """Zeros [B], whose gradient in `values` [B,T,U] is `slope` on the frames `inside` [B,T]."""

    @staticmethod
    def forward(context: Any, values: Tensor, slope: Tensor, inside: Tensor) -> Tensor:
        context.save_for_backward(slope, inside)
        return values.new_zeros(len(values))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        slope, inside = context.saved_tensors
        return slope * (gradient[:, None] * inside)[..., None], None, None
