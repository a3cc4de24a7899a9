"""A trainable network that encodes features before HMM states score them, and its frame rate."""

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
PROBE_LENGTHS = (range(120, 144), (300, 600))
MAX_UPSAMPLING = 8  # the largest denominator of a fractional stride

Target = TypeVar("Target", bound=Callable)


class Encoder(nn.Module, Serialisable):
    """A wrapper that records the output size and frame rate of a network applied to features.

    An input of `n` frames gives `floor((n - span) / stride) + 1` output frames. The class method
    `measured` finds these numbers by running the network, which therefore need not declare them.

    Args:
        architecture: A config entry whose `_target_` is built as `Module(n_inputs, **keys)`, and
            maps frames `[B, T, n_inputs]` and lengths `[B]` to new frames and lengths.
        n_inputs: The number of input features.
        n_features: The number of output features.
        stride: The number of input frames for each output frame.
        span: The number of input frames that the first output frame needs.
        speaker_share: The largest fraction by which batch-norm statistics move toward a speaker's
            own in recognition (see `BatchNormStatistics`).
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
    def measured(cls, architecture: Mapping[str, Any], n_inputs: int) -> "Encoder":
        """Build a network from its config, and run it on zeros to find its size and frame rate."""
        encoder, name = cls(architecture, n_inputs, 0).eval(), architecture["_target_"]
        output_lengths: dict[int, int] = {}
        for lengths in PROBE_LENGTHS:
            x = torch.zeros(len(lengths), lengths[-1], n_inputs)
            result = encoder.module(x, torch.tensor(lengths))
            if not (isinstance(result, tuple | list) and len(result) == 2 and result[0].ndim == 3):
                raise SeqmodelsError(f"{name} must return frames [B,T,D] and their lengths [B]")
            output_lengths.update(zip(lengths, torch.as_tensor(result[1]).tolist(), strict=True))
            if not 0 < output_lengths[lengths[-1]] <= result[0].shape[1]:
                raise SeqmodelsError(
                    f"{name} turns {lengths[-1]} frames into {result[0].shape[1]}, "
                    f"but gives their length as {output_lengths[lengths[-1]]}"
                )
        encoder.n_features = result[0].shape[2]
        encoder.stride, encoder.span = _stride_and_span(output_lengths, name)
        return encoder

    @property
    def delay(self) -> float:
        """The time offset of the first output frame, in input frames.

        A network that drops frames is assumed to drop equally many at each end.
        """
        return (self.span - self.stride) / 2

    def n_frames(self, n_inputs: int) -> int:
        """Return the number of output frames for `n_inputs` input frames."""
        return max(0, math.floor((n_inputs - self.span) / self.stride + 1e-9) + 1)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Encode frames `[B, T, n_inputs]` as frames `[B, T', n_features]` and their lengths.

        Padding is zeroed first, to match the zeros that a convolution adds around a single clip.
        """
        padding = torch.arange(x.shape[1], device=x.device) >= lengths.to(x.device)[:, None]
        x = x.masked_fill(padding[..., None], 0)
        if (missing := math.ceil(self.span) - x.shape[1]) > 0:
            x = nn.functional.pad(x, (0, 0, 0, missing))
        y, lengths = self.module(x, lengths)
        return y.to(x.dtype), torch.as_tensor(lengths).long().clamp(min=0)


def replaces_features(target: Target) -> Target:
    """Mark an encoder's factory function as working on waveforms, as wav2vec2's does.

    When a config names the function as its encoder's `_target_`, it is called with the `features`
    config, and returns a `FrontEnd` to use instead of the usual one, and an `Encoder` or None.
    """
    vars(target)["replaces_features"] = True
    return target


def takes_waveform(encoder: TargetConfig) -> bool:
    """Return whether an encoder config's `_target_` works on waveforms instead of features."""
    return hasattr(locate(encoder["_target_"]), "replaces_features")


def front_end_and_encoder(
    features: TargetConfig, encoder: TargetConfig | None, sample_rate: int
) -> tuple[FrontEnd, Encoder | None]:
    """Build the front end and any encoder from the `features` and `model.encoder` configs."""
    if encoder and takes_waveform(encoder):
        return instantiate(encoder, features)
    front_end = FrontEnd.of(features, sample_rate)
    return front_end, Encoder.measured(encoder, front_end.n_features) if encoder else None


def _stride_and_span(output_lengths: dict[int, int], name: str) -> tuple[float, float]:
    """Infer a network's subsampling factor, and the input frames that its first output needs.

    `output_lengths` maps input lengths to output lengths. `name` is for the error message.
    """
    first, last = min(output_lengths), max(output_lengths)
    slope = (last - first) / max(1, output_lengths[last] - output_lengths[first])
    for denominator in range(1, MAX_UPSAMPLING + 1):
        stride = Fraction(max(1, round(slope * denominator)), denominator)
        span = min(n - (count - 1) * stride for n, count in output_lengths.items())
        if all((n - span) // stride + 1 == count for n, count in output_lengths.items()):
            return float(stride), float(span)
    raise SeqmodelsError(f"{name} has no steady frame rate, so its frames cannot be given times")
