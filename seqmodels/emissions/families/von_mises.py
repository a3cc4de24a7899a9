"""The von Mises emission, for angles in radians.

    p(x) = exp(concentration * cos(x - mean)) / (2 pi I0(concentration))

I0 is the modified Bessel function of order 0.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.special import i0e, i1e

from seqmodels.emissions.families.base import ExponentialFamily, assign
from seqmodels.emissions.tables import Table

ROUNDING = 1e-5  # radians; pi to five decimal places still counts as pi


class VonMises(ExponentialFamily):
    """A von Mises emission for angles, whose concentrations are at most `1 / variance_floor`."""

    support = "angles in radians, from -2 pi to 2 pi"

    def __init__(self, n_columns: int, n_features: int, variance_floor: float = 1e-6) -> None:
        super().__init__(n_columns, n_features, variance_floor)
        self.means, self.log_concentrations = self.new_parameter(), self.new_parameter()

    def tables(self) -> dict[str, Table]:
        return {
            "means": Table.plain(self.means, "state", "feature"),
            "concentrations": Table.positive(self.log_concentrations, "state", "feature"),
        }

    def supports(self, x: Tensor) -> Tensor:
        return x.abs() <= 2 * math.pi + 0.01

    def terms(self, x: Tensor) -> list[Tensor]:
        return [x.cos(), x.sin()]

    def natural_parameters(self) -> list[Tensor]:
        means, kappa = self.means.double(), self.log_concentrations.double().exp()
        return [kappa * means.cos(), kappa * means.sin(), -kappa - (2 * math.pi * i0e(kappa)).log()]

    def estimate(self, means: list[Tensor], has_data: Tensor) -> None:
        cosines, sines = means
        angles = assign(self.means, sines.atan2(cosines), has_data)
        length = (cosines * angles.cos() + sines * angles.sin()).clamp(1e-6, 1 - 1e-7)
        # Newton's method on I1(kappa) / I0(kappa) = length, from Banerjee's approximation.
        kappa = length * (2 - length**2) / (1 - length**2)
        for _ in range(3):
            ratio = i1e(kappa) / i0e(kappa)
            kappa = kappa - (ratio - length) / (1 - ratio / kappa - ratio**2)
        assign(self.log_concentrations, kappa.clamp_max(1 / self.variance_floor).log(), has_data)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return np.hstack([np.cos(frames), np.sin(frames)])

    def location_shift(self, predictor: Tensor) -> Tensor:
        """Apply the link of Fisher and Lee (1992), which keeps the shift within half a turn."""
        return 2 * predictor.atan()

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        return {"log_concentrations": (math.log(2e-6), -math.log(self.variance_floor))}

    def at_variance_floor(self) -> Tensor:
        return self.log_concentrations > -math.log(self.variance_floor) - 0.01

    def expected(self) -> Tensor:
        return self.means

    def weighted_mean(self, weights: Tensor) -> Tensor:
        """Compute the circular mean `[..., D]` under state probabilities `weights` `[..., U]`."""
        kappa, weights = self.log_concentrations.exp(), weights.to(self.means)
        length = i1e(kappa) / i0e(kappa)
        return torch.atan2(*(weights @ (length * f(self.means)) for f in (torch.sin, torch.cos)))

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        return "vonmises", {"kappa": self.log_concentrations.exp(), "loc": self.means}

    def forecast_cdf(self, weights: Array, regressors: Array) -> Callable[[Array], Array]:
        """Return probabilities that accumulate from the direction opposite to each mean."""
        means = self.weighted_mean(torch.tensor(weights)[:, None])[:, 0].double().numpy(force=True)
        unwrapped = super().forecast_cdf(weights, regressors)
        first = unwrapped(means - np.pi)
        return lambda x: (unwrapped(x) - first).clip(0, 1)

    def bin_probabilities(self, edges: Array, weights: Array, regressors: Array) -> Array:
        """Return the probabilities of arcs, which may lie in any turn of the circle."""
        values = np.multiply.outer(edges, np.ones((len(weights), self.n_features)))
        return np.diff(super().forecast_cdf(weights, regressors)(values), axis=0)

    def tails(self, x: Array) -> tuple[Array, Array]:
        """Compute each state's probabilities `[N, U, D]` from -pi to `x`, and from `x` to pi.

        They are NaN at an angle of pi, which is in both extremes at once.
        """
        distribution, wrapped = self._frozen(), np.pi - (np.pi - x) % (2 * np.pi)
        below = (distribution.cdf(wrapped) - distribution.cdf(-np.pi)).clip(0, 1)
        below = np.where(np.pi - np.abs(wrapped) < ROUNDING, np.nan, below)
        return below, 1 - below
