import ast
import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

from tests.runs import ROOT, python, shortened

LAYERS = [
    "errors",
    "settings",
    "progress",
    "moved",
    "parts",
    "tables",
    "ops",
    "data",
    "features",
    "graphs",
    "emissions",
    "core",
    "objectives",
    "arrays",
    "decoding",
    "stages",
    "models",
    "aligner",
    "plots",
    "training",
    "cli",
]
CONFINED = {
    "lightning": {"training"},
    "hydra": {"cli", "training"},
    "omegaconf": {"cli"},
    "torchaudio": {"features", "data", "models", "cli"},
}


def test_imports_run_one_way():
    wrong = []
    for path in (ROOT / "seqmodels").glob("*/**/*.py"):
        layer = path.relative_to(ROOT / "seqmodels").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top, *rest = (getattr(node, "module", None) or node.names[0].name).split(".")
                if top == "seqmodels":
                    allowed = LAYERS.index((rest or [node.names[0].name])[0]) <= LAYERS.index(layer)
                else:
                    allowed = layer in CONFINED.get(top, {layer})
                wrong += [] if allowed else [f"{path.name}:{node.lineno}"]
    assert wrong == []


def test_the_wheel_trains_outside_the_checkout(tmp_path):
    site, options = tmp_path / "site", ["--no-deps", "--no-index", "--no-build-isolation"]
    installed = python("-m", "pip", "install", *options, "--target", site, ROOT)
    assert installed.returncode == 0, installed.stderr
    assert (site / "seqmodels/conf/model/ar_hmm.yaml").is_file()
    # The tensor back end spares this copy the compiling of its kernels.
    overrides = shortened(
        "model=ar_hmm", "backend=tensor", "model.stages.flat.epochs=3", "out=run", epochs=1
    )
    command = [sys.executable, site / "bin/seqmodels", "train", *overrides]
    subprocess.run(command, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)}, check=True)
    assert (site / "seqmodels/training/__pycache__").is_dir()
    assert json.loads((tmp_path / "run/metrics.json").read_text())["backend"] == "tensor"


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_the_notebook_runs_and_is_stored_with_all_its_pictures(path, tmp_path):
    def pictures(path):
        outputs = (own for cell in nbformat.read(path, 4).cells for own in cell.get("outputs", []))
        return sum("image/png" in output.get("data", {}) for output in outputs)

    runpy.run_path(str(ROOT / "scripts/store_notebooks.py"))["store"](
        Path(shutil.copy(path, tmp_path))
    )
    assert pictures(path) == pictures(tmp_path / path.name) > 0
