"""Conversion between stored parameters (logs, logits) and their natural form (variances, rates)."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError

# "probabilities" sum to one along the last axis. A "chance" is a single probability.
Rule = Literal["finite", "positive", "probabilities", "chance", "covariances"]


class Table(NamedTuple):
    """An accessor for a named parameter: users see, say, variances, while their logs are stored.

    Attributes:
        parameters: The tensors in which the values are stored.
        axes: The axes' names, from state, next, component, lag, feature, symbol, regressor,
            covariate and duration. State axes come first, in both forms of the values.
        read: A function that returns the values in their natural form, as users see them.
        stored: A function that converts natural values into values for `parameters`.
        rule: The constraint that the natural values must satisfy.
        in_use: A function that returns a mask of the used entries of each stored tensor, or None
            if all entries are used.
        follows: The name of another `Table` on whose parameters `read` and `stored` also depend.
        frozen: A mask of the natural values that are frozen singly, or None.
    """

    parameters: tuple[Tensor, ...]
    axes: tuple[str, ...]
    read: Callable[[], Tensor]
    stored: Callable[[Tensor], tuple[Tensor, ...]]
    rule: Rule = "finite"
    in_use: Callable[[], tuple[Tensor, ...]] | None = None
    follows: str | None = None
    frozen: Tensor | None = None

    @classmethod
    def plain(cls, parameter: Tensor, *axes: str) -> "Table":
        """Return an accessor for an unconstrained parameter that is stored without a transform."""
        return cls((parameter,), axes, lambda: parameter, lambda table: (table,))

    @classmethod
    def positive(cls, logs: Tensor, *axes: str) -> "Table":
        """Return an accessor for a positive parameter that is stored as its log."""
        return cls((logs,), axes, logs.exp, _logs, "positive")

    @classmethod
    def probabilities(cls, logits: Tensor, *axes: str) -> "Table":
        """Return an accessor for distributions over the last axis, stored as softmax logits."""
        return cls((logits,), axes, lambda: logits.softmax(-1), _logs, "probabilities")

    @classmethod
    def chance(cls, logits: Tensor, *axes: str) -> "Table":
        """Return an accessor for Bernoulli probabilities, each stored as its log odds."""
        return cls((logits,), axes, logits.sigmoid, lambda table: (table.logit(),), "chance")

    @torch.no_grad()
    def write(self, name: str, value: Any) -> None:
        """Validate values as users give them (variances, say), and store them (as logs, say).

        `name` identifies the parameter in error messages.
        """
        table = _checked(name, as_table(name, value), self.read().shape, self.rule)
        stored = self.stored(table.to(self.parameters[0].device))
        for parameter, values in zip(self.parameters, stored, strict=True):
            parameter.copy_(values.reshape(parameter.shape))

    @torch.no_grad()
    def free_entries(self) -> list[Tensor]:
        """Return a mask of the free parameters in each stored tensor.

        An entry is not free if it is frozen, unused, a probability fixed at 0 or 1, or determined
        by the constraint that probabilities sum to one.
        """
        masks = [value.isfinite() & value.requires_grad for value in self.parameters]
        if self.frozen is not None:
            pairs = zip(masks, self.stored_masks(self.frozen), strict=True)
            masks = [mask & ~frozen for mask, frozen in pairs]
        if self.rule == "probabilities":
            logits = self.parameters[0].masked_fill(~masks[0], -torch.inf)
            masks[0].scatter_(-1, logits.argmax(-1, keepdim=True), False)
        if self.in_use is None:
            return masks
        return [mask & used for mask, used in zip(masks, self.in_use(), strict=True)]

    def stored_masks(self, mask: Tensor) -> list[Tensor]:
        """Convert a mask of the natural values to a mask of each stored tensor."""
        masks = [mask, mask.diagonal(dim1=-2, dim2=-1)] if self.rule == "covariances" else [mask]
        pairs = zip(masks, self.parameters, strict=True)
        return [one.reshape(value.shape).to(value.device) for one, value in pairs]


def trainable(parameter: Tensor) -> Tensor:
    """Return a mask of the entries of a stored tensor that an M-step may change.

    `HMM.freeze` marks single entries in the tensor's attribute `frozen_entries`.
    """
    if (
        parameter.requires_grad
        and (frozen := getattr(parameter, "frozen_entries", None)) is not None
    ):
        return ~frozen.to(parameter.device)
    return torch.full_like(parameter, parameter.requires_grad, dtype=torch.bool)


@torch.no_grad()
def reorder_states(tables: dict[str, Table], order: list[int]) -> None:
    """Renumber the states in the given parameters, in place: `i` gets the values of `order[i]`."""
    for table in tables.values():
        for axis, name in enumerate(table.axes):
            for parameter in table.parameters if name in ("state", "next") else ():
                parameter.copy_(parameter[(slice(None),) * axis + (order,)])


def as_table(name: str, value: Any) -> Tensor:
    """Convert the array-like values of the parameter `name` to a float64 CPU tensor, or raise."""
    try:
        values = value.numpy(force=True) if isinstance(value, Tensor) else value
        return torch.from_numpy(np.array(values, float))
    except (TypeError, ValueError) as error:
        raise SeqmodelsError(
            f"expected {name} as an array of numbers, got {value!r:.80}"
        ) from error


def _logs(values: Tensor) -> tuple[Tensor]:
    return (values.log(),)


def _checked(name: str, table: Tensor, shape: torch.Size, rule: Rule) -> Tensor:
    """Reshape a parameter's values to `shape`, raising an error if they violate `rule`."""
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
        tolerance = 1e-4 * scale[..., None] * scale[..., None, :]
        refuse((table - table.mT).abs() > tolerance, f"symmetric {name}")
        lowest = torch.linalg.eigvalsh(table)[..., 0]
        is_indefinite = torch.linalg.cholesky_ex(table).info > 0
        refuse(is_indefinite, f"{name} whose eigenvalues are above 0", lowest)
    return table
