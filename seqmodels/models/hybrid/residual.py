"""A residual network that classifies a frame into thousands of tied states at little cost.

Sources: He and others, "Identity mappings in deep residual networks" (2016); Sainath and others,
"Low-rank matrix factorization for deep neural network training with high-dimensional output
targets" (2013).
"""

import torch
from torch import Tensor, nn

from seqmodels.base.constraints import NonNegative, NonNegativeInt, PositiveInt
from seqmodels.base.serialisation import Serialisable


class ResidualMLP(nn.Module, Serialisable):
    """A residual multilayer perceptron from inputs `[N, n_inputs]` to logits `[N, n_outputs]`.

    Every matrix has one short side, which makes the Muon optimiser's steps cheap.

    Args:
        n_inputs: The size of the input, such as a flattened window of frames.
        n_outputs: The number of classes.
        width: The dimension between the blocks. Default 160.
        hidden: The number of ReLUs in each block. Default 512.
        blocks: The number of residual blocks. Default 4.
        rank: The dimension of the linear bottleneck before the output layer. Default 96.
        input_noise: The standard deviation of Gaussian noise added to the input, in training
            only. Default 0.
    """

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        width: PositiveInt = 160,
        hidden: PositiveInt = 512,
        blocks: NonNegativeInt = 4,
        rank: PositiveInt = 96,
        input_noise: NonNegative = 0.0,
    ) -> None:
        super().__init__()
        self.n_inputs, self.n_outputs, self.input_noise = n_inputs, n_outputs, input_noise
        self.width, self.hidden, self.blocks, self.rank = width, hidden, blocks, rank
        self.first = nn.Linear(n_inputs, width)
        self.branches = nn.ModuleList(_branch(width, hidden) for _ in range(blocks))
        self.bottleneck = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, rank, bias=False), nn.LayerNorm(rank)
        )
        self.output = nn.Linear(rank, n_outputs)
        nn.init.zeros_(self.output.weight)

    def forward(self, x: Tensor) -> Tensor:
        if self.training and self.input_noise:
            x = torch.add(x, torch.randn_like(x), alpha=self.input_noise)
        x = self.first(x)
        for branch in self.branches:
            x = x + branch(x)
        return self.output(self.bottleneck(x))


def _branch(width: int, hidden: int) -> nn.Module:
    up, down = nn.Linear(width, hidden), nn.Linear(hidden, width)
    return nn.Sequential(nn.LayerNorm(width), up, nn.ReLU(inplace=True), down)
