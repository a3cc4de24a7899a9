"""The multinomial and binomial emissions, for counts x of V outcomes in n = sum(x) trials.

    p(x | n) = n! prod_v probabilities[v]^x[v] / x[v]!

The total n may differ from frame to frame, and is not modelled.
"""

from copy import copy
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.families.base import IMPOSSIBLE, Family, assign_probability, is_count
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import NO_DATA, estimate


class Multinomial(Family):
    """An emission whose features count the outcomes of a varying number of trials.

    A frame with a missing count is not scored, since its total is unknown. A probability that was
    set to 0 stays 0.

    Attributes:
        totals: The number of trials in a sampled or forecast frame: the training data's median, or
            one value for each frame in a copy that `with_totals` makes.
    """

    support, is_discrete = "whole numbers as counts from 0 up", True
    has_softmax = has_totals = True
    totals: Tensor

    def __init__(self, n_columns: int, n_features: int) -> None:
        super().__init__(n_columns, n_features)
        self.logits = self.new_parameter()
        self.register_buffer("totals", torch.ones(()))

    def log_probabilities(self) -> Tensor:
        """Return each outcome's float64 log probability, `[U, V]`."""
        return self.logits.double().log_softmax(-1)

    def tables(self) -> dict[str, Table]:
        return {"probabilities": Table.probabilities(self.logits, "state", "feature")}

    def supports(self, x: Tensor) -> Tensor:
        return is_count(x)

    def known_values(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        values, known = super().known_values(x.detach(), lengths)
        known = known.all(1, keepdim=True)
        return values * known, known

    def log_densities(self, x: Tensor) -> Tensor:
        logs = self.log_probabilities().clamp_min(IMPOSSIBLE)
        return _log_coefficients(x) + (x * logs).sum(-1, keepdim=True)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        counts, coefficients = self._counts(x, lengths)
        scores = coefficients + counts @ self.log_probabilities().clamp_min(IMPOSSIBLE).T
        scores = scores.masked_fill(scores < IMPOSSIBLE / 2, -torch.inf)
        return scores.to(self.logits.dtype).unflatten(0, x.shape[:2])

    @torch.no_grad()
    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        return {"counts": posteriors.flatten(0, 1).double().T @ self._counts(x, lengths)[0]}

    def prior_statistics(self, other: Self) -> Statistics:
        return {"counts": other.expected().double()}

    def update(self, statistics: Statistics) -> None:
        estimate(self.logits, statistics["counts"], 1e-12)

    def initialise_from_frames(self, frames: Tensor, kept: list[Tensor]) -> None:
        if self.n_features < 2:
            raise SeqmodelsError(
                "expected a column of counts for each outcome of a multinomial, got one column; "
                'for one symbol a frame, use emission="categorical"'
            )
        self.totals.copy_(frames.sum(1).nanmedian().nan_to_num(1).clamp_min(1))
        super().initialise_from_frames(frames, kept)

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        return np.sqrt((frames + 0.1) / (frames + 0.1).sum(1, keepdims=True))

    def initial_posteriors(self, columns: Tensor) -> Tensor:
        """Return smoothed posteriors, since EM is slow to leave a probability near zero."""
        return 0.9 * super().initial_posteriors(columns) + 0.1 / self.n_columns

    def with_totals(self, totals: Tensor) -> Self:
        view = copy(self)
        vars(view)["_buffers"] = {"totals": totals.to(self.logits.device)}
        return view

    def expected(self) -> Tensor:
        return (self.totals[..., None, None] * self.log_probabilities().exp()).to(self.logits)

    def distribution(self) -> tuple[str, dict[str, Tensor]]:
        """Return the marginal distribution of each outcome's count."""
        probs = self.log_probabilities().exp()
        totals, probs = torch.broadcast_tensors(self.totals[..., None, None], probs)
        return "binom", {"n": totals, "p": probs}

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        totals = np.resize(self.totals.long().numpy(force=True), len(states))
        return rng.multinomial(totals, self.log_probabilities().exp().numpy(force=True)[states])

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return weights @ self.log_probabilities().exp().to(weights) * x.sum(2, keepdim=True)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        given = self.with_totals(self._counts(x, lengths)[0].sum(1))
        return Family.tail_probabilities(given, x, lengths, weights)

    @once_per_batch
    def _counts(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the counts `[B * T, V]`, which are 0 if unknown, and their log coefficients."""
        counts = self.known_values(x, lengths)[0]
        return counts, _log_coefficients(counts)


class Binomial(Multinomial):
    """An emission for two features: the numbers of successes and of failures."""

    n_required_features, has_softmax = 2, False

    def __init__(self, n_columns: int, n_features: Any = 2) -> None:
        super().__init__(n_columns, 2)
        self.logits = nn.Parameter(torch.zeros(n_columns, 1))

    def log_probabilities(self) -> Tensor:
        return logsigmoid(torch.cat([self.logits, -self.logits], -1).double())

    def tables(self) -> dict[str, Table]:
        return {"probabilities": Table.chance(self.logits, "state", "feature")}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        trials = statistics["counts"].sum(1, keepdim=True)
        assign_probability(self.logits, statistics["counts"][:, :1] / trials, trials > NO_DATA)


def _log_coefficients(counts: Tensor) -> Tensor:
    """Return the log multinomial coefficient `[..., 1]` of counts `[..., V]`."""
    return (counts.sum(-1, keepdim=True) + 1).lgamma() - (counts + 1).lgamma().sum(-1, keepdim=True)
