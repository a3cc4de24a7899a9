"""The Student's t emission, for heavy tails: (x - mean) / scale has a t distribution."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.families.base import Family, assign, newton_step
from seqmodels.emissions.noise import noise_variance
from seqmodels.emissions.tables import Table, trainable
from seqmodels.graphs.transitions import NO_DATA

DEGREES_RANGE = (0.1, 1e6)  # bounds on the degrees of freedom


class StudentT(Family):
    """A Student's t emission with a learned mean, scale and degrees of freedom.

    The M-step reweights frames to estimate the mean and scale. It makes one Newton step in the
    log of the degrees of freedom, which standard EM changes very slowly.
    """

    spread: Tensor  # [D], a robust estimate of the noise variance, to which the floor is relative

    def __init__(self, n_columns: int, n_features: int, variance_floor: float = 1e-6) -> None:
        super().__init__(n_columns, n_features, variance_floor)
        self.means, self.log_scales = self.new_parameter(), self.new_parameter()
        self.log_degrees = self.new_parameter(math.log(8))
        self.register_buffer("spread", torch.ones(n_features))

    def tables(self) -> dict[str, Table]:
        return {
            "means": Table.plain(self.means, "state", "feature"),
            "scales": Table.positive(self.log_scales, "state", "feature"),
            "degrees_of_freedom": Table.positive(self.log_degrees, "state", "feature"),
        }

    def log_densities(self, x: Tensor) -> Tensor:
        nu, z = self.log_degrees.double().exp(), (x - self.means) / self.log_scales.double().exp()
        return self._log_peaks() - (nu + 1) / 2 * (z * z / nu).log1p()

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        least = (self.variance_floor * self.spread.double()).log() / 2
        degrees = math.log(DEGREES_RANGE[0]), math.log(DEGREES_RANGE[1])
        return {"log_scales": (least, least + math.inf), "log_degrees": degrees}

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        (values, known), nu = self._values(x, lengths), self.log_degrees.double().exp()
        scores = known @ self._log_peaks().T
        for d, inverse in enumerate(((-self.log_scales.double()).exp() / nu.sqrt()).T):
            squares = ((values[:, d, None] - self.means[:, d]) * inverse).square()
            scores = scores - squares.log1p() * (known[:, d, None] * (nu[:, d] + 1) / 2)
        return scores.to(self.means.dtype).unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Compute the posterior-weighted sums `[6, U, D]` of 1, w, w z, w z^2, w^2 and log w.

        Here z = (x - mean) / scale, and w = 1 / (1 + z^2 / degrees of freedom).
        """
        (values, known), sums = self._values(x, lengths), []
        for d, nu in enumerate(self.log_degrees.double().exp().T):
            gamma = posteriors.flatten(0, 1) * known[:, d, None]
            z = (values[:, d, None] - self.means[:, d]) / self.log_scales[:, d].double().exp()
            w = 1 / (1 + z * z / nu)
            weighted = gamma * w
            terms = gamma, weighted, weighted * z, weighted * z * z, weighted * w, gamma * w.log()
            sums.append(torch.stack([term.sum(0) for term in terms]))
        return {"sums": torch.stack(sums, 2)}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        counts, nu = statistics["sums"][0], self.log_degrees.double().exp()
        (w, wz, wzz, ww, log_w), has_data = statistics["sums"][1:] / counts, counts > NO_DATA
        scales, shift = self.log_scales.double().exp(), wz / w * trainable(self.means)
        assign(self.means, self.means + scales * shift, has_data)
        # Dividing by the weights' sum, not by the count, reaches the same maximum sooner.
        variances = scales**2 * (wzz / w - shift**2)
        floor = self.variance_floor * self.spread
        assign(self.log_scales, variances.clamp_min(floor).log() / 2, has_data)
        half = (nu + 1) / 2
        gradient = nu * (half.digamma() - (nu / 2).digamma() + log_w) / 2 + nu / 2 - half * w
        curvature = nu**2 * (half.polygamma(1) - (nu / 2).polygamma(1)) / 4 + nu / 2
        curvature = gradient + curvature - nu * w + half * ww
        step = newton_step(gradient, curvature)
        assign(self.log_degrees, (nu * step.exp()).clamp(*DEGREES_RANGE).log(), has_data)

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        median = frames.nanmedian(0).values.nan_to_num()
        distances = (frames - median).abs()
        deviation = distances.where(distances > 0, torch.nan).nanmedian(0).values.nan_to_num(1)
        self.spread.copy_(noise_variance(frames, self.n_features).to(frames).minimum(deviation**2))
        self.means.copy_(median)
        self.log_scales.copy_((1.4 * deviation).log())

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """Run two more M-steps on the initial alignment `states`, to separate the states further.

        The degrees of freedom keep their earlier values, clamped to between 4 and 10.
        """
        x, labels = torch.from_numpy(frames).to(self.means), torch.from_numpy(states)
        weights, degrees = self.initial_posteriors(labels.to(x.device)), self.log_degrees.clone()
        for _ in range(2):
            self.update(self.statistics_of_frames(x, weights))
        assign(self.log_degrees, degrees.clamp(math.log(4), math.log(10)), degrees.isfinite())

    def at_variance_floor(self) -> Tensor:
        return 2 * self.log_scales < (self.variance_floor * self.spread).log() + 0.01

    def expected(self) -> Tensor:
        return self.means

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        degrees = self.log_degrees.exp()
        return "t", {"df": degrees, "loc": self.means, "scale": self.log_scales.exp()}

    def _log_peaks(self) -> Tensor:
        """Return the log densities `[U, D]` at the means."""
        nu = self.log_degrees.double().exp()
        peaks = ((nu + 1) / 2).lgamma() - (nu / 2).lgamma() - (nu * math.pi).log() / 2
        return peaks - self.log_scales

    @once_per_batch
    def _values(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the validated values `[B * T, D]` and 0/1 indicators of the observed ones."""
        values, known = self.known_values(x, lengths)
        return values, known.double().expand_as(values)
