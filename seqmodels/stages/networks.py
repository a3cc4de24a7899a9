"""Training steps for hybrid HMM/neural models: switching features, and tuning the prior scale."""

import logging
from collections.abc import Sequence

from seqmodels.base.constraints import Finite, TargetConfig
from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.network import FrameClassifier
from seqmodels.features.analysis import Analysis
from seqmodels.features.front_end import FrontEnd
from seqmodels.recogniser.evaluation import count_errors, recognise_distributed
from seqmodels.stages.stage import Stage

log = logging.getLogger(__name__)


def replace_front_end(stage: Stage, entry: TargetConfig | None) -> None:
    """Give the model in training a newly fitted feature pipeline, and drop its speaker adaptation.

    `entry` is a config like those in conf/features. Nothing changes if it is None, or if the
    present features come from a pretrained network or from .npy files, which the user chose
    explicitly. Any encoder network is initialised again.
    """
    model, old = stage.model, stage.model.front_end
    if entry is None or not isinstance(old.analysis, Analysis):
        return
    stage.recogniser.adaptation = None
    model.front_end = FrontEnd.of(entry, old.analysis.sample_rate).to(old.mean)
    stage.data.fit_front_end(model.front_end)
    if model.encoder is not None:  # its weights were for the old features
        fresh = model.encoder.measured(model.encoder.architecture, model.front_end.n_features)
        model.encoder = fresh.to(old.mean)


def choose_prior_scale(stage: Stage, scales: Sequence[Finite]) -> None:
    """Set a hybrid model's prior scale to the candidate with the fewest validation word errors.

    The network's posteriors are divided by the class priors to this power. Ties go to the candidate
    nearest the present value.

    Args:
        stage: The training stage, whose model is changed in place.
        scales: The candidate values.

    Raises:
        SeqmodelsError: If the emission is not a frame classifier.
    """
    emission, speech = stage.model.emission, stage.speech("valid")
    if not isinstance(emission, FrameClassifier):
        raise SeqmodelsError(f"{type(emission).__name__} has no priors to scale")
    errors = {}
    for scale in sorted(scales, key=lambda scale: abs(scale - emission.prior_scale)):
        emission.prior_scale = scale
        errors[scale] = count_errors(speech, recognise_distributed(stage.recogniser, speech))
    emission.prior_scale = min(errors, key=errors.__getitem__, default=emission.prior_scale)
    log.info("Prior scale %g, of validation errors %s", emission.prior_scale, errors)
