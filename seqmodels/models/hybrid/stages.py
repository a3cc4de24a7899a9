"""The stages of the hybrid: a network replaces the Gaussians, and learns from their alignment."""

from typing import Literal

import numpy as np

from seqmodels.base.constraints import Finite, NonNegativeInt, Positive, PositiveInt, TargetConfig
from seqmodels.graphs.topology import LeftToRight
from seqmodels.models.hybrid.emission import Hybrid
from seqmodels.stages.networks import replace_front_end
from seqmodels.stages.stage import Stage


def add_network(
    stage: Stage,
    network: TargetConfig,
    front_end: TargetConfig | None = None,
    outputs: Literal["states", "units"] = "states",
    lm_weight: Positive = 4.0,
    context: NonNegativeInt = 4,
    stride: PositiveInt = 1,
    prior_scale: Finite = 1.0,
) -> None:
    """The network has an output for each of the "states" or "units". See `Hybrid` for the rest."""
    model, topology = stage.model, stage.hmm_topology("a hybrid")
    replace_front_end(stage, front_end)
    classes = np.arange(topology.n_columns) if outputs == "states" else _units_of_columns(topology)
    emission = Hybrid(classes, model.n_features, network, context, stride, prior_scale)
    model.emission = emission.to(model.front_end.mean)
    stage.restart_weights(lm_weight)


def _units_of_columns(topology: LeftToRight) -> np.ndarray:
    """[U]: 0 for silence, then the units in order."""
    return np.unique(topology.unit_of_column, return_inverse=True)[1]
