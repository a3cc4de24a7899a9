"""Diagonal Gaussian mixtures, with optional lags, as matrix products on any device.

For each feature, let v be the K centred values `[x[t], x[t - lag] for each lag]`. A residual is
linear in v, so scores and statistics are linear in the F terms 1, v and v[i] * v[j].

The products use the frames' dtype. Their terms partly cancel, which float32 tolerates because
frames are centred and variances floored. Only one block of frames is summed in that dtype, and
the blocks' sums are added in the device's widest. A small model, whose states may be far apart,
uses the widest dtype throughout, at little cost.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from seqmodels.base.devices import full_precision, to_widest_float, widest_float
from seqmodels.base.memory import block_elements
from seqmodels.base.tracing import is_tracing
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import lagged, valid_frames

BLOCK = 2**28  # elements in the largest temporary, however large the device
FEW_GAUSSIANS = 64  # a model with no more than this uses the widest dtype
MAX_SUMMED = 2**14  # frames in one matrix product
UNUSED = -1e30  # the score of an unused component; minus infinity would give NaN in a product
# Smaller weights change no sum, and their products would be denormal, which is slow on a CPU.
MIN_LOG_RATIO, MIN_POSTERIOR = -40.0, 1e-18


class Components(NamedTuple):
    """The parameters of diagonal Gaussian mixtures with optional lags, as the kernels use them.

    A component's score is `constant - |scale * residual|^2 / 2`, where

        residual = x[t] - centre - mean - sum_i coefficients[i] * (x[t - lags[i]] - centre)
    """

    constants: Tensor  # [U,M], minus infinity for an unused component
    means: Tensor  # [U,M,D]
    scales: Tensor  # [U,M,D]
    coefficients: Tensor  # [U or 1, M or 1, L, D]
    centre: Tensor  # [D]
    lags: tuple[int, ...]


def scores(parts: Components, x: Tensor, lengths: Tensor, active: Tensor | None) -> Tensor:
    """Compute every state's log density `[B, T, U]` by matrix products. `active` is ignored."""
    return QuadraticExpansion(parts, x, lengths).scores()


