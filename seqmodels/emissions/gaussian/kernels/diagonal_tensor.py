"""Diagonal Gaussian mixtures as matrix products, for any device. This specifies the CPU kernels.

For each feature, let v = [x[t], x[t - lag] for each lag], about the centre. A residual is linear in
v, so a score is linear in 1, v and the products v[i] * v[j], and so is every statistic.

The products keep the frames' own type. Their terms cancel, which float32 can bear because frames
are centred and variances floored. Only a block of frames is summed in that type; the blocks' sums
are added in the device's widest. A small model, whose states may lie far apart, takes that type
throughout, which costs it little.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from seqmodels.base.devices import full_precision, to_widest_float, widest_float
from seqmodels.base.memory import block_elements
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import lagged, valid_frames

BLOCK = 2**28  # elements in the largest temporary, however large the device
FEW_GAUSSIANS = 64
MAX_SUMMED = 2**14  # frames in one matrix product
UNUSED = -1e30  # the score of a free slot; minus infinity would give NaN in a product
# Smaller shares change no sum, and their products would be denormal, which a CPU is slow at.
FAINT_SCORE, FAINT_POSTERIOR = -40.0, 1e-18


class Components(NamedTuple):
    """A component's score is `constant - |scale * residual|^2 / 2`, where

    residual = x[t] - centre - mean - sum_i coefficients[i] * (x[t - lags[i]] - centre).
    """

    constants: Tensor  # [U,M], minus infinity for an unused component
    means: Tensor  # [U,M,D]
    scales: Tensor  # [U,M,D]
    coefficients: Tensor  # [U or 1, M or 1, L, D]
    centre: Tensor  # [D]
    lags: tuple[int, ...]


def scores(parts: Components, x: Tensor, lengths: Tensor, active: Tensor | None) -> Tensor:
    """Log densities [B,T,U]."""
    return Products(parts, x, lengths).scores()


def moments(parts: Components, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
    """Weighted sums for the G live components, over the K = 1 + L values [residual, lagged frames].

    They are `counts` [G], `sums` [G,K,D] and `products` [G,K,K,D].
    """
    live = (parts.constants.flatten() > -torch.inf).nonzero()[:, 0]
    every_slot = Products(parts, x, lengths).statistics(posteriors)
    return {name: sums[live] for name, sums in every_slot.items()}


class Products:
    """A batch's frames as rows of F values, and each component's weights on those.

    Given `columns` [B,C], or [1,C] for all, a sequence meets only those states; the others score 0.
    """

    def __init__(
        self, parts: Components, x: Tensor, lengths: Tensor, columns: Tensor | None = None
    ) -> None:
        if parts.constants.numel() <= FEW_GAUSSIANS:
            parts = Components._make([*map(to_widest_float, parts[:-2]), parts.centre, parts.lags])
        self._parts, self._shape, self._columns = parts, x.shape[:2], columns
        self._values = centred_values(
            parts, x, lengths
        )  # [B,T,K,D], or [1,B*T,K,D] if all are alike
        if columns is None or len(columns) == 1:
            self._values = self._values.flatten(0, 1)[None]
        self._weights = term_weights(parts).transpose(0, 1)  # [M,U,F]

    def scores(self) -> Tensor:
        """[B,T,U]"""
        found = []
        for rows, span in self._tiles():
            work = partial(state_scores, self._weights_of(rows))
            found.append(in_blocks(work, self._values[rows].split(span, 1), 1))
        values, columns = found[0] if len(found) == 1 else torch.cat(found), self._columns
        if columns is not None:
            everyone = values.new_zeros(*values.shape[:2], self._weights.shape[1])
            values = everyone.scatter_(2, columns[:, None].expand_as(values), values)
        return values.view(*self._shape, self._weights.shape[1])

    @torch.no_grad()
    def statistics(self, posteriors: Tensor) -> Statistics:
        """As `moments`, but for all U * M slots: to find the live ones, the host would wait."""
        values, weights, columns = self._values, self._weights, self._columns
        posteriors = posteriors.reshape(*values.shape[:2], weights.shape[1])
        if columns is not None:
            posteriors = posteriors.gather(2, columns[:, None].expand(-1, values.shape[1], -1))
        total = weights.new_zeros(weights.shape, dtype=widest_float(weights.device))
        with full_precision(values.device):
            for rows, span in self._tiles():
                own, blocks = self._weights_of(rows), (values[rows], posteriors[rows])
                sums = total.new_zeros(own.shape)
                for block, shares in zip(*(x.split(span, 1) for x in blocks), strict=True):
                    terms, shares = _terms(block.to(own.dtype)), without_faint(shares).to(own.dtype)
                    if len(weights) > 1:
                        ratios = _ratios(_component_scores(own, terms))[0]
                        shares = ratios.mul_((shares / ratios.sum(2))[:, :, None]).flatten(2)
                    sums += (shares.mT @ terms).view_as(sums)
                if columns is None:
                    total += sums[0]
                else:
                    total.index_add_(1, columns[rows].flatten(), sums.transpose(0, 1).flatten(1, 2))
            return _about_means(self._parts, total.transpose(0, 1).flatten(0, 1))

    def _tiles(self) -> Iterator[tuple[slice, int]]:
        """Sequences to take together, and how many of their frames at once."""
        n_rows, n_frames = self._values.shape[:2]
        n_components, n_states, n_terms = self._weights.shape
        n_gaussians = n_components * (n_states if self._columns is None else self._columns.shape[1])
        elements = min(BLOCK, block_elements(self._values.device))
        room = max(1, elements // max(n_gaussians, n_terms))
        span = min(MAX_SUMMED, max(room, n_terms))  # fewer would not pay for reading the weights
        count = max(1, room // max(n_frames, n_terms))
        return ((slice(first, first + count), span) for first in range(0, n_rows, count))

    def _weights_of(self, rows: slice) -> Tensor:
        """[b,M,C,F]"""
        if self._columns is None:
            return self._weights[None].contiguous()
        return self._weights[:, self._columns[rows]].transpose(0, 1).contiguous()


def state_scores(weights: Tensor, values: Tensor) -> Tensor:
    """`term_weights` [b,M,C,F] and values [b,t,K,D] to [b,t,C]."""
    with full_precision(values.device):
        each = _component_scores(weights, _terms(values.to(weights.dtype)))
    if each.shape[2] == 1:
        return each[:, :, 0].to(values.dtype)
    ratios, peaks = _ratios(each)
    return (ratios.sum(2).log() + peaks).to(values.dtype)


def in_blocks(
    function: Callable[[Tensor], Tensor], blocks: tuple[Tensor, ...], axis: int = 0
) -> Tensor:
    """Join the function's results. The backward pass recomputes a block's temporaries."""
    if len(blocks) > 1 and torch.is_grad_enabled():
        from torch.utils.checkpoint import checkpoint

        function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
    return torch.cat([function(block) for block in blocks], axis)


def without_faint(posteriors: Tensor) -> Tensor:
    return torch.nn.functional.hardshrink(posteriors, FAINT_POSTERIOR)


def centred_values(parts: Components, x: Tensor, lengths: Tensor) -> Tensor:
    """v: [B,T,K,D], with 0 on padding."""
    centred = (x - parts.centre).masked_fill_(~valid_frames(x, lengths)[..., None], 0)
    return lagged(centred, (0, *parts.lags)) if parts.lags else centred[:, :, None]


def _pairs(values: Tensor) -> list[Tensor]:
    """Of [...,K,D]: for each i, the products [...,K-i,D] of value i with itself and later ones."""
    return [values[..., i : i + 1, :] * values[..., i:, :] for i in range(values.shape[-2])]


def _terms(values: Tensor) -> Tensor:
    """v [...,K,D] to [1, v, its products]: [...,F]."""
    ones = values.new_ones(*values.shape[:-2], 1)
    return torch.cat([ones, *(x.flatten(-2) for x in (values, *_pairs(values)))], -1)


def _coefficients(parts: Components) -> Tensor:
    """Every component's [U*M,L,D]."""
    return parts.coefficients.expand(*parts.constants.shape, -1, -1).flatten(0, 1)


