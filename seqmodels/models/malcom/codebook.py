"""Vector quantisation of frames by k-means."""

import torch
from torch import Tensor, nn

from seqmodels.base.clustering import cluster_centres
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable


class Codebook(nn.Module, Serialisable):
    """A vector quantiser that splits a frame into `n_streams` equal parts and codes each one.

    Attributes:
        centres: The streams' centres side by side `[n_codes, D]`, relative to `mean`.
        mean: The mean training frame `[D]`.
    """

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
        """Fit a codebook to each part of the frames [N,D] by k-means, repeating centres if few."""
        self.mean.copy_(frames.mean(0))
        for stream, (points, centres) in enumerate(self._split_streams(frames)):
            fitted = cluster_centres(points, self.n_codes, seed + stream)
            centres.copy_(fitted[torch.arange(self.n_codes) % len(fitted)])

    @torch.no_grad()
    def forward(self, frames: Tensor) -> Tensor:
        """Quantise each part of frames [...,D] to its nearest centre's index, [..., n_streams]."""
        return torch.stack([_nearest(*pair) for pair in self._split_streams(frames)], -1)

    def indicators(self, frames: Tensor) -> list[Tensor]:
        """Return one-hot codes [..., n_codes] for each part of the frames, with a gradient.

        It is a straight-through estimate: the gradient of a softmax over -distance² / 2.
        """
        one_hots = []
        for points, centres in self._split_streams(frames):
            soft = (points @ centres.T - centres.square().sum(1) / 2).softmax(-1)
            codes = torch.arange(self.n_codes, device=points.device)
            hard = _nearest(points.detach(), centres)[..., None] == codes
            one_hots.append(hard + (soft - soft.detach()))
        return one_hots

    def _split_streams(self, frames: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Split the mean-subtracted frames and the centres into the separately quantised parts."""
        sides = frames - self.mean, self.centres
        return list(zip(*(side.tensor_split(self.n_streams, -1) for side in sides), strict=True))

    def extra_repr(self) -> str:
        return f"{self.n_streams} streams of {self.n_codes} codes"


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    """Return the index [...] of the nearest of the centres [K,D] to each point [...,D]."""
    bias = centres.square().sum(1) / -2
    rows = points.reshape(-1, points.shape[-1])
    blocks = [rows] if torch.compiler.is_exporting() else rows.split(2048)
    codes = [torch.addmm(bias, block, centres.T).max(1)[1] for block in blocks]
    return torch.cat(codes).view(points.shape[:-1])
