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

    log N(x; mean[q] + offset[q], variance[q]) - log N(x; mean[q], variance[q])

which is linear in the current frame x. It is capped, because far from a state's mean it grows
without limit while the network's log posterior levels off, and that state would win every frame.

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

MAX_RATIO = 3.0  # nats; the scaled ratio of a frame's best state is seldom higher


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
        self._ratio: tuple[Tensor, Tensor] | None = None  # weights [U, D] and biases [U]

    @property
    def takes_offsets(self) -> bool:
        return self.offset_scale > 0

    def with_offsets(self, offsets: Tensor, means: Tensor, variances: Tensor) -> Self:
        adapted, weights = shallow_copy(self), self.offset_scale * offsets / variances
        adapted._ratio = weights, -(weights * (means + offsets / 2)).sum(1)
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
        if self._ratio is None:
            return scores
        current = windows.unflatten(1, (-1, self.n_features))[:, self.context]
        return scores + linear(current, *self._ratio).clamp(max=MAX_RATIO)
