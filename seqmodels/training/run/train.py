"""One run, from a config to `model.ckpt` and `metrics.json`."""

import json
import logging
import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from seqmodels.base.progress import reporting, task
from seqmodels.base.serialisation import instantiate
from seqmodels.decoding.scoring import score
from seqmodels.decoding.transcript import Transcript
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.ops.recursion import backend_for, use_backend
from seqmodels.recogniser.evaluation import calibrate_fit, summary
from seqmodels.stages.conditions import traits_of
from seqmodels.stages.data import TrainingData
from seqmodels.training.config.schema import Config, TrainerConfig, checked
from seqmodels.training.config.validation import named_classes
from seqmodels.training.run.corpus_fingerprint import fingerprint
from seqmodels.training.run.folder import RunFolder
from seqmodels.training.run.plan import WITH_VALID, Step, plan
from seqmodels.training.run.processes import Processes, joined
from seqmodels.training.run.recipe import Recipe
from seqmodels.training.run.report import measure, save_pictures, tuned, tuned_and_tested
from seqmodels.training.run.resume import find_start
from seqmodels.training.run.trainers import Trainers, lightning_quieted

log = logging.getLogger(__name__)


def train(plain: dict[str, Any], **given: Any) -> dict[str, Any]:
    """Train, tune and test. Returns what `metrics.json` holds, and the "checkpoint"'s path.

    `given` are arguments of Lightning's Trainer, and an `optimizer` and a `scheduler`.
    """
    own = {key: given.pop(key) for key in TrainerConfig.model_fields.keys() & given.keys()}
    plain = {**plain, "trainer": {**plain.get("trainer", {}), **own}}
    asked = checked(plain)
    with (
        joined(asked.trainer, partial(train, plain, **given), named_classes(plain)) as processes,
        lightning_quieted(),
        reporting(),
        torch.random.fork_rng([]),
        RunFolder(asked.out) as folder,
    ):
        plain = folder.config_to_run(plain, asked.resume, bool(asked.ckpt_path))
        if folder.metrics.exists():
            if folder.has_moved:
                folder.check_corpus(instantiate(checked(plain).data))
            log.info("This run has finished already.")
            metrics = json.loads(folder.metrics.read_text(encoding="utf-8"))
        else:
            metrics = _start(plain, given, asked.ckpt_path, folder, processes)
    _announce(metrics, folder)
    return {**metrics, "checkpoint": str(folder.model)}


def _start(
    plain: dict[str, Any],
    given: dict[str, Any],
    ckpt_path: str | None,
    folder: RunFolder,
    processes: Processes,
) -> dict[str, Any]:
    """Everything that can fail on bad input comes before anything is written."""
    config = checked(plain)
    trainers = Trainers(config, given, processes)
    folder.check_corpus(corpus := instantiate(config.data))
    whole = corpus
    if any(stage and stage.cut for stage in config.model.stages.values()):  # it aligns its own data
        corpus = replace(corpus, utterances=[replace(u, split="train") for u in corpus.utterances])
        log.info("This recipe tests nothing, so it also trains on what was held out.")
    sizes = ", ".join(f"{len(corpus.split(s))} {s}" for s in ("train", "valid", "test"))
    log.info("Training %s on %s (%s utterances)", config.model.name, corpus.name, sizes)
    start = find_start(config, corpus, folder, ckpt_path)
    data = TrainingData(corpus.spelled_as(start.recogniser.lexicon), config.seed)
    done, traits = start.history.inherited, traits_of(start.recogniser, data.sentences)
    is_new = bool(done) and start.history.first_corpus != fingerprint(corpus)
    adapts = is_new and isinstance(start.recogniser.model.emission, GaussianMixture)
    steps = plan(config, traits, done, adapts, start.history.stages)
    start.check_against(steps)
    trainers.check(steps)
    if trainers.precision == "64-true":
        start.recogniser.double()
    folder.begin(plain, whole)
    trainers.open(folder, plain)
    with folder.keeping_log(), use_backend(config.backend):
        recipe = Recipe(start, data, trainers, folder, processes.device)
        metrics = _run(config, steps, recipe, data, folder)
    final = {f"final_{s}_wer": metrics[s]["wer"] for s in ("valid", "test") if metrics[s]["words"]}
    for logger in trainers.loggers:
        logger.log_metrics(final, recipe.history.batches)
        logger.finalize("success")
    return metrics


