"""The base of the autoregressive emissions: named parameters, initialisation, sampling, forecasts.

These methods serve `ARHMM`, which is fitted directly to NumPy arrays or DataFrames. The densities
and M-steps are in `emission.py` and `vector.py`.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.clustering import standardised
from seqmodels.base.errors import SeqmodelsError, check_choice
from seqmodels.emissions.array_interface import ForecastInputs
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import lagged, valid_frames
from seqmodels.emissions.gaussian import full
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.emissions.least_squares import SHARING
from seqmodels.emissions.tables import Table

MAX_MOMENTS = 400  # most products of residuals and predictors to cluster
DAMPING = 1e-9  # keeps the normal equations solvable for constant or collinear lags


class LinearDynamics(GaussianMixture):
    """The base class of Gaussian mixtures whose means are linear in past frames and regressors.

    A frame has R predictors: the centred lagged frames, then E exogenous regressors.
    """

    sharing: str
    coefficients: nn.Parameter

    @property
    def lag_matrices(self) -> Tensor:
        """The AR matrices `[U, M, L, D, D]`, for U states, M components, L lags and D features."""
        raise NotImplementedError

    def normals(self) -> full.Normals:
        return super().normals()._replace(slopes=self.lag_matrices.transpose(2, 3).flatten(3))

    def design_rows(self, x: Tensor, lengths: Tensor) -> Tensor:
        real = valid_frames(x, lengths)[..., None]
        centred = torch.where(real, x - nn.functional.pad(self.centre, (0, self.n_regressors)), 0)
        frames, regressors = centred.split([self.n_features, self.n_regressors], 2)
        rows = torch.cat([lagged(frames, (0, *self.lags)).flatten(2), regressors], 2)
        return rows.where(real, 0).flatten(0, 1)

    def prior_statistics(self, other: Self) -> Statistics:
        raise SeqmodelsError("the prior of an autoregressive emission is its `ridge`")

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        centre = self.centre.clone()
        super().initialise_from_frames(frames, kept)
        if any(value is self.means for value in kept):
            self.centre.copy_(centre)  # the intercepts depend on it

    def moments_to_cluster(self, frames: Array, lengths: Array) -> Array:
        """Compute per-frame terms `[N, K]` whose local averages distinguish AR regimes.

        One regression is fitted to all frames. The terms are its whitened residuals times its
        whitened predictors, whose average over some frames is their gradient on the regression.
        The residuals' magnitudes are appended, to distinguish variances.
        """
        d, times = self.n_features, np.concatenate([np.arange(n) for n in lengths])
        values = standardised(frames)
        pasts = [np.roll(values[:, :d], lag, 0) * (times >= lag)[:, None] for lag in self.lags]
        inputs = _whitened(np.hstack([np.ones((len(values), 1)), *pasts, values[:, d:]]))
        residuals = values[:, :d] - inputs @ (inputs.T @ values[:, :d] / len(inputs))
        residuals[times < self.n_past_frames()] = 0
        residuals = _whitened(residuals)
        # Normalise each frame, so that a high-variance state does not dominate the clustering.
        inputs = inputs / np.sqrt(0.5 + (inputs**2).mean(1, keepdims=True))
        errors = residuals / np.sqrt(0.5 + (residuals**2).mean(1, keepdims=True))
        # With many features, keep an evenly spaced subset of the (residual, predictor) pairs.
        pairs = np.unique(np.linspace(0, d * inputs.shape[1] - 1, MAX_MOMENTS).astype(int))
        rows, columns = np.divmod(pairs, inputs.shape[1])
        errors, inputs = errors.astype(np.float32), inputs.astype(np.float32)
        products = errors.take(rows, 1) * inputs.take(columns, 1)
        return np.hstack([products, 0.5 * standardised(np.abs(residuals) ** 0.5)], dtype=np.float32)

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """Separate each state's components by adding random noise to their means.

        Clustering the frames would not help, because the means are intercepts of a regression.
        """
        if self.n_components > 1 and self.means.requires_grad:
            noise = torch.from_numpy(rng.normal(size=self.means.shape)).to(self.means)
            self.means.add_(0.5 * noise * (0.5 * self.log_variances).exp())

    def sample_after(
        self, past: Array, states: Array, regressors: Array, rng: np.random.Generator
    ) -> Array:
        return self.sample_continuations(past, states[None], regressors, rng)[0]

    def sample_continuations(
        self, past: Array, states: Array, regressors: Array, rng: np.random.Generator
    ) -> Array:
        components, noise = self.sample_components(states.ravel(), rng)
        components, before = components.reshape(states.shape), self._recent(past)[::-1]
        slopes, lags = self.normals().slopes.numpy(force=True), np.array(self.lags, int)
        frames = np.hstack([np.tile(before, (len(states), 1, 1)), noise.reshape(*states.shape, -1)])
        inputs = np.broadcast_to(regressors, (*states.shape, self.n_regressors))
        for t in range(states.shape[1]):
            now = len(before) + t
            pasts = frames[:, now - lags].reshape(len(states), -1)
            predictors = np.concatenate([pasts, inputs[:, t]], 1)[..., None]
            frames[:, now] += (slopes[states[:, t], components[:, t]] @ predictors)[..., 0]
        return frames[:, len(before) :] + self.centre.numpy(force=True)

    def forecast_frames(self, outlook: ForecastInputs, weights: Array) -> Array:
        """Compute the exact means `[H, D]` of the next H frames under a switching autoregression.

        Given the state, the next state is independent of the frames. So the expected recent frames
        in each state propagate through the same transition matrix as the state probabilities.
        """
        normals, lags = self.normals(), np.array(self.lags, int)
        mix = normals.weights().numpy(force=True)
        means = np.einsum("um,umd->ud", mix, normals.means.numpy(force=True))[outlook.columns]
        slopes = np.einsum("um,umdr->udr", mix, normals.slopes.numpy(force=True))[outlook.columns]
        belief, frames = outlook.belief, []
        recent = belief[:, None, None] * self._recent(outlook.past)
        for step, inputs in zip(outlook.steps, outlook.regressors, strict=True):
            belief, recent = belief @ step, np.tensordot(step, recent, (0, 0))
            belief, recent = belief / belief.sum(), recent / belief.sum()
            pasts = recent[:, lags - 1].reshape(len(belief), -1)
            predictors = np.hstack([pasts, belief[:, None] * inputs])
            frame = belief[:, None] * means + np.einsum("sdr,sr->sd", slopes, predictors)
            recent = np.concatenate([frame[:, None], recent], 1)[:, :-1]
            frames.append(frame.sum(0))
        return np.array(frames) + self.centre.numpy(force=True)

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        rows = self.design_rows(self._checked(x), lengths)
        known = rows.nan_to_num()
        residuals = full.averaged(self.normals(), known, weights.flatten(0, 1), lambda r: r)
        fitted = known[:, : self.n_features] - residuals + self.centre
        fitted = fitted.masked_fill(self.missing_predictors(rows), torch.nan)
        return fitted.unflatten(0, x.shape[:2])

    def _mean_tables(self) -> dict[str, Table]:
        """Return accessors, by name, for the regression coefficients and the intercepts.

        The stored means are for centred past frames, and the intercepts for uncentred ones.
        """

        def offsets() -> Tensor:
            return self.lag_matrices.double().sum(2) @ self.centre.double()

        intercepts = self._table(self.means, "feature")._replace(
            read=lambda: (self.means - offsets()).to(self.means.dtype).squeeze(1),
            stored=lambda table: (table.reshape(self.means.shape) + offsets(),),
            follows="coefficients",
        )
        return self._slope_tables() | {"intercepts": intercepts}

    def _slope_tables(self) -> dict[str, Table]:
        """Return accessors, by name, through which a user reads and sets the AR coefficients."""
        axes = ("lag", *["feature"] * (self.coefficients.ndim - 3))
        table = self._table(self.coefficients, *axes, is_shared=self.sharing == "all")
        return {"coefficients": table} if self.lags else {}

    def _owners(self) -> tuple[int, int]:
        """Return the sizes of the coefficients' state and component axes, which are 1 if shared."""
        check_choice("sharing", self.sharing, SHARING)
        u, m = self.weight_logits.shape
        return {"component": (u, m), "state": (u, 1), "all": (1, 1)}[self.sharing]

    def _per_component(self) -> dict[str, Tensor]:
        shared = () if self.sharing == "component" else ("coefficients", "gains")
        return {k: values for k, values in super()._per_component().items() if k not in shared}

    def _recent(self, past: Array) -> Array:
        """Return the last frames of `past`, centred and latest first, as `[longest lag, D]`.

        Rows before the start of the sequence are 0. A missing value raises an error.
        """
        recent = np.zeros((self.n_past_frames(), self.n_features))
        if len(past):
            recent[: len(past)] = past[::-1][: len(recent)] - self.centre.numpy(force=True)
        if np.isnan(recent).any():
            raise SeqmodelsError(
                f"the last {len(recent)} frames have missing values, and the next ones depend on "
                "them; cut the sequence before the gap, and go further ahead"
            )
        return recent


def checked_lags(lags: Sequence[int]) -> tuple[int, ...]:
    """Return the lags as a tuple, or raise an error unless they are distinct positive integers."""
    if not len(lags) or len(set(lags)) < len(lags) or any(k < 1 or k != int(k) for k in lags):
        raise SeqmodelsError(f"lags must be distinct whole numbers from 1 up, got {list(lags)}")
    return tuple(int(lag) for lag in lags)


def _whitened(values: Array) -> Array:
    """Transform rows `[N, K]` to have identity second moments, with 0 in degenerate directions."""
    energies, axes = np.linalg.eigh(values.T @ values / len(values))
    kept = energies > 1e-10 * max(energies[-1], 1e-10)
    return values @ (axes * kept / np.sqrt(np.where(kept, energies, 1)))
