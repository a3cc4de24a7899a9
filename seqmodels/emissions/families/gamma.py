"""The zero-inflated gamma emission, for lengths and amounts. With scale = mean / shape:

p(0) = zero_mass
p(x) = (1 - zero_mass) x^(shape - 1) exp(-x / scale) / (scale^shape Gamma(shape)),  x > 0
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.nn.functional import logsigmoid

from seqmodels.emissions.families.base import ExponentialFamily, assign, assign_probability
from seqmodels.emissions.tables import Table


class Gamma(ExponentialFamily):
    """A gamma emission with an optional point mass at zero.

    The mass is fixed at 0, and is not a free parameter, unless it is set or the training data
    contains a zero. Shapes are at most `1 / variance_floor`.
    """

    support, fill_value = "numbers from 0 up for a gamma distribution", 1.0

    def __init__(self, n_columns: int, n_features: int, variance_floor: float = 1e-6) -> None:
        super().__init__(n_columns, n_features, variance_floor)
        self.log_means, self.log_shapes = self.new_parameter(), self.new_parameter()
        self.zero_logits = self.new_parameter(-math.inf)

    def tables(self) -> dict[str, Table]:
        return {
            "means": Table.positive(self.log_means, "state", "feature"),
            "shapes": Table.positive(self.log_shapes, "state", "feature"),
            "zero_masses": Table.chance(self.zero_logits, "state", "feature"),
        }

    def supports(self, x: Tensor) -> Tensor:
        return x >= 0

    def terms(self, x: Tensor) -> list[Tensor]:
        return [(x == 0).double(), (x > 0).double(), x, x.where(x > 0, 1).log()]

    def natural_parameters(self) -> list[Tensor]:
        shapes, zeros = self.log_shapes.double().exp(), self.zero_logits.double()
        log_rates = self.log_shapes.double() - self.log_means
        above = logsigmoid(-zeros) + shapes * log_rates - shapes.lgamma()
        return [logsigmoid(zeros), above, -log_rates.exp(), shapes - 1, torch.zeros_like(shapes)]

    def estimate(self, means: list[Tensor], has_data: Tensor) -> None:
        zeros, above, values, logs = means
        assign_probability(self.zero_logits, zeros, has_data)
        log_means = assign(self.log_means, (values / above).log(), has_data)
        # Newton's method on log(shape) - digamma(shape) = gap, from Minka's approximation.
        gap = (log_means - 1 + (values / log_means.exp() - logs) / above).clamp_min(1e-9)
        shapes = (3 - gap + ((gap - 3) ** 2 + 24 * gap).sqrt()) / (12 * gap)
        for _ in range(3):
            slopes = 1 / shapes - shapes.polygamma(1)
            shapes = shapes - (shapes.log() - shapes.digamma() - gap) / slopes
        assign(self.log_shapes, shapes.clamp_max(1 / self.variance_floor).log(), has_data)

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        self.zero_logits.copy_(torch.where((frames == 0).any(0), 0, -torch.inf))
        super().initialise_from_frames(frames, kept)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return np.cbrt(frames)  # the cube root of a gamma variable is nearly Gaussian

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        if self.zero_logits.requires_grad:  # keep zeros possible in every state
            masses = self.zero_logits.sigmoid()
            self.zero_logits.copy_(((masses + masses.mean(0)) / 2).logit())

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        return {"log_shapes": (-math.inf, -math.log(self.variance_floor))}

    def at_variance_floor(self) -> Tensor:
        return self.log_shapes > -math.log(self.variance_floor) - 0.01

    def expected(self) -> Tensor:
        return self.log_means.exp() * (-self.zero_logits).sigmoid()

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        scales = (self.log_means - self.log_shapes).exp()
        return "gamma", {"a": self.log_shapes.exp(), "scale": scales}

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        values, zeros = super().sample(states, rng), self.zero_logits.sigmoid().numpy(force=True)
        return values * (rng.random(values.shape) >= zeros[states])

    def cdf(self) -> Callable[[Array], Array]:
        positive, zeros = super().cdf(), self.zero_logits.sigmoid().double().numpy(force=True)
        return lambda x: zeros * (x >= 0) + (1 - zeros) * positive(x)

    def tails(self, x: Array) -> tuple[Array, Array]:
        below, above = super().tails(x)
        zeros = self.zero_logits.sigmoid().double().numpy(force=True)
        half = zeros * (x == 0) / 2
        return zeros + (1 - zeros) * below - half, (1 - zeros) * above + half
