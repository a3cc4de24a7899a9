"""Parameters as people write them: probabilities, variances and rates, in place of their logs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError

# "probabilities" sum to one along the last axis; each "chance" is a probability of its own.
Rule = Literal["finite", "positive", "probabilities", "chance", "covariances"]


class Table(NamedTuple):
    """`axes` are among state, next, component, lag, feature, symbol, regressor, covariate and
    duration. Those of states come first, in the table and in its parameters."""

    parameters: tuple[Tensor, ...]  # what it is stored in
    axes: tuple[str, ...]
    read: Callable[[], Tensor]
    stored: Callable[[Tensor], tuple[Tensor, ...]]  # a table to those parameters' values
    rule: Rule = "finite"
    in_use: Callable[[], tuple[Tensor, ...]] | None = None  # which stored entries count, if not all
    follows: str | None = None  # another table, whose parameters `read` and `stored` use too

    @classmethod
    def plain(cls, parameter: Tensor, *axes: str) -> Table:
        return cls((parameter,), axes, lambda: parameter, lambda table: (table,))

    @classmethod
    def positive(cls, logs: Tensor, *axes: str) -> Table:
        return cls((logs,), axes, logs.exp, lambda table: (table.log(),), "positive")

    @classmethod
    def probabilities(cls, logits: Tensor, *axes: str) -> Table:
        return cls(
            (logits,), axes, lambda: logits.softmax(-1), lambda p: (p.log(),), "probabilities"
        )

    @classmethod
    def chance(cls, logits: Tensor, *axes: str) -> Table:
        return cls((logits,), axes, logits.sigmoid, lambda table: (table.logit(),), "chance")

    @torch.no_grad()
    def write(self, name: str, value: Any) -> None:
        table = _checked(name, as_table(name, value), self.read().shape, self.rule)
        stored = self.stored(table.to(self.parameters[0].device))
        for parameter, values in zip(self.parameters, stored, strict=True):
            parameter.copy_(values.reshape(parameter.shape))

    @torch.no_grad()
    def free_entries(self) -> list[Tensor]:
        """For each parameter, True where training may move it: not where it is frozen, unused, a
        probability set to 0 or 1, or implied by a sum to one."""
        masks = [value.isfinite() & value.requires_grad for value in self.parameters]
        if self.rule == "probabilities":
            masks[0].scatter_(-1, self.parameters[0].argmax(-1, keepdim=True), False)
        if self.in_use is None:
            return masks
        return [mask & used for mask, used in zip(masks, self.in_use(), strict=True)]


@torch.no_grad()
def reorder_states(tables: dict[str, Table], order: list[int]) -> None:
    """Give state `i` the parameters that state `order[i]` had."""
    for table in tables.values():
        for axis, name in enumerate(table.axes):
            for parameter in table.parameters if name in ("state", "next") else ():
                parameter.copy_(parameter[(slice(None),) * axis + (order,)])


def as_table(name: str, value: Any) -> Tensor:
    try:
        return torch.from_numpy(
            np.array(value.numpy(force=True) if isinstance(value, Tensor) else value, float)
        )
    except (TypeError, ValueError) as error:
        raise SeqmodelsError(
            f"expected {name} as an array of numbers, got {value!r:.80}"
        ) from error


def _checked(name: str, table: Tensor, shape: torch.Size, rule: Rule) -> Tensor:
    if table.squeeze().shape != tuple(size for size in shape if size != 1):
        raise SeqmodelsError(f"expected {name} of shape {list(shape)}, got {list(table.shape)}")
    table = table.reshape(shape)

    def refuse(wrong: Tensor, expected: str, values: Tensor = table) -> None:
        if wrong.any():
            place = f" at {wrong.nonzero()[0].tolist()}" if wrong.ndim else ""
            raise SeqmodelsError(f"expected {expected}, got {values[wrong][0]:g}{place}")

    refuse(~table.isfinite(), f"finite {name}")
    if rule == "positive":
        refuse(table <= 0, f"{name} above 0")
    if rule == "chance":
        refuse((table < 0) | (table > 1), f"{name} from 0 to 1")
    if rule == "probabilities":
        refuse(table < 0, f"{name} with no negative entry")
        refuse((table.sum(-1) - 1).abs() > 1e-4, f"each row of {name} to sum to 1", table.sum(-1))
    if rule == "covariances":
        scale = table.diagonal(dim1=-2, dim2=-1).abs().sqrt()
        refuse(
            (table - table.mT).abs() > 1e-4 * scale[..., None] * scale[..., None, :],
            f"symmetric {name}",
        )
        lowest = torch.linalg.eigvalsh(table)[..., 0]
        refuse(
            torch.linalg.cholesky_ex(table).info > 0,
            f"{name} whose eigenvalues are above 0",
            lowest,
        )
    return table
