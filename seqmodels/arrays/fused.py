"""EM and Viterbi for the commonest HMM, one diagonal Gaussian a state, in one pass over the data.

A sequence's scores, recursion and statistics follow each other while it is in the cache, and the
M-step is a few NumPy operations. The results are those of the general `EM` and recursion.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch

from seqmodels.arrays.evidence import Evidence
from seqmodels.arrays.fused_kernels import GROUP, Gaussians, add_statistics, decode
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.graphs.chain import FLOOR
from seqmodels.graphs.transitions import NO_DATA
from seqmodels.ops.cpu import dense
from seqmodels.ops.cpu.compiled import denormals_flushed, in_threads
from seqmodels.ops.cpu.dense_kernels import Model
from seqmodels.ops.cpu.lanes import LANES, aligned_empty
from seqmodels.ops.ranks import rank_and_size
from seqmodels.ops.recursion import backend_for

REGISTER_BYTES = 32


def applies_to(evidence: Evidence) -> bool:
    emission, chain, frames = evidence.emission, evidence.transitions, evidence.data.frames
    return (
        type(emission) is GaussianMixture
        and (emission.covariance, emission.n_components) == ("diag", 1)
        and evidence.labels is None
        and not chain.max_duration
        and chain.n_states <= dense.MAX_STATES
        and frames.device.type == backend_for(frames.device) == "cpu"
        and frames.dtype == emission.means.dtype in (torch.float32, torch.float64)
        and rank_and_size()[1] == 1
    )


class Fused:
    """Works on the model's own memory."""

    def __init__(self, evidence: Evidence) -> None:
        chain, mixture = evidence.transitions, cast(GaussianMixture, evidence.emission)
        self.x = np.ascontiguousarray(evidence.data.frames.numpy(force=True))
        self.lengths = evidence.data.lengths.numpy()
        self.begins, self.longest = self.lengths.cumsum() - self.lengths, int(self.lengths.max())
        tables = chain.start_logits, chain.logits, mixture.means, mixture.log_variances
        self.learns = [table.requires_grad for table in tables]
        self.start, self.logits, means, log_variances = (t.detach().numpy() for t in tables)
        self.means, self.log_variances = means[:, 0], log_variances[:, 0]
        self.occupancy = mixture.occupancy.numpy()[:, 0]
        self.floor = mixture.variance_floor * mixture.spread.numpy().astype(float)

        n_features, size = self.x.shape[1], dense.n_lanes(chain.n_states)
        self.rows = aligned_empty((2, n_features + -n_features % GROUP + 1, size), self.x.dtype)
        self.rows.fill(0)
        self.rows[0, -1] = -np.inf
        centres, scales = self.rows[:, :-1]
        lanes = LANES[: min(size, REGISTER_BYTES // self.x.itemsize)]
        self.gaussians = Gaussians(lanes, centres, scales, constants=self.rows[0, -1])

    def iterate(self) -> float | None:
        """One iteration, and the log-likelihood that it began with. None, with nothing changed,
        if some sequence is impossible or needs log space."""
        (n, n_features), (logits, table) = self.means.shape, self._chain()

        def e_step(*problem: Any) -> tuple[float, np.ndarray, np.ndarray]:
            moments = np.zeros(self.rows.shape)
            return add_statistics(*problem, moments), problem[-1].moves, moments

        (level, moves, moments), *others = self._run(
            e_step, dense.model_of(np.exp(table), 1.0, self.x.dtype)
        )
        for other in others:
            level, moves, moments = level + other[0], moves + other[1], moments + other[2]
        if not math.isfinite(level):
            return None
        counts, starts = moments[:, -1, :n]
        self._update_chain(
            np.concatenate([starts[None], moves[:n, :n] * np.exp(table[1:])]), logits
        )
        self._update_gaussians(counts, *moments[:, :n_features, :n].mT)
        return level

    def best_states(self) -> torch.Tensor:
        states = np.empty(len(self.x), np.int64)
        model = dense.model_of(self._chain()[1], 0.0, self.x.dtype, logs=True)
        self._run(lambda *problem: decode(*problem, states), model)
        return torch.from_numpy(states)

    def _chain(self) -> tuple[np.ndarray, np.ndarray]:
        """The start, then the matrix's rows: their logits and log probabilities [1+N,N]."""
        logits = np.concatenate([self.start[None], self.logits], dtype=float)
        return logits, logits - np.logaddexp.reduce(logits, 1, keepdims=True)

    def _run(self, kernel: Callable[..., Any], model: Model) -> list[Any]:
        """What the kernel returns for each thread's share of the sequences."""
        (n, n_features), gaussians = self.means.shape, self.gaussians
        gaussians.means[:n_features, :n] = self.means.T
        gaussians.scales[:n_features, :n] = np.exp(-0.5 * self.log_variances.T)
        volumes = self.log_variances.sum(1) + n_features * math.log(2 * math.pi)
        gaussians.constants[:n] = -0.5 * volumes

        def work(thread: int, n_threads: int) -> Any:
            room = dense.room_for(self.longest + GROUP, len(model.lanes), self.x.dtype)
            mine = dense.share_of(self.lengths, thread, n_threads) if n_threads > 1 else slice(None)
            with denormals_flushed():
                return kernel(model, gaussians, self.x, self.begins[mine], self.lengths[mine], room)

        return in_threads(work, min(len(self.lengths), len(self.x) // dense.FRAMES_PER_THREAD))

    def _update_chain(self, counts: np.ndarray, logits: np.ndarray) -> None:
        totals = counts.sum(1, keepdims=True)
        learned = np.log(np.maximum(counts / np.maximum(totals, NO_DATA), FLOOR))
        logits = np.where((totals > NO_DATA) & (logits > -np.inf), learned, logits)
        if self.learns[0]:
            self.start[:] = logits[0]
        if self.learns[1]:
            self.logits[:] = logits[1:]

    def _update_gaussians(self, counts: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> None:
        self.occupancy[:], fed = counts, counts > NO_DATA
        shift = sums[fed] / counts[fed, None] * self.learns[2]
        self.means[fed] += shift
        if self.learns[3]:
            variances = squares[fed] / counts[fed, None] - shift * shift
            self.log_variances[fed] = np.log(np.maximum(variances, self.floor))
