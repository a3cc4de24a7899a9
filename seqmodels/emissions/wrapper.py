"""The base class of emissions that preprocess or mask the frames of another emission."""

from torch import Tensor

from seqmodels.emissions.base import Emission, Statistics


class Wrapper(Emission):
    """An emission that wraps another, `inner`, and shares its parameters and M-step."""

    def __init__(self, inner: Emission) -> None:
        super().__init__()
        self.inner, self.n_columns = inner, inner.n_columns
        self.n_regressors = inner.n_regressors

    def update(self, statistics: Statistics) -> None:
        self.inner.update(statistics)

    def n_past_frames(self) -> int:
        return self.inner.n_past_frames()

    def fitted_frames(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self.inner.fitted_frames(x, lengths, weights)

    def tail_probabilities(self, x: Tensor, lengths: Tensor, weights: Tensor) -> Tensor:
        return self.inner.tail_probabilities(x, lengths, weights)
