"""Online mean and variance normalisation, which uses only the frames so far.

    mean[t] = mean[t - 1] + active[t] * (x[t] - mean[t - 1]) / min(prior + count[t], memory)

The mean starts at the training data's, and `count[t]` is the number of active frames up to `t`.
The variance follows the same recursion. A frame is active if the loudness has varied shortly before
it, so the statistics stand still through a long silence or a steady noise.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from seqmodels.base.devices import to_widest_float
from seqmodels.features.causal import ACTIVITY_RATIO, ACTIVITY_SECONDS, CausalAnalysis

MEMORY_SECONDS = 20.0  # of active frames; older ones are gradually forgotten


class RunningNormaliser:
    """The state of the online normalisation of a batch of sequences, which may arrive in chunks.

    Args:
        analysis: The extractor of the frames.
        mean: The training data's mean `[C]`.
        variance: Its variance `[C]`.
        prior_frames: The weight of those statistics, in frames.
        adapts_variance: If False, the training data's variance is used throughout.
    """

    def __init__(
        self,
        analysis: CausalAnalysis,
        mean: Tensor,
        variance: Tensor,
        prior_frames: float,
        adapts_variance: bool,
    ) -> None:
        self._analysis, self._adapts_variance = analysis, adapts_variance
        self._mean, self._variance = to_widest_float(mean), to_widest_float(variance)
        self._weight = self._mean.new_tensor(max(prior_frames, 1.0))
        self._n_recent = max(2, round(ACTIVITY_SECONDS / analysis.hop))
        self._memory = max(2, round(MEMORY_SECONDS / analysis.hop), round(prior_frames))
        self._loudness: Tensor | None = None

    def __call__(self, frames: Tensor) -> Tensor:
        """Normalise the next frames `[B, T, C]`, of which there is at least one."""
        return torch.cat([self._normalised(part) for part in frames.split(self._memory, 1)], 1)

    def _normalised(self, frames: Tensor) -> Tensor:
        x = to_widest_float(frames)
        active = self._activity(x.detach())[..., None].to(x)
        weights = (self._weight + active.cumsum(1)).clamp(max=self._memory)
        rates = active / weights
        kept = (1 - rates).cumprod(1)
        means = kept * (self._mean + (rates / kept * x).cumsum(1))
        variances = self._variance
        if self._adapts_variance:
            variances = kept * (variances + (rates / kept * (x - means).square()).cumsum(1))
            self._variance = variances[:, -1:]
        self._weight, self._mean = weights[:, -1:], means[:, -1:]
        return ((x - means) * variances.clamp(min=1e-6).rsqrt()).to(frames.dtype)

    def _activity(self, x: Tensor) -> Tensor:
        """Return whether each of the frames `[B, T, C]` is active, `[B, T]`."""
        new, size = self._analysis.loudness(x), self._n_recent
        before = new[:, :1].expand(-1, size - 1) if self._loudness is None else self._loudness
        loudness = torch.cat([before, new], 1)
        self._loudness = loudness[:, 1 - size :]
        ranges = max_pool1d(loudness, size, 1) + max_pool1d(-loudness, size, 1)
        return ranges > math.log(ACTIVITY_RATIO)
