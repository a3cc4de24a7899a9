"""A factored time-delay network, after Povey and others, "Semi-orthogonal low-rank matrix
factorization for deep neural networks" (2018).

The paper keeps each first factor semi-orthogonal. Muon's steps and weight decay keep it well
conditioned here, with no constraint. Normalisation and dropout are at the bottleneck, where they
cost a fifth as much.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from seqmodels.base.constraints import NonNegativeInt, PositiveInt, Proportion
from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.frames import valid_frames
from seqmodels.models.neural.subsampling import Subsampling


class TDNN(nn.Module, Serialisable):
    """Frames [B,T,n_inputs] to [B,T/3,n_outputs]. Each of the `layers` sees one more frame on each
    side. In training, each clip's channels are scaled by a factor within 1 ± 2 * `dropout`."""

    def __init__(
        self,
        n_inputs: int,
        channels: Sequence[PositiveInt] = (32, 32, 48),
        width: PositiveInt = 512,
        bottleneck: PositiveInt = 96,
        layers: NonNegativeInt = 10,
        n_outputs: PositiveInt = 192,
        dropout: Proportion = 0.15,
    ) -> None:
        super().__init__()
        self.subsampling = Subsampling(n_inputs, width, channels)
        self.blocks = nn.ModuleList(
            FactoredLayer(width, bottleneck, dropout) for _ in range(layers)
        )
        self.last = nn.Sequential(nn.Linear(width, n_outputs, False), nn.BatchNorm1d(n_outputs))

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.subsampling(x, lengths)
        inside = valid_frames(x, lengths)[..., None].to(x.dtype)
        x = x.relu()
        for block in self.blocks:
            x = block(x, inside)
        return _on_rows(self.last, x), lengths


class FactoredLayer(nn.Module):
    """A frame and the one before go down to the bottleneck, and that and the next come up again."""

    def __init__(self, width: int, bottleneck: int, dropout: float) -> None:
        super().__init__()
        self.down = nn.Linear(2 * width, bottleneck, bias=False)
        self.norm, self.dropout = nn.BatchNorm1d(bottleneck), dropout
        self.up = nn.Linear(2 * bottleneck, width, bias=False)

    def forward(self, x: Tensor, inside: Tensor) -> Tensor:
        """Frames are shifted only where they are narrow. `inside` [B,T,1] is 0 on padding."""
        own, for_next = linear(x, torch.cat(self.down.weight.chunk(2, 1))).chunk(2, 2)
        narrow = _on_rows(self.norm, own + pad(for_next, (0, 0, 1, -1)))
        if self.training and self.dropout:
            spread = torch.empty_like(narrow[:, :1]).uniform_(-2 * self.dropout, 2 * self.dropout)
            inside = inside * (1 + spread)
        narrow = narrow * inside
        pairs = torch.cat([narrow, pad(narrow, (0, 0, -1, 1))], 2)
        return x + self.up(pairs.flatten(0, 1)).relu_().view(x.shape)


def _on_rows(layer: nn.Module, x: Tensor) -> Tensor:
    return layer(x.flatten(0, 1)).unflatten(0, x.shape[:2])
