"""The front end: mean and variance normalisation (CMVN), deltas, projections and fMLLR."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.base.constraints import NonNegative, NonNegativeInt, TargetConfig
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable, instantiate
from seqmodels.features.analysis import Analysis
from seqmodels.features.bandwidth import estimate_full_band
from seqmodels.features.causal import CausalAnalysis
from seqmodels.features.context import DELTA_REACH, add_deltas, splice
from seqmodels.features.frame_source import FrameSource
from seqmodels.features.running_statistics import RunningNormaliser
from seqmodels.features.windows import Window

Normalisation = Literal["speaker", "utterance", "running", "corpus", "none"]
Stream = Literal["static", "deltas", "slopes", "projected"]


class FrontEnd(nn.Module, Serialisable):
    """The module that normalises frames (CMVN) and concatenates streams of derived features.

    The streams are:

    - `static`: the normalised frames.
    - `deltas`: the static features, deltas and delta-deltas, scaled by `gain` to unit variance.
    - `slopes`: the `deltas` stream without the static energy and without the delta-deltas.
    - `projected`: a linear projection (LDA and MLLT) of spliced static frames.

    Args:
        analysis: The extractor of the frames, such as an `MFCC`.
        normalise: Whose mean and variance to use: "speaker", "utterance", "running" (the
            speech so far, which needs a causal analysis), "corpus" (the training data's) or "none".
        normalise_variance: If False, speakers and utterances are scaled by the training data's
            variance instead of their own.
        prior_frames: The weight, in frames, of the training data's statistics in those of a speaker
            or utterance. It keeps a short clip from being normalised by its one word.
        streams: The names of the streams to concatenate.
        context: The number of frames spliced on each side for the `projected` stream.
        n_projected: The number of features in the `projected` stream.
        adapted: Whether a speaker's fMLLR transform is applied to the first stream.
        n_reduced: Wider frames are reduced to this many principal components after normalisation.
            0 keeps all features.
        extends_bandwidth: Whether to estimate the missing upper band of audio at a lower sample
            rate. A network that is trained on such audio does better without.
    """

    mean: Tensor
    variance: Tensor
    gain: Tensor
    projection: Tensor
    reduction: Tensor

    def __init__(
        self,
        analysis: FrameSource,
        normalise: Normalisation = "speaker",
        normalise_variance: bool = True,
        prior_frames: NonNegative = 200.0,
        streams: Sequence[Stream] = ("deltas",),
        context: NonNegativeInt = 0,
        n_projected: NonNegativeInt = 0,
        adapted: bool = False,
        n_reduced: NonNegativeInt = 0,
        extends_bandwidth: bool = True,
    ) -> None:
        super().__init__()
        if normalise == "running" and not isinstance(analysis, CausalAnalysis):
            needed = "a causal analysis, such as that of features=causal_mfcc"
            raise SeqmodelsError(f"normalise=running needs {needed}")
        self.analysis, self.normalise = analysis, normalise
        self.normalise_variance, self.prior_frames = normalise_variance, prior_frames
        self.streams, self.adapted = tuple(streams), adapted
        self.context, self.n_projected = context, n_projected
        self.extends_bandwidth = extends_bandwidth
        self.n_reduced = n_reduced if n_reduced < analysis.n_features else 0
        n_static = self.n_static
        self.register_buffer("mean", torch.zeros(analysis.n_features))
        self.register_buffer("variance", torch.ones(analysis.n_features))
        if self.n_reduced:
            self.register_buffer("reduction", torch.eye(n_reduced, analysis.n_features))
        self.register_buffer("gain", torch.ones(3 * n_static))
        self.register_buffer("projection", torch.zeros(n_projected, n_static * (2 * context + 1)))

    @classmethod
    def of(cls, entry: TargetConfig, sample_rate: int) -> "FrontEnd":
        """Build a front end from a `features` config, with `sample_rate` as the default rate."""
        if isinstance(entry["analysis"], FrameSource):
            return cls(**entry)
        rate = entry["analysis"].get("sample_rate") or sample_rate
        return cls(**{**entry, "analysis": instantiate({**entry["analysis"], "sample_rate": rate})})

    def _apply(self, *arguments: Any, **options: Any) -> "FrontEnd":
        """Move the feature extractor along with this module. Torch calls this in `to` or `cuda`."""
        super()._apply(*arguments, **options)
        self.analysis.set_device(self.mean.device)
        return self

    @property
    def n_static(self) -> int:
        return self.n_reduced or self.analysis.n_features

    @property
    def widths(self) -> list[int]:
        """The dimension of each feature stream (such as "deltas") that the output concatenates."""
        n_static = self.n_static
        widths = {"static": n_static, "deltas": 3 * n_static, "projected": self.n_projected}
        widths["slopes"] = 2 * n_static - 1
        return [widths[stream] for stream in self.streams]

    @property
    def n_features(self) -> int:
        return sum(self.widths)

    @property
    def is_causal(self) -> bool:
        """Whether the features need no statistics of a whole clip or speaker."""
        is_pooled = self.normalise in ("speaker", "utterance")
        return isinstance(self.analysis, CausalAnalysis) and not is_pooled

    def with_settings(self, **settings: object) -> "FrontEnd":
        """Return a copy with some constructor arguments changed, keeping buffers that still fit."""
        other = FrontEnd(**{**self.settings(), **settings}).to(self.mean)
        for name, value in self.named_buffers():
            if hasattr(other, name) and getattr(other, name).shape == value.shape:
                getattr(other, name).copy_(value)
        return other

    def fit(self, moments: Tensor) -> None:
        """Estimate the global mean and the within-speaker variance from N speakers' statistics.

        `moments` `[N, 3, C]` has each speaker's frame count, sum and sum of squares.
        """
        count, total, squares = moments.unbind(1)
        self.mean.copy_(total.sum(0) / count.sum(0))
        within = (squares - total**2 / count.clamp(min=1)).sum(0) / count.sum(0)
        self.variance.copy_(within.clamp(min=1e-6))

    def extend_bandwidth(self, frames: np.ndarray, source_rate: int) -> np.ndarray:
        """Estimate full-band frames `[T, C]` from those of audio recorded at a lower sample rate.

        This needs the statistics from `fit`. Before that, the frames are returned unchanged.
        """
        assert isinstance(self.analysis, Analysis)
        mean, variance = (x.cpu().double().numpy() for x in (self.mean, self.variance))
        if not (self.extends_bandwidth and mean.any()):
            return frames
        return estimate_full_band(frames, self.analysis, source_rate, mean, variance)

    def forward(
        self, frames: Tensor, lengths: Tensor, moments: Tensor, transforms: Tensor | None = None
    ) -> Tensor:
        """Normalise padded frames `[B, T, C]`, and add deltas or projections, giving `[B, T, D]`.

        `moments` `[B, 3, C]` has the frame count, sum and sum of squares for each clip's CMVN.
        `transforms` `[B, W, W + 1]` are fMLLR transforms of the W features of `streams[0]`.
        """
        return self._derived(self._normalised(frames, moments), lengths, transforms)

    def normaliser(self) -> Callable[[Tensor], Tensor]:
        """Return a function that normalises successive chunks `[B, t, C]` of causal frames."""
        if self.normalise == "none":
            return lambda frames: frames
        if self.normalise == "corpus":
            return lambda frames: (frames - self.mean) * self.variance.rsqrt()
        assert isinstance(self.analysis, CausalAnalysis)
        prior = self.mean, self.variance, self.prior_frames
        return RunningNormaliser(self.analysis, *prior, self.normalise_variance)

    def window(self) -> Window:
        """Return the steps after normalisation, with the context that they need."""
        reaches = {"static": 0, "projected": self.context}
        reach = max(reaches.get(stream, 2 * DELTA_REACH) for stream in self.streams)
        return Window(self._derived, reach, reach)

    def _derived(self, static: Tensor, lengths: Tensor, transforms: Tensor | None = None) -> Tensor:
        if self.n_reduced:
            static = static @ self.reduction.T
        streams = [self._stream(name, static, lengths) for name in self.streams]
        if self.adapted and transforms is not None:
            matrix, bias = transforms[..., :-1], transforms[:, None, :, -1]
            streams[0] = torch.baddbmm(bias, streams[0], matrix.mT)
        return streams[0] if len(streams) == 1 else torch.cat(streams, -1)

    def _normalised(self, frames: Tensor, moments: Tensor) -> Tensor:
        if self.normalise not in ("speaker", "utterance"):
            return self.normaliser()(frames)
        count, total, squares = moments[:, :, None].unbind(1)
        weight = count + self.prior_frames
        mean = (total + self.prior_frames * self.mean) / weight
        scatter = (squares - total**2 / count).clamp(min=0)
        variance = (scatter + self.prior_frames * self.variance) / weight
        if not self.normalise_variance:
            variance = self.variance
        return (frames - mean.to(frames)) * variance.clamp(min=1e-6).rsqrt().to(frames)

    def _stream(self, name: str, static: Tensor, lengths: Tensor) -> Tensor:
        if name == "deltas":
            return add_deltas(static, lengths) * self.gain
        if name == "slopes":
            return self._stream("deltas", static, lengths)[..., 1 : 2 * static.shape[2]]
        if name == "projected":
            return splice(static, lengths, self.context).contiguous() @ self.projection.T
        return static
