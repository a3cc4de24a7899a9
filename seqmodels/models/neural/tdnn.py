"""A factored time-delay network, after Povey and others, "Semi-orthogonal low-rank matrix
factorization for deep neural networks" (2018).

The paper keeps each first factor semi-orthogonal. Muon's steps and weight decay keep it well
conditioned here, with no constraint.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from seqmodels.emissions.frames import valid_frames
from seqmodels.models.neural.subsampling import Subsampling
from seqmodels.parts import Part
from seqmodels.settings import Count, Share, Whole

BYPASS = 0.75  # of a layer's input, added to its output


class TDNN(nn.Module, Part):
    """Frames [B,T,n_inputs] to [B,T/3,n_outputs]. Each of the `layers` sees one more frame on each
    side. In training, each clip's channels are scaled by a factor within 1 ± 2 * `dropout`."""

    def __init__(
        self,
        n_inputs: int,
        channels: Sequence[Count] = (32, 32, 48),
        width: Count = 512,
        bottleneck: Count = 96,
        layers: Whole = 10,
        n_outputs: Count = 192,
        dropout: Share = 0.15,
    ) -> None:
        super().__init__()
        self.subsampling, self.norm = Subsampling(n_inputs, width, channels), nn.BatchNorm1d(width)
        self.blocks = nn.ModuleList(
            FactoredLayer(width, bottleneck, dropout) for _ in range(layers)
        )
        self.last = nn.Sequential(nn.Linear(width, n_outputs, False), nn.BatchNorm1d(n_outputs))

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.subsampling(x, lengths)
        inside = valid_frames(x, lengths)[..., None].to(x.dtype)
        x = _on_rows(self.norm, x.relu())
        for block in self.blocks:
            x = block(x, inside)
        return _on_rows(self.last, x), lengths


class FactoredLayer(nn.Module):
    """A frame and the one before go down to the bottleneck, and that and the next come up again."""

    def __init__(self, width: int, bottleneck: int, dropout: float) -> None:
        super().__init__()
        self.down, self.up = (
            nn.Linear(width, 2 * bottleneck, False),
            nn.Linear(2 * bottleneck, width),
        )
        self.norm, self.dropout = nn.BatchNorm1d(width), dropout

    def forward(self, x: Tensor, inside: Tensor) -> Tensor:
        """Frames are shifted only where they are narrow. `inside` [B,T,1] is 0 on padding."""
        own, for_next = self.down(x).chunk(2, 2)
        narrow = (own + nn.functional.pad(for_next[:, :-1], (0, 0, 1, 0))) * inside
        pairs = torch.cat([narrow, nn.functional.pad(narrow[:, 1:], (0, 0, 0, 1))], 2)
        y = self.norm(self.up(pairs.flatten(0, 1)).relu_()).view(x.shape)
        if self.training and self.dropout:
            y = y * torch.empty_like(y[:, :1]).uniform_(1 - 2 * self.dropout, 1 + 2 * self.dropout)
        return torch.add(y, x, alpha=BYPASS)


def _on_rows(layer: nn.Module, x: Tensor) -> Tensor:
    return layer(x.flatten(0, 1)).unflatten(0, x.shape[:2])
