"""Tensor code for diagonal mixtures in which each group of states subtracts a linear prediction.

    score[t, u] = mixture[u](x[t] - inputs[t] @ matrices[groups[u]])

The prediction is subtracted only from the current frame, and not from lagged frames.
`links_cpu.py` computes the same with compiled kernels.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import full_precision
from seqmodels.base.memory import block_elements
from seqmodels.emissions.gaussian.kernels import diagonal_tensor
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import BLOCK, Components, in_blocks

MAX_BUNDLE = 8  # states of one group that share a matrix product


class Links(NamedTuple):
    """A linear prediction of each frame from R inputs, with one matrix for each group of states."""

    inputs: Tensor  # [B,T,R]
    matrices: Tensor  # [G,R,D]
    groups: Tensor  # [U]


def bundled(groups: np.ndarray) -> tuple[Tensor, Tensor]:
    """Arrange states into N bundles of C that share a regression matrix, for batched products.

    `groups` `[U]` gives the index of each state's matrix. Return the bundles' states `[N, C]`,
    padded with repeats, and each state's position `[U]` in the flattened bundles.
    """
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    size = min(MAX_BUNDLE, len(groups) // len(members))
    states = np.concatenate([np.resize(one, len(one) + -len(one) % size) for one in members])
    places = np.unique(states, return_index=True)[1]
    return torch.from_numpy(states).view(-1, size), torch.from_numpy(places)


def scores(
    parts: Components, links: Links, x: Tensor, lengths: Tensor, bundles: Tensor, places: Tensor
) -> Tensor:
    """Compute log densities `[B, T, U]` after subtracting each state group's linear prediction.

    `bundles` and `places` are the results of `bundled`.
    """
    values = diagonal_tensor.centred_values(parts, x, lengths).flatten(0, 1)  # [B*T,K,D]
    weights = diagonal_tensor.term_weights(parts)[bundles].transpose(1, 2).contiguous()  # [N,M,C,F]
    matrices, width = links.matrices[links.groups[bundles[:, 0]]], values.shape[1:].numel()

    def block_scores(rows: Tensor) -> Tensor:
        copies = rows[:, :width].unflatten(1, values.shape[1:]).expand(len(bundles), -1, -1, -1)
        with full_precision(x.device):
            adjusted = copies[:, :, 0] - rows[:, width:] @ matrices
        shifted = torch.cat([adjusted[:, :, None], copies[:, :, 1:]], 2)
        return diagonal_tensor.state_scores(weights, shifted).transpose(0, 1).flatten(1)[:, places]

    per_frame = len(bundles) * max(weights.shape[1:3].numel(), weights.shape[3])
    span = max(1, min(BLOCK, block_elements(x.device)) // per_frame)
    rows = torch.cat([values.flatten(1), links.inputs.flatten(0, 1).to(values)], 1)
    return in_blocks(block_scores, rows, span).view(*x.shape[:2], len(places))
