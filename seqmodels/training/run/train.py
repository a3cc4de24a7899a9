"""One training run, from a config to `model.ckpt` and `metrics.json`."""

import json
import logging
import math
import time
from functools import partial
from typing import Any

import torch

from seqmodels.base.progress import processor_seconds, reporting, task
from seqmodels.base.serialisation import instantiate
from seqmodels.decoding.scoring import score
from seqmodels.decoding.transcript import Transcript
from seqmodels.ops.backends import backend_for, use_backend
from seqmodels.recogniser.evaluation import calibrate_fit
from seqmodels.recogniser.round_trip import check_round_trip
from seqmodels.stages.data import TrainingData
from seqmodels.training.config.schema import Config, TrainerConfig, checked
from seqmodels.training.config.validation import named_classes
from seqmodels.training.run import report
from seqmodels.training.run.dry_run import print_plan
from seqmodels.training.run.folder import RunFolder
from seqmodels.training.run.plan import WITH_VALID, Step
from seqmodels.training.run.preparation import PreparedRun, prepare
from seqmodels.training.run.process_state import restoring_process_state
from seqmodels.training.run.processes import join_processes
from seqmodels.training.run.recipe import RecipeRunner
from seqmodels.training.run.trainers import Trainers, suppress_lightning_banners

log = logging.getLogger(__name__)


def train(plain: dict[str, Any], **given: Any) -> dict[str, Any]:
    """Train, tune and test a model from a config of plain values.

    `given` has arguments of Lightning's Trainer, and optionally `optimizer` and `scheduler`.
    Returns the contents of `metrics.json` and the "checkpoint" path, or with `dry_run` the plan.
    """
    options = {key: given.pop(key) for key in TrainerConfig.model_fields.keys() & given.keys()}
    plain = {**plain, "trainer": {**plain.get("trainer", {}), **options}}
    asked = checked(plain)
    # A dry run needs neither the devices nor further processes.
    devices = TrainerConfig() if asked.dry_run else asked.trainer
    with (
        restoring_process_state(),
        join_processes(devices, partial(train, plain, **given), named_classes(plain)) as processes,
        suppress_lightning_banners(),
        reporting(),
        RunFolder(asked.out, read_only=asked.dry_run) as folder,
    ):
        plain = folder.config_to_run(plain, asked.resume, bool(asked.ckpt_path))
        config = checked(plain)
        if folder.metrics.exists():
            if folder.has_moved:
                folder.check_corpus(instantiate(config.data))
            log.info("This run has finished already.")
            if asked.dry_run:
                return {"stages": [], "skipped": {}}
            metrics = json.loads(folder.metrics.read_text(encoding="utf-8"))
        else:
            # Everything that can fail on bad input comes before anything is written.
            trainers = Trainers(config, given, processes)
            run = prepare(config, folder, asked.ckpt_path)
            trainers.check(run.steps)
            check_round_trip(run.start.recogniser.model)
            if asked.dry_run:
                return print_plan(config, run, trainers)
            folder.begin(plain, run.corpus)
            trainers.open(folder, plain)
            metrics = _run(config, run, trainers, folder, processes.device)
    if folder.writes:
        report.print_summary(metrics, folder)
    return {**metrics, "checkpoint": str(folder.model)}


def _run(
    config: Config, run: PreparedRun, trainers: Trainers, folder: RunFolder, device: torch.device
) -> dict[str, Any]:
    """Run the remaining stages, tune and test the model, and write and return the metrics."""
    if trainers.precision == "64-true":
        run.start.recogniser.double()
    with folder.keeping_log(), use_backend(config.backend):
        runner = RecipeRunner(run, trainers, folder, device)
        began, spent = time.perf_counter(), _cpu_seconds()
        _run_stages(config, run.steps, runner, folder)
        if config.model.decode:
            figures, results = _finish_tested(config, runner, folder)
        else:
            figures, results = _finish_untested(runner, folder), None
        metrics = {"model": config.model.name, "data": runner.data.corpus.name, **figures}
        metrics["seconds"] = round(time.perf_counter() - began, 1)
        metrics["cpu_seconds"] = {k: round(v - spent[k], 1) for k, v in _cpu_seconds().items()}
        if results is not None:
            _write_hypotheses(runner.data, results, folder)
        folder.write(folder.metrics, metrics)
        folder.drop_resume_points()
    final = {f"final_{s}_wer": figures[s]["wer"] for s in ("valid", "test") if figures[s]["words"]}
    for logger in trainers.loggers:
        logger.log_metrics(final, runner.history.batches)
        logger.finalize("success")
    return metrics


