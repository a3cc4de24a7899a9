"""The interface of compiled code that scores a batch's frames, and sums their statistics for EM."""

from collections.abc import Callable
from functools import reduce
from typing import Self

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.ops.cpu.compiled import Result, denormals_flushed, pooled_empty, run_on_ranges

WORK_PER_THREAD = 2**17  # multiply-adds; fewer are not worth waking a thread for


class FrameKernel:
    """An emission's present parameters and a batch `[B, T, D]`, packed for Numba kernels.

    The B * T frames are numbered consecutively, padding included, and each thread takes a range of
    them. Nothing supports gradients.

    Attributes:
        shape: That of the scores and posteriors, `[B, T, U]`.
        dtype: Their precision.
        cost: About how many multiply-adds a frame takes.
        gives_densities: Whether the scores are instead exp(log score - the frame's largest).
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    cost: int
    gives_densities = False

    @property
    def most_threads(self) -> int:
        """The number of threads that the work justifies."""
        return self.shape[0] * self.shape[1] * self.cost // WORK_PER_THREAD

    def score_range(self, begin: int, end: int, scores: Array) -> None:
        """Write the log scores of frames `begin` to `end` into `scores`."""
        raise NotImplementedError

    def sum_range(self, begin: int, end: int, posteriors: Array) -> Array:
        """Return the sums for EM of frames `begin` to `end`. Those of other ranges add to them."""
        raise NotImplementedError

    def to_statistics(self, sums: Array) -> dict[str, Tensor]:
        """Convert the sums over all the frames to the result of `Emission.statistics`."""
        raise NotImplementedError

    def for_forward_backward(self) -> Self:
        """Return this kernel, or one that `gives_densities` if it can without exponentials."""
        return self

    def log_scale(self, sums: Array) -> float:
        """Return what `gives_densities` has left out of the frames' log-likelihood, from `sums`."""
        return 0.0

    def scores(self) -> Array:
        """Compute the log scores `[B, T, U]` of all the frames."""
        scores = pooled_empty(self.shape, self.dtype)
        self._on_ranges(self.score_range, scores)
        return scores

    def sums(self, posteriors: Array) -> Array:
        """Compute the sums for EM of all the frames."""
        return reduce(np.add, self._on_ranges(self.sum_range, posteriors))

    def statistics(self, posteriors: Tensor) -> dict[str, Tensor]:
        """Compute the sufficient statistics of all the frames under `posteriors` `[B, T, U]`."""
        weights = np.ascontiguousarray(posteriors.numpy(force=True), self.dtype)
        return self.to_statistics(self.sums(weights))

    def _on_ranges(
        self, method: Callable[[int, int, Array], Result], values: Array
    ) -> list[Result]:
        def work(begin: int, end: int) -> Result:
            with denormals_flushed():
                return method(begin, end, values)

        return run_on_ranges(work, self.shape[0] * self.shape[1], self.most_threads)
