"""A network in front of an emission, and the clock of the frames that it gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from seqmodels.base.constraints import TargetConfig
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable, build_module, instantiate, locate
from seqmodels.features.front_end import FrontEnd

# Consecutive lengths show the span, and distant ones the stride.
TRIED_LENGTHS = (range(120, 144), (300, 600))
MAX_UPSAMPLING = 8

Target = TypeVar("Target", bound=Callable)


class Encoder(nn.Module, Serialisable):
    """Wraps any module that is built as `Module(n_inputs, **keys)` from the config entry
    `architecture`, and maps frames [B,T,n_inputs] and lengths [B] to others.

    n frames become `floor((n - span) / stride) + 1` frames of `n_features`. `measured` finds these
    numbers by running the module, so that it has none to declare. In recognition, its batch norms
    move up to `speaker_share` of the way to a speaker's statistics (see `BatchNormStatistics`).
    """

    def __init__(
        self,
        architecture: Mapping[str, Any],
        n_inputs: int,
        n_features: int,
        stride: float = 1.0,
        span: float = 1.0,
        speaker_share: float = 0.0,
    ) -> None:
        super().__init__()
        self.architecture, self.n_inputs, self.n_features = dict(architecture), n_inputs, n_features
        self.stride, self.span, self.speaker_share = stride, span, speaker_share
        self.module = build_module(architecture, n_inputs)

    @classmethod
    @torch.no_grad()
    def measured(cls, architecture: Mapping[str, Any], n_inputs: int) -> Encoder:
        encoder, name = cls(architecture, n_inputs, 0).eval(), architecture["_target_"]
        given: dict[int, int] = {}
        for lengths in TRIED_LENGTHS:
            x = torch.zeros(len(lengths), lengths[-1], n_inputs)
            result = encoder.module(x, torch.tensor(lengths))
            if not (isinstance(result, tuple | list) and len(result) == 2 and result[0].ndim == 3):
                raise SeqmodelsError(f"{name} must return frames [B,T,D] and their lengths [B]")
            given.update(zip(lengths, torch.as_tensor(result[1]).tolist(), strict=True))
            if not 0 < given[lengths[-1]] <= result[0].shape[1]:
                raise SeqmodelsError(
                    f"{name} turns {lengths[-1]} frames into {result[0].shape[1]}, "
                    f"but gives their length as {given[lengths[-1]]}"
                )
        encoder.n_features = result[0].shape[2]
        encoder.stride, encoder.span = _stride_and_span(given, name)
        return encoder

    @property
    def delay(self) -> float:
        """In input frames. A module that drops frames is taken to drop as many at each end."""
        return (self.span - self.stride) / 2

    def n_frames(self, n_inputs: int) -> int:
        return max(0, math.floor((n_inputs - self.span) / self.stride + 1e-9) + 1)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The module sees zeros as padding, which is what a convolution adds to a lone clip."""
        padding = torch.arange(x.shape[1], device=x.device) >= lengths.to(x.device)[:, None]
        missing = max(0, math.ceil(self.span) - x.shape[1])
        x = nn.functional.pad(x.masked_fill(padding[..., None], 0), (0, 0, 0, missing))
        y, lengths = self.module(x, lengths)
        return y.to(x.dtype), torch.as_tensor(lengths).long().clamp(min=0)


def replaces_features(target: Target) -> Target:
    """Mark an encoder's `_target_` that hears the samples. It is called with the features' entry,
    and gives both the front end and any encoder."""
    vars(target)["replaces_features"] = True
    return target


def hears_samples(encoder: TargetConfig) -> bool:
    return hasattr(locate(encoder["_target_"]), "replaces_features")


def front_end_and_encoder(
    features: TargetConfig, encoder: TargetConfig | None, sample_rate: int
) -> tuple[FrontEnd, Encoder | None]:
    """From entries like those of conf/features and conf/model/encoder."""
    if encoder and hears_samples(encoder):
        return instantiate(encoder, features)
    front_end = FrontEnd.of(features, sample_rate)
    return front_end, Encoder.measured(encoder, front_end.n_features) if encoder else None


def _stride_and_span(given: dict[int, int], name: str) -> tuple[float, float]:
    first, last = min(given), max(given)
    slope = (last - first) / max(1, given[last] - given[first])
    for denominator in range(1, MAX_UPSAMPLING + 1):
        stride = Fraction(max(1, round(slope * denominator)), denominator)
        span = min(n - (count - 1) * stride for n, count in given.items())
        if all((n - span) // stride + 1 == count for n, count in given.items()):
            return float(stride), float(span)
    raise SeqmodelsError(f"{name} has no steady frame rate, so its frames cannot be given times")
