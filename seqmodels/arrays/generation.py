"""What an HMM expects to come next, and frames drawn from it."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from seqmodels.arrays.input.observations import Observations, check_width
from seqmodels.arrays.input.sequences import as_sequences
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.on_arrays import Outlook
from seqmodels.ops.filtering import Filter


class Continuation:
    """The next `n_frames` frames of one sequence `x`, or the first ones if it is None.

    Regressors and covariates cover the frames of `x` and the new ones.
    """

    @torch.no_grad()
    def __init__(self, model: Any, x: Any, n_frames: int, regressors: Any, covariates: Any) -> None:
        self.emission, self.chain = model.built_emission(), model.transitions
        self.data = None if x is None else model.read(x)
        if self.data is not None and len(self.data) != 1:
            raise SeqmodelsError(f"expected one sequence to continue, got {len(self.data)}")
        n_seen, like = 0 if self.data is None else len(self.data.frames), self.chain.logits

        def split(values: Any, what: str, width: int) -> Any:
            """Those of the frames seen, and of the new ones."""
            if values is not None:
                values = as_sequences(values, name=what, names=model.names.get(what), missing=True)
            check_width(what, width, values)
            if values is None:
                return None, like.new_zeros(n_frames, 0)
            if len(values.frames) != n_seen + n_frames or values.frames[n_seen:].isnan().any():
                raise SeqmodelsError(
                    f"expected {what} for {n_seen} + {n_frames} frames, "
                    f"got {int((~values.frames.isnan().any(1)).sum())}"
                )
            return values.frames.to(like).split([n_seen, n_frames])

        old_inputs, inputs = split(regressors, "regressors", self.emission.n_regressors)
        old_covariates, covariates = split(covariates, "covariates", self.chain.n_covariates)
        self.regressors, self.past = inputs.numpy(force=True), np.empty((0, 0))
        self.filter, silent = self.chain.filter(), like.new_zeros(n_frames, self.chain.n_columns)
        self.move_scores = self.chain.graph_scores(silent, covariates).numpy(force=True)
        if self.data is not None:
            seen = Observations.of(model, self.data.frames, None, None, old_inputs, old_covariates)
            self.filter.advance(seen.graph_scores()[0])
            if self.filter.total == -np.inf:
                raise SeqmodelsError("the sequence to continue is impossible under this model")
            self.past = model.with_stand_ins(self.data.frames.numpy(force=True))

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Frames and their states. A chain with ends may stop sooner."""
        chain = self.chain
        if chain.ends:  # draw a path that goes on, and then where it stops
            ends = chain.end_logits.sigmoid().numpy(force=True)
            going_on, belief = np.log1p(-ends), self.filter.belief
            self.filter = Filter(chain.graph, chain.log_moves().flatten().numpy(force=True))
            columns_a_state = chain.n_columns // chain.n_states
            self.filter.belief = belief + np.append(0, going_on.repeat(columns_a_state))
        columns = chain.emission_columns[self.filter.draw(self.move_scores, 1, rng)[0]]
        if chain.ends:
            stops = np.append(rng.random(len(columns)) < ends[chain.state_of(columns)], True)
            columns = columns[: stops.argmax() + 1]
        regressors = self.regressors[: len(columns)]
        frames = self.emission.sample_after(self.past, columns, regressors, rng)
        return frames, chain.state_of(columns)

    def expected(self) -> tuple[Array, Array]:
        """The exact mean frames [H,D] and states' probabilities [H,N], if the sequence goes on."""
        chain, beliefs = self.chain, [np.exp(self.filter.belief)]
        if chain.n_covariates:
            steps = [self.filter.step_matrix(scores) for scores in self.move_scores]
        else:
            steps = [self.filter.step_matrix(self.move_scores[0])] * len(self.move_scores)
        for step in steps:
            beliefs.append((mass := beliefs[-1] @ step) / mass.sum())
        columns, ahead = np.zeros(len(beliefs[0]), int), np.array(beliefs[1:])
        columns[self.filter.destination] = chain.emission_columns[self.filter.column]
        weights = ahead[:, 1:].reshape(len(ahead), chain.n_columns, -1).sum(2)
        outlook = Outlook(beliefs[0], steps, columns, self.past, self.regressors)
        return self.emission.forecast_frames(outlook, weights), chain.by_state(ahead)
