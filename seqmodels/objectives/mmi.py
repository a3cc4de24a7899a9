"""Maximum mutual information (MMI) training, which maximises log P(transcript | frames).

That is the log-likelihood of the numerator graph minus that of the denominator graph.
"""

from collections.abc import Mapping

import torch

from seqmodels.base.constraints import Beam, NonNegative, Positive
from seqmodels.base.devices import to_widest_float
from seqmodels.core.model import SequenceModel
from seqmodels.objectives.base import Batch, Loss, Objective, adam_with_rates


class MMI(Objective):
    """Maximum mutual information: minus the log posterior of the transcript, minimised with Adam.

    The loss is the log total of the denominator graph (`batch.denominators`) minus that of the
    numerator graph (`batch.graphs`). The numerator's paths must be a subset of the denominator's,
    so that the loss is never negative.

    Args:
        acoustic_scale: The factor on frame scores and transitions, 0.1 by default. A small value
            leaves wrong words enough probability to learn from.
        smoothing: The weight of the numerator's log total, which is added to the criterion in
            training only and pulls toward maximum likelihood; 0 by default.
        learning_rate: Adam's initial learning rate, 0.003 by default.
        rates: Factors on the learning rate, by a component of a parameter's dotted name, such as
            `{"means": 2.0}`. A factor of 0 freezes the parameter. By default all are 1.
        beam: If given, only paths within this many nats of the best are followed. Lattices are
            never pruned. The default, None, is exact.
        lattice_scale: Replaces `acoustic_scale` when the graphs are lattices. None by default.
    """

    needs = "denominators"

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
        return adam_with_rates(model, self.learning_rate, self.rates)

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, 0.0)

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, self.smoothing)

    def _loss(self, model: SequenceModel, batch: Batch, smoothing: float) -> Loss:
        both = batch.checked_mmi_graphs()
        beam = torch.inf if batch.lattices else self.beam
        scale = (batch.lattices and self.lattice_scale) or self.acoustic_scale
        scores = model(batch.features, batch.lengths, deferred=beam is not None)
        totals = [model.log_prob(scores, graphs, scale, beam) for graphs in both]
        numerator, denominator = map(to_widest_float, totals)
        return Loss.of(denominator - (1 + smoothing) * numerator, scores.lengths)
