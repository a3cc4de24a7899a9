"""The log-normal emission, for positive values: log x ~ N(mean, variance)."""

import math
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.emissions.families.base import ExponentialFamily, assign
from seqmodels.emissions.tables import Table


class LogNormal(ExponentialFamily):
    """A log-normal emission, parameterised by the mean and variance of log x.

    The variance of a log has no unit, so `variance_floor` is absolute, not relative to the data.
    """

    support, fill_value = "numbers above 0 for a log-normal distribution (gamma allows 0)", 1.0

    def __init__(self, n_columns: int, n_features: int, variance_floor: float = 1e-6) -> None:
        super().__init__(n_columns, n_features, variance_floor)
        self.means, self.log_variances = self.new_parameter(), self.new_parameter()

    def tables(self) -> dict[str, Table]:
        return {
            "means": Table.plain(self.means, "state", "feature"),
            "variances": Table.positive(self.log_variances, "state", "feature"),
        }

    def supports(self, x: Tensor) -> Tensor:
        return x > 0

    def terms(self, x: Tensor) -> list[Tensor]:
        return [x.log(), x.log().square()]

    def natural_parameters(self) -> list[Tensor]:
        means, precisions = self.means.double(), (-self.log_variances.double()).exp()
        constants = means**2 * precisions + self.log_variances + math.log(2 * math.pi)
        return [means * precisions - 1, -precisions / 2, -constants / 2]

    def estimate(self, means: list[Tensor], has_data: Tensor) -> None:
        logs, squares = means
        centres = assign(self.means, logs, has_data)
        variances = squares - 2 * centres * logs + centres**2
        assign(self.log_variances, variances.clamp_min(self.variance_floor).log(), has_data)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return np.log(frames.clip(1e-300))

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        return {"log_variances": (math.log(self.variance_floor), math.inf)}

    def at_variance_floor(self) -> Tensor:
        return self.log_variances < math.log(self.variance_floor) + 0.01

    def expected(self) -> Tensor:
        return (self.means + self.log_variances.exp() / 2).exp()

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        return "lognorm", {"s": (self.log_variances / 2).exp(), "scale": self.means.double().exp()}
