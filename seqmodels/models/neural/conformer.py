"""The Conformer encoder (Gulati and others, 2020), built from torchaudio's layers."""

from collections.abc import Sequence

from torch import Tensor, nn

from seqmodels.base.constraints import PositiveInt, Proportion
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.frames import valid_frames
from seqmodels.models.neural.subsampling import Subsampling


class Conformer(nn.Module, Serialisable):
    """A Conformer encoder that maps frames `[B, T, n_inputs]` to `[B, ceil(T / 3), width]`.

    It has no positional encoding; its convolutions supply the order of the frames.

    Args:
        n_inputs: The number of features in an input frame.
        channels: The numbers of channels of the 2-D convolutions over time and frequency that come
            first. An empty list leaves them out, and so do more than 128 input features. Default
            (32, 32, 48).
        width: The dimension of the layers and of the output. Default 144.
        heads: The number of attention heads, which must divide `width`. Default 4.
        hidden: The inner dimension of the feed-forward modules. Default 384.
        layers: The number of Conformer layers. Default 6.
        kernel_size: The odd length of the depthwise convolution in time. Default 9.
        dropout: The dropout probability. Default 0.1.
    """

    def __init__(
        self,
        n_inputs: int,
        channels: Sequence[PositiveInt] = (32, 32, 48),
        width: PositiveInt = 144,
        heads: PositiveInt = 4,
        hidden: PositiveInt = 384,
        layers: PositiveInt = 6,
        kernel_size: PositiveInt = 9,
        dropout: Proportion = 0.1,
    ) -> None:
        from torchaudio import models

        super().__init__()
        if width % heads or not kernel_size % 2:
            raise SeqmodelsError(
                f"a conformer needs heads ({heads}) that divide its width ({width}), and an odd "
                f"kernel_size ({kernel_size})"
            )
        self.subsampling = Subsampling(n_inputs, width, channels)
        self.blocks = models.Conformer(
            width, heads, hidden, layers, kernel_size, dropout, convolution_first=True
        ).conformer_layers
        for block in self.blocks:  # torchaudio does not mask the padding before its convolution
            modules = block.conv_module.sequential
            modules.insert(1 + [type(module) for module in modules].index(nn.GLU), Masking())

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.subsampling(x, lengths)
        padding, x = ~valid_frames(x, lengths.clamp(min=1)), x.transpose(0, 1)
        maskings = [module for module in self.blocks.modules() if isinstance(module, Masking)]
        for masking in maskings:
            masking.padding = padding[:, None]
        for block in self.blocks:
            x = block(x, padding)
        for masking in maskings:  # `torch.export` refuses a module that keeps a traced tensor
            del masking.padding
        return x.transpose(0, 1), lengths


class Masking(nn.Module):
    """A layer that zeroes the frames of [B,D,T] where its attribute `padding` [B,1,T] is True."""

    padding: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return x.masked_fill(self.padding, 0)
