"""MALCOM's training: the best paths for the present map, then a better map for those paths."""

import torch
from torch import Tensor

from seqmodels.base.constraints import NonNegative
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.models.malcom.emission import ContinuityMap
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.ops.graph import NONE


class Alternation(Objective):
    """Each batch finds its paths, and Adam takes a step on the map.

    The paths see the codes and the labels, which are the first column of `batch.targets`. With
    `codes_alone` they are those that recognition finds, and only the labels' Gaussians learn.
    """

    needs = "targets"

    def __init__(self, learning_rate: NonNegative = 0.02, codes_alone: bool = False) -> None:
        self.learning_rate, self.codes_alone = learning_rate, codes_alone

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        if not hasattr(model.emission, "map"):
            kind = type(model.emission).__name__
            raise SeqmodelsError(f"alternating training needs a continuity map, not {kind}")
        learned = model.emission.map.streams[-1] if self.codes_alone else model.emission.map
        return torch.optim.Adam(learned.parameters(), self.learning_rate)

    def loss(self, model: SequenceModel, batch: Batch) -> Loss:
        emission, labels = model.emission, batch.checked_targets().labels
        frames, lengths = model.encode(batch.features, batch.lengths)
        failed = (labels == NONE).all(1)
        if self.codes_alone:
            found = emission.map.streams[-1](emission.positions(frames, lengths))
            seen = labels != NONE
            own = found.gather(2, labels.clamp(min=0)[..., None])[..., 0]
            return Loss(-own.where(seen, 0).sum(), seen.sum(), failed)
        symbols = torch.cat([emission.codes(frames, lengths), labels[..., None]], 2)
        return Loss(path_loss(emission.map, symbols, lengths), lengths.sum(), failed)


def path_loss(map: ContinuityMap, symbols: Tensor, lengths: Tensor) -> Tensor:
    """Minus the log probability of symbols [B,T,S] with their best paths. The paths are at a
    maximum, so holding them still gives the whole gradient."""
    positions = map.paths(symbols, lengths)
    return -map.log_probs(positions, symbols).sum() - map.log_prior(positions).sum()
