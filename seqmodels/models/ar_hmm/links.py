"""Links from every feature's past to every feature, which MMI trains to tell states apart.

    z[t] = the R principal components of x[t - lag] for each link lag, whitened
    x[t] = mean + sum_i a[i] * x[t - lag[i]] + z[t] @ links[group of the state] + noise

Maximum likelihood would spend them on what the past says in any state, so EM leaves them alone.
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
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.recursion import is_compiled


class Linked(Autoregressive):
    """The states of one of the `groups` [U] share their `links` [G,R,D], where R is `n_inputs`.

    Training by gradient hides the share `dropout` of the inputs, afresh in each frame.
    """

    whitening: Tensor  # [link lags * D, R]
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
        super().__init__(
            n_columns,
            n_features,
            n_components,
            variance_floor,
            min_occupancy,
            lags,
            sharing,
            ridge,
            covariance,
            mean_prior,
            variance_prior,
        )
        if groups.shape != (n_columns,) or groups.min() < 0:
            raise SeqmodelsError(f"expected a group from 0 up for each of {n_columns} states")
        self.groups, self.link_lags = groups, checked_lags(link_lags)
        self.n_inputs, self.dropout = n_inputs, dropout
        self.links = nn.Parameter(torch.zeros(int(groups.max()) + 1, n_inputs, n_features))
        self.register_buffer("whitening", torch.zeros(len(link_lags) * n_features, n_inputs))
        indices = torch.from_numpy(groups).long(), *links_tensor.bundled(groups)
        for name, values in zip(("group_of", "bundles", "places"), indices, strict=True):
            self.register_buffer(name, values, persistent=False)

    @property
    def is_plain(self) -> bool:
        return (type(self).forward, type(self).statistics) == (Linked.forward, Linked.statistics)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        x = self._checked(x)
        problem = self._components(), self._links(x, lengths), x, lengths
        if is_compiled(x) and not torch.is_grad_enabled():
            return DeferredLinked(*problem).all_scores(active)
        return links_tensor.scores(*problem, self.bundles, self.places)

    def deferred(self, x: Tensor, lengths: Tensor) -> DeferredLinked | None:
        if not is_compiled(x := self._checked(x)):
            return None
        return DeferredLinked(self._components(), self._links(x, lengths), x, lengths)

    def narrowed(self, x: Tensor, lengths: Tensor, graphs: GraphBatch) -> None:
        return None

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        """On the host, whatever the device: EM after MMI is rare."""
        x = self._checked(x)
        parts = Components._make([*(v.cpu() for v in self._components()[:-1]), self.lags])
        own = Links._make(values.cpu() for values in self._links(x, lengths))
        found = DeferredLinked(parts, own, x.cpu(), lengths.cpu())
        sums = found.statistics(posteriors.to(x).cpu().to_sparse())
        return {name: values.to(to_widest_float(x[:0])) for name, values in sums.items()}

    def figures(self) -> dict[str, float]:
        return super().figures() | {"ar_link_rms": self.links.square().mean().sqrt().item()}

    def normals(self) -> Normals:
        raise SeqmodelsError("an emission with links is for recognisers, not for models on arrays")

    def _links(self, x: Tensor, lengths: Tensor) -> Links:
        centred = fill_padding(x - self.centre, lengths)
        with full_precision(x.device):
            inputs = lagged(centred, self.link_lags).flatten(2) @ self.whitening
        hides = self.training and torch.is_grad_enabled()
        return Links(nn.functional.dropout(inputs, self.dropout, hides), self.links, self.group_of)

    def _per_component(self) -> dict[str, Tensor]:
        return {k: values for k, values in super()._per_component().items() if k != "links"}
