"""Sequence training of SPAM, summed over all times of the transcript's phone onsets (avents).

    P(words | X)  =  sum over the alignments q of the words' avents of  prod_t P(q[t] | X, d, c)

Here q[t] is the avent at frame t, or none; X is a window of frames; d is the binned time since the
previous avent; and c is that avent's class. The arcs that leave a state are scored by one
normalised distribution, so, as in CTC, no denominator graph is needed.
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
    """SPAM's CTC-like objective: the log probability of the transcript, summed over alignments.

    It uses the phone-onset posteriors of SPAM's networks without dividing by their priors, and
    leaves the priors unchanged.

    Args:
        learning_rate: AdamW's learning rate, which follows a cosine schedule. Default 0.001.
        weight_decay: AdamW's weight decay. Default 0.
    """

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
