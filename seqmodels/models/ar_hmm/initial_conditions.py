"""Initial conditions of an autoregression: ways to treat frames whose lags precede the sequence."""

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.input.sequences import Sequences
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.batch_cache import once_per_batch
from seqmodels.emissions.wrapper import Wrapper

OUTLIER_RATIO = 4  # multiple of the typical RMS error beyond which a first frame is an outlier
MAX_TEST_FRAMES = 2000  # frames used to test for such outliers


class Conditional(Wrapper):
    """A wrapper that conditions on the first p frames of a sequence, where p is the longest lag.

    Those frames have hidden states, but score 0 and add nothing to the statistics.
    """

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        return self._mask_initial(self.inner(x, lengths, active), 0)

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        return self.inner.statistics(x, lengths, self._mask_initial(posteriors, 0))

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self._mask_initial(self.inner.fitted_frames(x, lengths, weights), torch.nan)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self._mask_initial(self.inner.tail_probabilities(x, lengths, weights), torch.nan)

    def _mask_initial(self, values: Tensor, fill: float) -> Tensor:
        """Copy `values` `[B, T, ...]` with the first (longest lag) frames set to `fill`."""
        values = values.clone()
        values[:, : self.n_past_frames()] = fill
        return values


class GivenFirst(Wrapper):
    """A wrapper that conditions on a sequence's first frame, and repeats it for earlier lags.

    The first frame scores 0. This suits a series such as a random walk, which starts far from
    its mean.
    """

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        return self._drop_copies(self.inner(*self._extend(x, lengths), active), 0)

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        return self.inner.statistics(*self._extend(x, lengths), self._pad(posteriors))

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        values = self.inner.fitted_frames(*self._extend(x, lengths), self._pad(weights))
        return self._drop_copies(values, torch.nan)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        values = self.inner.tail_probabilities(*self._extend(x, lengths), self._pad(weights))
        return self._drop_copies(values, torch.nan)

    @once_per_batch
    def _extend(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Replace the first frame by p copies, for a longest lag of p, and adjust the lengths."""
        copies = x[:, :1].expand(-1, self.n_past_frames(), -1)
        return torch.cat([copies, x[:, 1:]], 1), lengths + self.n_past_frames() - 1

    def _pad(self, weights: Tensor) -> Tensor:
        """Pad state weights `[B, T, U]` so that each copy of the first frame has weight 0."""
        return nn.functional.pad(weights[:, 1:], (0, 0, self.n_past_frames(), 0))

    def _drop_copies(self, values: Tensor, fill: float) -> Tensor:
        """Replace the results for the copies of the first frame by one frame filled with `fill`."""
        first = torch.full_like(values[:, :1], fill)
        return torch.cat([first, values[:, self.n_past_frames() :]], 1)


def starts_far_from_mean(data: Sequences) -> bool:
    """Return whether some feature starts much further from its mean than its typical step size."""
    frames, lengths = data.frames.detach().double().cpu(), data.lengths.numpy()
    firsts = lengths.cumsum() - lengths
    steps = np.delete(np.diff(frames.numpy(), axis=0), firsts[1:] - 1, axis=0)
    typical = torch.from_numpy(steps).square().nanmean(0)
    offsets = (frames[firsts] - frames.nanmean(0)).square().nanmean(0)
    return bool(((offsets > OUTLIER_RATIO**2 * typical) & (typical > 0)).any())


def first_frames_are_outliers(
    data: Sequences, centre: Tensor, lags: tuple[int, ...], given_first: bool
) -> bool:
    """Return whether the values assumed before a sequence starts make its first frames outliers.

    The assumed values are `centre` `[D]`, or the first frame if `given_first`. The test fits an
    autoregression to each feature, and compares its errors on the first frames and on the rest.
    """
    frames = data.frames[:MAX_TEST_FRAMES].numpy(force=True).astype(float)
    lengths = data.lengths.numpy()
    rows = np.arange(len(frames))
    starts = lengths.cumsum() - lengths
    firsts = starts[starts.searchsorted(rows, "right") - 1]  # the first row of each row's sequence
    sources = rows[:, None] - np.array(lags)
    is_early = sources < firsts[:, None]
    for values, mean in zip(frames.T, centre.tolist(), strict=True):
        values = values - mean
        pasts = values[np.maximum(sources, firsts[:, None])] * (given_first | ~is_early)
        inputs = np.column_stack([np.ones(len(rows)), pasts])
        known = ~np.isnan(inputs.sum(1) + values)
        late = known & ~is_early.any(1)
        early = known & is_early.any(1) & (rows >= firsts + given_first)
        if early.any() and late.sum() > 3 * inputs.shape[1]:
            errors = (values - inputs @ np.linalg.lstsq(inputs[late], values[late])[0]) ** 2
            if errors[early].mean() > OUTLIER_RATIO**2 * errors[late].mean():
                return True
    return False
