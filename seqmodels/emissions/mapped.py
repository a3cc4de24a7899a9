"""MALCOM's frame scores: the posteriors of the states along the smooth path of a clip's codes."""

import torch
from torch import Tensor

from seqmodels.emissions.base import Emission
from seqmodels.emissions.codebook import Codebook
from seqmodels.emissions.continuity import ContinuityMap
from seqmodels.emissions.frames import valid_frames


class PathPosteriors(Emission):
    """The map has a stream for each of the codebook's, then one whose classes are the columns.

    Posteriors are divided by the states' shares of the frames, to the power `prior_scale`.
    Gradients reach the states' Gaussians, but pass neither the path search nor the codebook.
    """

    log_shares: Tensor

    def __init__(self, codebook: Codebook, map: ContinuityMap, prior_scale: float = 1.0) -> None:
        super().__init__()
        self.codebook, self.map, self.prior_scale = codebook, map, prior_scale
        self.n_columns = map.streams[-1].n_classes
        self.register_buffer("log_shares", torch.zeros(self.n_columns))

    def codes(self, x: Tensor, lengths: Tensor) -> Tensor:
        """Frames [B,T,D] to codes [B,T,S], NONE on padding."""
        return self.codebook(x).masked_fill(~valid_frames(x, lengths)[..., None], -1)

    def positions(self, x: Tensor, lengths: Tensor) -> Tensor:
        """The paths [B,T,dimensions] that the codes alone give."""
        return self.map.paths(self.codes(x, lengths), lengths)

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        log_posteriors = self.map.streams[-1](self.positions(x, lengths))
        return log_posteriors - self.prior_scale * self.log_shares
