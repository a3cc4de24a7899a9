"""Conversion between frame indices and seconds, for comparing models of different rates."""

from typing import Any, NamedTuple

import numpy as np

from seqmodels.core.acoustic import AcousticModel
from seqmodels.features.clip_set import ClipSet


class FrameTimes(NamedTuple):
    """The times of the frames that an acoustic model outputs for one audio clip.

    Attributes:
        offset: The start of the first frame, in seconds.
        hop: The time between consecutive frames, in seconds.
        n_frames: The number of frames.
    """

    offset: float
    hop: float
    n_frames: int

    @classmethod
    def of(cls, model: AcousticModel, speech: ClipSet, item: int) -> "FrameTimes":
        """Return the times of the model's output frames for clip number `item` of `speech`."""
        scan = speech.scan(model.front_end.analysis)
        n_frames = model.n_frames(int(scan.lengths[item]))
        return cls(float(scan.offsets[item]) + model.delay, model.hop, n_frames)

    @property
    def middles(self) -> np.ndarray:
        """The time of each frame's centre `[T]`, in seconds."""
        return self.start_of(np.arange(self.n_frames) + 0.5)

    def start_of(self, frames: Any) -> Any:
        """Return the start time in seconds of a frame index, or of each in an array of indices."""
        return self.offset + self.hop * frames

    def frames_at(self, seconds: np.ndarray) -> np.ndarray:
        """Return the index of the frame that contains each time, clamped to the clip's frames."""
        return ((seconds - self.offset) / self.hop).astype(int).clip(0, self.n_frames - 1)
