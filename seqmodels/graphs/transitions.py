"""Learned HMM transition weights, and the M-step that turns expected counts into probabilities."""

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable
from seqmodels.ops.cpu.compiled import noalloc_kernel

NO_DATA = 1e-8  # a smaller expected count is treated as no data
_BY_ROW = np.empty(0, np.int64)


class Transitions(nn.Module, Serialisable):
    """K learned transition probabilities, which sum to one within each group.

    A logit of minus infinity forbids its transition permanently.

    Args:
        groups: Integers `[K]`, equal for the transitions that leave the same state.
        floor: The M-step raises allowed probabilities to this value before it renormalises.

    Attributes:
        logits: The parameter `[K]`. If it does not require gradients, `update` leaves it unchanged.
    """

    _groups: Tensor

    def __init__(self, groups: np.ndarray, floor: float = 0.0) -> None:
        super().__init__()
        self.groups, self.floor = np.asarray(groups), floor
        numbered = np.unique(self.groups, return_inverse=True)[1]
        self.register_buffer("_groups", torch.from_numpy(numbered), persistent=False)
        self.logits = nn.Parameter(torch.zeros(len(self.groups)))

    def forward(self) -> Tensor:
        """Return the natural-log transition probabilities `[K]`."""
        logits = self.logits
        lowest = torch.full_like(logits, torch.finfo(logits.dtype).min).detach()
        peaks = lowest.scatter_reduce(0, self._groups, logits.detach(), "amax")
        shifted = logits - peaks[self._groups]
        sums = torch.zeros_like(shifted).index_add(0, self._groups, shifted.exp())
        # The clamp acts only on a group whose arcs are all forbidden.
        return shifted - sums[self._groups].clamp_min(0.5).log()

    def update(self, counts: Tensor) -> None:
        """Run the M-step from expected counts `[K]`. A group with no data is left unchanged."""
        estimate(self.logits, counts, self.floor, groups=self._groups)

    def extra_repr(self) -> str:
        return f"{len(self.groups)} arcs"


def estimate(
    logits: Tensor,
    counts: Tensor | np.ndarray,
    floor: float = 0.0,
    smoothing: float = 0.0,
    groups: Tensor | None = None,
) -> None:
    """Set `logits` in place to the log relative frequencies of expected `counts` (the M-step).

    Probabilities sum to one along the last axis, or within `groups` `[K]` if given. `smoothing` is
    added to each count, and probabilities are raised to `floor` and renormalised. Logits that need
    no gradient, logits of minus infinity and groups with no data are unchanged. The tables are
    small, so the work is done on the CPU.
    """
    if not logits.requires_grad:
        return
    stored = logits.detach()
    in_place = stored.is_cpu and stored.dtype == torch.float64 and stored.is_contiguous()
    on_host = stored if in_place else stored.cpu().double().contiguous()
    counts = counts.numpy(force=True) if isinstance(counts, Tensor) else counts
    group_index = _BY_ROW if groups is None else groups.numpy(force=True)
    values, counts = on_host.numpy().ravel(), np.ascontiguousarray(counts, float).ravel()
    if len(counts) != len(values):
        raise ValueError(f"expected {len(values)} counts, got {len(counts)}")
    sums = np.zeros((3, len(values)))
    _estimate(values, counts, group_index, on_host.shape[-1], float(floor), float(smoothing), sums)
    if not in_place:
        stored.copy_(on_host)


@noalloc_kernel
def _estimate(
    logits: np.ndarray,
    counts: np.ndarray,
    groups: np.ndarray,
    row_length: int,
    floor: float,
    smoothing: float,
    sums: np.ndarray,
) -> None:
    """Overwrite `logits` `[K]` with smoothed, floored and normalised log frequencies of `counts`.

    An empty `groups` means consecutive rows of `row_length`. `sums` `[3, K]` is zeroed scratch
    space for each group's total count, smoothed count and floored probability.
    """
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
    """K unnormalised log weights for arcs, which are trained only by gradient.

    Args:
        slots: Integers `[K]`. Weight `k` is the parameter `values[slots[k]]`, or is fixed at 0
            where the slot is -1.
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
        """Do nothing: unnormalised weights have no M-step, since the likelihood is unbounded."""
