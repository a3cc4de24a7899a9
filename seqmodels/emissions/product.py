"""The frame-level combination of several models of the same states, for joint decoding.

score(u) = sum_m share[m] * score_m(u)
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from seqmodels.base.copies import shallow_copy
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Emission


class ProductOfExperts(Emission):
    """An emission whose log scores `[B, T, U]` are a weighted sum of other emissions' log scores.

    Args:
        experts: Emissions for the same states and features.
        shares: The weight of each.
    """

    def __init__(self, experts: Sequence[Emission], shares: Sequence[float]) -> None:
        super().__init__()
        sizes = [expert.n_columns for expert in experts]
        if len(shares) != len(experts) or len(set(sizes)) != 1:
            raise SeqmodelsError(
                "a product needs experts with the same number of states, and a share for each; "
                f"got experts of {sizes} states and {len(shares)} shares"
            )
        self.experts: Any = nn.ModuleList(experts)
        self.shares, self.n_columns = tuple(map(float, shares)), sizes[0]

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        total = self.shares[0] * self.experts[0](x, lengths, active)
        for expert, share in zip(self.experts[1:], self.shares[1:], strict=True):
            total = total.add_(expert(x, lengths, active), alpha=share)
        return total

    def frame_context(self) -> tuple[int, int] | None:
        if None in (contexts := [expert.frame_context() for expert in self.experts]):
            return None
        return max(before for before, _ in contexts), max(after for _, after in contexts)

    def scorer(self) -> Callable[[Tensor, Tensor], Tensor]:
        pairs = [(e.scorer(), share) for e, share in zip(self.experts, self.shares, strict=True)]
        return lambda *frames: torch.stack([share * f(*frames) for f, share in pairs]).sum(0)

    @property
    def takes_offsets(self) -> bool:
        return any(expert.takes_offsets for expert in self.experts)

    def with_offsets(self, offsets: Tensor, means: Tensor, variances: Tensor) -> Self:
        adapted = shallow_copy(self)
        adapted.experts = nn.ModuleList(
            expert.with_offsets(offsets, means, variances) if expert.takes_offsets else expert
            for expert in self.experts
        )
        return adapted
