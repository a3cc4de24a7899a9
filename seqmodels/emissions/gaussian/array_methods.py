"""Named parameters, k-means initialisation, sampling and diagnostics for Gaussian mixtures.

These serve `seqmodels.HMM` on NumPy arrays or DataFrames. Recognisers use almost none of them.
"""

import math
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.base.clustering import k_means, standardised
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian import full
from seqmodels.emissions.gaussian.parameters import GaussianParameters
from seqmodels.emissions.noise import noise_variance
from seqmodels.emissions.sampling import sample_categorical
from seqmodels.emissions.tables import Table
from seqmodels.ops.rows import mean_and_variance


class GaussianArrayMethods(GaussianParameters):
    """Named parameters, initialisation, sampling and diagnostics for Gaussian mixtures."""

    is_compiled = True

    def tables(self) -> dict[str, Table]:
        """Return accessors, by name, for the weights, means and variances or covariances.

        Shared axes are omitted, and so is the component axis if each state has one component.
        """
        weights = {"weights": Table.probabilities(self.weight_logits, "state", "component")}
        tables = self._mean_tables() | self._covariance_tables()
        return weights | tables if self.n_components > 1 else tables

    def location_parameters(self) -> list[Tensor]:
        return [self.means]

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        weight_logits, occupancy = self.weight_logits.clone(), self.occupancy.clone()
        self.start_flat(*mean_and_variance(frames[:, : self.n_features]))
        self.weight_logits.copy_(weight_logits)
        self.occupancy.copy_(occupancy)
        self.spread.clamp_(max=noise_variance(frames, self.n_features, self.lags).to(self.spread))

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return frames[:, : self.n_features]

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """Move each state's initially identical components to k-means centroids of its frames."""
        if self.n_components == 1 or not self.means.requires_grad:
            return
        known = np.where(np.isnan(frames), self.centre.numpy(force=True), frames)
        for state in np.unique(states):
            members = known[states == state]
            clusters = k_means(standardised(members), self.n_components, rng)
            for component in np.unique(clusters):
                centroid = members[clusters == component].mean(0)
                self.means[state, component] = torch.from_numpy(centroid)

    def collapsed_states(self) -> list[int]:
        """Return the states with a variance at the floor, ignoring constant features.

        A constant feature has a `spread` of 1, and the same mean and floor in every component.
        """
        spread, live = self.spread.double().numpy(force=True), self.live.numpy(force=True)
        floor = self.variance_floor * (spread.mean() if self.covariance == "spherical" else spread)
        # If one direction is at the floor, a conditional variance can be up to D times the floor.
        bound = 1.01 * floor * (self.n_features if self.is_correlated else 1)
        narrow = (self.log_variances.double().numpy(force=True) < np.log(bound)) & live[..., None]
        if not narrow.any():
            return []
        if self.is_correlated:
            relative = self.covariances.double().numpy(force=True) / np.sqrt(np.outer(floor, floor))
            narrow = narrow & (np.linalg.eigvalsh(relative)[..., :1] < 1.05)
        is_constant = (spread == 1) & (np.ptp(self.means.numpy(force=True)[live], 0) ** 2 < floor)
        narrow = narrow & ~(narrow[live].all(0) & is_constant)
        return np.flatnonzero(narrow.any((1, 2))).tolist()

    def prior_statistics(self, other: Self) -> Statistics:
        counts = other.weight_logits.softmax(1)[self.live].double()
        offsets = (other.means - self.means)[self.live].double()
        squares = other.covariances[self.live] + offsets[:, None] * offsets[..., None]
        sums, products = counts[:, None] * offsets, counts[:, None, None] * squares
        if self.is_diagonal:
            sums, products = sums[:, None], products.diagonal(dim1=1, dim2=2)[:, None, None]
        return {"counts": counts, "sums": sums, "products": products}

    def reorder(self, order: list[int]) -> None:
        super().reorder(order)
        self.occupancy.copy_(self.occupancy[order])

    def expected(self) -> Tensor:
        return (self.weight_logits.softmax(1)[..., None] * self.means).sum(1)

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        return self.sample_components(states, rng)[1] + self.centre.numpy(force=True)

    def sample_components(self, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a component `[T]` for each of the `states` `[T]`, and a frame `[T, D]` from it.

        The frames exclude the training data's mean, `centre`, and any autoregressive prediction.
        """
        normals = self.normals()
        components = sample_categorical(normals.weights().numpy(force=True), states, rng)
        roots = np.linalg.inv(normals.whitening.double().numpy(force=True))
        frames = rng.normal(size=(len(states), self.n_features))
        for state, component in np.ndindex(roots.shape[:2]):
            here = (states == state) & (components == component)
            frames[here] = frames[here] @ roots[state, component].T
        return components, frames + normals.means.numpy(force=True)[states, components]

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        """Compute each feature's marginal lower and upper tail probabilities `[B, T, D, 2]`.

        `weights` `[B, T, U]` mix the states. A missing value or predictor gives NaN.
        """
        normals, rows = self.normals(), self.design_rows(self._checked(x), lengths)
        deviations = normals.whitening.inverse().norm(dim=3)[:, :, None]

        def tails(residuals: Tensor) -> Tensor:
            z = residuals / deviations / math.sqrt(2)
            return torch.stack([-z, z], 4).double().erfc() / 2

        unknown = rows[:, : self.n_features].isnan() | self.missing_predictors(rows)
        found = full.averaged(normals, rows.nan_to_num(), weights.flatten(0, 1), tails)
        return found.masked_fill(unknown[..., None], torch.nan).unflatten(0, x.shape[:2])

    def _mean_tables(self) -> dict[str, Table]:
        """Return accessors, by name, for the parameters that determine the components' means."""
        return {"means": self._table(self.means, "feature")}

    def _covariance_tables(self) -> dict[str, Table]:
        """Return an accessor named "variances", or "covariances" if the features are correlated."""
        logs, is_tied = self.log_variances, self.covariance == "tied"
        if self.covariance == "spherical":
            table = self._table(logs)._replace(read=lambda: logs[..., 0].exp().squeeze(1))
        else:
            table = self._table(logs, "feature", is_shared=is_tied)
            table = table._replace(read=lambda: logs.exp().squeeze(1))
        if not self.is_correlated:
            return {"variances": table._replace(stored=lambda v: (v.log(),), rule="positive")}

        def in_use() -> tuple[Tensor, Tensor]:
            used = self._in_use(logs)
            return used[..., None].expand_as(self.shear).tril(-1), used

        def read() -> Tensor:
            return self.covariances[0, 0] if is_tied else self.covariances.squeeze(1)

        axes, stores = (*table.axes, "feature"), (self.shear, logs)
        return {"covariances": Table(stores, axes, read, full.factorised, "covariances", in_use)}

    def _table(self, parameter: Tensor, *axes: str, is_shared: bool = False) -> Table:
        """Return an accessor for a parameter `[U or 1, M or 1, ...]` stored without a transform.

        `axes` names its trailing axes. `is_shared` means that all states share one value.
        """
        owners = () if is_shared else ("state", "component")[: 1 + (parameter.shape[1] > 1)]
        return Table.plain(parameter, *owners, *axes)._replace(
            read=lambda: parameter[0, 0] if is_shared else parameter.squeeze(1),
            in_use=lambda: (self._in_use(parameter),),
        )

    def _in_use(self, parameter: Tensor) -> Tensor:
        """Return a mask of the parameter's entries that do not belong to unused components."""
        live = self.live if parameter.shape[1] > 1 else self.live.new_ones(1, 1)
        return live.view(*live.shape, *[1] * (parameter.ndim - 2)).expand_as(parameter)
