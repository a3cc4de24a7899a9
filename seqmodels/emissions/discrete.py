"""Emissions of symbols and of counts. A NaN is a missing value, which scores nothing."""

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.frames import valid_frames
from seqmodels.errors import SeqmodelsError
from seqmodels.graphs.transitions import NO_DATA, update_rows

RATE_FLOOR = 1e-10


class Categorical(Emission):
    """Each frame [1] is a symbol from 0 to `n_symbols` - 1.

    The M-step adds `smoothing` to every count, so that an unseen symbol keeps a finite score. A
    logit of minus infinity stays so.
    """

    n_features = 1
    accepts_gaps = True

    def __init__(self, n_columns: int, n_symbols: int, smoothing: float = 1e-3) -> None:
        super().__init__()
        self.n_columns, self.n_symbols, self.smoothing = n_columns, n_symbols, smoothing
        self.logits = nn.Parameter(torch.zeros(n_columns, n_symbols))

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        table = nn.functional.pad(self.logits.log_softmax(1).T, (0, 0, 0, 1))
        return nn.functional.embedding(self._symbols(x, lengths), table)

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        shares = posteriors.flatten(0, 1).double()
        counts = shares.new_zeros(self.n_symbols + 1, self.n_columns)
        return {"counts": counts.index_add_(0, self._symbols(x, lengths).flatten(), shares)[:-1].T}

    def statistics_of(self, other: "Categorical") -> Statistics:
        """What one frame a state, drawn from `other`, is expected to add."""
        return {"counts": other.expected().double()}

    def update(self, statistics: Statistics) -> None:
        update_rows(self.logits, statistics["counts"], 1e-30, self.smoothing)

    def expected(self) -> Tensor:
        """Each symbol's probability in each state: [U,V]."""
        return self.logits.softmax(1)

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A symbol [T] for each of the states [T]."""
        return draw_from_rows(self.expected().numpy(force=True), states, rng)

    def _symbols(self, x: Tensor, lengths: Tensor) -> Tensor:
        """[B,T], with `n_symbols` for padding and gaps."""
        values, known = _whole_numbers(
            x, lengths, 1, self.n_symbols, f"symbols from 0 to {self.n_symbols - 1}"
        )
        return values.long().masked_fill(~known, self.n_symbols)[..., 0]


class Poisson(Emission):
    """Each of a frame's D features is an independent count."""

    accepts_gaps = True

    def __init__(self, n_columns: int, n_features: int) -> None:
        super().__init__()
        self.n_columns, self.n_features = n_columns, n_features
        self.log_rates = nn.Parameter(torch.zeros(n_columns, n_features))

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        # In float64, because the three terms nearly cancel for large counts.
        (counts, known), log_rates = self._counts(x, lengths), self.log_rates.double()
        orderings = (counts + 1).lgamma().sum(2, keepdim=True)
        return (counts @ log_rates.T - known @ log_rates.exp().T - orderings).to(
            self.log_rates.dtype
        )

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        (counts, known), shares = self._counts(x, lengths), posteriors.flatten(0, 1).double().T
        return {"frames": shares @ known.flatten(0, 1), "events": shares @ counts.flatten(0, 1)}

    def statistics_of(self, other: "Poisson") -> Statistics:
        """What one frame a state, drawn from `other`, is expected to add."""
        rates = other.expected().double()
        return {"frames": torch.ones_like(rates), "events": rates}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        if self.log_rates.requires_grad:
            frames = statistics["frames"]
            rates = (statistics["events"] / frames).clamp_min(RATE_FLOOR)
            self.log_rates.copy_(torch.where(frames > NO_DATA, rates.log(), self.log_rates))

    def expected(self) -> Tensor:
        """The rates [U,D]."""
        return self.log_rates.exp()

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Counts [T,D] for the states [T]."""
        return rng.poisson(self.expected().numpy(force=True)[states])

    def _counts(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        counts, known = _whole_numbers(x, lengths, self.n_features, torch.inf, "counts from 0 up")
        return counts.double(), known.double()


def draw_from_rows(table: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of `rows` [T], a column drawn by that row's probabilities in `table`."""
    drawn = np.empty(len(rows), np.int64)
    for row, chances in enumerate(table.astype(float)):
        here = rows == row
        drawn[here] = rng.choice(len(chances), here.sum(), p=chances / chances.sum())
    return drawn


def _whole_numbers(
    x: Tensor, lengths: Tensor, n_features: int, limit: float, expected: str
) -> tuple[Tensor, Tensor]:
    """The values [B,T,D], with 0 for padding and gaps, and where they are known."""
    if x.shape[2] != n_features:
        raise SeqmodelsError(f"expected {n_features} features a frame, got {x.shape[2]}")
    known = valid_frames(x, lengths)[..., None] & ~x.isnan()
    values = x.detach().masked_fill(~known, 0)
    wrong = (values < 0) | (values >= limit) | (values != values.round())
    if wrong.any():
        raise SeqmodelsError(f"expected whole numbers as {expected}, got {values[wrong][0]:g}")
    return values, known
