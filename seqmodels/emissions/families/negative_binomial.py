"""The negative binomial emission, for overdispersed counts: variance = mean + mean^2 / shape.

p(x) = Gamma(x + shape) / (Gamma(shape) x!) * q^x (1 - q)^shape,    q = mean / (mean + shape)
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.families.base import Family, assign, is_count, newton_step
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.rows import gather_rows, scatter_add_rows

SHAPE_RANGE = (1e-4, 1e6)  # at the upper end, the variance is practically a Poisson's


class NegativeBinomial(Family):
    """A negative binomial emission, parameterised by its mean and shape.

    Probabilities are computed once for each distinct count. The M-step is exact for the mean, and
    makes one Newton step in the log of the shape.
    """

    support, is_discrete = "whole numbers as counts from 0 up", True

    def __init__(self, n_columns: int, n_features: int) -> None:
        super().__init__(n_columns, n_features)
        self.log_means, self.log_shapes = self.new_parameter(), self.new_parameter(1.0)

    def tables(self) -> dict[str, Table]:
        return {
            "means": Table.positive(self.log_means, "state", "feature"),
            "shapes": Table.positive(self.log_shapes, "state", "feature"),
        }

    def supports(self, x: Tensor) -> Tensor:
        return is_count(x)

    def log_densities(self, x: Tensor) -> Tensor:
        return _log_masses(x.detach(), self.log_means, self.log_shapes)

    def bounds(self) -> dict[str, tuple[Any, Any]]:
        return {"log_shapes": (math.log(SHAPE_RANGE[0]), math.log(SHAPE_RANGE[1]))}

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        scores = x.new_zeros((), dtype=self.log_means.dtype)
        for d, (counts, rows) in enumerate(self._distinct(x, lengths)):
            table = _log_masses(counts, self.log_means[:, d], self.log_shapes[:, d])
            scores = scores + gather_rows(pad(table, (0, 0, 0, 1)).to(scores.dtype), rows)
        return scores.unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Compute posterior-weighted sums `[4, U, D]` for the M-step.

        The summed terms are 1, x, and the first and second derivatives in the shape of
        log(Gamma(x + shape) / Gamma(shape)).
        """
        shapes, sums = self.log_shapes.double().exp(), []
        for (counts, rows), r in zip(self._distinct(x, lengths), shapes.T, strict=True):
            gamma = scatter_add_rows(posteriors.flatten(0, 1), rows, len(counts) + 1)[:-1]
            first, second = ((counts + r).polygamma(n) - r.polygamma(n) for n in (0, 1))
            sums.append(torch.stack([(gamma * f).sum(0) for f in (1, counts, first, second)]))
        return {"sums": torch.stack(sums, 2)}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        counts, r = statistics["sums"][0], self.log_shapes.double().exp()
        (values, first, second), has_data = statistics["sums"][1:] / counts, counts > NO_DATA
        means = assign(self.log_means, values.clamp_min(1e-10).log(), has_data).exp()
        excess = (means - values) / (r + means)
        gradient = r * (first - (means / r).log1p() + excess)
        curvature = gradient + r**2 * (second + (means / r - excess) / (r + means))
        step = newton_step(gradient, curvature)
        assign(self.log_shapes, (r * step.exp()).clamp(*SHAPE_RANGE).log(), has_data)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return np.cbrt(frames)

    def expected(self) -> Tensor:
        return self.log_means.exp()

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        shapes = self.log_shapes.exp().double()
        return "nbinom", {"n": shapes, "p": shapes / (shapes + self.expected())}

    @once_per_batch
    def _distinct(self, x: Tensor, lengths: Tensor) -> list[tuple[Tensor, Tensor]]:
        """List each feature's distinct counts `[V, 1]` and each frame's index `[B * T]` in them.

        Missing values and padding get the index V.
        """
        values, known = self.known_values(x.detach(), lengths)
        uniques = [column.unique(return_inverse=True) for column in values.T]
        return [
            (counts[:, None], rows.masked_fill(~observed, len(counts)))
            for (counts, rows), observed in zip(uniques, known.expand_as(values).T, strict=True)
        ]


def _log_masses(counts: Tensor, log_means: Tensor, log_shapes: Tensor) -> Tensor:
    r, odds = log_shapes.double().exp(), log_means - log_shapes.double()
    ways = (counts + r).lgamma() - r.lgamma() - (counts + 1).lgamma()
    return ways + counts * logsigmoid(odds) + r * logsigmoid(-odds)
