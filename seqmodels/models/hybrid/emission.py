"""The hybrid HMM/neural network model, in which a network replaces an HMM's Gaussians.

    P(q | X)  =  softmax(network(X))
    score     =  log P(q | X) - log P(q)  =  log p(X | q) - log p(X)

where

    q     is an HMM state, or a class of states such as a phone,
    X     is a window of frames around the current one, and
    P(q)  is the prior of q: its share of the training frames.

The term log p(X) is the same for every state, so the score can replace the Gaussian log-likelihood,
and the HMM's graph and transitions stay as they are.

In recognition, the HMM's speaker adaptation estimates how far a speaker's frames lie from each
state's mean. The score can then gain a multiple of the log-likelihood ratio

    log t(x; mean[q] + offset[q], variance[q]) - log t(x; mean[q], variance[q])

where t is a multivariate Student's t density of the current frame x. This ratio falls to 0 far from
the state's mean. A ratio of Gaussians would grow without limit there, while the network's log
posterior levels off, so a state with a large offset would win every frame.

Source: Ellis's lecture "ASR: Sequence Recognition", after Bourlard and Morgan, "Connectionist
Speech Recognition" (1994).
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from seqmodels.base.copies import shallow_copy
from seqmodels.base.serialisation import build_module
from seqmodels.emissions.network import FrameClassifier

DEGREES_OF_FREEDOM = 5.0  # of the Student's t densities


class Hybrid(FrameClassifier):
    """An emission that scores HMM states by a network's posteriors divided by their priors.

    Called on frames `[B, T, D]` and their lengths `[B]`, it returns the scores `[B, T, U]`, which
    are `log P(class | window) - prior_scale * log P(class)`.

    Args:
        classes: The index `[U]` of the network output for each HMM state (pdf-id). The states of a
            phone may share one output.
        n_features: The number of features D in a frame.
        architecture: The network's config: a `_target_` that names an `nn.Module`, and its keyword
            arguments. The module is built as `Network(n_inputs, n_outputs, **keys)`, and maps
            windows `[N, n_inputs]` to logits `[N, n_outputs]`. A window is its frames concatenated,
            earliest first.
        context: The number of frames on each side of the centre of the network's input window.
            Default 4.
        stride: The spacing of the window's frames. Default 1.
        prior_scale: The factor on the log priors; 0 leaves the raw posteriors. Default 1.
        offset_scale: The factor on the log-likelihood ratio of a speaker's mean offsets. The
            default, 0, leaves it out.

    Examples:
        >>> import numpy as np, torch
        >>> from seqmodels import Hybrid
        >>> hybrid = Hybrid(np.arange(5), 3, architecture={"_target_": "torch.nn.Linear"})
        >>> hybrid(torch.zeros(2, 20, 3), torch.tensor([20, 14])).shape
        torch.Size([2, 20, 5])
    """

    _classes: Tensor

    def __init__(
        self,
        classes: np.ndarray,
        n_features: int,
        architecture: Mapping[str, Any],
        context: int = 4,
        stride: int = 1,
        prior_scale: float = 1.0,
        offset_scale: float = 0.0,
    ) -> None:
        n_classes = int(np.max(classes)) + 1
        super().__init__(n_features, n_classes, architecture, context, stride, prior_scale)
        self.classes, self.n_columns = np.asarray(classes), len(classes)
        self.register_buffer("_classes", torch.tensor(self.classes).long(), persistent=False)
        self.network = build_module(architecture, self.window_size, n_classes)
        self.offset_scale = offset_scale
        self._offsets: tuple[Tensor, Tensor, Tensor] | None = None  # with the means and variances

    @property
    def takes_offsets(self) -> bool:
        return self.offset_scale > 0

    def with_offsets(self, offsets: Tensor, means: Tensor, variances: Tensor) -> Self:
        adapted = shallow_copy(self)
        adapted._offsets = offsets, means, variances
        return adapted

    def log_posteriors(self, windows: Tensor) -> Tensor:
        """Return the network's log posteriors [N, classes] for N spliced windows of frames."""
        return self.network(windows).to(windows.dtype).log_softmax(1)

    def log_posteriors_at(self, windows: Tensor, columns: Tensor) -> Tensor:
        return self.log_posteriors(windows).gather(1, self.class_of(columns))

    def class_of(self, columns: Tensor) -> Tensor:
        return self._classes[columns]

    def score_windows(self, windows: Tensor) -> Tensor:
        scores = self.log_posteriors(windows) - self.prior_scale * self.log_priors
        scores = scores.gather(1, self._classes.expand(scores.shape[0], -1))
        if self._offsets is None:
            return scores
        current = windows.unflatten(1, (-1, self.n_features))[:, self.context]
        return scores.add(_log_likelihood_ratio(current, *self._offsets), alpha=self.offset_scale)


def _log_likelihood_ratio(x: Tensor, offsets: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Return the log ratio `[N, U]` of Student's t densities with and without `offsets` `[U, D]`.

    The frames `x` are `[N, D]`. The squared Mahalanobis distances are expanded as matrix products.
    """
    weights = torch.cat([1 / variances, -2 * means / variances], 1)
    biases = DEGREES_OF_FREEDOM + (means.square() / variances).sum(1)
    before = linear(torch.cat([x.square(), x], 1), weights, biases)
    slopes = -2 * offsets / variances
    change = linear(x, slopes, -(slopes * (means + offsets / 2)).sum(1))
    return (change / before).log1p() * (-(DEGREES_OF_FREEDOM + x.shape[1]) / 2)
