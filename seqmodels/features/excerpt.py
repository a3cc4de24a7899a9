"""One utterance of a stream, with the interface of a set of clips."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from seqmodels.data.utterance import Utterance
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.frame_source import Frames, FrameSource
from seqmodels.features.front_end import FrontEnd


class Excerpt(ClipSet):
    """One utterance of a stream, as a clip whose features have been computed already.

    Its times count from the start of the stream.
    """

    def __init__(self, frames: Frames, features: Tensor, sample_rate: int) -> None:
        utterance = Utterance("0", Path("the stream"), ())
        super().__init__([Clip(utterance, samples=(np.zeros(0), sample_rate))])
        self._own_frames, self._own_features = frames, features

    def frames(self, item: int, analysis: FrameSource) -> Frames:
        return self._own_frames

    def features(self, items: Sequence[int], front_end: FrontEnd) -> tuple[Tensor, Tensor]:
        x = self._own_features
        return x[None], torch.tensor([len(x)], device=x.device)
