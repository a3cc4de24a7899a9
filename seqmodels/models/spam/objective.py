"""Sequence training of SPAM, summed over all times of the transcript's phone onsets (avents).

    P(words | X)  =  sum over the alignments q of the words' avents of  prod_t P(q[t] | X, d, c)

Here q[t] is the avent at frame t, or none; X is a window of frames; d is the binned time since the
previous avent; and c is that avent's class. The arcs that leave a state are scored by one
normalised distribution, so, as in CTC, no denominator graph is needed.

That probability includes what the networks learn of the training text's phone sequences, which a
large language model then counts again. Lattice-free MMI instead trains the scores that recognition
uses, against a denominator graph of all phone sequences.
"""

from dataclasses import replace

import torch

from seqmodels.base.constraints import NonNegative
from seqmodels.base.devices import to_widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.models.spam.emission import SPAM
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.objectives.frames import CrossEntropy, network_adamw
from seqmodels.objectives.networks import NetworkObjective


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


class AventCrossEntropy(NetworkObjective, CrossEntropy):
    """`CrossEntropy` for a deep encoder, with the optimiser and schedule of `NetworkObjective`.

    Args:
        learning_rate: The peak learning rate. Default 0.003.
        weight_decay: The decoupled weight decay of matrices. Default 0.3.
    """

    def __init__(self, learning_rate: NonNegative = 0.003, weight_decay: NonNegative = 0.3) -> None:
        super().__init__(learning_rate, weight_decay)
        self.statistics = {}


class AventMMI(NetworkObjective):
    """Lattice-free MMI for SPAM, whose scores are normalised and so can also be raised directly.

        maximise  (1 + smoothing) * total(transcript) - total(denominator)

    The smoothing term is that of CTC, up to the priors. It affects only training, and not the
    validation loss. `NetworkObjective` describes the optimiser and its schedule.

    Args:
        smoothing: The weight of the transcript's own total. Default 0.1.
        learning_rate: The peak learning rate. Default 0.003.
        weight_decay: The decoupled weight decay of matrices. Default 0.3.
    """

    needs = "units"

    def __init__(
        self,
        smoothing: NonNegative = 0.1,
        learning_rate: NonNegative = 0.003,
        weight_decay: NonNegative = 0.3,
    ) -> None:
        super().__init__(learning_rate, weight_decay)
        self.smoothing = smoothing

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, 0.0)

    def step(self, model: SequenceModel, batch: Batch) -> Loss:
        return self._loss(model, batch, self.smoothing)

    def _loss(self, model: SequenceModel, batch: Batch, smoothing: float) -> Loss:
        scores = model(batch.features, batch.lengths)
        own, total = (
            to_widest_float(model.log_prob(scores, g)) for g in batch.checked_mmi_graphs()
        )
        return Loss.of(total - (1 + smoothing) * own, scores.lengths)
