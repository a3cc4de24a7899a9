"""Single entries of an HMM's tables that are held fixed, as `freeze(name, where=mask)` asks.

A frozen entry need not be one stored number: a probability depends on a whole row of logits. So the
stored parameters are projected onto the constraint. EM does so in place after each M-step. Under
gradients the projection is part of the likelihood, whose derivatives then respect the constraint.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table

MAX_HALVINGS = 60


class Held(NamedTuple):
    """A mask of a table's frozen entries, and the whole table when they were frozen or last set."""

    mask: Tensor
    values: Tensor


class FrozenEntries(NamedTuple):
    """The frozen entries of a model, `held` by table name. By default there are none."""

    model: Any = None
    held: dict[str, Held] = {}  # noqa: RUF012 (never changed)

    def restore(self) -> None:
        """Project the stored parameters in place, and mark the entries for the M-steps."""
        if self.held:
            self._restore()

    @torch.no_grad()
    def _restore(self) -> None:
        for name in self._names():
            table, (mask, values) = self.model._stored_tables()[name], self.held[name]
            if (now := table.read()).shape != mask.shape:
                raise SeqmodelsError(
                    f"{name} has changed shape since some of its entries were frozen; call "
                    f'freeze("{name}", frozen=False)'
                )
            if table.rule in ("finite", "positive", "chance") and not table.follows:
                table.parameters[0].frozen_entries = table.stored_masks(mask)[0]
            wanted, tolerance = values.to(now), 8 * torch.finfo(now.dtype).eps
            if not torch.isclose(now, wanted, tolerance, 0)[mask.to(now.device)].all():
                pairs = zip(table.parameters, _projected(table, mask, values), strict=True)
                for parameter, projected in pairs:
                    parameter.data.copy_(projected)

    @contextmanager
    def projected(self) -> Iterator[None]:
        """Replace the parameters by differentiable projections of them, inside a `with` block."""
        replaced = []
        try:
            for name in self._names():
                table = self.model._stored_tables()[name]
                new = dict(zip(table.parameters, _projected(table, *self.held[name]), strict=True))
                for slots in (module._parameters for module in self.model.modules()):
                    for key in [key for key, value in slots.items() if value in new]:
                        replaced.append((slots, key, slots[key]))
                        slots[key] = new[slots[key]]
            yield
        finally:
            for slots, key, value in reversed(replaced):
                slots[key] = value

    def with_projection(self, tables: dict[str, Table], source: Any) -> dict[str, Table]:
        """Return `tables` that are read after the projection. `source()` builds them afresh."""

        def read(name: str) -> Tensor:
            with self.projected():
                return source()[name].read()

        if not self.held:
            return tables
        return {name: table._replace(read=partial(read, name)) for name, table in tables.items()}

    def reorder(self, order: list[int]) -> None:
        """Move the frozen entries with their states: state `i` gets those of `order[i]`."""
        for name in self._names():
            for axis, kind in enumerate(self.model._stored_tables()[name].axes):
                if kind in ("state", "next"):
                    index = (slice(None),) * axis + (order,)
                    self.held[name] = Held(*(values[index] for values in self.held[name]))

    def _names(self) -> list[str]:
        """Return the names of the tables with frozen entries, each after any that it follows."""
        return [k for k in self.model._stored_tables() if k in self.held] if self.held else []


def checked_mask(name: str, where: Any, shape: torch.Size) -> Tensor:
    """Convert `where` to a mask of the table `name`.

    It has the table's shape, less any axes of size 1; or its first axes, as for one flag a state.
    """
    try:
        mask = np.array(where.numpy(force=True) if isinstance(where, Tensor) else where)
    except ValueError:
        mask = np.array(None)
    if mask.dtype.kind not in "biu" or not np.isin(mask, (0, 1)).all():
        raise SeqmodelsError(f"expected `where` as an array of True and False, got {where!r:.80}")
    flags = torch.from_numpy(mask.astype(bool))
    if flags.squeeze().shape == tuple(size for size in shape if size != 1):
        return flags.reshape(shape)
    sizes = zip(flags.shape, shape, strict=False)
    if flags.ndim > len(shape) or any(size not in (1, expected) for size, expected in sizes):
        raise SeqmodelsError(
            f"expected `where` of the shape of {name}, {list(shape)}, got {list(flags.shape)}"
        )
    return flags.view(*flags.shape, *[1] * (len(shape) - flags.ndim)).expand(shape).clone()


def _projected(table: Table, mask: Tensor, values: Tensor) -> list[Tensor]:
    """Return stored tensors for which the table has the `values` in the `mask`."""
    first = table.parameters[0]
    mask, values = mask.to(first.device), values.to(first)
    if table.rule == "probabilities":
        return [_projected_logits(first, mask.view_as(first), values.view_as(first))]
    if table.rule in ("positive", "chance"):  # each entry is stored apart
        stored = table.stored(values)[0].reshape(first.shape)
        return [stored.where(mask.view_as(first), first)]
    if table.rule == "covariances":
        natural = _projected_covariances(table.read(), mask, values)
    else:
        natural = values.where(mask, table.read())
    pairs = zip(table.stored(natural), table.parameters, strict=True)
    return [new.reshape(old.shape).to(old) for new, old in pairs]


def _projected_logits(logits: Tensor, mask: Tensor, probs: Tensor) -> Tensor:
    """Replace the frozen logits, so that the free ones share what is left of each row."""
    rest = (probs * ~mask).sum(-1, keepdim=True)
    free = logits.masked_fill(mask, -torch.inf)
    has_free = (rest > 0) & free.isfinite().any(-1, keepdim=True)
    level = free.where(has_free, 0).logsumexp(-1, keepdim=True) - rest.where(has_free, 1).log()
    return (probs.log() + level).where(mask, logits).where(has_free, probs.log())


def _projected_covariances(matrices: Tensor, mask: Tensor, values: Tensor) -> Tensor:
    """Replace the frozen entries, and move the rest toward `values` until that is a covariance."""
    result = values.where(mask, matrices)
    for _ in range(MAX_HALVINGS):
        if not (fails := torch.linalg.cholesky_ex(result.detach()).info > 0).any():
            break
        result = ((result + values) / 2).where(fails[..., None, None], result)
    return result
