"""MALCOM's training: the best paths for the present map, then a better map for those paths."""

import torch
from torch import Tensor

from seqmodels.emissions.continuity import ContinuityMap
from seqmodels.emissions.mapped import PathPosteriors
from seqmodels.errors import SeqmodelsError
from seqmodels.objectives.base import Batch, Loss, Objective, Trainable
from seqmodels.ops.graph import NONE


class Alternation(Objective):
    """Each batch finds its paths, and Adam takes a step on the map.

    The paths see the codes and the labels, which are the first column of `batch.targets`. With
    `codes_alone` they are those that recognition finds, and only the labels' Gaussians learn.
    """

    def __init__(self, learning_rate: float = 0.02, codes_alone: bool = False) -> None:
        self.learning_rate, self.codes_alone = learning_rate, codes_alone

    def optimizer(self, model: Trainable) -> torch.optim.Optimizer:
        if not isinstance(model.emission, PathPosteriors):
            kind = type(model.emission).__name__
            raise SeqmodelsError(f"alternating training needs a continuity map, not {kind}")
        learned = model.emission.map.streams[-1] if self.codes_alone else model.emission.map
        return torch.optim.Adam(learned.parameters(), self.learning_rate)

    def loss(self, model: Trainable, batch: Batch) -> Loss:
        emission, labels = model.emission, labels_of(batch)
        failed = (labels == NONE).all(1)
        if self.codes_alone:
            found = emission.map.streams[-1](emission.positions(batch.features, batch.lengths))
            seen = labels != NONE
            return Loss(-found[seen].gather(1, labels[seen, None]).sum(), seen.sum(), failed)
        symbols = torch.cat([emission.codes(batch.features, batch.lengths), labels[..., None]], 2)
        return Loss(path_loss(emission.map, symbols, batch.lengths), batch.lengths.sum(), failed)


def path_loss(map: ContinuityMap, symbols: Tensor, lengths: Tensor) -> Tensor:
    """Minus the log probability of symbols [B,T,S] with their best paths. The paths are at a
    maximum, so holding them still gives the whole gradient."""
    positions = map.paths(symbols, lengths)
    return -map.log_probs(positions, symbols).sum() - map.log_prior(positions).sum()


def labels_of(batch: Batch) -> Tensor:
    """Each frame's column [B,T], or NONE, from targets [B,T,K,2] of columns and weights."""
    if batch.targets is None:
        raise SeqmodelsError("a continuity map needs frame labels; give its stage a supervision")
    return batch.targets[:, :, 0, 0].long().masked_fill(batch.targets[:, :, 0, 1] == 0, NONE)
