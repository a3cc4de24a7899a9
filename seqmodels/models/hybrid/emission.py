"""The hybrid: a network in place of an HMM's Gaussians.

    P(q | X)  =  softmax(network(X)),   X a window of frames
    score     =  log P(q | X) - log P(q)  =  log p(X | q) - log p(X)

The last term is the same for every state, so the HMM's graph and transitions stay as they are.
Source: Ellis's lecture on sequence recognition, after Bourlard and Morgan, "Connectionist Speech
Recognition" (1994).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.serialisation import build_module
from seqmodels.emissions.network import FrameClassifier


class Hybrid(FrameClassifier):
    """`classes` [U] names each column's output, so that the states of a phone may share one."""

    _classes: Tensor

    def __init__(
        self,
        classes: np.ndarray,
        n_features: int,
        architecture: Mapping[str, Any],
        context: int = 4,
        stride: int = 1,
        prior_scale: float = 1.0,
    ) -> None:
        n_classes = int(np.max(classes)) + 1
        super().__init__(n_features, n_classes, architecture, context, stride, prior_scale)
        self.classes, self.n_columns = np.asarray(classes), len(classes)
        self.register_buffer("_classes", torch.tensor(self.classes).long(), persistent=False)
        self.network = build_module(architecture, self.window_size, n_classes)

    def log_posteriors(self, windows: Tensor) -> Tensor:
        """[N,W] to [N, classes]."""
        return self.network(windows).to(windows.dtype).log_softmax(1)

    def log_posteriors_at(self, windows: Tensor, columns: Tensor) -> Tensor:
        return self.log_posteriors(windows).gather(1, self.class_of(columns))

    def class_of(self, columns: Tensor) -> Tensor:
        return self._classes[columns]

    def score_windows(self, windows: Tensor) -> Tensor:
        scores = self.log_posteriors(windows) - self.prior_scale * self.log_priors
        return scores.gather(1, self._classes.expand(len(scores), -1))
