"""Posteriorgram features for DTW, which depend less on the speaker than cepstra do."""

from torch import Tensor, nn

from seqmodels.base.serialisation import Serialisable
from seqmodels.emissions.gaussian.mixture import GaussianMixture


class Posteriorgram(nn.Module, Serialisable):
    """An encoder that maps frames to the square roots of an HMM's state posteriors.

    The Euclidean distance between two output frames is proportional to the Hellinger distance
    between their posteriors. All states have equal priors.

    Args:
        n_inputs: The number of features in an input frame.
        n_columns: The number of HMM states, and so of output features.
        n_components: The number of Gaussians in each state.
        sharpness: The scale on the log densities. Without scaling, nearly every frame would give
            all its probability to one state.
    """

    def __init__(self, n_inputs: int, n_columns: int, n_components: int, sharpness: float) -> None:
        super().__init__()
        self.mixtures = GaussianMixture(n_columns, n_inputs, n_components)
        self.sharpness = sharpness

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Map frames [B,T,D] to sqrt(P(state | frame)) [B,T,U]; the lengths are unchanged."""
        return ((self.sharpness * self.mixtures(x, lengths)).log_softmax(2) / 2).exp(), lengths
