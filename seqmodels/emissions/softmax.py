"""The emission for an encoder that already outputs one logit per state, such as a CTC network."""

import torch
from torch import Tensor, nn

from seqmodels.emissions.base import Emission


class Softmax(Emission):
    """An emission that adds a learned bias to logits `[B, T, U]` and applies log-softmax.

    The bias starts at 0.
    """

    def __init__(self, n_columns: int) -> None:
        super().__init__()
        self.n_columns = self.n_features = n_columns
        self.bias = nn.Parameter(torch.zeros(n_columns))

    def forward(self, x: Tensor, lengths: Tensor, active: Tensor | None = None) -> Tensor:
        return (x + self.bias).log_softmax(-1)
