import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from seqmodels.errors import SeqmodelsError
from seqmodels.ops import recursion
from tests.ops.problems import chain

triton = pytest.importorskip("triton")
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
PROBLEM = chain(2), torch.zeros(1, 3, 2), torch.tensor([3])

ARGUMENTS = {
    "*i32": "first other source destination column",
    "*i64": "graph_of lengths original starts paths",
    "*fp64": "shifts counts",
    "i32": "n_frames n_columns n_states n_arcs",
}


@pytest.mark.skipif(INTERPRETED, reason="this is that process")
def test_the_kernels_pass_the_recursions_tests_in_the_interpreter():
    """Triton chooses its interpreter on import, hence another process."""
    files = [Path(__file__).with_name("test_recursion.py"), __file__]
    chosen = "(triton and not (cuda or test_triton_backend or checkpoints or float32)) or first_use"
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen, *files],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and "skipped" not in result.stdout, result.stdout


@pytest.mark.skipif(not INTERPRETED, reason="runs in the interpreter's process")
def test_wrong_kernels_are_caught_on_first_use(monkeypatch):
    from seqmodels.ops.triton import backend as triton_backend

    monkeypatch.setattr(triton_backend._Problem, "entries", lambda _, futures: futures[:, 0])
    triton_backend._check.cache_clear()
    with pytest.raises(SeqmodelsError, match="wrong results"):
        recursion.log_likelihood(*PROBLEM, backend="triton")


@pytest.mark.skipif(INTERPRETED, reason="the interpreter takes CPU tensors")
def test_cpu_scores_are_refused_by_name():
    with pytest.raises(SeqmodelsError, match="needs a GPU"):
        recursion.log_likelihood(*PROBLEM, backend="triton")


@pytest.mark.skipif(INTERPRETED, reason="the interpreter compiles nothing")
@pytest.mark.parametrize("capability, real", [(80, "*fp32"), (90, "*fp32"), (90, "*fp64")])
@pytest.mark.parametrize(
    "name, options",
    [
        ("sweep", {"FORWARD": True, "BEST": False}),
        ("sweep", {"FORWARD": False, "BEST": False}),
        ("sweep", {"FORWARD": False, "BEST": True}),
        ("occupy", {"VISITS": True}),
        ("trace", {}),
    ],
)
def test_the_kernels_compile_for_gpus(name, options, capability, real, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    from seqmodels.ops.triton import backend

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    kernel = getattr(backend.kernels, name)
    blocks = {"STATES": backend.STATES, "ARCS": backend.ARCS_PER_STATE}
    constants = options | (blocks if name == "sweep" else {"ARCS": backend.ARCS})
    kinds = {word: kind for kind, words in ARGUMENTS.items() for word in words.split()}
    signature = {
        word: "constexpr" if word in constants else kinds.get(word, real)
        for word in kernel.arg_names
    }
    source = triton.compiler.ASTSource(kernel, signature, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", capability, 32))
    assert compiled.asm["cubin"] and f"sm_{capability}" in compiled.asm["ptx"]
