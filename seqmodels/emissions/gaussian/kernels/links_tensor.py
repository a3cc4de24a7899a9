"""Diagonal mixtures whose groups of states each take a linear prediction off the frame first.

    score[t, u] = mixture[u](x[t] - inputs[t] @ matrices[groups[u]])

Only the frame itself changes; any lags still read the frames as they are. This is the tensor path,
which specifies links_cpu.py.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import full_precision
from seqmodels.base.memory import block_elements
from seqmodels.emissions.gaussian.kernels.diagonal_tensor import (
    BLOCK,
    Components,
    centred_values,
    in_blocks,
    state_scores,
    term_weights,
)

MAX_BUNDLE = 8  # states of one group that share a matrix product


class Links(NamedTuple):
    inputs: Tensor  # [B,T,R]
    matrices: Tensor  # [G,R,D]
    groups: Tensor  # [U]


def bundled(groups: np.ndarray) -> tuple[Tensor, Tensor]:
    """The states in rows [N,C] of one group, filled up by repeats; and their places [U]."""
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    size = min(MAX_BUNDLE, len(groups) // len(members))
    states = np.concatenate([np.resize(own, len(own) + -len(own) % size) for own in members])
    places = np.unique(states, return_index=True)[1]
    return torch.from_numpy(states).view(-1, size), torch.from_numpy(places)


def scores(
    parts: Components, links: Links, x: Tensor, lengths: Tensor, bundles: Tensor, places: Tensor
) -> Tensor:
    """Log densities [B,T,U]."""
    values = centred_values(parts, x, lengths).flatten(0, 1)  # [B*T,K,D]
    weights = term_weights(parts)[bundles].transpose(1, 2).contiguous()  # [N,M,C,F]
    matrices, width = links.matrices[links.groups[bundles[:, 0]]], values.shape[1:].numel()

    def of_rows(rows: Tensor) -> Tensor:
        own = rows[:, :width].unflatten(1, values.shape[1:]).expand(len(bundles), -1, -1, -1)
        with full_precision(x.device):
            unexplained = own[:, :, 0] - rows[:, width:] @ matrices
        found = state_scores(weights, torch.cat([unexplained[:, :, None], own[:, :, 1:]], 2))
        return found.transpose(0, 1).flatten(1)[:, places]

    per_frame = len(bundles) * max(weights.shape[1:3].numel(), weights.shape[3])
    span = max(1, min(BLOCK, block_elements(x.device)) // per_frame)
    rows = torch.cat([values.flatten(1), links.inputs.flatten(0, 1).to(values)], 1)
    return in_blocks(of_rows, rows.split(span)).view(*x.shape[:2], len(places))
