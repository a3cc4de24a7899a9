"""How the objectives of deep networks take their steps."""

from collections import defaultdict
from collections.abc import Callable, Mapping

import torch
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from seqmodels.base.constraints import NonNegative
from seqmodels.core.model import SequenceModel
from seqmodels.objectives.base import Objective, rate_factor
from seqmodels.objectives.muon import Muon

WARM_UP = 0.02  # of the steps
LAST_RATE = 0.02  # of the highest
SMALLEST_SIDE = 16  # of a matrix that takes Muon's steps


class NetworkObjective(Objective):
    """The rate rises quickly to `learning_rate`, and then falls along a line. It is multiplied by
    the factor in `rates` for a parameter of that name. `weight_decay` shrinks only matrices."""

    interval = "step"

    def __init__(
        self,
        learning_rate: NonNegative = 0.003,
        weight_decay: NonNegative = 0.3,
        rates: Mapping[str, NonNegative] | None = None,
    ) -> None:
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.rates = dict(rates or {})

    def optimizer(self, model: SequenceModel) -> torch.optim.Optimizer:
        kinds = defaultdict(list)
        for name, value in model.named_parameters():
            if value.requires_grad and value.numel():
                is_matrix = value.ndim > 1
                is_wide = is_matrix and min(len(value), value[0].numel()) >= SMALLEST_SIDE
                is_hidden = is_wide and name.startswith("encoder.")
                kinds[rate_factor(name, self.rates), is_matrix, is_hidden].append(value)
        groups = [
            {
                "params": values,
                "lr": factor * self.learning_rate,
                "weight_decay": is_matrix * self.weight_decay,
                "orthogonal": is_hidden,
            }
            for (factor, is_matrix, is_hidden), values in kinds.items()
        ]
        return Muon(groups, self.learning_rate)

    def scheduler(
        self, optimizer: torch.optim.Optimizer, length: Callable[[], float]
    ) -> LRScheduler:
        def factor(step: int) -> float:
            done = (step + 1) / length()
            return max(LAST_RATE, min(done / WARM_UP, (1 - done) / (1 - WARM_UP)))

        return LambdaLR(optimizer, factor)