def moments(parts: Components, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
    """Sum the posterior-weighted moments of the K values `[residual, lagged frames]` per feature.

    For the G components in use, return `counts` `[G]`, `sums` `[G, K, D]` and `products`
    `[G, K, K, D]`.
    """
    live = (parts.constants.flatten() > -torch.inf).nonzero()[:, 0]
    every_slot = QuadraticExpansion(parts, x, lengths).statistics(posteriors)
    return {name: sums[live] for name, sums in every_slot.items()}


class QuadraticExpansion:
    """A batch's diagonal Gaussian scores and statistics, as matrix products with `[1, x, x^2]`.

    An autoregressive model also has terms in the lagged frames. Given `columns` `[B, C]`, or
    `[1, C]` for all sequences, only those C states are evaluated for each sequence, and the others
    score 0.
    """

    def __init__(
        self, parts: Components, x: Tensor, lengths: Tensor, columns: Tensor | None = None
    ) -> None:
        if parts.constants.numel() <= FEW_GAUSSIANS:
            parts = Components._make([*map(to_widest_float, parts[:-2]), parts.centre, parts.lags])
        self._parts, self._shape, self._columns = parts, x.shape[:2], columns
        self._values = centred_values(parts, x, lengths)  # [B,T,K,D]
        if columns is None or len(columns) == 1:  # all sequences share their states
            self._values = self._values.flatten(0, 1)[None]
        self._weights = term_weights(parts).transpose(0, 1)  # [M,U,F]

    def scores(self) -> Tensor:
        """Compute the log densities `[B, T, U]`, with 0 for states that are not evaluated."""
        blocks = []
        for rows, span in self._tiles():
            work = partial(state_scores, self._weights_of(rows))
            blocks.append(in_blocks(work, self._values[rows], span, 1))
        values, columns = blocks[0] if len(blocks) == 1 else torch.cat(blocks), self._columns
        if columns is not None:
            all_states = values.new_zeros(*values.shape[:2], self._weights.shape[1])
            values = all_states.scatter_(2, columns[:, None].expand_as(values), values)
        return values.view(*self._shape, self._weights.shape[1])

    @torch.no_grad()
    def statistics(self, posteriors: Tensor) -> Statistics:
        """Sum the EM statistics of all U * M Gaussians under state posteriors `[B, T, U]`.

        Unused components are included, because removing them would synchronise with the device.
        """
        values, weights, columns = self._values, self._weights, self._columns
        posteriors = posteriors.reshape(*values.shape[:2], weights.shape[1])
        if columns is not None:
            posteriors = posteriors.gather(2, columns[:, None].expand(-1, values.shape[1], -1))
        total = weights.new_zeros(weights.shape, dtype=widest_float(weights.device))
        with full_precision(values.device):
            for rows, span in self._tiles():
                selected, blocks = self._weights_of(rows), (values[rows], posteriors[rows])
                sums = total.new_zeros(selected.shape)
                for block, gamma in zip(*(x.split(span, 1) for x in blocks), strict=True):
                    terms = _terms(block.to(selected.dtype))
                    gamma = zero_negligible(gamma).to(selected.dtype)
                    if len(weights) > 1:
                        ratios = _ratios(_component_scores(selected, terms))[0]
                        gamma = ratios.mul_((gamma / ratios.sum(2))[:, :, None]).flatten(2)
                    sums += (gamma.mT @ terms).view_as(sums)
                if columns is None:
                    total += sums[0]
                else:
                    total.index_add_(1, columns[rows].flatten(), sums.transpose(0, 1).flatten(1, 2))
            return _to_residual_moments(self._parts, total.transpose(0, 1).flatten(0, 1))

    def _tiles(self) -> Iterator[tuple[slice, int]]:
        """Yield slices of sequences to process together, each with a number of frames per block."""
        if torch.compiler.is_exporting():
            return iter([(slice(None), MAX_SUMMED)])
        n_rows, n_frames = self._values.shape[:2]
        n_components, n_states, n_terms = self._weights.shape
        n_gaussians = n_components * (n_states if self._columns is None else self._columns.shape[1])
        elements = min(BLOCK, block_elements(self._values.device))
        max_frames = max(1, elements // max(n_gaussians, n_terms))
        span = max(max_frames, n_terms)  # long enough to amortise loading weights
        if self._values.is_cpu or self._weights.dtype != torch.float64:
            span = min(MAX_SUMMED, span)  # float64 keeps its digits, and a GPU wants few launches
        count = max(1, max_frames // max(n_frames, n_terms))
        return ((slice(first, first + count), span) for first in range(0, n_rows, count))

    def _weights_of(self, rows: slice) -> Tensor:
        """Gather the Gaussians' coefficients on the F terms `[1, x, x^2]`, as `[b, M, C, F]`.

        They cover the M components of the C states that each of the b sequences `rows` needs.
        """
        if self._columns is None:
            return self._weights[None].contiguous()
        return self._weights[:, self._columns[rows]].transpose(0, 1).contiguous()


def state_scores(weights: Tensor, values: Tensor) -> Tensor:
    """Compute C mixtures' log densities `[b, t, C]` from centred, lagged frames `[b, t, K, D]`.

    `weights` `[b, M, C, F]` are the components' coefficients on the F terms `[1, v, v[i] * v[j]]`
    of those values v.
    """
    with full_precision(values.device):
        logs = _component_scores(weights, _terms(values.to(weights.dtype)))
    if logs.shape[2] == 1:
        return logs[:, :, 0].to(values.dtype)
    ratios, peaks = _ratios(logs)
    return (ratios.sum(2).log() + peaks).to(values.dtype)


def in_blocks(
    function: Callable[[Tensor], Tensor], values: Tensor, size: int, axis: int = 0
) -> Tensor:
    """Apply `function` to blocks of `size` along an axis of `values`, and concatenate the results.

    With several blocks, gradient checkpointing recomputes temporaries in the backward pass. An
    exported model uses one block, because the length of its input is unknown.
    """
    if torch.compiler.is_exporting():
        return function(values)
    blocks = values.split(size, axis)
    if len(blocks) > 1 and torch.is_grad_enabled() and not is_tracing():
        from torch.utils.checkpoint import checkpoint

        function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
    return torch.cat([function(block) for block in blocks], axis)


def zero_negligible(posteriors: Tensor) -> Tensor:
    """Set tiny posteriors to 0, which avoids slow denormal arithmetic."""
    return torch.nn.functional.hardshrink(posteriors, MIN_POSTERIOR)


def centred_values(parts: Components, x: Tensor, lengths: Tensor) -> Tensor:
    """Stack each centred frame with its lagged frames, `[B, T, K, D]`, treating padding as 0."""
    centred = (x - parts.centre).masked_fill_(~valid_frames(x, lengths)[..., None], 0)
    return lagged(centred, (0, *parts.lags)) if parts.lags else centred[:, :, None]


def _pairs(values: Tensor) -> list[Tensor]:
    """For each i, list the products `[..., K - i, D]` of row i of `[..., K, D]` with rows i on."""
    return [values[..., i : i + 1, :] * values[..., i:, :] for i in range(values.shape[-2])]


def _terms(values: Tensor) -> Tensor:
    """Expand values v `[..., K, D]` into the quadratic terms `[1, v, v[i] * v[j]]`, `[..., F]`."""
    ones = values.new_ones(*values.shape[:-2], 1)
    return torch.cat([ones, *(x.flatten(-2) for x in (values, *_pairs(values)))], -1)


def _coefficients(parts: Components) -> Tensor:
    """Return the AR coefficients of every component `[U * M, L, D]`, repeating shared ones."""
    return parts.coefficients.expand(*parts.constants.shape, -1, -1).flatten(0, 1)


def term_weights(parts: Components) -> Tensor:
    """Express each Gaussian's log density as coefficients `[U, M, F]` on `[1, x, x^2]`.

    An autoregressive model's F terms also include the lagged frames and their products.
    """
    scales, means = (x.flatten(0, 1)[:, None] for x in (parts.scales, parts.means))
    slopes = torch.cat([scales, -scales * _coefficients(parts)], 1) if parts.lags else scales
    means, crossed = means * scales, _pairs(slopes)
    constants = parts.constants.flatten()[:, None].clamp_min(UNUSED) - means.square().sum(2) / 2
    squares = [part for x in crossed for part in (x[:, :1] / -2, -x[:, 1:])]
    weights = torch.cat([constants, *(x.flatten(1) for x in (means * slopes, *squares))], 1)
    return weights.unflatten(0, parts.constants.shape)


def _to_residual_moments(parts: Components, sums: Tensor) -> Statistics:
    """Convert G Gaussians' sums `[G, F]` of `[1, x, x^2]` to moments of residuals and lags."""
    size, means = 1 + len(parts.lags), to_widest_float(parts.means.flatten(0, 1))
    counts, rest = sums[:, 0], sums[:, 1:].unflatten(1, (-1, means.shape[1]))
    firsts, *pairs = rest.split([size, *range(size, 0, -1)], 1)
    table = sums.new_empty(len(sums), 1 + size, 1 + size, means.shape[1])
    table[:, 0, 0] = counts[:, None]
    table[:, 0, 1:] = table[:, 1:, 0] = firsts
    for i, row in enumerate(pairs, 1):
        table[:, i, i:] = table[:, i:, i] = row
    coefficients = to_widest_float(_coefficients(parts))
    residual = torch.cat([-means[:, None], torch.ones_like(means[:, None]), -coefficients], 1)
    crossed = (table * residual[:, None]).sum(2)
    table[:, 1] = table[:, :, 1] = crossed
    table[:, 1, 1] = (crossed * residual).sum(1)
    return {"counts": counts, "sums": table[:, 0, 1:], "products": table[:, 1:, 1:]}


def _component_scores(weights: Tensor, terms: Tensor) -> Tensor:
    """Compute Gaussian log densities `[b, t, M, C]`, given F terms `[1, x, x^2]` per frame."""
    return (terms @ weights.flatten(1, 2).mT).unflatten(2, weights.shape[1:3])


def _ratios(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Convert component scores `[b, t, M, C]` in place to density ratios to each state's best.

    Return the ratios and the best scores `[b, t, C]`.
    """
    peaks = logs.detach().amax(2, keepdim=True)
    return logs.sub_(peaks).clamp_min_(MIN_LOG_RATIO).exp_(), peaks[:, :, 0]
