"""A first layer that SPAM's phone-onset detector and classifier share, at a lower frame rate."""

import torch
from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable


class SharedLayer(nn.Module, Serialisable):
    """An encoder that applies one ReLU layer to a window of frames, once every `step` frames.

    It maps `[B, T, n_inputs]` to `[B, ceil(T / step), width]`.

    Args:
        n_inputs: The number of features in an input frame.
        width: The number of ReLUs.
        step: The subsampling factor. A window is centred on the middle one of each `step` frames.
        context: The number of frames on each side of the window's centre.
        spacing: The spacing of the window's frames.
        input_noise: The standard deviation of Gaussian noise added to the input in training.
    """

    def __init__(
        self,
        n_inputs: int,
        width: int,
        step: int,
        context: int,
        spacing: int,
        input_noise: float = 0.0,
    ) -> None:
        super().__init__()
        self.n_inputs, self.width, self.step = n_inputs, width, step
        self.context, self.spacing, self.input_noise = context, spacing, input_noise
        self.linear = nn.Linear((2 * context + 1) * n_inputs, width)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        if self.training and self.input_noise:
            x = torch.add(x, torch.randn_like(x), alpha=self.input_noise)
        reach, middle = self.context * self.spacing, (self.step - 1) // 2
        x = nn.functional.pad(x, (0, 0, reach - middle, reach + middle))
        windows = x.unfold(1, 2 * reach + 1, self.step)[..., :: self.spacing].mT.flatten(2)
        return self.linear(windows).relu(), (lengths + self.step - 1) // self.step
