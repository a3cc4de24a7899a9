"""A recogniser's figures on the validation and test sets."""

import copy
import logging
from dataclasses import replace
from typing import Any

import torch

from seqmodels.decoding.evaluation import calibrate_fit, evaluate, report_failures, tune_weights
from seqmodels.decoding.recogniser import Recogniser
from seqmodels.decoding.scoring import score
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.conditions import Condition
from seqmodels.features.speech import Clip, Speech
from seqmodels.training.run import Run

log = logging.getLogger(__name__)


def tuned(run: Run, fixed: dict[str, float | None]) -> tuple[Recogniser, dict[str, Any]]:
    """The recogniser with the weights that validation chooses or the user `fixed`, and its score."""
    recogniser, given = copy.copy(run.recogniser), {k: v for k, v in fixed.items() if v is not None}
    recogniser.weights = replace(recogniser.weights, **given)
    speech = recogniser.adapt(run.unadapted("valid"))
    if "lm_weight" not in given:
        recogniser.weights = replace(tune_weights(recogniser, speech), **given)
    recogniser.min_fit = calibrate_fit(recogniser, run.speech("valid"))
    return recogniser, score(speech.transcripts, [r.tokens for r in recogniser.recognise(speech)])


def measure(
    run: Run, recogniser: Recogniser, condition: Condition, alone: bool = False
) -> tuple[dict[str, Any], list[Transcript]]:
    """The figures on the test set, and each clip's result."""
    speech = Speech((Clip(u, condition, alone) for u in run.corpus.split("test")), run.cache)
    figures, results = evaluate(recogniser, speech)
    if not alone:
        report_failures(speech, results)
    return figures, results


def count_parameters(model: torch.nn.Module) -> int:
    """Of the acoustic model. Free slots of mixtures do not count."""
    live = getattr(model.emission, "live", None)
    return sum(
        int(value[live].numel())
        if live is not None and value.shape[:2] == live.shape
        else value.numel()
        for value in model.parameters()
    )
