"""One run, from a config to `model.ckpt` and `metrics.json`."""

import json
import logging
import time
import warnings
from pathlib import Path
from typing import Any

import torch

from seqmodels.data.utterance import Corpus
from seqmodels.decoding import checkpoint
from seqmodels.decoding.evaluation import summary
from seqmodels.decoding.recogniser import Recogniser, load
from seqmodels.decoding.search import Weights
from seqmodels.decoding.vocabulary import complete_lexicon
from seqmodels.errors import FileError, SeqmodelsError
from seqmodels.features.conditions import Condition
from seqmodels.graphs.lexicon import read_lexicon
from seqmodels.ops.recursion import backend_for, use_backend
from seqmodels.training.config import instantiate, recipe
from seqmodels.training.folder import RunFolder
from seqmodels.training.processes import joined
from seqmodels.training.report import count_parameters, measure, save_pictures, tuned
from seqmodels.training.run import Run
from seqmodels.training.stages import History, StageRunner
from seqmodels.training.start import corpus_grammar, has_whole_words, traits, untrained_recogniser

log = logging.getLogger(__name__)


def train(config: dict[str, Any]) -> dict[str, Any]:
    """Train, tune and test. Returns what `metrics.json` holds, and the "checkpoint"'s path."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    with joined(config["trainer"]) as device, warnings.catch_warnings(), torch.random.fork_rng([]):
        warnings.filterwarnings("ignore", module="lightning")  # advice on loaders and loggers
        folder = RunFolder(config["out"])
        config = folder.config_to_run(config)
        if folder.metrics.exists():
            log.info("This run has finished already.")
            metrics = json.loads(folder.metrics.read_text(encoding="utf-8"))
        else:
            with use_backend(config["backend"]):
                runner = _prepare(config, folder, device)
                with folder.keeping_log():
                    metrics = _run(config, runner)
    _announce(metrics, folder)
    return {**metrics, "checkpoint": str(folder.model)}


def _prepare(config: dict[str, Any], folder: RunFolder, device: torch.device) -> StageRunner:
    """Everything that can fail on bad input comes before anything is written."""
    if not isinstance(config["seed"], int) or config["seed"] < 0:
        raise SeqmodelsError(f"seed must be a whole number from 0 up, not {config['seed']!r}")
    Condition(**config["test"])
    Weights(**{key: value for key, value in config["decoding"].items() if value is not None})
    corpus = instantiate(config["data"])
    sizes = ", ".join(f"{len(corpus.split(s))} {s}" for s in ("train", "valid", "test"))
    log.info("Training %s on %s (%s utterances)", config["model"]["name"], corpus.name, sizes)
    if folder.stage_checkpoint.exists():
        content = checkpoint.read(folder.stage_checkpoint)
        # The config beside it names the same classes, and is run as it stands.
        recogniser = checkpoint.restore(content, folder.stage_checkpoint, trust=True)
        history = History(**content["history"])
    elif config["init_from"]:
        recogniser, history = _inherited(config, corpus)
    else:
        torch.manual_seed(config["seed"])
        recogniser, history = untrained_recogniser(corpus, config), History()
    recipe(config, traits(corpus, recogniser.lexicon), history.inherited)
    folder.begin(config)
    run = Run(corpus, recogniser.to(device).eval(), config["seed"])
    return StageRunner(run, history, folder, config["trainer"], device)


def _inherited(config: dict[str, Any], corpus: Corpus) -> tuple[Recogniser, History]:
    recogniser = load(config["init_from"], trust=config["trust"])
    before = History(**recogniser.history)
    if not before.inherited + before.stages:
        raise FileError(config["init_from"], "does not say which stages it has been through")
    log.info("Features and units: those of %s", config["init_from"])
    recogniser.grammar = grammar = corpus_grammar(corpus, config["grammar"])
    lexicon, units = recogniser.lexicon, recogniser.model.topology.units
    if (path := config["lexicon"] or corpus.lexicon) and not has_whole_words(lexicon):
        lexicon = {**lexicon, **read_lexicon(Path(path))}
    recogniser.lexicon = complete_lexicon(grammar.words, lexicon, units)
    return recogniser, History(before.inherited + before.stages)


def _run(config: dict[str, Any], runner: StageRunner) -> dict[str, Any]:
    run, history, folder, began = runner.run, runner.history, runner.folder, time.perf_counter()
    condition = Condition(**config["test"])
    stages = recipe(config, traits(run.corpus, run.recogniser.lexicon), history.inherited)
    for stage in stages[len(history.stages) :]:
        runner.train(stage)
        if stage.closes and stage.name in config["report"] and stage is not stages[-1]:
            history.reports[stage.name] = _figures(run, config, condition)[1]
        runner.save(folder.stage_checkpoint)

    run.recogniser, figures, results = _figures(run, config, condition)
    runner.save(folder.model)
    utterances = run.corpus.split("test")
    shares_speakers = any(utterance.speaker is not None for utterance in utterances)
    metrics = {
        "model": config["model"]["name"],
        "data": run.corpus.name,
        "backend": backend_for(runner.device),
        **figures,
        "test_alone": measure(run, run.recogniser, condition, True)[0]
        if shares_speakers
        else figures["test"],
        "stages": history.reports,
        "seconds": round(time.perf_counter() - began, 1),
    }
    pairs = zip(utterances, results, strict=True)
    rows = [{"id": u.id, "reference": " ".join(u.words), "hypothesis": r.text} for u, r in pairs]
    folder.write(folder.logs / "hypotheses.json", rows)
    if folder.writes:
        save_pictures(folder, rows)
    folder.write(folder.metrics, metrics)
    folder.drop_resume_points()
    return metrics


def _figures(
    run: Run, config: dict[str, Any], condition: Condition
) -> tuple[Recogniser, dict[str, Any], list]:
    recogniser, valid = tuned(run, config["decoding"])
    test, results = measure(run, recogniser, condition)
    figures = {
        "test": test,
        "valid": valid,
        "parameters": sum(map(count_parameters, recogniser.models)),
        "decoding": recogniser.weights.settings(),
        **recogniser.model.emission.figures(),
    }
    return recogniser, figures, results


def _announce(metrics: dict[str, Any], folder: RunFolder) -> None:
    if not folder.writes:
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
    lines += [
        f"Validation: {summary(metrics['valid'])}",
        f"Each clip taken alone: {summary(metrics['test_alone'])}",
        f"Word error rate of {metrics['model']} on {data}: {summary(metrics['test'])}",
        f"Checkpoint: {folder.model}",
    ]
    print("\n".join(lines))
