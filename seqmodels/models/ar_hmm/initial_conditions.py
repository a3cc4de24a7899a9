"""Initial conditions of an autoregression: ways to treat frames whose lags precede the sequence."""

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.input.sequences import Sequences
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.wrapper import Wrapper
from seqmodels.ops.rows import mean_and_variance

OUTLIER_RATIO = 4  # multiple of the typical RMS error beyond which a first frame is an outlier
MAX_INFLATION = 1.05  # of the noise variance, by the errors of the first frames
MAX_TEST_FRAMES = 2000  # frames used to test for such inflation


class Conditional(Wrapper):
    """An AR emission conditioned on a sequence's first p frames, where p is the longest lag.

    Those frames have hidden states, but score 0 and add nothing to the statistics.
    """

    def __init__(self, inner: Emission) -> None:
        super().__init__(inner)
        self.is_compiled = inner.is_compiled

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        return self._masked(self.inner(*self._inputs(x, lengths), active), 0)

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        return self.inner.statistics(*self._inputs(x, lengths), self._weights(posteriors))

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        values = self.inner.fitted_frames(*self._inputs(x, lengths), self._weights(weights))
        return self._masked(values, torch.nan)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        values = self.inner.tail_probabilities(*self._inputs(x, lengths), self._weights(weights))
        return self._masked(values, torch.nan)

    def _inputs(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Return the frames `[B, T, D]` and lengths that the wrapped emission receives."""
        return x, lengths

    def _weights(self, weights: Tensor) -> Tensor:
        """Return the wrapped emission's state weights `[B, T, U]`, 0 on the unscored frames."""
        return self._masked(weights, 0)

    def _masked(self, values: Tensor, fill: float) -> Tensor:
        """Copy per-frame `values` `[B, T, ...]`, with `fill` in the initial, unscored frames."""
        values = values.clone()
        values[:, : self.n_past_frames()] = fill
        return values


class GivenFirst(Conditional):
    """An AR emission conditioned on a sequence's first frame, which stands in for earlier ones.

    The first frame scores 0. This suits a series such as a random walk, which starts far from
    its mean.
    """

    @once_per_batch
    def _inputs(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Replace the first frame by p copies, for a longest lag of p, and adjust the lengths."""
        copies = x[:, :1].expand(-1, self.n_past_frames(), -1)
        return torch.cat([copies, x[:, 1:]], 1), lengths + self.n_past_frames() - 1

    def _weights(self, weights: Tensor) -> Tensor:
        """Pad state weights `[B, T, U]` with 0 for `_inputs`' copies of the first frame."""
        return nn.functional.pad(weights[:, 1:], (0, 0, self.n_past_frames(), 0))

    def _masked(self, values: Tensor, fill: float) -> Tensor:
        """Replace the results for `_inputs`' copies of the first frame by one frame of `fill`."""
        first = torch.full_like(values[:, :1], fill)
        return torch.cat([first, values[:, self.n_past_frames() :]], 1)


def starts_far_from_mean(data: Sequences) -> bool:
    """Return whether some feature starts much further from its mean than its typical step size."""
    frames, firsts = data.frames.numpy(force=True), data.first_rows
    if (n_steps := len(frames) - len(firsts)) == 0:
        return False
    steps = np.subtract(frames[1:], frames[:-1], dtype=float)
    steps[firsts[1:] - 1] = np.nan if data.has_gaps else 0  # from one sequence to the next
    typical = _mean_squares(steps) * (1 if data.has_gaps else len(steps) / n_steps)
    offsets = _mean_squares(frames[firsts] - feature_means(data).numpy(force=True))
    return bool(((offsets > OUTLIER_RATIO**2 * typical) & (typical > 0)).any())


def first_frames_inflate_variance(
    data: Sequences, centre: Tensor, lags: tuple[int, ...], given_first: bool
) -> bool:
    """Return whether the values assumed before a sequence starts inflate the noise variance.

    The assumed values are `centre` `[D]`, or the first frame if `given_first`. The test fits an
    autoregression to each feature, and compares its errors on the first frames and on the rest.
    """
    frames = data.frames[:MAX_TEST_FRAMES].numpy(force=True).astype(float)
    rows, starts = np.arange(len(frames)), data.first_rows
    firsts = starts[starts.searchsorted(rows, "right") - 1]  # the first row of each row's sequence
    sources = rows - np.array(lags)[:, None]
    is_early = sources < firsts
    places, is_used = np.maximum(sources, firsts), given_first | ~is_early
    is_late = ~is_early.any(0)
    is_tested = ~is_late & (rows >= firsts + given_first)
    inputs = np.ones((1 + len(lags), len(rows)))
    for values in np.ascontiguousarray((frames - centre.tolist()).T):
        inputs[1:] = values[places] * is_used
        known = ~np.isnan(inputs.sum(0) + values)
        late, early = np.flatnonzero(known & is_late), np.flatnonzero(known & is_tested)
        if len(early) and len(late) > 3 * len(inputs):
            errors = (
                values - np.linalg.lstsq(inputs.take(late, 1).T, values[late])[0] @ inputs
            ) ** 2
            noise, of_early = errors[late].mean(), errors[early].mean()
            # Chance alone raises the mean of n squared errors by about sqrt(2 / n).
            is_real = of_early > (1 + 6 * np.sqrt(2 / len(early))) * noise
            if is_real and errors[np.append(early, late)].mean() > MAX_INFLATION * noise:
                return True
    return False


def feature_means(data: Sequences) -> Tensor:
    """Return the float64 mean `[D]` of each feature's observed values."""
    return mean_and_variance(data.frames.detach().cpu())[0]


def _mean_squares(values: np.ndarray) -> np.ndarray:
    """Return the mean square `[D]` of each column of `values` `[N, D]`, ignoring NaN."""
    mean, variance = mean_and_variance(torch.from_numpy(values))
    return (mean**2 + variance).numpy()
