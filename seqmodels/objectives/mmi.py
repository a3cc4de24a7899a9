"""Maximum mutual information: log P(transcript | frames) = numerator total - denominator total."""

from collections.abc import Mapping

import torch

from seqmodels.base.constraints import Beam, NonNegative, Positive
from seqmodels.base.devices import to_widest_float
from seqmodels.core.model import SequenceModel
from seqmodels.objectives.base import Batch, Loss, Objective, rate_factor


class MMI(Objective):
    """`batch.graphs` must be a subset of `batch.competitors`, so the objective is never above 0.

    Frame scores and transitions are multiplied by `acoustic_scale`, so that wrong words keep some
    probability to learn from; against lattices, by `lattice_scale` if that is given. In training,
    `smoothing` times the transcript's own total is added, which pulls toward maximum likelihood.
    Adam steps with `learning_rate`, times the factor in `rates` for a parameter of that name; a
    factor of 0 freezes it.
    """

    needs = "competitors"

    def __init__(
        self,
        acoustic_scale: Positive = 0.1,
        smoothing: NonNegative = 0.0,
        learning_rate: NonNegative = 0.003,
        rates: Mapping[str, NonNegative] | None = None,
        beam: Beam | None = None,
        lattice_scale: Positive | None = None,
    ) -> None:
        self.beam, self.lattice_scale = beam, lattice_scale
        self.acoustic_scale, self.smoothing = acoustic_scale, smoothing
        self.learning_rate, self.rates = learning_rate, dict(rates or {})

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        groups = [
            {"params": [value], "lr": self.learning_rate * rate_factor(name, self.rates)}
            for name, value in model.named_parameters()
            if value.requires_grad
        ]
        return torch.optim.Adam(groups)

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, 0.0)

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, self.smoothing)

    def _loss(self, model: SequenceModel, batch: Batch, smoothing: float) -> Loss:
        competition = batch.checked_competition()
        beam = torch.inf if batch.lattices else self.beam
        scale = (batch.lattices and self.lattice_scale) or self.acoustic_scale
        scores = model(batch.features, batch.lengths, deferred=beam is not None)
        numerator, denominator = (
            to_widest_float(model.log_prob(scores, graphs, scale, beam)) for graphs in competition
        )
        return Loss.of(denominator - (1 + smoothing) * numerator, scores.lengths)
