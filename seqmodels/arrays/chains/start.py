"""The distribution of a chain's first state: free, a regression, stationary, or given.

With start covariates z,  P(s[0] = j) = softmax_j(start_logits[j] + start_effects[j] @ z).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.effects import effects_table, intercepts_table, update_regression
from seqmodels.arrays.chains.logit_regression import improve_logits
from seqmodels.arrays.chains.part import FLOOR, Counts, Part
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import estimate


class FreeStart(Part):
    """An initial distribution that is a parameter. A sequence begins with a new visit."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        chain.start_logits = nn.Parameter(torch.zeros(self.n_states))

    def log_probs(self, logits: Tensor, inputs: Any = None) -> Tensor:
        """Return log initial probabilities, given a first frame's transition logits and inputs."""
        return self.chain.start_logits.log_softmax(0)

    def tables(self) -> dict[str, Table]:
        return {"start": Table.probabilities(self.chain.start_logits, "state")}

    def update(self, counts: Counts) -> None:
        estimate(self.chain.start_logits, counts.moves[:, 0].sum(0), FLOOR)


class CovariateStart(FreeStart):
    """An initial distribution that is a multinomial logit of each sequence's start covariates."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        width = chain.options.n_start_covariates
        chain.start_effects = nn.Parameter(torch.zeros(self.n_states, width))
        self.columns = slice(chain.n_covariates, chain.n_covariates + width)

    def log_probs(self, logits: Tensor, inputs: Any = None) -> Tensor:
        effects = inputs[..., self.columns] @ self.chain.start_effects.T
        return (self.chain.start_logits + effects).log_softmax(-1)

    def tables(self) -> dict[str, Table]:
        """Return `start`, at covariates of 0, and the `start_effects` on the log odds of each state
        against the first that is possible.
        """
        stored = self.chain.start_logits, self.chain.start_effects
        effects = effects_table(*stored, self._reference(), "state", "start_covariate")
        return super().tables() | {"start_effects": effects}

    def derived_tables(self) -> dict[str, Table]:
        table = intercepts_table(self.chain.start_logits, self._reference(), "state")
        return {"start_intercepts": table}

    def update(self, counts: Counts) -> None:
        if not (rows := counts.moves[:, 0].sum(1) > 1e-6).any():
            return
        firsts, z = counts.moves[rows, :1], counts.inputs[rows, self.columns]

        def improve(weights: np.ndarray, free: np.ndarray, inputs: np.ndarray) -> np.ndarray:
            no_starts = inputs[:0], firsts[:0, 0], np.ones(self.n_states)
            return improve_logits(weights[None], free[None], inputs, firsts, *no_starts)[0]

        update_regression(self.chain.start_logits, self.chain.start_effects, z, improve)

    def _reference(self) -> Tensor:
        return self.chain.start_logits.isfinite().byte().argmax(-1, keepdim=True)


class GivenStart(FreeStart):
    """The frequencies of the first states, when the likelihood is conditional on those states.

    They serve for sampling, and are not counted as parameters.
    """

    def tables(self) -> dict[str, Table]:
        unused = torch.zeros_like(self.chain.start_logits, dtype=torch.bool)
        return {"start": super().tables()["start"]._replace(in_use=lambda: (unused,))}


class StationaryStart(Part):
    """The long-run distribution of the states. A sequence begins part of the way through a visit.

    It has no parameters, so the M-steps of the transitions and the durations account for it.
    """

    def log_probs(self, logits: Tensor, inputs: Any = None) -> Tensor:
        """Return log initial probabilities `[..., N]`, given the first frame's transition `logits`
        `[..., N, N]`.
        """
        return (log_stationary(logits) + self.chain.durations.means().log()).log_softmax(-1)


class ContinuousStationaryStart(Part):
    """The long-run distribution of the states in continuous time."""

    def log_probs(self, logits: Tensor, inputs: Any = None) -> Tensor:
        return self.of(logits)

    @staticmethod
    def of(log_rates: Tensor) -> Tensor:
        """Return the log stationary distribution `[..., N]` of log intensities `[..., N, N]`."""
        rates = log_rates.exp()
        exits = rates.sum(-1)
        # A discrete chain that stays put at a further rate has the same stationary distribution.
        stays = 2 * exits.detach().amax(-1, keepdim=True) - exits
        return log_stationary((rates + torch.diag_embed(stays)).clamp_min(1e-30).log())


def log_stationary(logits: Tensor) -> Tensor:
    """Return the log stationary distribution `[..., N]` of transition logits `[..., N, N]`."""
    matrices = logits.double().softmax(-1)
    system = torch.eye(logits.shape[-1]).to(matrices) - matrices + 1
    result, failed = torch.linalg.solve_ex(system.mT, torch.ones_like(matrices[..., :1]))
    if failed.any():
        raise SeqmodelsError(
            "the transition matrix has several stationary distributions, since some states cannot "
            "reach each other"
        )
    return result[..., 0].clamp_min(1e-300).log().to(logits.dtype)
