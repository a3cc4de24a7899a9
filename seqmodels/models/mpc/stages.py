"""The training step that turns a trained HMM into a Markov process on curves (MPC)."""

import math
from typing import Literal

import numpy as np

from seqmodels.base.constraints import Finite, NonNegative, Positive
from seqmodels.graphs.transitions import FreeWeights
from seqmodels.models.mpc.emission import ArcLengths
from seqmodels.ops.graph import NONE
from seqmodels.stages.conditions import refuses
from seqmodels.stages.stage import Stage


@refuses("encoder")
def add_metrics(
    stage: Stage,
    tangents: Literal["spacetime", "space", "time"] = "spacetime",
    sharpness: Positive = 1.0,
    leave_cost: Finite = 0.0,
    prior_frames: NonNegative = 100.0,
) -> None:
    """Turn the HMM into a Markov process on curves, with the identity as each state's metric.

    The tangents are the deltas of the static features, without speaker adaptation. All states get
    one decay rate, which only sets the unit of length. It is chosen so that a typical tangent has
    length 1 and scores keep the HMM's scale, which beams and acoustic scales are tuned for.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        tangents: What the metrics measure: the deltas and time ("spacetime", the default), the
            deltas alone ("space"), or "time" alone.
        sharpness: The scale on the HMM's log densities in -log P(state | frame), the factor that
            multiplies each arc length. Default 1, as in Saul and Rahim (1999).
        leave_cost: The initial cost of leaving a state, in nats. Default 0, as in that paper.
        prior_frames: The weight, in frames, of a state's current metric in its update; 0 gives that
            paper's update. Default 100.
    """
    model, old = stage.model, stage.model.front_end
    stage.hmm_topology("an MPC")
    model.front_end = old.with_settings(streams=(*old.streams, "deltas"))
    n_inputs, first_slope = old.n_features, old.n_features + old.n_static
    options = tangents, sharpness, prior_frames
    emission = ArcLengths(model.emission, n_inputs, first_slope, old.n_static, *options)
    emission.log_rates.fill_(-math.log(sharpness * math.sqrt(emission.width)))
    model.emission = emission.to(old.mean)

    # Self-loops cost only arc length. Each state's exit has a learned weight, log(rate * a).
    slots = np.full(2 * emission.n_columns, NONE)
    slots[1::2] = np.arange(emission.n_columns)
    model.transitions = FreeWeights(slots).to(old.mean)
    model.transitions.values.fill_(-leave_cost)