def term_weights(parts: Components) -> Tensor:
    """The multipliers of `_terms` that give each component's score: [U,M,F]."""
    scales, means = (x.flatten(0, 1)[:, None] for x in (parts.scales, parts.means))
    slopes = torch.cat([scales, -scales * _coefficients(parts)], 1) if parts.lags else scales
    means, crossed = means * scales, _pairs(slopes)
    constants = parts.constants.flatten()[:, None].clamp_min(UNUSED) - means.square().sum(2) / 2
    squares = [part for x in crossed for part in (x[:, :1] / -2, -x[:, 1:])]
    weights = torch.cat([constants, *(x.flatten(1) for x in (means * slopes, *squares))], 1)
    return weights.unflatten(0, parts.constants.shape)


def _about_means(parts: Components, sums: Tensor) -> Statistics:
    """From sums of `_terms` [G,F], change the variables: the residual takes the place of x[t]."""
    size, means = 1 + len(parts.lags), to_widest_float(parts.means.flatten(0, 1))
    counts, rest = sums[:, 0], sums[:, 1:].unflatten(1, (-1, means.shape[1]))
    firsts, *pairs = rest.split([size, *range(size, 0, -1)], 1)
    table = sums.new_empty(len(sums), 1 + size, 1 + size, means.shape[1])
    table[:, 0, 0] = counts[:, None]
    table[:, 0, 1:] = table[:, 1:, 0] = firsts
    for i, row in enumerate(pairs, 1):
        table[:, i, i:] = table[:, i:, i] = row
    slopes = [
        -means[:, None],
        torch.ones_like(means[:, None]),
        -to_widest_float(_coefficients(parts)),
    ]
    residual = torch.cat(slopes, 1)
    crossed = (table * residual[:, None]).sum(2)
    table[:, 1] = table[:, :, 1] = crossed
    table[:, 1, 1] = (crossed * residual).sum(1)
    return {"counts": counts, "sums": table[:, 0, 1:], "products": table[:, 1:, 1:]}


def _component_scores(weights: Tensor, terms: Tensor) -> Tensor:
    """Weights [b,M,C,F] and terms [b,t,F] to [b,t,M,C]."""
    return (terms @ weights.flatten(1, 2).mT).unflatten(2, weights.shape[1:3])


def _ratios(each: Tensor) -> tuple[Tensor, Tensor]:
    """In place, each component's density over its state's best [b,t,M,C]; and the best scores."""
    peaks = each.detach().amax(2, keepdim=True)
    return each.sub_(peaks).clamp_min_(FAINT_SCORE).exp_(), peaks[:, :, 0]
