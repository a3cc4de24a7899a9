"""The Poisson emission, for counts: p(x) = rate^x exp(-rate) / x!"""

from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.families.base import ExponentialFamily, assign, is_count
from seqmodels.emissions.tables import Table
from seqmodels.ops.rows import are_counts, log_factorial_sums

RATE_FLOOR = 1e-10  # keeps the log rate finite in a state whose counts are all 0


class Poisson(ExponentialFamily):
    """A Poisson emission, with one rate for each state and feature."""

    support, is_discrete = "whole numbers as counts from 0 up", True

    def __init__(self, n_columns: int, n_features: int) -> None:
        super().__init__(n_columns, n_features)
        self.log_rates = self.new_parameter()

    def tables(self) -> dict[str, Table]:
        return {"rates": Table.positive(self.log_rates, "state", "feature")}

    def supports(self, x: Tensor) -> Tensor:
        return is_count(x)

    def supports_all(self, x: Tensor) -> bool:
        return are_counts(x)

    def terms(self, x: Tensor) -> list[Tensor]:
        return [x.detach()]

    def log_base_measure(self, x: Tensor) -> Tensor:
        return -(x.detach() + 1).lgamma()

    def frame_base_measures(self, x: Tensor, known: Tensor) -> Tensor:
        return -log_factorial_sums(x)  # an unknown count has been filled with 0

    def natural_parameters(self) -> list[Tensor]:
        return [self.log_rates.double(), -self.log_rates.double().exp()]

    def estimate(self, means: list[Tensor], has_data: Tensor) -> None:
        assign(self.log_rates, means[0].clamp_min(RATE_FLOOR).log(), has_data)

    def prior_statistics(self, other: Self) -> Statistics:
        rates = other.expected().double()
        return {"sums": torch.cat([rates, torch.ones_like(rates)], 1)}

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return np.abs(frames) ** 0.5  # the square root stabilises a Poisson's variance

    def expected(self) -> Tensor:
        return self.log_rates.exp()

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        return "poisson", {"mu": self.expected()}
