"""Small training runs on the synthetic digits."""

import subprocess
import sys
from pathlib import Path

import torch

from seqmodels.cli.train import CONF, compose
from seqmodels.training.train import train

ROOT = Path(__file__).parents[1]
MODELS = sorted({path.stem for path in (CONF / "model").glob("*.yaml")} - {"combination"})
SMALL = ["data=synthetic", "data.n_speakers=5", "data.repeats=2"]


def shortened(*overrides, epochs=2):
    """Overrides for a small corpus, with every stage after the flat start cut to `epochs`."""
    chosen = [*SMALL, *(item for item in overrides if item != "resume=true")]
    cuts = []
    for name, stage in compose(chosen)["model"]["stages"].items():
        if stage and name != "flat" and stage.get("epochs", 0) > epochs:
            cuts.append(f"model.stages.{name}.epochs={epochs}")
        if stage and stage.get("augment"):
            cuts.append(f"model.stages.{name}.augment=[]")
    return [*SMALL, *cuts, *overrides, "report=[]"]


def run(out, *overrides, epochs=2):
    return train(compose(shortened(*overrides, f"out={out}", epochs=epochs)))


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=600, **options)


def values(folder):
    return torch.load(Path(folder, "model.ckpt"), weights_only=True)["state_dict"]
