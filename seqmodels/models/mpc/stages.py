"""The training step that turns a trained HMM into a Markov process on curves (MPC)."""

import math
from typing import Literal

import numpy as np
import torch

from seqmodels.base.constraints import Finite, NonNegative, Positive, Proportion
from seqmodels.base.distributed import sum_over_ranks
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
    time_weight: Proportion = 0.0,
    start: Literal["identity", "alignment"] = "identity",
) -> None:
    """Turn the HMM into a Markov process on curves. A model that already is one stays as it is.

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
        time_weight: The share of each squared length that is elapsed time alone. At 1 the metrics
            have no effect. Default 0, as in that paper.
        start: The initial metrics. "identity" is the default. "alignment" uses the tangents that
            the HMM aligns to each state, shrunk by `prior_frames` toward those of its untied state.
            That needs no Phi, and so is much faster than an update when there are many states.
    """
    model, old = stage.model, stage.model.front_end
    topology = stage.hmm_topology("an MPC")
    if isinstance(model.emission, ArcLengths):
        return
    model.front_end = old.with_settings(streams=(*old.streams, "deltas"))
    n_inputs, first_slope = old.n_features, old.n_features + old.n_static
    options = n_inputs, first_slope, old.n_static, tangents, sharpness, prior_frames
    emission = ArcLengths(model.emission, *options, time_weight=time_weight, adapts_densities=True)
    emission.log_rates.fill_(-math.log(sharpness * math.sqrt(emission.width)))
    model.emission = emission.to(old.mean)
    if start == "alignment":
        roots = torch.from_numpy(topology.root_of_column).long().to(old.mean.device)
        emission.start_from(_tangent_moments(stage, emission), roots)

    # Self-loops cost only arc length. Each state's exit has a learned weight, log(rate * a).
    slots = np.full(2 * emission.n_columns, NONE)
    slots[1::2] = np.arange(emission.n_columns)
    model.transitions = FreeWeights(slots).to(old.mean)
    model.transitions.values.fill_(-leave_cost)


def _tangent_moments(stage: Stage, emission: ArcLengths) -> torch.Tensor:
    """Sum `emission.tangent_moments` over the HMM's alignments of all processes' training clips."""
    like = emission.factors
    total = like.new_zeros(len(like), 1 + like.shape[1], dtype=torch.float64)
    for frames, paths in stage.aligned_frames():
        states = torch.from_numpy(np.concatenate([path.columns for path in paths]))
        total += emission.tangent_moments(frames, states.long().to(like.device))
    return sum_over_ranks({"moments": total}, like.device)["moments"]
