"""The interface of feature extractors: spectral analyses, pretrained networks and .npy files."""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.serialisation import Serialisable, dotted_name
from seqmodels.features.array_api import Array, as_numpy


class Frames(NamedTuple):
    """The frames of one clip, with their timing.

    Attributes:
        values: The frames `[T, C]`. Frame `t` covers `offset + [t, t + 1) * hop` seconds.
        offset: The time in the clip at which the first frame begins, in seconds.
        duration: The duration of the whole clip, in seconds.
    """

    values: Array
    offset: float
    duration: float


class FrameSource(Serialisable, ABC):
    """A fixed feature extractor. It has no trainable parameters, so its frames can be cached.

    Attributes:
        sample_rate: The sample rate that it expects, in Hz.
        n_features: The number of values in each frame.
        hop: The frame shift in seconds.
        window_length: The number of samples that one frame needs.
        clips_at_once: How many clips threads may extract at once.
    """

    sample_rate: int
    n_features: int
    hop: float
    window_length: int
    clips_at_once = 1

    def __call__(self, samples: np.ndarray, source: str | Path = "audio") -> Frames:
        """Extract float32 frames from samples `[N]`. `source` names the audio in error messages."""
        frames = self._analyse(np.asarray(samples, np.float32), source)
        return frames._replace(values=frames.values.astype(np.float32))

    def differentiable(self, samples: Tensor, source: str | Path = "audio") -> Frames:
        """Return the frames of samples `[N]` as a float64 tensor with gradients to the samples."""
        return self._analyse(samples.double(), source)

    @cached_property
    def fingerprint(self) -> str:
        """A cache key, which differs between any two extractors that give different frames."""
        return f"{dotted_name(type(self))}{self.settings()}"

    def set_device(self, device: torch.device) -> None:  # noqa: B027
        """Set the device on which to compute frames. The default ignores it and uses the CPU."""

    @abstractmethod
    def _analyse(self, samples: Array, source: str | Path) -> Frames:
        """Compute the frames of samples `[N]`, as an array or a tensor to match the samples."""

    def _check(self, given: Array, source: str | Path) -> None:
        """Raise unless the samples are one-dimensional, finite, and at least one window long."""
        if (samples := as_numpy(given)).ndim != 1:
            raise SeqmodelsError(f"expected samples of shape (N,), got {samples.shape}")
        if not len(samples):
            raise AudioError(source, "contains no samples", "empty")
        if len(samples) < self.window_length:
            cause = (
                f"lasts {1000 * len(samples) / self.sample_rate:.1f} ms, "
                f"less than one window of {1000 * self.window_length / self.sample_rate:.3g} ms"
            )
            raise AudioError(source, cause, "too_short")
        if not np.isfinite(float(samples.max()) - float(samples.min())):
            raise AudioError(source, "contains samples that are NaN or infinite")
