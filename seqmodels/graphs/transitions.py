"""The learned weights of a graph's arcs."""

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable
from seqmodels.ops.cpu.compiled import lean_kernel

NO_DATA = 1e-8  # an expected count below this says nothing
_BY_ROW = np.empty(0, np.int64)


class Transitions(nn.Module, Serialisable):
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

    def update(self, counts: Tensor) -> None:
        """The M-step, from expected counts [K]. A group with no data keeps its probabilities."""
        estimate(self.logits, counts, self.floor, groups=self._groups)

    def _group_sums(self, values: Tensor) -> Tensor:
        """For each of K values, the sum over its group."""
        return torch.zeros_like(values).index_add(0, self._groups, values)[self._groups]

    def extra_repr(self) -> str:
        return f"{len(self.groups)} arcs"


def estimate(
    logits: Tensor,
    counts: Tensor | np.ndarray,
    floor: float = 0.0,
    smoothing: float = 0.0,
    groups: Tensor | None = None,
) -> None:
    """The M-step of any probabilities that sum to one along the last axis, or within `groups` [K].

    `smoothing` is added to the counts. Frozen logits, forbidden entries and groups with no data
    stay as they are. The tables are small, so the CPU does the work.
    """
    if not logits.requires_grad:
        return
    stored = logits.detach()
    in_place = stored.is_cpu and stored.dtype == torch.float64 and stored.is_contiguous()
    own = (
        stored
        if in_place
        else stored.to("cpu", torch.float64, memory_format=torch.contiguous_format)
    )
    counts = counts.numpy(force=True) if isinstance(counts, Tensor) else counts
    numbers = _BY_ROW if groups is None else groups.numpy(force=True)
    values, counts = own.numpy().ravel(), np.ascontiguousarray(counts, float).ravel()
    if len(counts) != len(values):
        raise ValueError(f"expected {len(values)} counts, got {len(counts)}")
    sums = np.zeros((3, len(values)))
    _estimate(values, counts, numbers, own.shape[-1], float(floor), float(smoothing), sums)
    if not in_place:
        stored.copy_(own)


@lean_kernel
def _estimate(
    logits: np.ndarray,
    counts: np.ndarray,
    groups: np.ndarray,
    row_length: int,
    floor: float,
    smoothing: float,
    sums: np.ndarray,
) -> None:
    """`sums` [3,K] are each group's counts, then with smoothing, then its floored shares."""
    for stage in range(3):
        for k in range(len(logits)):
            group = groups[k] if len(groups) else k // row_length
            if logits[k] > -np.inf and stage == 0:
                sums[0, group] += counts[k]
                sums[1, group] += counts[k] + smoothing
            elif logits[k] > -np.inf and sums[0, group] > NO_DATA:
                share = max((counts[k] + smoothing) / sums[1, group], floor)
                if stage == 1:
                    sums[2, group] += share
                else:
                    logits[k] = np.log(share / sums[2, group])


class FreeWeights(nn.Module, Serialisable):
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
