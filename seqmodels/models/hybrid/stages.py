"""The training step that makes a hybrid model, by replacing an HMM's Gaussians with a network."""

from typing import Literal

import numpy as np

from seqmodels.base.constraints import (
    Finite,
    NonNegative,
    NonNegativeInt,
    Positive,
    PositiveInt,
    TargetConfig,
)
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
    offset_scale: NonNegative = 0.0,
) -> None:
    """Replace an HMM's Gaussians by an untrained network, keeping its states and transitions.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        network: The network's config: a `_target_` that names an `nn.Module`, which is built as
            `Network(n_inputs, n_outputs, **keys)`.
        front_end: A config like those in conf/features/, for features without speaker adaptation.
            The default, None, keeps the current features.
        outputs: Give the network an output for each of the HMM's "states" (the default), or for
            each of its "units" (phones or words).
        lm_weight: The language-model weight from which tuning on the validation data starts.
            Default 4.
        context: The number of frames on each side of the centre of the network's input window.
            Default 4.
        stride: The spacing of the window's frames. Default 1.
        prior_scale: The factor on the log priors that are subtracted from the log posteriors; 0
            leaves the raw posteriors. Default 1.
        offset_scale: The factor on the log-likelihood ratio of a speaker's mean offsets, if the
            HMM's adaptation estimates those. The default, 0, leaves it out.
    """
    model, topology = stage.model, stage.hmm_topology("a hybrid")
    replace_front_end(stage, front_end)
    labels = np.arange(topology.n_columns) if outputs == "states" else topology.unit_of_column
    classes = np.unique(labels, return_inverse=True)[1]
    emission = Hybrid(
        classes, model.n_features, network, context, stride, prior_scale, offset_scale
    )
    model.emission = emission.to(model.front_end.mean)
    stage.reset_decoding_weights(lm_weight)
