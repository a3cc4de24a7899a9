"""A Markov chain in continuous time, observed at irregular times.

    q[i,j](z) = intensities[i,j] * exp(intensity_effects[i,j] @ z)      for i != j
    q[i,i](z) = -sum_j q[i,j](z)
    P = expm(Q(z) * interval)

`interval_factors` has the likelihood of an interval, and `intensity_regression` the M-step.
"""

from typing import Any

import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.arrays.chains.covariates import CovariateChain
from seqmodels.arrays.chains.effects import update_regression
from seqmodels.arrays.chains.intensity_regression import IntensityRegression
from seqmodels.arrays.chains.interval_factors import (
    EXACT,
    GIVEN,
    PLAIN,
    generator,
    log_factors,
    state_mask,
)
from seqmodels.arrays.chains.part import Counts, Part
from seqmodels.arrays.chains.start import ContinuousStationaryStart, GivenStart
from seqmodels.arrays.chains.transitions import check_forbidden, initial_logits
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table, as_table, trainable

INITIAL_JUMPS = 0.25  # from each state in a mean interval


class IntensityTable(Table):
    """An accessor for an intensity matrix, whose diagonal follows from its other entries."""

    def write(self, name: str, value: Any) -> None:
        Table.write(self._replace(rule="finite"), name, value)


class Intensities(Part):
    """The rates of the jumps between states. The chain's `logits` are their logs."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        chain.logits = nn.Parameter(initial_logits(chain.options))
        if chain.n_covariates:
            chain.effects = nn.Parameter(torch.zeros(*chain.logits.shape, chain.n_covariates))

    def logits(self, inputs: Any = None) -> Tensor:
        """Return the log intensities `[N, N]`; with covariates, `[..., N, N]`."""
        chain = self.chain
        if not chain.n_covariates:
            return chain.logits
        covariates = inputs[..., : chain.n_covariates]
        return chain.logits + torch.einsum("...c,ijc->...ij", covariates, chain.effects)

    def tables(self) -> dict[str, Table]:
        chain, logs = self.chain, self.chain.logits

        def stored(matrix: Tensor) -> tuple[Tensor]:
            rates = matrix * (1 - torch.eye(self.n_states).to(matrix))
            for place in (rates < 0).nonzero()[:1].tolist():
                raise SeqmodelsError(f"expected intensities from 0 up, got less at {place}")
            check_forbidden("intensities", rates, chain.options)
            return (rates.log(),)

        axes = "state", "next"
        rates = IntensityTable((logs,), axes, lambda: generator(logs), stored, "positive")
        if not chain.n_covariates:
            return {"intensities": rates}
        effects = Table.plain(chain.effects, *axes, "covariate")._replace(
            in_use=lambda: (logs.isfinite()[..., None].expand_as(chain.effects),)
        )
        return {"intensities": rates, "intensity_effects": effects}

    def prepare_to_fit(self, inputs: Any) -> None:
        """Scale untrained intensities to the unit of time."""
        logs, intervals = self.chain.logits, inputs[:, -1]
        is_new = logs.requires_grad and not logs[logs.isfinite()].any()
        if is_new and intervals.any():
            n_moves = logs.isfinite().sum(1, keepdim=True).clamp_min(1)
            logs += (INITIAL_JUMPS / n_moves / intervals[intervals > 0].mean()).log()

    def update(self, counts: Counts) -> None:
        chain = self.chain
        effects = getattr(chain, "effects", None)
        problem = IntensityRegression(counts, chain.stationary, chain.options.exact_states)
        masks = [
            trainable(chain.logits)[..., None],
            *([] if effects is None else [trainable(effects)]),
        ]
        is_free = torch.cat(masks, -1).numpy(force=True)

        def improve(weights: Array, free: Array, inputs: Array) -> Array:
            return problem.improve(weights, free & is_free, inputs)

        update_regression(chain.logits, effects, counts.inputs[:, : chain.n_covariates], improve)


class ContinuousChain(CovariateChain):
    """A chain whose transition matrix at each frame depends on the time since the frame before."""

    def new_start(self) -> Part:
        if self.options.given_start:
            return GivenStart(self)
        return ContinuousStationaryStart(self) if self.stationary else super().new_start()

    def new_transitions(self) -> Part:
        return Intensities(self)

    def matrices(self, covariates: Tensor | None = None, intervals: Any = 1.0) -> Tensor:
        """Return the transition probabilities `[..., N, N]` over `intervals` `[...]` of time."""
        spans = as_table("intervals", intervals).to(self.logits)[..., None, None]
        if not (spans >= 0).all():
            raise SeqmodelsError(f"expected intervals of time from 0 up, got {intervals!r:.80}")
        return torch.linalg.matrix_exp(generator(self.transitions.logits(covariates)) * spans)

    @torch.no_grad()
    def dwell_times(self, covariates: Tensor | None) -> Tensor:
        return 1 / self.transitions.logits(covariates).exp().sum(-1)

    def frame_inputs(self, scores: Tensor, inputs: Any) -> Tensor:
        """Append to `inputs` `[..., T, I]` whether each frame is `PLAIN`, `EXACT` or `GIVEN`.

        Emission `scores` `[..., T, N]` of minus infinity show which states are known.
        """
        kinds = torch.full_like(inputs[..., 0], PLAIN)
        if self.options.exact_states:
            kinds = kinds.masked_fill(_is_first(self._is_absorbed(scores)), EXACT)
        if self.options.given_start:
            kinds = kinds.masked_fill(_is_first(scores.isneginf().any(-1)), GIVEN)
        return torch.cat([inputs, kinds[..., None]], -1)

    def graph_scores(self, scores: Tensor, inputs: Tensor | None) -> Tensor:
        """Return each arc's score. An observed frame is in an exact state only if that is known."""
        if self.options.exact_states:
            is_alive = scores.detach().any(-1) & ~self._is_absorbed(scores)
            is_exact = state_mask(self.options.exact_states, self.logits)
            scores = scores.masked_fill(is_alive[..., None] & is_exact, -torch.inf)
        return super().graph_scores(scores, inputs)

    def log_frame_moves(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        logs = self.transitions.logits(inputs)
        first = logs[..., :1, :, :] if self.n_covariates else logs
        start = self.start.log_probs(first, inputs[..., :1, :])
        moves = log_factors(generator(logs), inputs, self.options.exact_states)
        return start.where(inputs[..., -1:] != GIVEN, 0), moves

    def _is_absorbed(self, scores: Tensor) -> Tensor:
        return (scores.isneginf() | state_mask(self.options.exact_states, scores)).all(-1)


def _is_first(mask: Tensor) -> Tensor:
    """Keep only the first True along the last axis."""
    return mask & (mask.cumsum(-1) == 1)
