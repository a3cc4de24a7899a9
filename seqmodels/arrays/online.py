"""Filtering as frames arrive, in constant memory."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.evidence import Evidence


class OnlineFilter:
    """What `HMM.online` returns. Take a new one for each sequence, and after the model changes."""

    def __init__(self, model: Any) -> None:
        self._model, self._tracker = model, model.transitions.filter()
        self._reach = max(getattr(model.built_emission(), "lags", ()), default=0)
        self._recent: list[Tensor] = []  # the frames that lags can reach

    @property
    def log_prob(self) -> float:
        """The log-likelihood of all frames so far."""
        return self._tracker.total

    @torch.no_grad()
    def update(self, frame: Any, regressors: Any = None) -> Tensor:
        """Take one frame [D], or a number. Returns P(state | the frames so far): [N]."""
        evidence = Evidence.of(self._model, _row(frame), regressors=_row(regressors))
        frames = [*self._recent, evidence.data.frames.clone()]
        self._recent = frames[max(0, len(frames) - self._reach) :]
        scores = evidence.emission(torch.cat(frames)[None], torch.tensor([len(frames)]))[0, -1:]
        belief = self._tracker.advance(scores.numpy(force=True))[0]
        return torch.from_numpy(evidence.transitions.by_state(np.exp(belief))).to(scores)


def _row(values: Any) -> Any:
    if values is None:
        return None
    return (values if isinstance(values, Tensor) else np.asarray(values)).reshape(1, -1)
