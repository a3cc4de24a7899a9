"""How well an HMM fits: each frame's prediction and residual, and signs of a fit gone wrong."""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.observations import Observations
from seqmodels.objectives.base import Batch

log = logging.getLogger(__name__)


@torch.no_grad()
def predicted_columns(seen: Observations) -> Tensor:
    """The probabilities [N,U] of the emission's columns, given the frames before each."""
    chain, like = seen.transitions, seen.data.frames
    pairs = zip(seen.graph_scores(), seen.graph_scores(emitted=False), strict=True)
    chances = torch.from_numpy(np.concatenate([chain.filter().predict(*pair) for pair in pairs]))
    weights = chances.new_zeros(len(chances), chain.n_columns)
    return weights.index_add_(1, torch.from_numpy(chain.emission_columns), chances).to(like)


def under_weights(seen: Observations, method: Any, weights: Tensor) -> Tensor:
    """`method(x, lengths, weights)` of the emission for all frames, from their `weights` [N,U]."""
    padded = iter([group.data.pad(weights[group.rows]) for group in seen.groups])

    def answer(batch: Batch) -> Tensor:
        return method(batch.features, batch.lengths, next(padded))

    return seen.per_frame(answer)


def pseudo_residuals(seen: Observations) -> Tensor:
    """The normal quantiles [N,D] of each value's place in its forecast, from the nearer tail."""
    tails = under_weights(seen, seen.emission.tail_probabilities, predicted_columns(seen))
    below, above = tails.double().clamp_min(1e-300).unbind(2)
    quantiles = torch.special.ndtri(below.minimum(above))
    return quantiles.where(below < above, -quantiles).to(seen.data.frames)


@torch.no_grad()
def warn_of_a_doubtful_fit(model: Any, n_values: int) -> None:
    emission = model.emission
    if states := emission.collapsed_states():
        log.warning(
            "the variance of states %s has collapsed to its floor, as it does on tied values or on "
            "too few frames, so the likelihood means little; use fewer states, a higher "
            "variance_floor or a prior",
            states,
        )
    own = list(emission.parameters())
    # Counting the free parameters is slow, so a plain chain's are first bounded from above.
    at_most = sum(map(Tensor.numel, own)) + 2 * model.transitions.logits.numel()
    may_be_too_many = at_most > n_values or model.n_covariates or model.max_duration
    if may_be_too_many and model.n_parameters > n_values:
        log.warning(
            "%d parameters cannot be estimated from %d values; use fewer states, or more data",
            model.n_parameters,
            n_values,
        )
    if emission.location_parameters():
        arrays = [v.double().numpy(force=True) for v in own if v.shape[0] == model.n_states]
        rows = np.hstack([values.reshape(model.n_states, -1) for values in arrays])
        with np.errstate(over="ignore"):
            rounded = rows.astype(np.float32)
        if len({row.tobytes() for row in rounded}) < model.n_states:
            log.warning(
                "some states have the same emission, and EM cannot part them; set values that "
                "differ, or use fewer states"
            )
