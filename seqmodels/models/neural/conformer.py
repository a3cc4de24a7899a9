"""torchaudio's Conformer (Gulati and others, 2020), at a third of the frame rate."""

from collections.abc import Sequence

from torch import Tensor, nn

from seqmodels.base.constraints import PositiveInt, Proportion
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.frames import valid_frames
from seqmodels.models.neural.subsampling import Subsampling


class Conformer(nn.Module, Serialisable):
    """Frames [B,T,n_inputs] to [B,T/3,width]. Its convolutions tell it the order of the frames."""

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
        for block in self.blocks:  # torchaudio's own lets the padding into its convolution in time
            steps = block.conv_module.sequential
            steps.insert(1 + [type(step) for step in steps].index(nn.GLU), Masking())

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.subsampling(x, lengths)
        padding, x = ~valid_frames(x, lengths.clamp(min=1)), x.transpose(0, 1)
        for module in self.blocks.modules():
            if isinstance(module, Masking):
                module.padding = padding[:, None]
        for block in self.blocks:
            x = block(x, padding)
        return x.transpose(0, 1), lengths


class Masking(nn.Module):
    """Clears the `padding` [B,1,T] that it was last given in [B,D,T]."""

    padding: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return x.masked_fill(self.padding, 0)
