"""The change from a trained HMM to a Markov process on curves."""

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
    """Give each state the identity as its metric, over the deltas of the static features."""
    model, old = stage.model, stage.model.front_end
    stage.hmm_topology("an MPC")
    model.front_end = old.changed(streams=(*old.streams, "deltas"))
    n_inputs, n_static = old.n_features, old.n_static
    first_slope = n_inputs + n_static
    emission = ArcLengths(
        model.emission, n_inputs, first_slope, n_static, tangents, sharpness, prior_frames
    )
    # One rate for all states only sets the unit of length. In this unit a typical tangent has
    # length 1, so scores keep the HMM's scale, which beams and acoustic scales are chosen for.
    emission.log_rates.fill_(-math.log(sharpness * math.sqrt(emission.width)))
    model.emission = emission.to(old.mean)

    # Staying costs only arc length. Leaving has a weight, log(rate * a), of its own.
    slots = np.full(2 * emission.n_columns, NONE)
    slots[1::2] = np.arange(emission.n_columns)
    model.transitions = FreeWeights(slots).to(old.mean)
    model.transitions.values.fill_(-leave_cost)
