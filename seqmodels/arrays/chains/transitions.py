"""The transitions of a chain whose matrix is the same at every frame."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.logit_regression import improve_logits
from seqmodels.arrays.chains.options import ChainOptions
from seqmodels.arrays.chains.part import FLOOR, Counts, Part
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import estimate


class Transitions(Part):
    """A constant transition matrix. With explicit durations, its diagonal starts at zero."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        chain.logits = nn.Parameter(initial_logits(chain.options))

    def logits(self, inputs: Any = None) -> Tensor:
        """Return the logits `[N, N]`, or `[..., N, N]` if they depend on `inputs` `[..., I]`."""
        return self.chain.logits

    def tables(self) -> dict[str, Table]:
        def stored(matrix: Tensor) -> tuple[Tensor]:
            if self.chain.options.allowed is not None:
                check_forbidden("transition_matrix", matrix, self.chain.options)
            return (matrix.log(),)

        table = Table.probabilities(self.chain.logits, "state", "next")
        return {"transition_matrix": table._replace(stored=stored)}

    def start_from(self, states: np.ndarray) -> None:
        """Use the path's smoothed transition counts, unless the chain has explicit durations."""
        n = self.n_states
        moves = np.bincount(states[:-1] * n + states[1:], minlength=n * n).reshape(n, n)
        if not self.chain.max_duration:
            estimate(self.chain.logits, moves + 0.1 * len(states) / n**2, FLOOR)

    def update(self, counts: Counts) -> None:
        stored = self.chain.logits
        if not self.chain.stationary:
            estimate(stored, counts.moves[:, 1:].sum(0), FLOOR)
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


def initial_logits(options: ChainOptions) -> Tensor:
    """Return logits `[N, N]` of 0 for the possible moves, and minus infinity for the others."""
    possible = torch.from_numpy(options.possible_moves())
    return torch.zeros(possible.shape).masked_fill(~possible, -torch.inf)


def check_forbidden(name: str, values: Tensor, options: ChainOptions) -> None:
    """Raise if the table `name` has `values` `[..., N, N]` above 0 for a forbidden move."""
    forbidden = torch.from_numpy(~options.possible_moves()).to(values.device)
    for *_, i, j in ((values > 0) & forbidden).nonzero()[:1].tolist():
        raise SeqmodelsError(
            f"expected {name} of 0 from state {i} to {j}, a move that is forbidden"
        )
