"""Frame scores of audio that arrives in chunks, and what an acoustic model needs to give them.

samples -> resampler -> causal analysis -> running normaliser -> deltas -> encoder -> emission
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.copies import shallow_copy
from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.audio.resampling import Resampler
from seqmodels.features.causal import CAUSAL_FORMS, AnalysisStream, CausalAnalysis
from seqmodels.features.frame_source import FrameSource
from seqmodels.features.windows import WindowStream, frames_ahead

MAX_LOOK_AHEAD = 0.3  # seconds of audio beyond a frame's end that its scores may depend on
PRIOR_FRAMES = 60  # running statistics start from nothing, so they need a weaker prior


class Piece(NamedTuple):
    """The next frames at three stages of an acoustic model. Later stages lag behind earlier ones.

    Attributes:
        frames: The analysis's unnormalised frames, `[t, C]`.
        features: The front end's output, `[t', D]`.
        scores: The emission's log scores, `[t'', U]`.
    """

    frames: np.ndarray
    features: Tensor
    scores: np.ndarray


def why_not_streamable(model: AcousticModel) -> str | None:
    """Return why not even `causal_form(model)` can score a stream, or None if it can."""
    analysis = model.front_end.analysis
    if not (isinstance(analysis, CausalAnalysis) or type(analysis) in CAUSAL_FORMS):
        return f"its features ({type(analysis).__name__}) are computed from a whole recording"
    if model.encoder is not None and not hasattr(model.encoder.module, "windows"):
        return f"its encoder ({type(model.encoder.module).__name__}) needs a whole utterance"
    if model.emission.frame_context() is None:
        return f"its emission ({type(model.emission).__name__}) needs a whole utterance"
    if (seconds := look_ahead(model)) > MAX_LOOK_AHEAD:
        return f"it looks {seconds:.2f} s ahead, and the limit is {MAX_LOOK_AHEAD} s"
    return None


def causal_form(model: AcousticModel) -> AcousticModel:
    """Return a model that shares the parameters, with running statistics in place of a clip's."""
    if (front_end := model.front_end).is_causal:
        return model
    other, analysis = shallow_copy(model), front_end.analysis
    if not isinstance(analysis, CausalAnalysis):
        analysis = _causal_analysis(analysis)
    normalise = front_end.normalise if front_end.normalise in ("corpus", "none") else "running"
    changes = {"normalise": normalise, "prior_frames": min(front_end.prior_frames, PRIOR_FRAMES)}
    other.front_end = front_end.with_settings(analysis=analysis, **changes)
    return other


@lru_cache(maxsize=16)  # streams then share its filters and its bandwidth extension
def _causal_analysis(analysis: FrameSource) -> CausalAnalysis:
    return CAUSAL_FORMS[type(analysis)](**analysis.settings())


def look_ahead(model: AcousticModel) -> float:
    """Return how many seconds of audio beyond the end of a frame its scores depend on."""
    analysis = model.front_end.analysis
    overhang = max(0.0, analysis.window_length / analysis.sample_rate - analysis.hop) / 2
    windows = [model.front_end.window(), *model.windows(model.emission)]
    return overhang + analysis.hop * frames_ahead(windows)


class ScoreStream:
    """The state of a causal acoustic model over one signal, which arrives in chunks of any size.

    Attributes:
        look_ahead: How far the samples must run ahead of the scores, in seconds.
    """

    def __init__(self, model: AcousticModel, sample_rate: int) -> None:
        self._model, self._rate, analysis = model, sample_rate, model.front_end.analysis
        assert isinstance(analysis, CausalAnalysis)
        self._resampler = Resampler(sample_rate, analysis.sample_rate)
        self._analysis, self._normalise = AnalysisStream(analysis), model.front_end.normaliser()
        self._deltas = WindowStream(model.front_end.window())
        self._layers = list(map(WindowStream, model.windows(model.emission.scorer())))
        self.look_ahead = self._resampler.look_ahead + look_ahead(model)

    @torch.no_grad()
    def push(self, samples: np.ndarray, final: bool = False) -> Piece:
        """Take float32 samples `[N]`, and return the frames that they complete.

        With `final`, the signal ends here and all the remaining frames are returned.
        """
        front_end, x = self._model.front_end, None
        frames = self._analysis.push(self._resampler.push(samples, final), final).astype(np.float32)
        if len(frames):
            is_narrow = self._rate < front_end.analysis.sample_rate
            values = front_end.extend_bandwidth(frames, self._rate) if is_narrow else frames
            x = self._normalise(torch.from_numpy(values).to(front_end.mean)[None])
        x = features = self._deltas.push(x, final)
        for layer in self._layers:
            x = layer.push(x, final)
        no_scores = np.zeros((0, self._model.topology.n_columns), np.float32)
        return Piece(
            frames,
            front_end.mean.new_zeros(0, front_end.n_features) if features is None else features[0],
            no_scores if x is None else x[0].cpu().numpy(),
        )
