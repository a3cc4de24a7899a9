"""SPAM, the stochastic perceptual auditory-event-based model.

An avent is the one frame at which a phone begins, named by that phone and the one before it. Every
other frame is of the one non-transitional class q0. With X a window of frames, d the bin of the
frames since the previous avent, and c that avent's class:

    P(q0 | X, d, c)       from the detector
    P(avent k | X, d, c)  =  P(k | an avent, X, d, c) * (1 - P(q0 | X, d, c)),  from the classifier

Training on frames knows d and c. Training on whole sequences (objective.py) and recognition score
them all, and the graph (graph.py) picks.
Source: Bilmes, Morgan, Wu and Bourlard, "Stochastic perceptual speech models with durational
dependence".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import hardshrink, logsigmoid

from seqmodels.base.devices import full_precision
from seqmodels.base.serialisation import build_module
from seqmodels.emissions.network import FrameClassifier

NEGLIGIBLE = 1e-25


class SPAM(FrameClassifier):
    """Column `(c * n_bins + d) * K + k` scores avent `k`, with q0 as avent 0.

    `back_offs` [K] names the back-off that begins the same phone as each avent. The classifier
    learns a back-off from the rare pairs, but its column scores the phone's onset after anything.
    With one bin and one class this is the classic form.
    """

    _back_offs: Tensor
    _conditions: Tensor
    _phones: Tensor

    def __init__(
        self,
        back_offs: np.ndarray,
        n_features: int,
        architecture: Mapping[str, Any],
        n_bins: int = 1,
        n_classes: int = 1,
        context: int = 4,
        stride: int = 1,
        prior_scale: float = 0.75,
    ) -> None:
        super().__init__(n_features, len(back_offs), architecture, context, stride, prior_scale)
        self.back_offs, self.n_bins, self.n_classes = np.asarray(back_offs), n_bins, n_classes
        self.n_avents, self.n_columns = len(back_offs), n_classes * n_bins * len(back_offs)
        # An input unit for each class and each bin, where there is more than one.
        classes, bins = (torch.eye(n)[:, : n * (n > 1)] for n in (n_classes, n_bins))
        units = torch.cat([classes.repeat_interleave(n_bins, 0), bins.repeat(n_classes, 1)], 1)
        self.register_buffer("_conditions", units, persistent=False)
        distinct, phones = torch.tensor(self.back_offs).long().unique(return_inverse=True)
        self.register_buffer("_back_offs", distinct, persistent=False)
        self.register_buffer("_phones", torch.eye(len(distinct))[phones], persistent=False)
        n_inputs = self.window_size + units.shape[1]
        self.network = nn.ModuleDict(
            {
                "detector": build_module(architecture, n_inputs, 1),
                "classifier": build_module(architecture, n_inputs, self.n_avents - 1),
            }
        )

    def log_posteriors(self, windows: Tensor) -> Tensor:
        """[N,W] to the local probabilities [N, conditions, K], which sum to one over K."""
        found = []
        for units in self._conditions:
            inputs = torch.cat([windows, units.expand(len(windows), -1)], 1)
            odds = self._detect(inputs)[:, None]
            found.append(
                torch.cat([logsigmoid(-odds), logsigmoid(odds) + self._classify(inputs)], 1)
            )
        return torch.stack(found, 1)

    def log_posteriors_at(self, windows: Tensor, columns: Tensor) -> Tensor:
        """Each network sees a frame once in each condition that asks for it."""
        if not windows.is_cpu:  # to find those, the host would wait for the device
            return self._each_column(windows, columns)
        n_conditions, avents = len(self._conditions), self.class_of(columns)
        frames = torch.arange(len(windows), device=windows.device)[:, None]
        cases, case = (frames * n_conditions + columns // self.n_avents).unique(return_inverse=True)
        inputs = torch.cat(
            [windows[cases // n_conditions], self._conditions[cases % n_conditions]], 1
        )
        is_avent, odds = avents > 0, self._detect(inputs)[case]
        which = self._classify(inputs[case[is_avent]]).gather(1, avents[is_avent][:, None] - 1)
        detected = logsigmoid(torch.where(is_avent, odds, -odds))
        return detected.index_put((is_avent,), which[:, 0], accumulate=True)

    def class_of(self, columns: Tensor) -> Tensor:
        return columns % self.n_avents

    @property
    def scaled_log_priors(self) -> Tensor:
        """What each column's score has had taken from it, [U]. The priors ignore d and c, or
        dividing by them would undo what those have taught."""
        return self.prior_scale * self._backed_off(self.log_priors).repeat(len(self._conditions))

    def score_windows(self, windows: Tensor) -> Tensor:
        return self._backed_off(self.log_posteriors(windows)).flatten(1) - self.scaled_log_priors

    def _each_column(self, windows: Tensor, columns: Tensor) -> Tensor:
        """`log_posteriors_at`, with both networks run for every one of the columns [N,K]."""
        conditions, avents = self._conditions[columns // self.n_avents], self.class_of(columns)
        repeated = windows[:, None].expand(*columns.shape, -1)
        inputs = torch.cat([repeated, conditions], 2).flatten(0, 1)
        odds = self._detect(inputs).view_as(avents)
        which = self._classify(inputs).gather(1, (avents.view(-1, 1) - 1).clamp_min(0))
        return torch.where(avents > 0, logsigmoid(odds) + which.view_as(odds), logsigmoid(-odds))

    def _detect(self, inputs: Tensor) -> Tensor:
        """The log odds of an avent, [N]."""
        return self.network["detector"](inputs).to(inputs.dtype)[:, 0]

    def _classify(self, inputs: Tensor) -> Tensor:
        logits = self.network["classifier"](inputs).to(inputs.dtype)
        if logits.requires_grad and logits.is_cpu:
            # Far from any avent the gradients are subnormal, which slows a CPU several times.
            logits.register_hook(_without_subnormals)
        return logits.log_softmax(1)

    def _backed_off(self, logs: Tensor) -> Tensor:
        """[...,K], with each back-off's probability replaced by the sum over its phone's avents."""
        with full_precision(logs.device):
            sums = logs.exp() @ self._phones
        # Where the sum underflows, the back-off's own share is the bound that is left.
        pooled = torch.where(sums > 1e-30, sums.clamp(min=1e-30).log(), logs[..., self._back_offs])
        return logs.index_copy(-1, self._back_offs, pooled.to(logs.dtype))


def _without_subnormals(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else hardshrink(gradient, NEGLIGIBLE)
