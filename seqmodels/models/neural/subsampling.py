"""The first layers of both encoders, which lower the frame rate."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from seqmodels.emissions.frames import valid_frames

STRIDE = 3
MAX_BANDS = 128  # more features than this are no spectrum, so their order means nothing


class Subsampling(nn.Module):
    """Frames [B,T,n_inputs] to [B,T/3,width], each from the five frames around it.

    First come small filters over time and frequency, with these numbers of `channels`. They respond
    alike to a formant wherever a voice puts it. Each after the first halves the bands.
    """

    def __init__(self, n_inputs: int, width: int, channels: Sequence[int]) -> None:
        super().__init__()
        self.filters, n_bands, before = nn.ModuleList(), n_inputs, 1
        for size in channels if n_inputs <= MAX_BANDS else ():
            shape = ((3, 3), (1, 2)) if self.filters else ((STRIDE + 2, 3), (STRIDE, 1))
            layer = nn.Conv2d(before, size, *shape, padding=1, bias=False)
            n_bands, before = -(-n_bands // shape[1][1]), size
            self.filters.append(nn.Sequential(layer, nn.BatchNorm2d(size), nn.ReLU(inplace=True)))
        self.linear = nn.Linear(n_bands * (before if self.filters else STRIDE + 2), width)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x = nn.functional.pad(x, (0, 0, 0, -x.shape[1] % STRIDE))
        lengths = (lengths + STRIDE - 1) // STRIDE
        if not self.filters:
            windows = nn.functional.pad(x, (0, 0, 1, 1)).unfold(1, STRIDE + 2, STRIDE)
            return self.linear(windows.flatten(2)), lengths
        y = x[..., None].permute(0, 3, 1, 2)  # channels last, which convolutions take fastest
        inside = valid_frames(x[:, ::STRIDE], lengths)[:, None, :, None]
        for place, layer in enumerate(self.filters):
            y = layer(y * inside if place and not self.training else y)
            y = y.contiguous(memory_format=torch.channels_last)
        return self.linear(y.permute(0, 2, 3, 1).flatten(2)), lengths
