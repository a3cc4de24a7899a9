"""The probability that a sequence ends after a frame, which depends on the frame's state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from seqmodels.arrays.chains.part import FLOOR, Counts, Part
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import NO_DATA


class Ends(Part):
    """An end probability for each state. The other parts are conditional on continuing."""

    def __init__(self, chain: Any) -> None:
        super().__init__(chain)
        chain.end_logits = nn.Parameter(torch.full((self.n_states,), -4.0))

    def extend(self, weights: Tensor) -> Tensor:
        """Add the log probability of continuing to the graph's `weights`, and append those of
        ending `[N]`.
        """
        logits = self.chain.end_logits
        continuing = nn.functional.pad(logsigmoid(-logits), (0, 1))
        return torch.cat([weights + continuing[self.chain.durations.sources], logsigmoid(logits)])

    def tables(self) -> dict[str, Table]:
        return {"end": Table.chance(self.chain.end_logits, "state")}

    def update(self, counts: Counts) -> None:
        if not self.chain.end_logits.requires_grad:
            return
        n, logits = self.n_states, self.chain.end_logits.detach()
        arcs, stops = np.split(counts.weights, [-n])
        frames = torch.from_numpy(stops + np.bincount(self.chain.durations.sources + 1, arcs)[1:])
        learned = (torch.from_numpy(stops) / frames).logit(FLOOR).to(logits)
        has_data = (frames > NO_DATA).to(logits.device)
        logits.copy_(learned.where(has_data & logits.isfinite(), logits))
