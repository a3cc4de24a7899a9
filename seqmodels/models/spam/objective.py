"""SPAM on whole sequences: the probability of the transcript, wherever its avents fall.

    P(words | X)  =  sum over the placings of the words' avents of  prod_t P(q[t] | X, d, c)

The arcs that leave a state share one distribution, so as in CTC no competitors are needed.
"""

from dataclasses import replace

import torch

from seqmodels.base.constraints import NonNegative
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.models.spam.emission import SPAM
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.objectives.frames import network_adamw


class TranscriptProbability(Objective):
    """The priors take no part, and stay as they are."""

    interval = "step"

    def __init__(self, learning_rate: NonNegative = 0.001, weight_decay: NonNegative = 0.0) -> None:
        self.learning_rate, self.weight_decay = learning_rate, weight_decay

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        if not isinstance(model.emission, SPAM):
            kind = type(model.emission).__name__
            raise SeqmodelsError(f"this objective needs SPAM's networks, not {kind}")
        return network_adamw(model, self.learning_rate, self.weight_decay)

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        assert batch.graphs is not None
        scores = model(batch.features, batch.lengths)
        posteriors = replace(scores, values=scores.values + model.emission.scaled_log_priors)
        return Loss.of(-model.log_prob(posteriors, batch.graphs), scores.lengths)
