"""Filtering of an HMM's states as frames arrive, in constant memory."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.chain_inputs import start_values
from seqmodels.arrays.input.intervals import frame_times
from seqmodels.arrays.input.observations import IMPOSSIBLE_FRAME, IMPOSSIBLE_MOVE, Observations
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
        self._starts: Any = None  # the start covariates
        self._before: Any = None  # in continuous time, the last frame's time and inputs
        self._observed: Any = None  # and the scores of the last frame that was not missing

    @property
    def log_prob(self) -> float:
        """The log-likelihood of all frames so far."""
        return self._filter.total

    @torch.no_grad()
    def update(
        self,
        frame: Any,
        regressors: Any = None,
        covariates: Any = None,
        times: Any = None,
        start_covariates: Any = None,
    ) -> Tensor:
        """Advance the filter by one frame.

        Args:
            frame: The new frame `[D]`, a number, or a row of a DataFrame.
            regressors: The frame's regressors `[E]`, if the model has any.
            covariates: The covariates `[C]` of the transition into the frame, if the model has any.
                In continuous time, those that hold from this frame to the next.
            times: In continuous time, the frame's time.
            start_covariates: With the first frame, the covariates `[S]` of the initial state.

        Returns:
            The state probabilities `[N]` given all frames so far.
        """
        model = self._model
        frame, regressors, covariates, times = map(as_row, (frame, regressors, covariates, times))
        try:
            starts = self._starts or start_covariates
            obs = Observations.of(model, frame, None, None, regressors, covariates, times, starts)
            self._starts = start_values(model, frame, None, obs.data, starts)
        except SeqmodelsError as error:
            place = f"frame {self._n_frames}"
            raise SeqmodelsError(str(error).replace("sequence 0, frame 0", place)) from None
        if (self._n_frames or model.continuous_time) and covariates is not None:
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
        if model.continuous_time:
            time = frame_times(model, frame, None, obs.data, times).frames.item()  # type: ignore[union-attr]
            belief = self._advance_in_time(scores, obs.inputs, time)
        else:
            belief = self._advance(chain.graph_scores(scores, obs.inputs))
        self._recent = frames[max(0, len(frames) - self._n_past_frames) :]
        self._n_frames += 1
        return torch.from_numpy(chain.sum_by_state(np.exp(belief[0]))).to(scores)

    def _advance(self, graph_scores: Tensor) -> np.ndarray:
        """Filter one frame's scores. A forbidden move raises, and leaves the filter as it was."""
        forward, model = self._filter, self._model
        before = forward.belief, forward.total
        belief = forward.advance(graph_scores.numpy(force=True))
        if forward.total == -np.inf and (model.allowed or model.continuous_time):
            forward.belief, forward.total = before
            raise SeqmodelsError(f"frame {self._n_frames} {IMPOSSIBLE_MOVE}")
        return belief

    def _advance_in_time(self, scores: Tensor, inputs: Any, time: float) -> np.ndarray:
        """Filter one frame, over the interval since the frame before and at its covariates."""
        last_time, last_inputs = self._before or (time, inputs)
        if time < last_time:
            raise SeqmodelsError(
                f"expected times that do not go backwards, got a step of {time - last_time:g} "
                f"into frame {self._n_frames}"
            )
        entering = last_inputs.clone()
        entering[:, -1] = time - last_time
        window = scores if self._observed is None else torch.cat([self._observed, scores])
        found = self._model.transitions.graph_scores(window, entering.expand(len(window), -1))
        belief = self._advance(found[-1:])
        self._before, self._observed = (time, inputs), scores if scores.any() else self._observed
        return belief