def _cpu_seconds() -> dict[str, float]:
    """Return this process's processor time so far, divided among training, tuning and testing."""
    tuning = processor_seconds["choosing the weights"]
    testing = processor_seconds["testing"] + processor_seconds["testing each clip alone"]
    training = time.process_time() - tuning - testing
    return {"training": training, "tuning": tuning, "testing": testing}


def _run_stages(config: Config, steps: list[Step], runner: RecipeRunner, folder: RunFolder) -> None:
    """Run the stages that have not finished yet, saving a checkpoint after each."""
    history, first = runner.history, len(runner.history.stages)
    if cuts := [step.config.cut for step in steps[:first] if step.config.cut]:
        runner.cut(cuts[-1])  # a resumed run redoes its last cut
    for index in range(first, len(steps)):
        name, stage, is_last_repeat = steps[index]
        if stage.cut:
            runner.cut(stage.cut)
        if name == WITH_VALID and history.valid is None:
            with task("choosing the weights"):
                tuned = report.tune(runner.recogniser, runner.data, config)
            runner.recogniser, history.valid = tuned
            runner.save(folder.stage_checkpoint)
        with task(f"stage {index + 1} of {len(steps)}, {name}"):
            runner.run(steps[index])
        if is_last_repeat and name in config.report and index < len(steps) - 1:
            history.reports[name] = report.tune_and_test(runner.recogniser, runner.data, config)[1]
        runner.save(folder.stage_checkpoint)
        folder.drop(folder.epoch_checkpoint)


def _finish_tested(
    config: Config, runner: RecipeRunner, folder: RunFolder
) -> tuple[dict[str, Any], list[Transcript]]:
    """Tune, save and test the model. Return its metrics and its transcript of each test clip."""
    history, data = runner.history, runner.data
    tuned, figures, results = report.tune_and_test(runner.recogniser, data, config, history.valid)
    runner.recogniser = tuned
    runner.save(folder.model)
    utterances, alone = data.corpus.split("test"), figures["test"]
    if not config.test.alone:
        alone = None
    elif any(utterance.speaker is not None for utterance in utterances):
        with task("testing each clip alone"):
            alone = report.decode_test_set(tuned, data, config.test.condition, alone=True)[0]
    backend = backend_for(tuned.model.front_end.mean.device)
    return {"backend": backend, **figures, "test_alone": alone, "stages": history.reports}, results


def _write_hypotheses(data: TrainingData, results: list[Transcript], folder: RunFolder) -> None:
    """Write the test set's references and hypotheses, and the run's plots, to its logs."""
    pairs = zip(data.corpus.split("test"), results, strict=True)
    rows = [{"id": u.id, "reference": " ".join(u.words), "hypothesis": r.text} for u, r in pairs]
    folder.write(folder.logs / "hypotheses.json", rows)
    if folder.writes:
        report.save_pictures(folder, rows)


def _finish_untested(runner: RecipeRunner, folder: RunFolder) -> dict[str, Any]:
    """Save a model that is meant only for forced alignment, and return empty metrics.

    It first calibrates `min_fit`, the score below which a transcript is taken to be wrong.
    """
    recogniser, data = runner.recogniser, runner.data
    speech = data.speech(recogniser, "valid" if data.corpus.split("valid") else "train")
    if (min_fit := calibrate_fit(recogniser, speech)) > -math.inf:
        recogniser.min_fit = min_fit
    runner.save(folder.model)
    return dict.fromkeys(("valid", "test"), {**score([], []), "wer": None})
