"""A Markov-switching autoregression in which the mean switches, rather than the intercept.

    x[t] - mean[s[t]] = sum_i A[i] @ (x[t - lag[i]] - mean[s[t - lag[i]]]) + noise

The level therefore jumps at a change of state, instead of drifting to its new value. A frame's
density also depends on the states of the previous p frames, where p is the longest lag, so the
emission has one score column for each of the N^(p+1) state histories. Given the history, the model
is an ordinary autoregression.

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
    """The emission of Hamilton's (1989) autoregression, in which the mean switches with the state.

    Parameters are stored per state, but a frame has one score for each history (the current state
    and those back to the longest lag), in the order of `arrays.chains.markov.histories`.
    """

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
        mixture = n_states, n_features, 1, covariance, variance_floor
        super().__init__(*mixture, lags=lags, ridge=ridge, sharing=sharing)
        # For each column, the current state and the state at each lag: [U, 1 + L].
        self._states = torch.from_numpy(histories(n_states, max(lags))[:, [0, *lags]])
        self.n_states, self.n_columns = n_states, len(self._states)

    def normals(self) -> Normals:
        """Return a frame's Gaussian, given past frames, for each sequence of recent states."""
        per_state = super().normals()
        constants, _, whitening, slopes = (part[self._states[:, 0]] for part in per_state)
        levels = per_state.means[self._states, 0]
        means = levels[:, :1] - (slopes @ levels[:, 1:].flatten(1)[:, None, :, None])[..., 0]
        return Normals(constants, means, whitening, slopes)

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        super().initialise_from_frames(frames, [])  # these means do not depend on the data's centre

    def split(self, targets: Tensor) -> None:
        self._lacks("split")

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """Run a conditional M-step: estimate the means given the current coefficients, then the
        coefficients and the noise covariance given the new means.
        """
        counts, sums, d = statistics["counts"], statistics["sums"], self.n_features
        states, normals = self._states.to(counts.device), self.normals()
        # The design matrix [U, D, N*D] of the stacked means in each column's residual.
        selectors = torch.eye(self.n_states * d).to(sums).unflatten(0, (-1, d))[states]
        design = selectors[:, 0] - normals.slopes[:, 0].double() @ selectors[:, 1:].flatten(1, 2)
        step = sums.new_zeros(design.shape[2])
        if self.means.requires_grad:
            whitening = normals.whitening[:, 0].double()
            weighted = design.mT @ whitening.mT @ whitening
            gram = torch.tensordot(counts, weighted @ design, 1)
            gram += torch.eye(len(gram)).to(gram) * (DAMPING * gram.diagonal().max() + 1e-300)
            step = torch.linalg.solve(gram, (weighted @ sums[:, :d, None]).sum(0)[:, 0])
            self.means.add_(step.view_as(self.means))
        # Re-centre the statistics on the new residual, and each lag on its own state's mean.
        lagged_means = (self.means - self.centre)[states[:, 1:], 0].flatten(1)
        origin = torch.cat([design @ step, lagged_means], 1)
        crossed = origin[:, :, None] * (sums - counts[:, None] * origin / 2)[:, None]
        products = statistics["products"] - crossed - crossed.mT
        counts, products = (v.unflatten(0, (self.n_states, -1)).sum(1) for v in (counts, products))
        self.occupancy.copy_(counts[:, None])
        if (active := counts > NO_DATA).any():
            scatter = products[active] / counts[active, None, None]
            self._regress(active[:, None], counts[active], torch.zeros_like(scatter[:, 0]), scatter)

    def _mean_tables(self) -> dict[str, Table]:
        return self._slope_tables() | {"means": self._table(self.means, "feature")}
