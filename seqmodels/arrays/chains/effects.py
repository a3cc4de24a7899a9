"""The parameters of a regression on covariates: their tables, and their standardised update."""

from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.emissions.tables import Table, trainable


def update_regression(
    intercepts: Tensor,
    effects: Tensor | None,
    covariates: Array,
    improve: Callable[[Array, Array, Array], Array],
) -> None:
    """Update `intercepts` `[...]` and `effects` `[..., C]` in place, on standardised covariates.

    The offsets and units of the `covariates` `[F, C]` therefore do not matter.
    `improve(weights, free, inputs)` must return better weights `[..., 1 + C]` for the `inputs`
    `[F, 1 + C]`, whose first column is 1, and change only the weights in the mask `free`.
    """
    effects = intercepts.new_zeros(*intercepts.shape, 0) if effects is None else effects
    centre = covariates.mean(0) * bool(trainable(intercepts).all())
    scale = np.where(np.ptp(covariates, 0) > 0, covariates.std(0), 1)
    inputs = np.column_stack([np.ones(len(covariates)), (covariates - centre) / scale])
    levels, slopes = (value.double().numpy(force=True) for value in (intercepts, effects))
    old = np.concatenate([(levels + slopes @ centre)[..., None], slopes * scale], -1)
    is_free = [intercepts.requires_grad] + [effects.requires_grad] * len(scale)
    new = improve(old, np.isfinite(levels)[..., None] & is_free, inputs)
    if effects.requires_grad:
        effects.copy_(torch.from_numpy(slopes := new[..., 1:] / scale))
    if intercepts.requires_grad:
        intercepts.copy_(torch.from_numpy(new[..., 0] - slopes @ centre))


def effects_table(logits: Tensor, effects: Tensor, references: Tensor, *axes: str) -> Table:
    """Return an accessor for the `effects` `[..., N, C]` in a multinomial logit.

    They are shown as slopes of the log odds against the outcomes `references` `[..., 1]`.
    """

    def in_use() -> tuple[Tensor]:
        return (logits.isfinite().scatter(-1, references, False)[..., None].expand_as(effects),)

    def read() -> Tensor:
        slopes = effects - effects.take_along_dim(references[..., None], -2)
        return slopes.masked_fill(logits.isinf()[..., None], 0)

    return Table.plain(effects, *axes)._replace(read=read, in_use=in_use)


def intercepts_table(logits: Tensor, references: Tensor, *axes: str) -> Table:
    """Return an accessor for the log odds of `logits` against the outcomes `references`."""

    def read() -> Tensor:
        odds = logits - logits.gather(-1, references)
        return odds.masked_fill(odds.isinf(), 0)

    return Table.plain(logits, *axes)._replace(read=read)
