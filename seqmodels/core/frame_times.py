"""When a model's frames of one clip fall. Models with other frame rates meet in seconds."""

from typing import Any, NamedTuple

import numpy as np

from seqmodels.core.acoustic import AcousticModel
from seqmodels.features.clips import ClipSet


class FrameTimes(NamedTuple):
    offset: float  # seconds before the first frame
    hop: float
    n_frames: int

    @classmethod
    def of(cls, model: AcousticModel, speech: ClipSet, item: int) -> "FrameTimes":
        survey = speech.scan(model.front_end.analysis)
        n_frames = model.n_frames(int(survey.lengths[item]))
        return cls(float(survey.offsets[item]) + model.delay, model.hop, n_frames)

    @property
    def middles(self) -> np.ndarray:
        """Of the frames, in seconds [T]."""
        return self.start_of(np.arange(self.n_frames) + 0.5)

    def start_of(self, frames: Any) -> Any:
        """In seconds, of one frame or of an array of them."""
        return self.offset + self.hop * frames

    def frames_at(self, seconds: np.ndarray) -> np.ndarray:
        return ((seconds - self.offset) / self.hop).astype(int).clip(0, self.n_frames - 1)
