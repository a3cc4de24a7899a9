"""SPAM, the stochastic perceptual auditory-event-based model.

An avent (auditory event) is the one frame at which a phone begins, identified by that phone and the
one before it. Every other frame belongs to a single non-transitional class.

    P(q0 | X, d, c)  comes from the detector network
    P(k | X, d, c)   =  P(k | an avent, X, d, c) * (1 - P(q0 | X, d, c))
    score(k, d, c)   =  log P(k | X, d, c) - prior_scale * log P(k)

where

    q0  is the non-transitional class,
    k   is an avent, and P(k | an avent, X, d, c) comes from the classifier network,
    X   is a window of frames,
    d   is the duration bin of the number of frames since the previous avent, and
    c   is the broad class of the previous avent.

A pair (c, d) is called a condition. Training on frames uses the true condition. Training on whole
sequences (objective.py) and recognition score every condition, and each path through the graph
(graph.py) uses those that its own avents imply.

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

MIN_GRADIENT = 1e-25  # smaller gradients are set to 0


class SPAM(FrameClassifier):
    """SPAM's emission, which scores phone onsets ("avents") with a detector and a classifier.

    Called on frames `[B, T, D]` and their lengths `[B]`, it returns the scores `[B, T, U]`. With K
    avents, column `(c * n_bins + d) * K + k` scores avent k, given that the previous avent had
    class c and the time since then is in bin d. Avent 0 means that no phone begins. One bin and one
    class give the original SPAM, without duration dependence.

    Args:
        back_offs: For each avent `[K]`, the index of the back-off avent that begins the same phone,
            as `Avents.back_offs` gives it. A back-off is trained on the rare phone pairs, but is
            scored by the summed probability of all that phone's avents.
        n_features: The number of features D in a frame.
        architecture: The config of each of the two networks: a `_target_` that names an
            `nn.Module`, which is built as `Network(n_inputs, n_outputs, **keys)`.
        n_bins: The number of duration bins. Default 1.
        n_classes: The number of classes of the previous avent. Default 1. Scoring runs both
            networks once for each pair of a class and a bin.
        context: The number of frames on each side of the centre of the network's input window.
            Default 4.
        stride: The spacing of the window's frames. Default 1.
        prior_scale: The factor on the log priors that are subtracted from the log posteriors; 0 is
            the form of Bilmes and others. Default 0.75.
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
        # One-hot inputs encode the class and the bin, unless there is only one.
        classes, bins = (torch.eye(n)[:, : n * (n > 1)] for n in (n_classes, n_bins))
        units = torch.cat([classes.repeat_interleave(n_bins, 0), bins.repeat(n_classes, 1)], 1)
        self.register_buffer("_conditions", units, persistent=False)
        distinct, phones = torch.tensor(self.back_offs).long().unique(return_inverse=True)
        self.register_buffer("_back_offs", distinct, persistent=False)
        self.register_buffer("_phones", torch.eye(len(distinct))[phones], persistent=False)
        n_inputs = self.window_size + units.shape[1]
        self.network = nn.ModuleDict()
        self.network["detector"] = build_module(architecture, n_inputs, 1)
        self.network["classifier"] = build_module(architecture, n_inputs, self.n_avents - 1)

    def log_posteriors(self, windows: Tensor) -> Tensor:
        """Return the log posteriors [N, conditions, K] of K avents, for spliced frames [N,W].

        An avent is a phone onset, and avent 0 is none. A condition is a pair of the previous
        avent's class and the binned time since it.
        """
        by_condition = []
        for units in self._conditions:
            inputs = torch.cat([windows, units.expand(windows.shape[0], -1)], 1)
            odds = self._detect(inputs)[:, None]
            avents = logsigmoid(odds) + self._classify(inputs)
            by_condition.append(torch.cat([logsigmoid(-odds), avents], 1))
        return torch.stack(by_condition, 1)

    def log_posteriors_at(self, windows: Tensor, columns: Tensor) -> Tensor:
        """Return the log posteriors [N,J] of J chosen outputs for each window of frames [N,W].

        Each of `columns` [N,J] encodes a phone onset (or none) and a condition: the previous
        onset's class and the binned time since it. On a CPU, the detector runs once for each
        distinct pair of a frame and a condition, and the classifier only for onsets.
        """
        if not windows.is_cpu:  # finding the distinct pairs would synchronise a GPU
            return self._each_column(windows, columns)
        n_conditions, avents = len(self._conditions), self.class_of(columns)
        frames = torch.arange(len(windows), device=windows.device)[:, None]
        cases, case = (frames * n_conditions + columns // self.n_avents).unique(return_inverse=True)
        conditions = self._conditions[cases % n_conditions]
        inputs = torch.cat([windows[cases // n_conditions], conditions], 1)
        is_avent, odds = avents > 0, self._detect(inputs)[case]
        which = self._classify(inputs[case[is_avent]]).gather(1, avents[is_avent][:, None] - 1)
        detected = logsigmoid(torch.where(is_avent, odds, -odds))
        return detected.index_put((is_avent,), which[:, 0], accumulate=True)

    def class_of(self, columns: Tensor) -> Tensor:
        return columns % self.n_avents

    @property
    def scaled_log_priors(self) -> Tensor:
        """`prior_scale` times the log prior [U] of each output's phone onset, to be subtracted.

        The priors do not depend on the time since the previous onset or on its class, or dividing
        by them would cancel what the networks learn from those.
        """
        log_priors = self._pool_back_offs(self.log_priors)
        return self.prior_scale * log_priors.repeat(len(self._conditions))

    def score_windows(self, windows: Tensor) -> Tensor:
        log_posteriors = self._pool_back_offs(self.log_posteriors(windows))
        return log_posteriors.flatten(1) - self.scaled_log_priors

    def _each_column(self, windows: Tensor, columns: Tensor) -> Tensor:
        """Compute `log_posteriors_at` by running the detector and classifier for every output.

        This repeats work, but has no data-dependent shapes, and so suits a GPU.
        """
        conditions, avents = self._conditions[columns // self.n_avents], self.class_of(columns)
        repeated = windows[:, None].expand(*columns.shape, -1)
        inputs = torch.cat([repeated, conditions], 2).flatten(0, 1)
        odds = self._detect(inputs).view_as(avents)
        which = self._classify(inputs).gather(1, (avents.view(-1, 1) - 1).clamp_min(0))
        return torch.where(avents > 0, logsigmoid(odds) + which.view_as(odds), logsigmoid(-odds))

    def _detect(self, inputs: Tensor) -> Tensor:
        """Return the detector network's log odds [N] that a phone begins at each frame."""
        return self.network["detector"](inputs).to(inputs.dtype)[:, 0]

    def _classify(self, inputs: Tensor) -> Tensor:
        """Return the classifier network's log P(which onset | a phone begins here), [N,K-1]."""
        logits = self.network["classifier"](inputs).to(inputs.dtype)
        if logits.requires_grad and logits.is_cpu:
            logits.register_hook(_without_subnormals)
        return logits.log_softmax(1)

    def _pool_back_offs(self, logs: Tensor) -> Tensor:
        """Give each phone's back-off onset the total probability of all that phone's onsets.

        `logs` [...,K] are log probabilities of onsets, and a back-off stands for a phone's rare
        left contexts. If the total underflows, the back-off keeps its own value, a lower bound.
        """
        with full_precision(logs.device):
            sums = logs.exp() @ self._phones
        pooled = torch.where(sums > 1e-30, sums.clamp(min=1e-30).log(), logs[..., self._back_offs])
        return logs.index_copy(-1, self._back_offs, pooled.to(logs.dtype))


def _without_subnormals(gradient: Tensor | None) -> Tensor | None:
    """Zero the tiny values of a gradient.

    Far from a phone onset the classifier's gradients are subnormal, which slows a CPU severalfold.
    """
    return None if gradient is None else hardshrink(gradient, MIN_GRADIENT)
