"""A one-time self-test of the Triton kernels on each kind of GPU.

It runs in a child process, since a bad memory access would corrupt this process's CUDA context.
Only if the GPU admits no second process (exclusive-process mode) does it run in this one. The
result is stored in Triton's cache folder.
"""

import hashlib
import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import torch

from seqmodels.base.errors import FileError
from seqmodels.base.files import write_atomically

log = logging.getLogger(__name__)

PROGRAM = "seqmodels.ops.triton.comparison"
COMMAND = (sys.executable, "-m", PROGRAM)
TIMEOUT = 600  # seconds
RESULT_FILE = "seqmodels_trial.txt"  # contains the failure message, or nothing on success
REFUSED = "busy or unavailable"  # CUDA's words to a second process on an exclusive GPU
TRANSIENT = ("out of memory", REFUSED, "did not finish")  # failures not to cache

is_running = ContextVar("is_running", default=False)  # the self-test must not start another


@cache
def kernels_work(device: torch.device, dtype: torch.dtype) -> bool:
    """Return whether the Triton kernels pass their self-test, with one warning if they do not."""
    if fault := kernel_fault(device, dtype):
        advice = "The slower tensor back end is used; `seqmodels gpu` tests them again."
        log.warning("The fused kernels fail on %s: %s. %s", device, fault, advice)
    return not fault


@cache
def kernel_fault(device: torch.device, dtype: torch.dtype) -> str:
    """Return why the Triton kernels fail their self-test, or "" if they pass.

    The self-test runs only if no result is cached for this GPU and dtype.
    """
    with suppress(OSError, ImportError):
        return _result_file(device, dtype).read_text("utf-8")
    return run_self_test(device, dtype)


def run_self_test(device: torch.device, dtype: torch.dtype) -> str:
    """Run the Triton kernels' self-test afresh, and return its failure message, or "" on success.

    The result replaces any cached on disk, unless the failure may be temporary.
    """
    if not find_spec("triton"):
        return "the triton package is missing"
    log.info("Testing the fused kernels on %s; this is done once.", device)
    fault, path = _run_child(device, dtype), _result_file(device, dtype)
    if REFUSED in fault:
        fault = _run_here(device, dtype)
    if not any(words in fault for words in TRANSIENT):
        with suppress(FileError), write_atomically(path) as temporary:
            temporary.write_text(fault, "utf-8")
    return fault


def _run_child(device: torch.device, dtype: torch.dtype) -> str:
    """Run the kernels' self-test in a child process, and return any failure message."""
    try:
        process = subprocess.run(
            [*COMMAND, str(device), str(dtype).removeprefix("torch.")],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            capture_output=True,
            timeout=TIMEOUT,
        )
    except subprocess.TimeoutExpired:
        return f"the self-test did not finish in {TIMEOUT} s"
    if not process.returncode:
        return ""
    lines = process.stderr.decode(errors="replace").strip().splitlines()
    # CUDA appends lines of advice to its errors, so look for the line that names the error.
    errors = [line for line in lines if "Error: " in line] or lines
    if process.returncode < 0 or not errors:
        return f"the self-test ended with status {process.returncode}"
    return errors[-1].rstrip(".")


def _run_here(device: torch.device, dtype: torch.dtype) -> str:
    """Run the kernels' self-test in this process, and return any failure message.

    A new thread is free of the caller's autocast, inference mode and `torch.func` transforms.
    """
    main = import_module(PROGRAM).main
    with ThreadPoolExecutor(1) as pool:
        test = pool.submit(main, str(device), str(dtype).removeprefix("torch."))
    error = test.exception()
    return "" if error is None else str(error).strip().partition("\n")[0] or repr(error)


def _result_file(device: torch.device, dtype: torch.dtype) -> Path:
    """Return the file that records whether the Triton kernels passed their self-test on this GPU.

    Its path depends on the GPU model, the dtype, the library versions and the kernels' source.
    """
    import triton

    gpu = torch.cuda.get_device_properties(device)
    setting = gpu.name, gpu.major, gpu.minor, dtype, torch.__version__, triton.__version__
    digest = hashlib.blake2b(repr(setting).encode(), digest_size=16)
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return Path(triton.knobs.cache.dir, digest.hexdigest(), RESULT_FILE)
