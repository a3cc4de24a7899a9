"""Cross-entropy between a network's posteriors and each frame's targets."""

import torch
from torch import Tensor

from seqmodels.emissions.network import FrameClassifier
from seqmodels.errors import SeqmodelsError
from seqmodels.objectives.base import Batch, Loss, Objective, Trainable
from seqmodels.ops.ranks import add_into, sum_over_ranks


class CrossEntropy(Objective):
    """`batch.targets` [B,T,K,2] holds K pairs of a column and its weight for each frame.

    A hard target is one pair of weight 1. Padding, and a clip with no alignment, have weight 0.
    Closing an epoch sets the priors to the shares of that epoch's targets.
    """

    def __init__(self, learning_rate: float = 0.002, weight_decay: float = 0.0) -> None:
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.statistics: dict[str, Tensor] = {}

    def optimizer(self, model: Trainable) -> torch.optim.Optimizer:
        if not isinstance(model.emission, FrameClassifier):
            kind = type(model.emission).__name__
            raise SeqmodelsError(f"training on frame targets needs a network, not {kind}")
        return torch.optim.AdamW(
            model.emission.parameters(),
            self.learning_rate,
            weight_decay=self.weight_decay,
            fused=True,
        )

    def loss(self, model: Trainable, batch: Batch) -> Loss:
        columns, weights = _targets(batch)
        known = weights.sum(2) > 0
        windows = model.emission.windows(batch.features, batch.lengths, known)
        found = model.emission.log_posteriors_at(windows, columns[known])
        return Loss(-(weights[known] * found).sum(), known.sum(), ~known.any(1))

    def step(self, model: Trainable, batch: Batch) -> Loss:
        columns, weights = _targets(batch)
        counts = torch.zeros_like(model.emission.log_priors, dtype=torch.float64)
        counts.index_add_(0, model.emission.class_of(columns.flatten()), weights.flatten().double())
        add_into(self.statistics, {"counts": counts})
        return self.loss(model, batch)

    def close_epoch(self, model: Trainable) -> None:
        statistics = sum_over_ranks(self.statistics, model.emission.log_priors.device)
        self.statistics = {}
        if statistics:
            model.emission.set_priors(statistics["counts"])


def _targets(batch: Batch) -> tuple[Tensor, Tensor]:
    if batch.targets is None:
        raise SeqmodelsError("a network needs frame targets; give its stage a supervision")
    return batch.targets[..., 0].long(), batch.targets[..., 1]
