"""A recogniser's figures on the validation and test sets."""

import copy
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from seqmodels.data.files import write_atomically
from seqmodels.decoding.evaluation import calibrate_fit, evaluate, report_failures, tune_weights
from seqmodels.decoding.recogniser import Recogniser
from seqmodels.decoding.scoring import score
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.conditions import Condition
from seqmodels.features.speech import Clip, Speech
from seqmodels.training.folder import RunFolder
from seqmodels.training.run import Run


def tuned(run: Run, fixed: dict[str, float | None]) -> tuple[Recogniser, dict[str, Any]]:
    """The recogniser with weights chosen on validation data or `fixed`, and its score there."""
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
