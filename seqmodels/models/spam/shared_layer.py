"""The encoder that SPAM's phone-onset detector and classifier share, at a lower frame rate."""

import torch
from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.frames import valid_frames
from seqmodels.models.neural.tdnn import FactoredLayer


class SharedLayer(nn.Module, Serialisable):
    """An encoder that applies one ReLU layer to a window of frames, once every `step` frames.

    Factored TDNN layers may follow. It maps `[B, T, n_inputs]` to `[B, ceil(T / step), width]`.

    Args:
        n_inputs: The number of features in an input frame.
        width: The number of ReLUs.
        step: The subsampling factor. A window is centred on the middle one of each `step` frames.
        context: The number of frames on each side of the window's centre.
        spacing: The spacing of the window's frames.
        input_noise: The standard deviation of Gaussian noise added to the input in training.
        layers: The number of TDNN layers. Each sees one more output frame on each side.
        bottleneck: The dimension inside each of those.
        dropout: Their dropout, as in `TDNN`.
    """

    def __init__(
        self,
        n_inputs: int,
        width: int,
        step: int,
        context: int,
        spacing: int,
        input_noise: float = 0.0,
        layers: int = 0,
        bottleneck: int = 64,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        self.n_inputs, self.width, self.step = n_inputs, width, step
        self.context, self.spacing, self.input_noise = context, spacing, input_noise
        self.linear = nn.Linear((2 * context + 1) * n_inputs, width)
        self.layers, self.bottleneck, self.dropout = layers, bottleneck, dropout
        blocks = [FactoredLayer(width, bottleneck, dropout, True) for _ in range(layers)]
        self.blocks = nn.ModuleList(blocks)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if self.training and self.input_noise:
            x = torch.add(x, torch.randn_like(x), alpha=self.input_noise)
        reach, middle = self.context * self.spacing, (self.step - 1) // 2
        x = nn.functional.pad(x, (0, 0, reach - middle, reach + middle))
        windows = x.unfold(1, 2 * reach + 1, self.step)[..., :: self.spacing].mT.flatten(2)
        x, lengths = self.linear(windows).relu(), (lengths + self.step - 1) // self.step
        mask = valid_frames(x, lengths)[..., None].to(x.dtype)
        for block in self.blocks:
            x = block(x, mask)
        return x, lengths
