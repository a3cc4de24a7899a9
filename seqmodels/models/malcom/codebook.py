"""Vector quantisation: frames become the numbers of their nearest centres."""

import torch
from torch import Tensor, nn

from seqmodels.base.clustering import cluster_centres
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable


class Codebook(nn.Module, Serialisable):
    """Cuts a frame into `n_streams` equal parts, and gives each part a code."""

    centres: Tensor
    mean: Tensor

    def __init__(self, n_features: int, n_streams: int, n_codes: int) -> None:
        super().__init__()
        if n_streams > n_features:
            raise SeqmodelsError(f"expected at most {n_features} streams, got {n_streams}")
        self.n_features, self.n_streams, self.n_codes = n_features, n_streams, n_codes
        self.register_buffer("centres", torch.zeros(n_codes, n_features))
        self.register_buffer("mean", torch.zeros(n_features))

    @torch.no_grad()
    def fit(self, frames: Tensor, seed: int = 0) -> None:
        """Cluster frames [N,D]."""
        self.mean.copy_(frames.mean(0))
        for stream, (points, centres) in enumerate(self._streams(frames)):
            found = cluster_centres(points, self.n_codes, seed + stream)
            centres.copy_(found[torch.arange(self.n_codes) % len(found)])

    @torch.no_grad()
    def forward(self, frames: Tensor) -> Tensor:
        """Frames [...,D] to codes [...,S]."""
        return torch.stack([_nearest(*pair) for pair in self._streams(frames)], -1)

    def indicators(self, frames: Tensor) -> list[Tensor]:
        """Each stream's code as a one-hot row [...,K], with the gradient of a soft choice."""
        found = []
        for points, centres in self._streams(frames):
            closeness = points @ centres.T - centres.square().sum(1) / 2
            soft = closeness.softmax(-1)
            nearest = _nearest(points.detach(), centres)[..., None]
            hard = torch.zeros_like(soft).scatter_(-1, nearest, 1)
            found.append(hard + (soft - soft.detach()))
        return found

    def _streams(self, frames: Tensor) -> list[tuple[Tensor, Tensor]]:
        sides = frames - self.mean, self.centres
        return list(zip(*(side.tensor_split(self.n_streams, -1) for side in sides), strict=True))

    def extra_repr(self) -> str:
        return f"{self.n_streams} streams of {self.n_codes} codes"


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    halves = centres.square().sum(1) / -2
    blocks = points.reshape(-1, points.shape[-1]).split(2048)
    found = [torch.addmm(halves, block, centres.T).max(1)[1] for block in blocks]
    return torch.cat(found).view(points.shape[:-1])
