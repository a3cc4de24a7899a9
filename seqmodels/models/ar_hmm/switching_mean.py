"""An autoregression about a mean that switches at once, in place of an intercept that it drifts to.

    x[t] - mean[s[t]] = sum_i A[i] @ (x[t - lag[i]] - mean[s[t - lag[i]]]) + noise

A frame's density depends on the states of the last p frames too, so there is a column for each of
the N^(p+1) histories. In each, this is a plain autoregression.

The model is from Hamilton, "A new approach to the economic analysis of nonstationary time series
and the business cycle" (1989).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from seqmodels.arrays.chains.markov import histories
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.models.ar_hmm.dynamics import DAMPING
from seqmodels.models.ar_hmm.vector import VectorAutoregressive


class SwitchingMean(VectorAutoregressive):
    """Its parameters are the states', and its columns are numbered as `graphs.chain.histories`."""

    def __init__(
        self,
        n_states: int,
        n_features: int,
        covariance: str = "full",
        variance_floor: float = 0.01,
        lags: Sequence[int] = (1,),
        ridge: float = 0.0,
        sharing: str = "state",
    ) -> None:
        super().__init__(
            n_states, n_features, 1, covariance, variance_floor,
            lags=lags, ridge=ridge, sharing=sharing,
        )  # fmt: skip
        # For each column, the state now and at each lag: [U,1+L].
        self._states = torch.from_numpy(histories(n_states, max(lags))[:, [0, *lags]])
        self.n_states, self.n_columns = n_states, len(self._states)

    def normals(self) -> Normals:
        own = super().normals()
        constants, _, whitening, slopes = (part[self._states[:, 0]] for part in own)
        levels = own.means[self._states, 0]
        means = levels[:, :1] - (slopes @ levels[:, 1:].flatten(1)[:, None, :, None])[..., 0]
        return Normals(constants, means, whitening, slopes)

    def start_for(self, frames: Tensor, kept: list[Tensor]) -> None:
        super().start_for(frames, [])  # these means do not depend on the centre

    def split(self, targets: Tensor) -> None:
        self._lacks("split")

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """The means for the present coefficients, then the coefficients and the noise for those."""
        counts, sums, d = statistics["counts"], statistics["sums"], self.n_features
        states, normals = self._states.to(counts.device), self.normals()
        # How the means [N*D] enter each column's residual: [U,D,N*D].
        picks = torch.eye(self.n_states * d).to(sums).unflatten(0, (-1, d))[states]
        design = picks[:, 0] - normals.slopes[:, 0].double() @ picks[:, 1:].flatten(1, 2)
        step = sums.new_zeros(design.shape[2])
        if self.means.requires_grad:
            whitening = normals.whitening[:, 0].double()
            weighted = design.mT @ whitening.mT @ whitening
            table = torch.tensordot(counts, weighted @ design, 1)
            table += torch.eye(len(table)).to(table) * (DAMPING * table.diagonal().max() + 1e-300)
            step = torch.linalg.solve(table, (weighted @ sums[:, :d, None]).sum(0)[:, 0])
            self.means.add_(step.view_as(self.means))
        # Move the sums to the new residual, and to the lags' distances from their own means.
        lagged_means = (self.means - self.centre)[states[:, 1:], 0].flatten(1)
        origin = torch.cat([design @ step, lagged_means], 1)
        crossed = origin[:, :, None] * (sums - counts[:, None] * origin / 2)[:, None]
        products = statistics["products"] - crossed - crossed.mT
        counts, products = (v.unflatten(0, (self.n_states, -1)).sum(1) for v in (counts, products))
        self.occupancy.copy_(counts[:, None])
        if (fed := counts > NO_DATA).any():
            scatter = products[fed] / counts[fed, None, None]
            self._regress(fed[:, None], counts[fed], torch.zeros_like(scatter[:, 0]), scatter)

    def _mean_tables(self) -> dict[str, Table]:
        return self._slope_tables() | {"means": self._table(self.means, "feature")}
