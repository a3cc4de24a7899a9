"""The distribution of a chain's first state: free, or stationary."""

from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.arrays.chains.part import FLOOR, Counts, Part
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import estimate


class FreeStart(Part):
    """An initial distribution that is a parameter. A sequence begins with a new visit."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        chain.start_logits = nn.Parameter(torch.zeros(self.n_states))

    def log_probs(self, logits: Tensor) -> Tensor:
        """Return log initial probabilities, given the first frame's transition `logits`."""
        return self.chain.start_logits.log_softmax(0)

    def tables(self) -> dict[str, Table]:
        return {"start": Table.probabilities(self.chain.start_logits, "state")}

    def update(self, counts: Counts) -> None:
        estimate(self.chain.start_logits, counts.moves[:, 0].sum(0), FLOOR)


class StationaryStart(Part):
    """The long-run distribution of the states. A sequence begins part of the way through a visit.

    It has no parameters, so the M-steps of the transitions and the durations account for it.
    """

    def log_probs(self, logits: Tensor) -> Tensor:
        """Return log initial probabilities `[..., N]`, given the first frame's transition `logits`
        `[..., N, N]`.
        """
        return (log_stationary(logits) + self.chain.durations.means().log()).log_softmax(-1)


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
