import ast
import json
import os
import runpy
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import nbformat
import pytest

from tests.runs import ROOT, python, shortened

LAYERS = [
    "base",
    "ops",
    "data",
    "features",
    "graphs",
    "emissions",
    "core",
    "objectives",
    "arrays",
    "decoding",
    "aligner",
    "recogniser",
    "stages",
    "models",
    "plots",
    "training",
    "cli",
]
SOURCES = sorted((ROOT / "seqmodels").rglob("*.py"))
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


def test_no_modules_import_each_other_in_a_cycle():
    """Imports inside functions and those for type checking count too."""
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in SOURCES}
    imports = {}
    for name, path in modules.items():
        nodes = [n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.ImportFrom)]
        named = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        imports[name] = (named | {node.module for node in nodes}) & modules.keys()
    TopologicalSorter(imports).prepare()


def test_an_init_file_only_re_exports():
    for path in (ROOT / "seqmodels").glob("*/**/__init__.py"):
        _docstring, *statements = ast.parse(path.read_bytes()).body
        code = [ast.unparse(s) for s in statements if not isinstance(s, ast.ImportFrom)]
        assert all(line.startswith("__all__ = ") for line in code), path


def test_importing_and_fitting_leave_the_process_as_it_was():
    program = """
import csv, os, signal, sys
import numba, numpy, scipy.stats, torch
def state():
    finders = [f for f in sys.meta_path if "seqmodels" in type(f).__module__]
    return dict(os.environ), finders, csv.field_size_limit(), signal.getsignal(signal.SIGINT)
before = state()
import seqmodels, seqmodels.data.corpora, seqmodels.recogniser.loading
seqmodels.HMM(2).fit(numpy.arange(40.0) % 7)
assert state() == before
"""
    result = python("-c", program)
    assert result.returncode == 0, result.stderr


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
