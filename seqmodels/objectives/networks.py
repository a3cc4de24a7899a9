"""The optimiser (Muon and AdamW) and learning-rate schedule for training deep networks."""

from collections import defaultdict
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from seqmodels.base.constraints import NonNegative
from seqmodels.core.model import SequenceModel
from seqmodels.objectives.base import Objective, rate_factor
from seqmodels.objectives.muon import Muon

WARM_UP = 0.02  # the fraction of all steps during which the learning rate rises
LAST_RATE = 0.02  # the lowest learning rate, as a fraction of the peak
SMALLEST_SIDE = 16  # a matrix with fewer rows or columns uses AdamW instead of Muon


class NetworkObjective(Objective):
    """The base class of objectives that train a deep network with Muon and AdamW.

    The learning rate rises linearly over the first 2% of the steps, and then falls linearly.

    Args:
        learning_rate: The peak learning rate, 0.003 by default.
        weight_decay: The decoupled weight decay, which applies only to matrices; 0.3 by default.
        rates: Factors on the learning rate, by a component of a parameter's dotted name.
    """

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
        """Create an optimiser with Muon for the large hidden matrices and AdamW elsewhere."""
        by_options = defaultdict(list)
        for name, value in model.named_parameters():
            if value.requires_grad and value.numel():
                is_matrix = value.ndim > 1
                is_wide = is_matrix and min(len(value), value[0].numel()) >= SMALLEST_SIDE
                is_hidden = is_wide and self._is_hidden(model, name, value)
                by_options[rate_factor(name, self.rates), is_matrix, is_hidden].append(value)
        groups = []
        for (factor, is_matrix, is_hidden), params in by_options.items():
            rates = {
                "lr": factor * self.learning_rate,
                "weight_decay": is_matrix * self.weight_decay,
            }
            groups.append({"params": params, **rates, "orthogonal": is_hidden})
        return Muon(groups, self.learning_rate)

    def scheduler(
        self, optimizer: torch.optim.Optimizer, length: Callable[[], float]
    ) -> LRScheduler:
        """Create a schedule with a linear warm-up and a linear decay over `length()` steps."""

        def factor(step: int) -> float:
            done = (step + 1) / length()
            return max(LAST_RATE, min(done / WARM_UP, (1 - done) / (1 - WARM_UP)))

        return LambdaLR(optimizer, factor)

    def _is_hidden(self, model: SequenceModel, name: str, matrix: Tensor) -> bool:
        """Return whether a named parameter belongs to a hidden layer, and not the output layer."""
        return name.startswith("encoder.")
