"""Frames to warp that say which sound it is, and less of who said it: an HMM's state posteriors."""

from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.gaussian.mixture import GaussianMixture


class Posteriorgram(nn.Module, Serialisable):
    """Frames [B,T,n_inputs] to the square roots of P(state | frame), [B,T,n_columns].

    The Euclidean distance between those is Hellinger's. Log densities are multiplied by
    `sharpness`, or nearly every frame would be sure of one state.
    """

    def __init__(self, n_inputs: int, n_columns: int, n_components: int, sharpness: float) -> None:
        super().__init__()
        self.mixtures = GaussianMixture(n_columns, n_inputs, n_components)
        self.sharpness = sharpness

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        return ((self.sharpness * self.mixtures(x, lengths)).log_softmax(2) / 2).exp(), lengths
