"""The categorical emission of a discrete HMM: p(x = v) = probabilities[v]."""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor, nn

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.families.kernels import IMPOSSIBLE, Lookup
from seqmodels.emissions.families.parametric import Parametric
from seqmodels.emissions.frames import valid_frames
from seqmodels.emissions.sampling import sample_categorical
from seqmodels.emissions.tables import Table
from seqmodels.graphs.transitions import estimate
from seqmodels.ops.backends import uses_cpu_kernels
from seqmodels.ops.rows import are_counts, as_indices, gather_rows, scatter_add_rows

# The uniform part of the initial posteriors. EM is slow to leave a probability near zero.
INITIAL_SMOOTHING = 0.2


class Categorical(Parametric):
    """An emission for frames that are a single symbol from 0 to `n_symbols` - 1, or NaN.

    The M-step adds `smoothing` to every count, so that an unseen symbol keeps a finite score. A
    probability that was set to 0 stays 0.
    """

    n_features = 1
    takes_symbols = takes_labels = is_discrete = has_softmax = is_compiled = True

    def __init__(self, n_columns: int, n_symbols: int, smoothing: float = 1e-3) -> None:
        super().__init__()
        self.n_columns, self.n_symbols, self.smoothing = n_columns, n_symbols, smoothing
        self.logits = nn.Parameter(torch.zeros(n_columns, n_symbols))

    @property
    def support(self) -> str:
        """A description of the valid values, for error messages."""
        return f"whole numbers as symbols from 0 to {self.n_symbols - 1}"

    def supports(self, x: Tensor) -> Tensor:
        """Return a mask of the values of `x` that are symbols."""
        return x == x.round().clamp(0, self.n_symbols - 1)

    def supports_all(self, x: Tensor) -> bool:
        return are_counts(x, self.n_symbols - 1)

    def known_values(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        symbols = self._symbols(x, lengths).view(-1, 1)
        return symbols % self.n_symbols, symbols < self.n_symbols

    def log_densities(self, x: Tensor) -> Tensor:
        logs = self.logits.double().log_softmax(-1).clamp_min(IMPOSSIBLE)
        return logs.expand(len(x), -1, -1).take_along_dim(x.long(), 2)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        table = nn.functional.pad(self.logits.log_softmax(1).T, (0, 0, 0, 1))
        return gather_rows(table, self._symbols(x, lengths))

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        symbols = self._symbols(x, lengths).flatten()
        counts = scatter_add_rows(posteriors.flatten(0, 1), symbols, self.n_symbols + 1)
        return {"counts": counts[:-1].T}

    def frame_kernel(self, x: Tensor, lengths: Tensor) -> Lookup | None:
        if not uses_cpu_kernels(self.logits):
            return None
        return Lookup(self.logits.log_softmax(1), self._symbols(x, lengths))

    def prior_statistics(self, other: Self) -> Statistics:
        return {"counts": other.expected().double()}

    def update(self, statistics: Statistics) -> None:
        estimate(self.logits, statistics["counts"], 1e-30, self.smoothing)

    def tables(self) -> dict[str, Table]:
        return {"probabilities": Table.probabilities(self.logits, "state", "symbol")}

    def points_to_cluster(self, frames: Array, rng: np.random.Generator) -> Array:
        """Embed symbols `[N, 1]` as random vectors, which are orthonormal for up to 32 symbols."""
        codes = np.linalg.qr(rng.normal(size=(self.n_symbols, min(self.n_symbols, 32))))[0]
        return codes[np.nan_to_num(frames[:, 0]).astype(int) % len(codes)]

    def initial_posteriors(self, columns: Tensor) -> Tensor:
        one_hot = super().initial_posteriors(columns)
        return one_hot * (1 - INITIAL_SMOOTHING) + INITIAL_SMOOTHING / self.n_columns

    def expected(self) -> Tensor:
        return self.logits.softmax(-1)

    def sample(self, states: Array, rng: np.random.Generator) -> Array:
        return sample_categorical(self.expected().numpy(force=True), states, rng)

    def sample_each(self, rng: np.random.Generator) -> Array:
        logits = self.logits.numpy(force=True)
        return (logits + rng.gumbel(size=logits.shape)).argmax(1)

    def cdf(self) -> Callable[[Array], Array]:
        probs, symbols = self.expected().double().numpy(force=True), np.arange(self.n_symbols)
        return lambda x: (probs * (symbols <= x)).sum(-1, keepdims=True)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        """Compute the probabilities `[B, T, 1, 2]` of a lower and of a higher symbol index.

        Each includes half of the observed symbol's probability. `weights` `[B, T, U]` mix states.
        """
        table = nn.functional.pad(self.expected().to(weights), (0, 1), value=torch.nan)
        middles = (table.cumsum(-1) - table / 2).mT.expand(len(x), -1, -1)
        middles = middles[torch.arange(len(x), device=x.device)[:, None], self._symbols(x, lengths)]
        below = (weights * middles).sum(2, keepdim=True)
        return torch.stack([below, 1 - below], 3)

    @once_per_batch
    def _symbols(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Return validated symbol indices `[B, T]`, with `n_symbols` for padding and NaN."""
        if x.shape[2] != 1:
            raise SeqmodelsError(f"expected 1 features a frame, got {x.shape[2]}")
        values = x.detach().squeeze(2)
        if min(lengths.tolist()) < x.shape[1]:
            values = values.where(valid_frames(x, lengths), torch.nan)
        if (symbols := as_indices(values, self.n_symbols)) is None:
            raise self._unsupported(values)
        return symbols