def _run(
    config: Config, steps: list[Step], recipe: Recipe, data: TrainingData, folder: RunFolder
) -> dict[str, Any]:
    began = time.perf_counter()
    data = _run_stages(config, steps, recipe, data, folder)
    if config.model.decode:
        figures, results = _finish_tested(config, recipe, data, folder)
    else:
        figures, results = _finish_untested(recipe, data, folder), None
    seconds = round(time.perf_counter() - began, 1)
    metrics = {"model": config.model.name, "data": data.corpus.name, **figures, "seconds": seconds}
    if results is not None:
        _write_hypotheses(data, results, folder)
    folder.write(folder.metrics, metrics)
    folder.drop_resume_points()
    return metrics


def _run_stages(
    config: Config, steps: list[Step], recipe: Recipe, data: TrainingData, folder: RunFolder
) -> TrainingData:
    """Those that are left. Returns the data as the last of them had it."""
    history, corpus, first = recipe.history, data.corpus, len(recipe.history.stages)
    for step in [step for step in steps[:first] if step.config.cut][-1:]:  # as the run left off
        data = recipe.cut(step.config.cut or {}, corpus)
    for place in range(first, len(steps)):
        name, stage, closes = steps[place]
        if stage.cut:
            data = recipe.cut(stage.cut, corpus)
        if name == WITH_VALID and history.valid is None:
            with task("choosing the weights"):
                recipe.recogniser, history.valid = tuned(recipe.recogniser, data, config)
            recipe.save(folder.stage_checkpoint)
        with task(f"stage {place + 1} of {len(steps)}, {name}"):
            recipe.run(steps[place])
        if closes and name in config.report and place < len(steps) - 1:
            history.reports[name] = tuned_and_tested(recipe.recogniser, data, config)[1]
        recipe.save(folder.stage_checkpoint)
        folder.drop(folder.epoch_checkpoint)

    return data


def _finish_tested(
    config: Config, recipe: Recipe, data: TrainingData, folder: RunFolder
) -> tuple[dict[str, Any], list[Transcript]]:
    """Tune, save and test the model. Returns its figures, and each test clip's result."""
    history = recipe.history
    recipe.recogniser, figures, results = tuned_and_tested(
        recipe.recogniser, data, config, history.valid
    )
    recipe.save(folder.model)
    utterances, alone = data.corpus.split("test"), figures["test"]
    if not config.test.alone:
        alone = None
    elif any(utterance.speaker is not None for utterance in utterances):
        with task("testing each clip alone"):
            alone = measure(recipe.recogniser, data, config.test.condition, alone=True)[0]
    backend = backend_for(recipe.recogniser.model.front_end.mean.device)
    return {"backend": backend, **figures, "test_alone": alone, "stages": history.reports}, results


def _write_hypotheses(data: TrainingData, results: list[Transcript], folder: RunFolder) -> None:
    pairs = zip(data.corpus.split("test"), results, strict=True)
    rows = [{"id": u.id, "reference": " ".join(u.words), "hypothesis": r.text} for u, r in pairs]
    folder.write(folder.logs / "hypotheses.json", rows)
    if folder.writes:
        save_pictures(folder, rows)


def _finish_untested(recipe: Recipe, data: TrainingData, folder: RunFolder) -> dict[str, Any]:
    """An aligner needs only the score below which a transcript is taken to be wrong."""
    recogniser, unmeasured = recipe.recogniser, {**score([], []), "wer": None}
    speech = data.speech(recogniser, "valid" if data.corpus.split("valid") else "train")
    if (min_fit := calibrate_fit(recogniser, speech)) > -math.inf:
        recogniser.min_fit = min_fit
    recipe.save(folder.model)
    return dict.fromkeys(("valid", "test"), unmeasured)


def _announce(metrics: dict[str, Any], folder: RunFolder) -> None:
    if not folder.writes:
        return
    if "decoding" not in metrics:
        print(f"Checkpoint: {folder.model}")
        return
    lines = [
        f"After stage {name}: {summary(found['test'])}" for name, found in metrics["stages"].items()
    ]
    standard = {"model", "data", "backend", "test", "valid", "test_alone", "stages", "decoding"}
    lines += [
        f"{key}: {value:,}" if isinstance(value, int) else f"{key}: {value:.3g}"
        for key, value in metrics.items()
        if key not in standard
    ]
    data = (
        "SYNTHETIC digits, not real speech" if metrics["data"] == "synthetic" else metrics["data"]
    )
    lines.append(f"Validation: {summary(metrics['valid'])}")
    if alone := metrics["test_alone"]:
        lines.append(f"Each clip taken alone: {summary(alone)}")
    lines += [
        *(f"{name}: {summary(own)}" for name, own in metrics["test"].get("subsets", {}).items()),
        f"Word error rate of {metrics['model']} on {data}: {summary(metrics['test'])}",
        f"Checkpoint: {folder.model}",
    ]
    print("\n".join(lines))
