"""The emission of a network that has already scored every column."""

import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Emission


class Softmax(Emission):
    """Logits [B,T,U] to log posteriors, after a `bias` for each column that starts at 0."""

    def __init__(self, n_columns: int) -> None:
        super().__init__()
        self.n_columns = self.n_features = n_columns
        self.bias = nn.Parameter(torch.zeros(n_columns))

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        return (x + self.bias).log_softmax(-1)
