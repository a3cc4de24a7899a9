"""The learned weights of a graph's arcs."""

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.parts import Part

NO_DATA = 1e-8  # an expected count below this says nothing


class Transitions(nn.Module, Part):
    """K probabilities, which sum to one within each of `groups` [K] (the arcs out of a state).

    A logit of minus infinity forbids its arc for good. `update` raises the others to about `floor`,
    and leaves the logits alone if they do not require gradients.
    """

    _groups: Tensor

    def __init__(self, groups: np.ndarray, floor: float = 0.0) -> None:
        super().__init__()
        self.groups, self.floor = np.asarray(groups), floor
        numbered = np.unique(self.groups, return_inverse=True)[1]
        self.register_buffer("_groups", torch.from_numpy(numbered), persistent=False)
        self.logits = nn.Parameter(torch.zeros(len(self.groups)))

    def forward(self) -> Tensor:
        """Log probabilities [K]."""
        logits = self.logits
        lowest = torch.full_like(logits, torch.finfo(logits.dtype).min).detach()
        peaks = lowest.scatter_reduce(0, self._groups, logits.detach(), "amax")
        shifted = logits - peaks[self._groups]
        # The clamp acts only on a group whose arcs are all forbidden.
        return shifted - self._group_sums(shifted.exp()).clamp_min(0.5).log()

    @torch.no_grad()
    def update(self, counts: Tensor) -> None:
        """The M-step, from expected counts [K]. A group with no data keeps its probabilities."""
        if not self.logits.requires_grad:
            return
        allowed = self.logits > -torch.inf
        counts = counts.to(self.logits.device, torch.float64) * allowed
        totals = self._group_sums(counts)
        shares = (counts / totals).clamp_min(self.floor) * allowed
        estimate = (shares / self._group_sums(shares)).log()
        self.logits.copy_(torch.where(totals > NO_DATA, estimate, self.logits))

    def _group_sums(self, values: Tensor) -> Tensor:
        """For each of K values, the sum over its group."""
        return torch.zeros_like(values).index_add(0, self._groups, values)[self._groups]

    def extra_repr(self) -> str:
        return f"{len(self.groups)} arcs"


@torch.no_grad()
def update_rows(logits: Tensor, counts: Tensor, floor: float = 0.0, smoothing: float = 0.0) -> None:
    """`Transitions.update` for a table whose rows are the groups. `smoothing` adds to counts."""
    if logits.requires_grad:
        allowed = logits > -torch.inf
        counts = counts * allowed
        fed = counts.sum(-1, keepdim=True) > NO_DATA
        if smoothing:
            counts = counts + smoothing * allowed.to(counts.dtype)
        shares = (counts / counts.sum(-1, keepdim=True)).clamp_min_(floor)
        logits.copy_(torch.where(fed & allowed, shares.log_(), logits))


class FreeWeights(nn.Module, Part):
    """K log weights that need not sum to one, and that only gradients change.

    Weight `k` is `values[slots[k]]`, or 0 for good where that slot is -1.
    """

    _slots: Tensor

    def __init__(self, slots: np.ndarray) -> None:
        super().__init__()
        self.slots = np.asarray(slots)
        self.register_buffer("_slots", torch.from_numpy(self.slots + 1).long(), persistent=False)
        self.values = nn.Parameter(torch.zeros(self.slots.max() + 1))

    def forward(self) -> Tensor:
        return nn.functional.pad(self.values, (1, 0))[self._slots]

    def update(self, counts: Tensor) -> None:
        """With no sum to keep, the likelihood has no maximum in these weights."""
