"""An AR-HMM with links: discriminatively trained regressions on the past of all features.

    z[t] = the R whitened principal components of the frames x[t - lag], over the link lags
    x[t] = mean + sum_i a[i] * x[t - lag[i]] + z[t] @ links[group of the state] + noise

Only MMI trains the links. Maximum likelihood would use them to model correlation that is common
to all states, so EM leaves them unchanged.

After Bilmes, "Buried Markov models for speech recognition" (1999), and Chin and Woodland, "Maximum
mutual information training of hidden Markov models with vector linear predictors" (2002).
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.base.devices import full_precision, to_widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import fill_padding, lagged
from seqmodels.emissions.gaussian.full import Normals
from seqmodels.emissions.gaussian.kernels import links_tensor
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import Components
from seqmodels.emissions.gaussian.kernels.links_cpu import DeferredLinked
from seqmodels.emissions.gaussian.kernels.links_tensor import Links
from seqmodels.models.ar_hmm.dynamics import checked_lags
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.ops.backends import uses_cpu_kernels


class Linked(Autoregressive):
    """An autoregressive emission that also predicts each feature from the past of all features.

    The arguments not listed here are those of `Autoregressive`.

    Args:
        groups: Each state's group `[U]`. The states of a group share a prediction matrix.
        link_lags: The lags of the frames from which the prediction's inputs are computed.
        n_inputs: The number R of principal components of those frames.
        dropout: The dropout probability of the inputs in training by gradient. Default 0.

    Attributes:
        links: The prediction matrices `[G, R, D]` of the G groups.
        whitening: The projection `[len(link_lags) * D, R]` from lagged frames to inputs.
    """

    kernels = ("all_states", "pruned")
    whitening: Tensor
    group_of: Tensor
    bundles: Tensor
    places: Tensor

    def __init__(
        self,
        n_columns: int,
        n_features: int,
        n_components: int,
        variance_floor: float,
        min_occupancy: float,
        lags: Sequence[int],
        sharing: str,
        ridge: float,
        covariance: str,
        mean_prior: float,
        variance_prior: float,
        groups: np.ndarray,
        link_lags: Sequence[int],
        n_inputs: int,
        dropout: float = 0.0,
    ) -> None:
        mixture = n_columns, n_features, n_components, variance_floor, min_occupancy
        super().__init__(*mixture, lags, sharing, ridge, covariance, mean_prior, variance_prior)
        if groups.shape != (n_columns,) or groups.min() < 0:
            raise SeqmodelsError(f"expected a group from 0 up for each of {n_columns} states")
        self.groups, self.link_lags = groups, checked_lags(link_lags)
        self.n_inputs, self.dropout = n_inputs, dropout
        self.links = nn.Parameter(torch.zeros(int(groups.max()) + 1, n_inputs, n_features))
        self.register_buffer("whitening", torch.zeros(len(link_lags) * n_features, n_inputs))
        indices = torch.from_numpy(groups).long(), *links_tensor.bundled(groups)
        for name, values in zip(("group_of", "bundles", "places"), indices, strict=True):
            self.register_buffer(name, values, persistent=False)

    def residuals(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Compute the AR residuals minus the prediction from other features, `[B, T, U, M, D]`."""
        z, matrices, groups = self._links(x, lengths)
        prediction = torch.einsum("btr,urd->btud", z, matrices[groups])
        return super().residuals(x, lengths) - prediction[:, :, :, None]

    def deferred(self, x: Tensor, lengths: Tensor) -> DeferredLinked | None:
        if not (self.supports_pruning and uses_cpu_kernels(x := self._checked(x))):
            return None
        return DeferredLinked(self._components(), self._links(x, lengths), x, lengths)

    def figures(self) -> dict[str, float]:
        return super().figures() | {"ar_link_rms": self.links.square().mean().sqrt().item()}

    def normals(self) -> Normals:
        raise SeqmodelsError("an emission with links works in recognisers, not in models on arrays")

    def _kernel_scores(self, x: Tensor, lengths: Tensor, active: Tensor | None) -> Tensor:
        arguments = self._components(), self._links(x, lengths), x, lengths
        if uses_cpu_kernels(x) and not torch.is_grad_enabled():
            return DeferredLinked(*arguments).all_scores(active)
        return links_tensor.scores(*arguments, self.bundles, self.places)

    def _kernel_statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """Compute EM's sufficient statistics on the CPU; this model is rarely trained by EM."""
        parts = Components._make([*(v.cpu() for v in self._components()[:-1]), self.lags])
        links = Links._make(values.cpu() for values in self._links(x, lengths))
        deferred = DeferredLinked(parts, links, x.cpu(), lengths.cpu())
        sums = deferred.statistics(posteriors.to(x).cpu().to_sparse())
        return {name: values.to(to_widest_float(x[:0])) for name, values in sums.items()}

    def _links(self, x: Tensor, lengths: Tensor) -> Links:
        """Return the inputs of the cross-feature prediction, its matrices, and each state's group.

        The inputs `[B, T, R]` are the whitened principal components of past frames.
        """
        centred = fill_padding(x - self.centre, lengths)
        with full_precision(x.device):
            inputs = lagged(centred, self.link_lags).flatten(2) @ self.whitening
        is_training = self.training and torch.is_grad_enabled()
        inputs = nn.functional.dropout(inputs, self.dropout, is_training)
        return Links(inputs, self.links, self.group_of)

    def _per_component(self) -> dict[str, Tensor]:
        return {k: values for k, values in super()._per_component().items() if k != "links"}
