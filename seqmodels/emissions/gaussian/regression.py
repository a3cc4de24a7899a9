"""Gaussian mixtures whose means are linear in regressors u: a switching regression.

    x[t] = means[s] + gains[s] @ u[t] + noise[s]

The M-step is generalised least squares for the means and gains, and then the usual covariances.
"""

from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.array_interface import ForecastInputs
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import fill_padding
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.emissions.least_squares import newton_direction, pooled_residuals, residual_moments
from seqmodels.emissions.tables import Table, trainable


class GaussianRegression(GaussianMixture):
    """A Gaussian mixture emission whose input `[B, T, D + E]` ends with E regressors.

    Args:
        mixture: The mixture at regressors of 0, whose parameters are adopted.
        n_regressors: The number of regressors, E.
        sharing: Whether there are gains for each "component", for each "state", or for "all".

    Attributes:
        gains: The regressors' coefficients `[U, M, D, E]`. Shared axes have size 1.
    """

    is_diagonal = False
    kernels = ("all_states",)

    def __init__(self, mixture: GaussianMixture, n_regressors: int, sharing: str) -> None:
        super().__init__(**mixture.settings())
        for name, value in (*mixture.named_parameters(), *mixture.named_buffers()):
            setattr(self, name, value)
        self.n_regressors, self.sharing = n_regressors, sharing
        n_states, n_components, n_features = self.means.shape
        owners = 1 if sharing == "all" else n_states, n_components if sharing == "component" else 1
        self.gains = nn.Parameter(self.means.new_zeros(*owners, n_features, n_regressors))

    def normals(self) -> Normals:
        return super().normals()._replace(slopes=self.gains.expand(*self.means.shape, -1))

    def design_rows(self, x: Tensor, lengths: Tensor) -> Tensor:
        centre = nn.functional.pad(self.centre, (0, self.n_regressors))
        return fill_padding(x - centre, lengths).flatten(0, 1)

    def residuals(self, x: Tensor, lengths: Tensor) -> Tensor:
        residuals = self.normals().residuals(self.design_rows(x, lengths))
        return residuals.permute(2, 0, 1, 3).unflatten(0, x.shape[:2])

    def prior_statistics(self, other: Self) -> Statistics:
        raise SeqmodelsError("an emission with regressors takes no prior; the transitions do")

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return pooled_residuals(*np.hsplit(frames, [self.n_features]))

    def moments_to_cluster(self, frames: Array, lengths: Array) -> Array:
        values, regressors = np.hsplit(frames, [self.n_features])
        return residual_moments(pooled_residuals(values, regressors), regressors)

    def finish_initialisation(self, frames: Array, states: Array, rng: np.random.Generator) -> None:
        """Separate each state's components by adding random noise to their means."""
        if self.n_components > 1:
            noise = torch.from_numpy(rng.normal(size=self.means.shape)).to(self.means)
            self.means.add_(0.5 * noise * (0.5 * self.log_variances).exp() * trainable(self.means))

    def sample_after(
        self, past: Array, states: Array, regressors: Array, rng: np.random.Generator
    ) -> Array:
        components, frames = self.sample_components(states, rng)
        gains = self.normals().slopes.numpy(force=True)[states, components]
        return frames + self.centre.numpy(force=True) + np.einsum("tde,te->td", gains, regressors)

    def forecast_frames(self, outlook: ForecastInputs, weights: Array) -> Array:
        means = self._mean_frames(*map(torch.tensor, (outlook.regressors, weights)))
        return means.numpy(force=True)

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self._mean_frames(x[..., self.n_features :], weights)

    def extra_repr(self) -> str:
        return f"n_regressors={self.n_regressors}, sharing={self.sharing!r}"

    def _mean_frames(self, regressors: Tensor, weights: Tensor) -> Tensor:
        """Return means `[..., D]` at regressors `[..., E]` and state probabilities `[..., U]`."""
        gains = (self.weight_logits.softmax(1)[..., None, None] * self.gains).sum(1)
        shift = torch.einsum("...u,ude,...e->...d", weights.to(gains), gains, regressors.to(gains))
        return self.weighted_mean(weights) + shift

    def _mean_tables(self) -> dict[str, Table]:
        gains = self._table(self.gains, "feature", "regressor", is_shared=self.sharing == "all")
        return super()._mean_tables() | {"gains": gains}

    def _per_component(self) -> dict[str, Tensor]:
        tensors = super()._per_component()
        return {k: v for k, v in tensors.items() if k != "gains" or self.sharing == "component"}

    def _update_gaussians(self, has_data: Tensor, statistics: Statistics) -> None:
        """Re-estimate the means and gains of the G components in `has_data`, then the noise."""
        d, counts, sums = self.n_features, statistics["counts"], statistics["sums"]
        # The second moments of (1, residual, regressors), and the rows of (1, regressors).
        top = torch.cat([counts[:, None], sums], 1)
        moments = torch.cat(
            [top[:, None], torch.cat([sums[..., None], statistics["products"]], 2)], 1
        )
        inputs = [0, *range(1 + d, moments.shape[1])]
        gram, cross = moments[:, inputs][..., inputs], moments[:, 1 : 1 + d][..., inputs]
        step = self._least_squares_step(has_data, gram, cross)
        change = step.new_zeros(*self.means.shape, self.n_regressors)
        change[has_data] = step[..., 1:]
        shared = [axis for axis in (0, 1) if self.gains.shape[axis] < has_data.shape[axis]]
        if shared:
            n_sharing = has_data[..., None, None].sum(shared, keepdim=True)
            change = change.sum(shared, keepdim=True) / n_sharing.clamp_min(1)
        self.gains.add_(change)
        mixed = step @ cross.mT
        noise = moments[:, 1 : 1 + d, 1 : 1 + d] - mixed - mixed.mT + step @ gram @ step.mT
        noise = noise / counts[:, None, None]
        noise = noise if self.is_correlated else noise.diagonal(dim1=1, dim2=2)
        self._apply_update(has_data, counts, step[..., 0], noise)

    def _least_squares_step(self, has_data: Tensor, gram: Tensor, cross: Tensor) -> Tensor:
        """Return the change `[G, D, 1 + E]` in the means and gains, from the inputs' products with
        themselves, `gram`, and with the residuals, `cross`.
        """
        whitening = self.normals().whitening[has_data].to(gram)
        precisions, gains = whitening.mT @ whitening, trainable(self.gains)
        free = [trainable(self.means)[..., None], gains.expand(*self.means.shape, -1)]
        labels = torch.arange(self.gains.shape[:2].numel(), device=gram.device)
        labels = labels.view(self.gains.shape[:2]).expand_as(has_data)[has_data]
        owners = labels[:, None].repeat(1, gram.shape[1])
        owners[:, 0] = torch.arange(len(gram))
        gradient, mask = precisions @ cross, torch.cat(free, 3)[has_data]
        if not self.is_correlated:  # each feature is a separate problem
            curvature = torch.einsum("gdd,gij->dgij", precisions, gram)
            step = newton_direction(
                gradient.transpose(0, 1), curvature, mask.transpose(0, 1), owners
            )
            return step.transpose(0, 1)
        curvature = torch.einsum("gde,gij->gdiej", precisions, gram).flatten(3).flatten(1, 2)
        problem = gradient.flatten(1)[None], curvature[None], mask.flatten(1)[None]
        return newton_direction(*problem, owners.repeat(1, self.n_features)).view_as(gradient)
