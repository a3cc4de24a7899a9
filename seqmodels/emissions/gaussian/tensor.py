"""Diagonal Gaussian mixtures as matrix products, for any device. This specifies the CPU kernels.

For each feature, let v = [1, x[t], x[t - lag] for each lag], about the centre. A residual is
linear in v, so a score is linear in the products v[i] * v[j], and so is every statistic. The
products are taken in float64, because their terms cancel.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import lagged, valid_frames

BLOCK = 2**24  # elements in the largest temporary
CPU_BLOCK = 2**18  # which on a CPU should stay in the cache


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
    weights = _weights(parts)

    def block_scores(values: Tensor) -> Tensor:
        each = _component_scores(parts, weights, _products(_with_ones(values)))
        return (each.logsumexp(2) if each.shape[2] > 1 else each[..., 0]).to(x.dtype)

    blocks = _values(parts, x, lengths).split(_block_size(weights))
    return in_blocks(block_scores, blocks).unflatten(0, x.shape[:2])


def moments(parts: Components, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
    """Weighted sums for the G live components, over the K = 1 + L values [residual, lagged frames].

    They are `counts` [G], `sums` [G,K,D] and `products` [G,K,K,D].
    """
    weights, values = _weights(parts), _values(parts, x, lengths)
    size, total = _block_size(weights), torch.zeros_like(weights)
    for block, shares in zip(values.split(size), posteriors.flatten(0, 1).split(size), strict=True):
        products, shares = _products(_with_ones(block)), shares.double()[..., None]
        if parts.constants.shape[1] > 1:
            shares = shares * _component_scores(parts, weights, products).softmax(2)
        total += shares.flatten(1).T @ products
    n_values, n_features = 1 + values.shape[1], values.shape[2]
    raw = total.view(-1, n_values, n_values, n_features)
    # Change the variables: the residual takes the place of x[t].
    change = torch.eye(n_values).to(raw)[..., None].expand_as(raw).clone()
    change[:, 1] = _residual_map(parts)
    table = torch.einsum("gikd,gkld,gjld->gijd", change, raw, change)
    table = table[parts.constants.flatten() > -torch.inf]
    return {"counts": table[:, 0, 0, 0], "sums": table[:, 0, 1:], "products": table[:, 1:, 1:]}


def in_blocks(function: Callable[[Tensor], Tensor], blocks: tuple[Tensor, ...]) -> Tensor:
    """Join the function's results. The backward pass recomputes a block's temporaries."""
    if len(blocks) == 1 or not torch.is_grad_enabled():
        return torch.cat([function(block) for block in blocks])
    from torch.utils.checkpoint import checkpoint

    return torch.cat(
        [checkpoint(function, x, use_reentrant=False, preserve_rng_state=False) for x in blocks]
    )


def _block_size(weights: Tensor) -> int:
    return max(1, (min(BLOCK, CPU_BLOCK) if weights.is_cpu else BLOCK) // max(weights.shape))


def _values(parts: Components, x: Tensor, lengths: Tensor) -> Tensor:
    """Every frame and its lags, about the centre: [B*T,1+L,D]."""
    centred = (x - parts.centre).masked_fill_(~valid_frames(x, lengths)[..., None], 0)
    return (lagged(centred, (0, *parts.lags)) if parts.lags else centred[:, :, None]).flatten(0, 1)


def _with_ones(values: Tensor) -> Tensor:
    """v, in float64: [N,2+L,D]."""
    return torch.nn.functional.pad(values, (0, 0, 1, 0), value=1).double()


def _products(v: Tensor) -> Tensor:
    return (v[:, :, None] * v[:, None]).flatten(1)


def _residual_map(parts: Components) -> Tensor:
    """The multipliers of v that give each component's residual: [U*M,2+L,D]."""
    means = parts.means.double()[:, :, None]
    coefficients = parts.coefficients.double().expand(*means.shape[:2], -1, -1)
    return torch.cat([-means, torch.ones_like(means), -coefficients], 2).flatten(0, 1)


def _weights(parts: Components) -> Tensor:
    return -0.5 * _products(_residual_map(parts) * parts.scales.flatten(0, 1)[:, None])


def _component_scores(parts: Components, weights: Tensor, products: Tensor) -> Tensor:
    return (products @ weights.T).unflatten(1, parts.constants.shape) + parts.constants
