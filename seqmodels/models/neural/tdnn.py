"""A factored time-delay neural network (TDNN-F).

Povey and others constrain the first factor of each layer to be semi-orthogonal. Here there is no
constraint: the Muon optimiser and weight decay keep it well conditioned. Batch normalisation and
dropout are applied at the bottleneck, where they cost a fifth as much.

Source: Povey and others, "Semi-orthogonal low-rank matrix factorization for deep neural networks"
(2018).
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from seqmodels.base.constraints import NonNegativeInt, PositiveInt, Proportion
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.frames import valid_frames
from seqmodels.features.windows import Window
from seqmodels.models.neural.subsampling import Subsampling


class TDNN(nn.Module, Serialisable):
    """A factored TDNN encoder that maps frames `[B, T, n_inputs]` to `[B, ceil(T / 3), n_outputs]`.

    Args:
        n_inputs: The number of features in an input frame.
        channels: The numbers of channels of the 2-D convolutions over time and frequency that come
            first. An empty list leaves them out, and so do more than 128 input features. Default
            (32, 32, 48).
        width: The dimension between the layers. Default 512.
        bottleneck: The dimension inside each layer. Default 96.
        layers: The number of factored layers. Each extends the receptive field by one subsampled
            frame on each side. Default 10.
        n_outputs: The dimension of the output. Default 192.
        dropout: In training, each bottleneck channel of each clip is scaled by a random factor
            within `1 ± 2 * dropout`, which is constant over time. Default 0.15.
        layers_ahead: How many of the layers, the first ones, look a frame ahead. The others look
            two frames back instead, which lets the network stream. By default all look ahead.
    """

    def __init__(
        self,
        n_inputs: int,
        channels: Sequence[PositiveInt] = (32, 32, 48),
        width: PositiveInt = 512,
        bottleneck: PositiveInt = 96,
        layers: NonNegativeInt = 10,
        n_outputs: PositiveInt = 192,
        dropout: Proportion = 0.15,
        layers_ahead: NonNegativeInt | None = None,
    ) -> None:
        super().__init__()
        self.subsampling = Subsampling(n_inputs, width, channels)
        n_ahead = layers if layers_ahead is None else layers_ahead
        blocks = [FactoredLayer(width, bottleneck, dropout, n < n_ahead) for n in range(layers)]
        self.blocks = nn.ModuleList(blocks)
        self.last = nn.Sequential(nn.Linear(width, n_outputs, False), nn.BatchNorm1d(n_outputs))

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.subsampling(x, lengths)
        x, mask = _relu(x), valid_frames(x, lengths)[..., None].to(x.dtype)
        for block in self.blocks:
            x = block(x, mask)
        return _apply_per_frame(self.last, x), lengths

    def windows(self) -> list[Window]:
        """Return the network as a chain of stages with limited context, for streaming."""
        return [
            self.subsampling.window(),
            Window(lambda x, _: x.relu(), 0, 0),
            *(block.window() for block in self.blocks),  # type: ignore[operator]
            Window(lambda x, _: _apply_per_frame(self.last, x), 0, 0),
        ]


class FactoredLayer(nn.Module):
    """A residual TDNN-F layer, which sees one frame on each side.

    Frames t-1 and t are projected down to the bottleneck, and bottleneck frames t and t+1 are
    projected back up. If it does not look ahead, bottleneck frames t-1 and t are.
    """

    def __init__(self, width: int, bottleneck: int, dropout: float, looks_ahead: bool) -> None:
        super().__init__()
        self.looks_ahead = looks_ahead
        self.down = nn.Linear(2 * width, bottleneck, bias=False)
        self.norm, self.dropout = nn.BatchNorm1d(bottleneck), dropout
        self.up = nn.Linear(2 * bottleneck, width, bias=False)

    def forward(self, x: Tensor, mask: Tensor) -> Tensor:
        """Apply the layer to x [B, T, width]; `mask` [B,T,1] is 0 on padding and 1 elsewhere.

        For speed, frames are shifted in time only at the bottleneck.
        """
        current, for_next = linear(x, torch.cat(self.down.weight.chunk(2, 1))).chunk(2, 2)
        narrow = _apply_per_frame(self.norm, current + pad(for_next, (0, 0, 1, -1)))
        if self.training and self.dropout:
            noise = torch.empty_like(narrow[:, :1]).uniform_(-2 * self.dropout, 2 * self.dropout)
            mask = mask * (1 + noise)
        narrow = narrow * mask
        shift = 1 if self.looks_ahead else -1
        pairs = torch.cat([narrow, pad(narrow, (0, 0, -shift, shift))], 2)
        return x + _relu(self.up(pairs.flatten(0, 1))).view(x.shape)

    def window(self) -> Window:
        """Return this layer with the context that it needs, for streaming."""
        future = int(self.looks_ahead)
        return Window(lambda x, _: self(x, x.new_ones(())), 2 - future, future)


def _relu(x: Tensor) -> Tensor:
    """Return max(x, 0), and overwrite `x` if that is faster.

    For `relu`, the compiler stores a mask of booleans, which is many times slower on a CPU.
    """
    return (x + x.abs()) / 2 if torch.compiler.is_compiling() else x.relu_()


def _apply_per_frame(layer: nn.Module, x: Tensor) -> Tensor:
    """Apply a layer that expects [N,D] to every frame of x [B,T,D]."""
    return layer(x.flatten(0, 1)).unflatten(0, x.shape[:2])
