"""Ways to treat a sequence's first frames, whose lags reach back before it."""

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.arrays.input.sequences import Sequences
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import once_per_batch
from seqmodels.emissions.wrapper import Wrapper

FAR = 4  # typical errors, beyond which a first frame would be an outlier
ENOUGH = 2000  # frames from which to judge that


class Conditional(Wrapper):
    """The first p frames, for a longest lag of p, are given. They have states, but no score."""

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        return self._blanked(self.inner(x, lengths, active), 0)

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        return self.inner.statistics(x, lengths, self._blanked(posteriors, 0))

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self._blanked(self.inner.fitted_frames(x, lengths, weights), torch.nan)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self._blanked(self.inner.tail_probabilities(x, lengths, weights), torch.nan)

    def _blanked(self, values: Tensor, fill: float) -> Tensor:
        values = values.clone()
        values[:, : self.n_past_frames()] = fill
        return values


class GivenFirst(Wrapper):
    """The first frame scores nothing, and stands in for the frames before it.

    This suits a series that wanders, whose start is far from its mean.
    """

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        return self._shortened(self.inner(*self._extended(x, lengths), active), 0)

    def statistics(self, x: Tensor, lengths: Tensor, posteriors: Tensor) -> Statistics:
        return self.inner.statistics(*self._extended(x, lengths), self._widened(posteriors))

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        found = self.inner.fitted_frames(*self._extended(x, lengths), self._widened(weights))
        return self._shortened(found, torch.nan)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        found = self.inner.tail_probabilities(*self._extended(x, lengths), self._widened(weights))
        return self._shortened(found, torch.nan)

    @once_per_batch
    def _extended(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        copies = x[:, :1].expand(-1, self.n_past_frames(), -1)
        return torch.cat([copies, x[:, 1:]], 1), lengths + self.n_past_frames() - 1

    def _widened(self, weights: Tensor) -> Tensor:
        return nn.functional.pad(weights[:, 1:], (0, 0, self.n_past_frames(), 0))

    def _shortened(self, values: Tensor, fill: float) -> Tensor:
        first = torch.full_like(values[:, :1], fill)
        return torch.cat([first, values[:, self.n_past_frames() :]], 1)


def wanders(data: Sequences) -> bool:
    """Whether the sequences start many steps away from their mean."""
    frames, lengths = data.frames.detach().double().cpu(), data.lengths.numpy()
    firsts = lengths.cumsum() - lengths
    steps = np.delete(np.diff(frames.numpy(), axis=0), firsts[1:] - 1, axis=0)
    typical = torch.from_numpy(steps).square().nanmean(0)
    offsets = (frames[firsts] - frames.nanmean(0)).square().nanmean(0)
    return bool(((offsets > FAR**2 * typical) & (typical > 0)).any())


def stand_ins_mislead(
    data: Sequences, centre: Tensor, lags: tuple[int, ...], given_first: bool
) -> bool:
    """Whether an autoregression of some feature predicts the first frames far worse than others."""
    frames, lengths = data.frames[:ENOUGH].numpy(force=True).astype(float), data.lengths.numpy()
    rows = np.arange(len(frames))
    starts = lengths.cumsum() - lengths
    firsts = starts[starts.searchsorted(rows, "right") - 1]  # of each row's sequence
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
            if errors[early].mean() > FAR**2 * errors[late].mean():
                return True
    return False
