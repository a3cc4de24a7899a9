"""What a front end gets its frames from: an analysis, a pretrained network, or a user's files."""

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
    """Frame `t` of `values` [T,C] covers `offset + [t, t + 1) * hop` seconds of the clip."""

    values: Array
    offset: float
    duration: float


class FrameSource(Serialisable, ABC):
    """Gives a clip's frames, `hop` seconds apart. It cannot learn, so they can be kept on disk."""

    sample_rate: int
    n_features: int
    hop: float
    window_length: int  # the samples that one frame needs

    def __call__(self, samples: np.ndarray, source: str | Path = "audio") -> Frames:
        """Analyse samples [N] at `sample_rate`. Errors name the clip as `source`."""
        frames = self._analyse(np.asarray(samples, np.float32), source)
        return frames._replace(values=frames.values.astype(np.float32))

    def differentiable(self, samples: Tensor, source: str | Path = "audio") -> Frames:
        """The same frames as a float64 tensor, whose gradients reach the samples [N]."""
        return self._analyse(samples.double(), source)

    @cached_property
    def fingerprint(self) -> str:
        """Text that differs between any two sources with different results."""
        return f"{dotted_name(type(self))}{self.settings()}"

    def work_on(self, device: torch.device) -> None:  # noqa: B027  (most stay on the host)
        """Is told where its front end has moved."""

    @abstractmethod
    def _analyse(self, samples: Array, source: str | Path) -> Frames:
        """In the library of the samples."""

    def _check(self, given: Array, source: str | Path) -> None:
        if (samples := as_numpy(given)).ndim != 1:
            raise SeqmodelsError(f"expected samples of shape (N,), got {samples.shape}")
        if not len(samples):
            raise AudioError(source, "holds no samples", "empty")
        if len(samples) < self.window_length:
            cause = (
                f"lasts {1000 * len(samples) / self.sample_rate:.1f} ms, "
                f"less than one window of {1000 * self.window_length / self.sample_rate:.3g} ms"
            )
            raise AudioError(source, cause, "too_short")
        if not np.isfinite(float(samples.max()) - float(samples.min())):
            raise AudioError(source, "holds samples that are NaN or infinite")
