"""Tuning a trained recogniser on validation data, testing it, and reporting the results."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from seqmodels.base.files import write_atomically
from seqmodels.base.progress import task
from seqmodels.decoding.scoring import score
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition
from seqmodels.recogniser import evaluation
from seqmodels.recogniser.evaluation import summary
from seqmodels.recogniser.recogniser import Recogniser
from seqmodels.stages.data import TrainingData
from seqmodels.training.config.schema import Config
from seqmodels.training.run.folder import RunFolder


def tune_and_test(
    recogniser: Recogniser, data: TrainingData, config: Config, valid: dict[str, Any] | None = None
) -> tuple[Recogniser, dict[str, Any], list[Transcript]]:
    """Tune the language-model weight and word penalty on validation data, and decode the test set.

    Returns the tuned recogniser, its metrics, and its transcript of each test clip. If the
    validation metrics `valid` are given, the recogniser is taken to be tuned already.
    """
    if valid is None:
        with task("choosing the weights"):
            recogniser, valid = tune(recogniser, data, config)
    with task("testing"):
        test, results = decode_test_set(recogniser, data, config.test.condition)
    figures = {
        "test": test,
        "valid": valid,
        "parameters": sum(map(count_parameters, recogniser.models)),
        "decoding": recogniser.weights.settings(),
        **recogniser.model.emission.figures(),
    }
    return recogniser, figures, results


def tune(
    recogniser: Recogniser, data: TrainingData, config: Config
) -> tuple[Recogniser, dict[str, Any]]:
    """Return a copy of the recogniser with tuned decoding weights, and its validation metrics.

    Weights that `config.decoding` sets are kept. The copy's `min_fit`, the score below which a
    transcript is rejected, is calibrated too, and so are its word confidences.
    """
    given = config.decoding.model_dump(exclude_none=True)
    recogniser = recogniser.with_weights(**given)
    speech = evaluation.adapt_distributed(recogniser, data.unadapted("valid"))
    if "lm_weight" not in given:
        chosen, results = evaluation.tune_weights(recogniser, speech)
        recogniser.weights = replace(chosen, **given)
    if "lm_weight" in given or recogniser.weights != chosen:
        results = evaluation.recognise_distributed(recogniser, speech)
    recogniser.calibration = evaluation.calibrate_confidences(recogniser, speech)
    recogniser.min_fit = evaluation.calibrate_fit(recogniser, data.speech(recogniser, "valid"))
    return recogniser, score(speech.transcripts, [result.tokens for result in results])


def decode_test_set(
    recogniser: Recogniser, data: TrainingData, condition: Condition, alone: bool = False
) -> tuple[dict[str, Any], list[Transcript]]:
    """Decode the test set, and return its error statistics and its transcripts.

    `condition` is the noise or change of speed to apply. With `alone`, each clip is decoded without
    its speaker label.
    """
    speech = ClipSet((Clip(u, condition, alone) for u in data.corpus.split("test")), data.cache)
    figures, results = evaluation.evaluate(recogniser, speech)
    if not figures["words"]:
        figures["wer"] = None  # not 0, which would read as perfect
    if not alone:
        evaluation.report_failures(speech, results)
    return figures, results


def count_parameters(model: torch.nn.Module) -> int:
    """Return the number of an acoustic model's parameters, excluding unused mixture components."""
    sizes = {p: p.numel() for p in model.parameters()}
    for module in model.modules():
        if (live := getattr(module, "live", None)) is not None:
            sizes |= {p: p[live].numel() for p in module.parameters() if p.shape[:2] == live.shape}
    return sum(sizes.values())


def print_summary(metrics: dict[str, Any], folder: RunFolder) -> None:
    """Print a finished run's word error rates, and the path of its checkpoint."""
    if "decoding" not in metrics:
        print(f"Checkpoint: {folder.model}")
        return
    for name, figures in metrics["stages"].items():
        print(f"After stage {name}: {summary(figures['test'])}")
    for key, value in metrics.items():
        if isinstance(value, int | float):
            print(f"{key}: {value:,}" if isinstance(value, int) else f"{key}: {value:.3g}")
    print(f"Validation: {summary(metrics['valid'])}")
    if alone := metrics["test_alone"]:
        print(f"Each clip taken alone: {summary(alone)}")
    for name, figures in metrics["test"].get("subsets", {}).items():
        print(f"{name}: {summary(figures)}")
    data = {"synthetic": "SYNTHETIC digits, not real speech"}.get(metrics["data"], metrics["data"])
    print(f"Word error rate of {metrics['model']} on {data}: {summary(metrics['test'])}")
    print(f"Checkpoint: {folder.model}")


def save_pictures(folder: RunFolder, rows: list[dict[str, str]]) -> None:
    """Save plots of the training curves, and of the word confusions in the test set's `rows`."""
    from matplotlib.figure import Figure

    from seqmodels import plots

    references, hypotheses = ([row[key] for row in rows] for key in ("reference", "hypothesis"))
    for name, size, draw in (
        ("curves", (8, 3.5), partial(plots.training_curves, folder.model)),
        ("confusions", (6, 5.5), partial(plots.confusions, references, hypotheses)),
    ):
        figure = Figure(size, layout="constrained")
        draw(ax=figure.subplots())
        with write_atomically(folder.logs / f"{name}.png") as temporary, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the default font lacks some scripts
            figure.savefig(temporary)
