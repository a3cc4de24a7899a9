"""A cached Numba kernel is recompiled when code that it inlines from another file changes."""

import inspect
import shutil
from importlib import import_module
from pathlib import Path

from numba.core.dispatcher import Dispatcher

from seqmodels.ops.cpu import compiled
from tests.runs import ROOT, python

PACKAGE = ROOT / "seqmodels"
CALLER = """
from seqmodels.ops.cpu.compiled import kernel
from seqmodels.callee import value

@kernel
def call():
    return value()
"""
CALLEE = """
from seqmodels.ops.cpu.compiled import inlined

@inlined
def value():
    return {}
"""


def test_editing_an_inlined_function_recompiles_its_caller(tmp_path):
    copy = tmp_path / "seqmodels"
    for part in "base", "ops":
        shutil.copytree(PACKAGE / part, copy / part, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "__init__.py").touch()
    (copy / "caller.py").write_text(CALLER)
    program = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
from seqmodels.caller import call
print(call(), len(call.stats.cache_hits))
"""
    outputs = []
    for value in 1, 1, 20:
        (copy / "callee.py").write_text(CALLEE.format(value))
        result = python("-c", program)
        assert result.returncode == 0, result.stderr
        outputs.append(result.stdout.strip())
    assert outputs == ["1 0", "1 1", "20 0"]


def test_the_cache_key_covers_every_function_that_a_kernel_calls():
    pending, reached = [], set()
    for path in PACKAGE.rglob("*.py"):
        if b"ops.cpu" in path.read_bytes():
            module = import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
            pending += [x for x in vars(module).values() if isinstance(x, Dispatcher)]
    while pending:
        function = pending.pop()
        function = function.py_func if isinstance(function, Dispatcher) else function
        if inspect.isfunction(function) and function not in reached:
            reached.add(function)
            pending += [function.__globals__.get(name) for name in function.__code__.co_names]
    files = {Path(function.__code__.co_filename) for function in reached}
    files = {file for file in files if file.is_relative_to(PACKAGE)}
    overloading = {path for path in PACKAGE.rglob("*.py") if b"jit_options=" in path.read_bytes()}
    assert {"ops", "emissions", "decoding"} <= {f.relative_to(PACKAGE).parts[0] for f in files}
    assert overloading and files | overloading <= set(compiled.kernel_sources())
