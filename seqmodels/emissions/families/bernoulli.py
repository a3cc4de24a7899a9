"""The Bernoulli emission: p(1) = probability, and p(0) = 1 - probability."""

from typing import Any

from torch import Tensor
from torch.nn.functional import logsigmoid

from seqmodels.emissions.families.base import ExponentialFamily, assign_probability
from seqmodels.emissions.tables import Table


class Bernoulli(ExponentialFamily):
    """An emission for binary features, with one probability for each state and feature."""

    support, is_discrete, takes_labels = "0 or 1, or one of two labels", True, True

    def __init__(self, n_columns: int, n_features: int) -> None:
        super().__init__(n_columns, n_features)
        self.logits = self.new_parameter()

    def tables(self) -> dict[str, Table]:
        return {"probabilities": Table.chance(self.logits, "state", "feature")}

    def supports(self, x: Tensor) -> Tensor:
        return (x == 0) | (x == 1)

    def terms(self, x: Tensor) -> list[Tensor]:
        return [x.detach(), 1 - x.detach()]

    def natural_parameters(self) -> list[Tensor]:
        logits = self.logits.double()
        return [logsigmoid(logits), logsigmoid(-logits), logits.new_zeros(logits.shape)]

    def estimate(self, means: list[Tensor], has_data: Tensor) -> None:
        assign_probability(self.logits, means[0], has_data)

    def finish_initialisation(self, frames: Any, states: Any, rng: Any) -> None:
        if self.logits.requires_grad:  # EM is slow to leave a probability near 0 or 1
            self.logits.copy_((0.9 * self.expected() + 0.1 * self.expected().mean(0)).logit(1e-6))

    def expected(self) -> Tensor:
        return self.logits.sigmoid()

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        return "bernoulli", {"p": self.expected()}
