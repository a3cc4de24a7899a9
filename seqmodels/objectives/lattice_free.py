"""Lattice-free MMI, the objective of `models/neural`, where its equations stand."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.core.model import SequenceModel
from seqmodels.emissions.frames import valid_frames
from seqmodels.errors import SeqmodelsError
from seqmodels.objectives.base import Batch, Loss
from seqmodels.objectives.networks import NetworkObjective
from seqmodels.ops.devices import moved, widened
from seqmodels.ops.graph import NONE
from seqmodels.settings import NonNegative, Whole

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
        tolerance: Whole = 2,
        learning_rate: NonNegative = 0.003,
        weight_decay: NonNegative = 0.3,
        rates: Mapping[str, NonNegative] | None = None,
    ) -> None:
        super().__init__(learning_rate, weight_decay, rates)
        self.cross_entropy, self.output_decay, self.tolerance = (
            cross_entropy,
            output_decay,
            tolerance,
        )

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, 0.0, 0.0)

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, self.cross_entropy, self.output_decay)

    def _loss(self, model: Any, batch: Batch, cross_entropy: float, decay: float) -> Loss:
        if batch.graphs is None or batch.competitors is None:
            raise SeqmodelsError("MMI needs competing graphs; give its stage a supervision")
        frames, lengths = model.encode(batch.features, batch.lengths)
        scores = model.emit(frames, lengths)
        with torch.no_grad():
            allowed = scores
            if batch.units is not None:
                allowed = replace(scores, values=scores.values + self._costs(model, batch.units))
            said = model.posteriors(allowed, batch.graphs)
            pull = said.columns
            if decay:
                inside = valid_frames(frames, lengths)[..., None]
                pull = torch.addcmul(pull, scores.values, inside.to(pull), value=-decay)
        # The transcript's total has these posteriors for its gradient, so one pass gives both.
        learned = _dot(pull, scores.values)
        if cross_entropy and getattr(model.emission, "head", None):
            guesses = model.emission.head(frames).log_softmax(2, dtype=frames.dtype)
            learned = learned + cross_entropy * _dot(said.columns, guesses)
        numerator = widened(said.total) + (learned - learned.detach())
        return Loss.of(widened(model.log_prob(scores, batch.competitors)) - numerator, lengths)

    def _costs(self, model: Any, units: Tensor) -> Tensor:
        """The teacher's units [B,T] to what is added to the scores [B,T,U]."""
        every = torch.arange(len(model.topology.units), device=units.device)[:, None]
        has = ((units[:, None] == every) | (units[:, None] == NONE)).float()
        near = nn.functional.max_pool1d(has, 2 * self.tolerance + 1, 1, self.tolerance)
        unit_of = moved(torch.from_numpy(model.topology.unit_of_column), units.device)
        costs = (STRAYING_COST * (near - 1)).mT.contiguous()
        return costs.gather(2, unit_of.expand(*units.shape, -1))


def _dot(one: Tensor, other: Tensor) -> Tensor:
    """[B,T,U] twice, to [B]."""
    return (one * other).sum((1, 2))
