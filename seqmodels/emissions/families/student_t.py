"""Values with heavy tails: (x - mean) / scale has Student's t distribution."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.families.base import (
    Family,
    Rows,
    assign,
    newton_step,
    numpy_rows,
    states_with,
)
from seqmodels.emissions.frames import once_per_batch
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import NO_DATA

DEGREES = (0.1, 1e6)  # the range of the degrees of freedom


class StudentT(Family):
    """The M-step reweights frames for the mean and scale, and takes one step of Newton's method
    in the log of the degrees of freedom, which plain EM moves very slowly."""

    spread: Tensor  # [D], the square of the data's median absolute deviation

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

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        (values, known), nu = self._values(x, lengths), self.log_degrees.double().exp()
        peaks = ((nu + 1) / 2).lgamma() - (nu / 2).lgamma() - (nu * math.pi).log() / 2
        scores = known @ (peaks - self.log_scales).T
        for d, inverse in enumerate(((-self.log_scales.double()).exp() / nu.sqrt()).T):
            squares = ((values[:, d, None] - self.means[:, d]) * inverse).square()
            scores = scores - squares.log1p() * (known[:, d, None] * (nu[:, d] + 1) / 2)
        return scores.to(self.means.dtype).unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Sums [6,U,D] of 1, w, w z, w z z, w w and log w, with z standardised and the weight
        w = 1 / (1 + z z / degrees)."""
        (values, known), sums = self._values(x, lengths), []
        for d, nu in enumerate(self.log_degrees.double().exp().T):
            shares = posteriors.flatten(0, 1) * known[:, d, None]
            z = (values[:, d, None] - self.means[:, d]) / self.log_scales[:, d].double().exp()
            w = 1 / (1 + z * z / nu)
            weighted = shares * w
            terms = shares, weighted, weighted * z, weighted * z * z, weighted * w, shares * w.log()
            sums.append(torch.stack([term.sum(0) for term in terms]))
        return {"sums": torch.stack(sums, 2)}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        counts, nu = statistics["sums"][0], self.log_degrees.double().exp()
        (w, wz, wzz, ww, log_w), fed = statistics["sums"][1:] / counts, counts > NO_DATA
        scales, shift = self.log_scales.double().exp(), wz / w * self.means.requires_grad
        assign(self.means, self.means + scales * shift, fed)
        # Dividing by the weights' sum, not by the count, reaches the same maximum sooner.
        variances = scales**2 * (wzz / w - shift**2)
        assign(
            self.log_scales, variances.clamp_min(self.variance_floor * self.spread).log() / 2, fed
        )
        half = (nu + 1) / 2
        slope = nu * (half.digamma() - (nu / 2).digamma() + log_w) / 2 + nu / 2 - half * w
        bend = nu**2 * (half.polygamma(1) - (nu / 2).polygamma(1)) / 4 + nu / 2
        bend = slope + bend - nu * w + half * ww
        step = newton_step(slope, bend)
        assign(self.log_degrees, (nu * step.exp()).clamp(*DEGREES).log(), fed)

    def start_for(self, frames: Tensor, kept: list[Tensor]) -> None:
        if (self.spread == 1).all():
            middle = frames.nanmedian(0).values.nan_to_num()
            gaps = (frames - middle).abs()
            deviation = gaps.where(gaps > 0, torch.nan).nanmedian(0).values.nan_to_num(1)
            self.spread.copy_(deviation**2)
            self.means.copy_(middle)
            self.log_scales.copy_((1.4 * deviation).log())

    def finish_start(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """One M-step from the data's own distribution leaves the states too much alike."""
        x, own = torch.from_numpy(frames).to(self.means), torch.from_numpy(states)
        weights, degrees = self.posteriors_of_guess(own.to(x.device)), self.log_degrees.clone()
        for _ in range(2):
            self.update(self.statistics_of_frames(x, weights))
        assign(self.log_degrees, degrees.clamp(math.log(4), math.log(10)), degrees.isfinite())

    def collapsed_states(self) -> list[int]:
        return states_with(2 * self.log_scales < (self.variance_floor * self.spread).log() + 0.01)

    def expected(self) -> Tensor:
        return self.means

    def distribution(self, stats: Any, rows: Rows) -> Any:
        tables = self.log_degrees.exp(), self.means, self.log_scales.exp()
        return stats.t(*(numpy_rows(table, rows) for table in tables))

    @once_per_batch
    def _values(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        values, known = self.known_values(x, lengths)
        return values, known.double().expand_as(values)
