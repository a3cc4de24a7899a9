"""Filtering as frames arrive, in constant memory."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.observations import Observations
from seqmodels.base.errors import SeqmodelsError


class OnlineFilter:
    """What `HMM.online` returns. Take a new one for each sequence, and after the model changes."""

    def __init__(self, model: Any) -> None:
        self._model, self._filter = model, model.transitions.filter()
        self._n_past_frames = model.built_emission().n_past_frames()
        self._recent: list[Tensor] = []  # the frames that lags can reach
        self._has_begun = False

    @property
    def log_prob(self) -> float:
        """The log-likelihood of all frames so far."""
        return self._filter.total

    @torch.no_grad()
    def update(self, frame: Any, regressors: Any = None, covariates: Any = None) -> Tensor:
        """Take one frame [D], or a number. Returns P(state | the frames so far): [N]."""
        if self._has_begun and covariates is not None and _has_gaps(covariates):
            raise SeqmodelsError(
                "expected covariates without missing values, got NaN; fill them in"
            )
        seen = Observations.of(
            self._model, _row(frame), None, None, _row(regressors), _row(covariates)
        )
        frames, chain = [*self._recent, seen.data.frames.clone()], seen.transitions
        self._recent, self._has_begun = frames[max(0, len(frames) - self._n_past_frames) :], True
        window, emission = torch.cat(frames)[None], self._model.emission
        emission = self._model.conditioned(
            emission.with_gaps() if window.isnan().any() else emission
        )
        scores = emission(window, torch.tensor([len(frames)]))[0, -1:]
        belief = self._filter.advance(chain.graph_scores(scores, seen.covariates).numpy(force=True))
        return torch.from_numpy(chain.by_state(np.exp(belief[0]))).to(scores)


def _has_gaps(values: Any) -> bool:
    return bool(np.isnan(np.asarray(values, float)).any())


def _row(values: Any) -> Any:
    if values is None:
        return None
    if hasattr(values, "to_frame"):  # a row of a DataFrame, which has its columns' names
        return values.to_frame().T.infer_objects()
    return (values if isinstance(values, Tensor) else np.asarray(values)).reshape(1, -1)
