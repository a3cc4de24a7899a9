"""A recogniser's figures on the validation and test sets."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from seqmodels.base.files import write_atomically
from seqmodels.base.progress import task
from seqmodels.decoding.scoring import score
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clips import Clip, ClipSet
from seqmodels.features.conditions import Condition
from seqmodels.recogniser.evaluation import (
    adapted,
    calibrate_fit,
    evaluate,
    recognised,
    report_failures,
    tune_weights,
)
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.data import TrainingData
from seqmodels.training.config.schema import Config
from seqmodels.training.run.folder import RunFolder


def tuned_and_tested(
    recogniser: Recogniser, data: TrainingData, config: Config, valid: dict[str, Any] | None = None
) -> tuple[Recogniser, dict[str, Any], list[Transcript]]:
    """The tuned recogniser, its figures, and its result for each test clip.

    One that has its `valid` figures is tuned already.
    """
    if valid is None:
        with task("choosing the weights"):
            recogniser, valid = tuned(recogniser, data, config)
    with task("testing"):
        test, results = measure(recogniser, data, config.test.condition)
    figures = {
        "test": test,
        "valid": valid,
        "parameters": sum(map(count_parameters, recogniser.models)),
        "decoding": recogniser.weights.settings(),
        **recogniser.model.emission.figures(),
    }
    return recogniser, figures, results


def tuned(
    recogniser: Recogniser, data: TrainingData, config: Config
) -> tuple[Recogniser, dict[str, Any]]:
    """A copy with weights that are given or chosen on validation data, and its score there."""
    given = config.decoding.model_dump(exclude_none=True)
    recogniser = recogniser.with_weights(**given)
    speech = adapted(recogniser, data.unadapted("valid"))
    if "lm_weight" not in given:
        chosen, results = tune_weights(recogniser, speech)
        recogniser.weights = replace(chosen, **given)
    if "lm_weight" in given or recogniser.weights != chosen:
        results = recognised(recogniser, speech)
    recogniser.min_fit = calibrate_fit(recogniser, data.speech(recogniser, "valid"))
    return recogniser, score(speech.transcripts, [result.tokens for result in results])


def measure(
    recogniser: Recogniser, data: TrainingData, condition: Condition, alone: bool = False
) -> tuple[dict[str, Any], list[Transcript]]:
    """The figures on the test set, and each clip's result."""
    speech = ClipSet((Clip(u, condition, alone) for u in data.corpus.split("test")), data.cache)
    figures, results = evaluate(recogniser, speech)
    if not figures["words"]:
        figures["wer"] = None  # not 0, which would read as perfect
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


def save_pictures(folder: RunFolder, rows: list[dict[str, str]]) -> None:
    """The training curves, and the confusions among the test set's `rows`."""
    from matplotlib.figure import Figure

    from seqmodels import plots

    said, heard = ([row[key] for row in rows] for key in ("reference", "hypothesis"))
    for name, size, draw in (
        ("curves", (8, 3.5), partial(plots.training_curves, folder.model)),
        ("confusions", (6, 5.5), partial(plots.confusions, said, heard)),
    ):
        figure = Figure(size, layout="constrained")
        draw(ax=figure.subplots())
        with write_atomically(folder.logs / f"{name}.png") as temporary, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the default font lacks some scripts
            figure.savefig(temporary)
