"""The transitions of a chain whose matrix is the same at every frame."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.logit_regression import improve_logits
from seqmodels.arrays.chains.part import FLOOR, Counts, Part
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import estimate


class Transitions(Part):
    """A constant transition matrix. With explicit durations, its diagonal starts at zero."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        logits = torch.zeros(self.n_states, self.n_states)
        must_leave = chain.max_duration and self.n_states > 1
        chain.logits = nn.Parameter(logits.fill_diagonal_(-torch.inf) if must_leave else logits)

    def logits(self, covariates: Any = None) -> Tensor:
        """Return the transition logits `[N, N]`; with covariates `[..., C]`, `[..., N, N]`."""
        return self.chain.logits

    def tables(self) -> dict[str, Table]:
        return {"transition_matrix": Table.probabilities(self.chain.logits, "state", "next")}

    def start_from(self, states: np.ndarray) -> None:
        """Use the path's smoothed transition counts, unless the chain has explicit durations."""
        n = self.n_states
        moves = np.bincount(states[:-1] * n + states[1:], minlength=n * n).reshape(n, n)
        if not self.chain.max_duration:
            estimate(self.chain.logits, moves + 0.1 * len(states) / n**2, FLOOR)

    def update(self, counts: Counts) -> None:
        stored = self.chain.logits
        if not self.chain.stationary:
            estimate(stored, counts.moves[0, 1:], FLOOR)
        elif stored.requires_grad:  # the start depends on the matrix too
            old = stored.double().numpy(force=True)[..., None]
            new = self._improved(old, np.isfinite(old), np.ones((1, 1)), counts.moves)[..., 0]
            estimate(stored, np.exp(new - new.max(1, keepdims=True)), FLOOR)

    def _improved(
        self, weights: np.ndarray, free: np.ndarray, inputs: np.ndarray, moves: np.ndarray
    ) -> np.ndarray:
        """Call `improve_logits` on counts `[F, 1 + N, N]`, including a stationary start's."""
        firsts = (moves[:, 0].sum(1) > 1e-6) & self.chain.stationary
        visits = self.chain.durations.means().double().numpy(force=True)
        starts = inputs[firsts], moves[firsts, 0], visits
        return improve_logits(weights, free, inputs, moves[:, 1:], *starts)
