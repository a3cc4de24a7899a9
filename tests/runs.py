"""Small training runs on the synthetic digits."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch

from seqmodels.cli.conf import CONF
from seqmodels.cli.train import compose
from seqmodels.data.corpora.named import synthetic
from seqmodels.stages.data import TrainingData
from seqmodels.stages.stage import Stage
from seqmodels.stages.supervision import transcripts
from seqmodels.training.run.train import train

ROOT = Path(__file__).parents[1]
# Recipes with tests of their own.
OF_OTHER_MODELS = {"combination", "aligner", "streaming_hmm", "streaming_neural"}
OF_OTHER_MODELS |= {"english", "english_network", "multilingual"}
MODELS = sorted({path.stem for path in (CONF / "model").glob("*.yaml")} - OF_OTHER_MODELS)
DEFAULT_FORMS = [name for name in MODELS if not name.endswith("_paper")]
SMALL = ["data=synthetic", "data.n_speakers=5", "data.repeats=2"]
NOT_OF_STAGES = "out=", "data.", "trainer", "resume=", "test."
SMALL_NETWORK = [
    *(f"++model.encoder.{size}" for size in ("channels=[4,4]", "width=64", "layers=2")),
    "model.stages.network.min_batches=30",
    "model.stages.network.perturb.band_masks=0",
    "model.stages.network.objective.learning_rate=0.01",
]


def slow_except(*quick, among=MODELS):
    """Return pytest parameters for `among`, all marked slow except the `quick` ones."""
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in among]


def shortened(*overrides, epochs=2):
    """Return overrides for a small corpus, with each stage but the flat start cut to `epochs`."""
    chosen = [*SMALL, *overrides]
    cuts = []
    for name, stage in _stages(*(c for c in chosen if not c.startswith(NOT_OF_STAGES))).items():
        if stage and name != "flat" and stage.get("epochs", 0) > epochs:
            cuts.append(f"model.stages.{name}.epochs={epochs}")
        if stage and stage.get("augment"):
            cuts.append(f"model.stages.{name}.augment=[]")
    if {"model=neural", "model=streaming_neural"} & set(overrides):
        cuts += SMALL_NETWORK[3 * ("model/encoder=wav2vec2" in overrides) :]  # it has its own sizes
    return [*SMALL, *cuts, *overrides, "report=[]"]


@cache
def _stages(*overrides):
    return compose(overrides)["model"]["stages"]


def run(out, *overrides, epochs=2, **trainer):
    return train(compose(shortened(*overrides, f"out={out}", epochs=epochs)), **trainer)


def curve(folder):
    return torch.load(Path(folder, "model.ckpt"), weights_only=True)["history"]["curve"]


def stage_of(recogniser, copies=(), max_words=1):
    """Return a stage on the small corpus, before its set-up step."""
    corpus = synthetic(n_speakers=5, repeats=2, max_words=max_words)
    return Stage.starting_from(recogniser, TrainingData(corpus).augmented(copies))


def batches_of(stage, split="train"):
    groups = stage.speech(split).groups(stage.model.front_end.analysis)
    return [transcripts(stage)(split, items) for items in groups]


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=600, **options)


def values(folder):
    return torch.load(Path(folder, "model.ckpt"), weights_only=True)["state_dict"]
