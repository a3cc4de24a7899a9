"""The convolutional input layers of the TDNN and Conformer encoders, which lower the frame rate."""

from collections.abc import Sequence

from torch import Tensor, nn

from seqmodels.emissions.frames import valid_frames
from seqmodels.features.windows import Window

STRIDE = 3
MAX_BANDS = 128  # wider inputs are assumed not to be spectra, and are not convolved


class Subsampling(nn.Module):
    """An input block that maps frames [B, T, n_inputs] to [B, ceil(T / 3), width].

    It applies 2-D convolutions over time and frequency, with the given numbers of `channels`, and
    then a linear layer. Convolution in frequency responds alike to a formant wherever a voice puts
    it. The first convolution spans five frames with a stride of three, and each later one halves
    the number of bands. Without convolutions, the linear layer is applied to five spliced frames.
    """

    def __init__(self, n_inputs: int, width: int, channels: Sequence[int]) -> None:
        super().__init__()
        self.filters, n_bands, n_channels = nn.ModuleList(), n_inputs, 1
        for size in channels if n_inputs <= MAX_BANDS else ():
            shape = ((3, 3), (1, 2)) if self.filters else ((STRIDE + 2, 3), (STRIDE, 1))
            layer = nn.Conv2d(n_channels, size, *shape, padding=1, bias=False)
            n_bands, n_channels = -(-n_bands // shape[1][1]), size
            self.filters.append(nn.Sequential(layer, nn.BatchNorm2d(size), nn.ReLU(inplace=True)))
        self.linear = nn.Linear(n_bands * (n_channels if self.filters else STRIDE + 2), width)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x = nn.functional.pad(x, (0, 0, 0, STRIDE - 1))  # completes the last window
        lengths = (lengths + STRIDE - 1) // STRIDE
        if not self.filters:
            windows = nn.functional.pad(x, (0, 0, 1, 1)).unfold(1, STRIDE + 2, STRIDE)
            return self.linear(windows.flatten(2)), lengths
        y = x[..., None].permute(0, 3, 1, 2)  # channels-last memory is the fastest for convolutions
        for index, layer in enumerate(self.filters):
            if index and not self.training:
                y = y * valid_frames(y[:, 0], lengths)[:, None, :, None]
            y = layer(y)
            y = y.movedim(1, 3).contiguous().movedim(3, 1)  # `vmap` has no memory formats
        return self.linear(y.permute(0, 2, 3, 1).flatten(2)), lengths

    def window(self) -> Window:
        """Return this block with the context that it needs, for streaming."""
        later = STRIDE * max(0, len(self.filters) - 1)
        return Window(lambda x, lengths: self(x, lengths)[0], STRIDE + later, 1 + later, STRIDE)
