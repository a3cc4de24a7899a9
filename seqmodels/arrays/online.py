"""Filtering of an HMM's states as frames arrive, in constant memory."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.observations import IMPOSSIBLE_FRAME, Observations
from seqmodels.arrays.input.side_data import as_row, unaligned_values
from seqmodels.base.errors import SeqmodelsError


class OnlineFilter:
    """The forward algorithm for one sequence, advanced one frame at a time. `HMM.online` creates
    it.

    Create a new one for each sequence, and after the model changes.
    """

    def __init__(self, model: Any) -> None:
        self._model, self._filter = model, model.transitions.filter()
        self._n_past_frames = model.require_emission().n_past_frames()
        self._recent: list[Tensor] = []  # the last frames, for autoregressive lags
        self._n_frames = 0

    @property
    def log_prob(self) -> float:
        """The log-likelihood of all frames so far."""
        return self._filter.total

    @torch.no_grad()
    def update(self, frame: Any, regressors: Any = None, covariates: Any = None) -> Tensor:
        """Advance the filter by one frame.

        Args:
            frame: The new frame `[D]`, a number, or a row of a DataFrame.
            regressors: The frame's regressors `[E]`, if the model has any.
            covariates: The covariates `[C]` of the transition into the frame, if the model has any.

        Returns:
            The state probabilities `[N]` given all frames so far.
        """
        frame, regressors, covariates = map(as_row, (frame, regressors, covariates))
        try:
            obs = Observations.of(self._model, frame, None, None, regressors, covariates)
        except SeqmodelsError as error:
            place = f"frame {self._n_frames}"
            raise SeqmodelsError(str(error).replace("sequence 0, frame 0", place)) from None
        if self._n_frames and covariates is not None:
            names = self._model.names.get("covariates")
            if unaligned_values(covariates, "covariates", names, missing=True).has_gaps:
                raise SeqmodelsError(
                    "expected covariates without missing values, got NaN; fill them in"
                )
        frames, chain = [*self._recent, obs.data.frames.clone()], obs.transitions
        window, emission = torch.cat(frames)[None], self._model.emission
        emission = emission.with_gaps() if window.isnan().any() else emission
        emission = self._model._conditional_emission(emission)
        scores = emission(window, torch.tensor([len(frames)]))[0, -1:]
        if scores.max() == -torch.inf:
            raise SeqmodelsError(f"frame {self._n_frames} {IMPOSSIBLE_FRAME}")
        self._recent = frames[max(0, len(frames) - self._n_past_frames) :]
        self._n_frames += 1
        belief = self._filter.advance(chain.graph_scores(scores, obs.covariates).numpy(force=True))
        return torch.from_numpy(chain.sum_by_state(np.exp(belief[0]))).to(scores)
