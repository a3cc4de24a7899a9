"""The probability of a symbol (a quantiser's code or a label) at a point in MALCOM's hidden space.

    P(c | x)  =  N(x; c) P(c) / sum_k N(x; k) P(k)

Here x is the position, and symbol c has the prior P(c) and the Gaussian density N(x; c).
"""

import torch
from torch import Tensor, nn

from seqmodels.base.devices import full_precision
from seqmodels.base.serialisation import Serialisable
from seqmodels.features.moments import mean_and_variance, moment_rows
from seqmodels.ops.graph import NONE

VARIANCES = ("shared", "own")


class Stream(nn.Module, Serialisable):
    """A classifier of positions in MALCOM's hidden space, with a prior and a Gaussian per class.

    Args:
        n_classes: The number of codes or labels in the stream.
        n_dimensions: The dimension of the map.
        own_variances: Whether each class has its own diagonal covariance. Otherwise all variances
            are 1, which is as general as one shared covariance, since the map can be stretched.
    """

    def __init__(self, n_classes: int, n_dimensions: int, own_variances: bool = False) -> None:
        super().__init__()
        self.n_classes, self.n_dimensions = n_classes, n_dimensions
        self.own_variances = own_variances
        self.means = nn.Parameter(torch.zeros(n_classes, n_dimensions))
        self.prior_logits = nn.Parameter(torch.zeros(n_classes))
        if own_variances:
            self.log_variances = nn.Parameter(torch.zeros(n_classes, n_dimensions))

    def forward(self, positions: Tensor) -> Tensor:
        """Return log P(class | position) [..., n_classes] for positions [...,D]."""
        with full_precision(positions.device):
            statistics = self.sufficient_statistics(positions)
            return nn.functional.linear(statistics, *self.natural_parameters()).log_softmax(-1)

    def natural_parameters(self) -> tuple[Tensor, Tensor]:
        """Return the weights and bias that map `sufficient_statistics(x)` to the class logits.

        A logit is log(P(c) N(x; c)), up to a term that is the same for all classes.
        """
        if not self.own_variances:
            return self.means, self.prior_logits - self.means.square().sum(1) / 2
        precisions = (-self.log_variances).exp()
        bias = self.prior_logits - (self.means**2 * precisions + self.log_variances).sum(1) / 2
        return torch.cat([self.means * precisions, -precisions], 1), bias

    def sufficient_statistics(self, x: Tensor) -> Tensor:
        """Return x, concatenated with x * x / 2 if the classes have their own variances."""
        return torch.cat([x, x * x / 2], -1) if self.own_variances else x

    @classmethod
    def from_moments(cls, moments: Tensor) -> "Stream":
        """Estimate each class's prior, mean and variances from the output of `class_moments`.

        One frame of the pooled moments is added to each class, in case it is rare or absent.
        """
        moments = moments + moments.sum(0) / moments[:, 0].sum()
        means, variances = mean_and_variance(moments)
        stream = cls(len(means), means.shape[1], own_variances=True).to(moments)
        stream.means.data = means.clone()
        stream.log_variances.data = variances.clamp(min=1e-4).log()
        stream.prior_logits.data = (moments[:, 0] / moments[:, 0].sum()).log()
        return stream


def class_moments(positions: Tensor, classes: Tensor, n_classes: int) -> Tensor:
    """Return each class's count, sum and sum of squares [n_classes, 1+2D] of positions [...,D].

    Positions whose class [...] is NONE are skipped.
    """
    rows = moment_rows(positions[classes != NONE])
    return rows.new_zeros(n_classes, rows.shape[1]).index_add_(0, classes[classes != NONE], rows)


def gather_observed(log_probs: Tensor, symbols: Tensor) -> Tensor:
    """Select from `log_probs` [B,T,K] the entry of each symbol [B,T], or 0 where that is NONE."""
    return log_probs.gather(2, symbols.clamp(min=0)[..., None])[..., 0] * (symbols != NONE)
