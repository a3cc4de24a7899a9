"""Whether the fused kernels work on a GPU. A child process tries them once, since a bad memory
access would ruin this one's CUDA context. The verdict is kept in Triton's cache."""

import hashlib
import logging
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import torch

log = logging.getLogger(__name__)

COMMAND = (sys.executable, "-m", "seqmodels.ops.triton.comparison")
UNDER_WAY = "SEQMODELS_KERNEL_TRIAL"  # set for the child, which must not start a trial of its own
PATIENCE = 600  # seconds
VERDICT = "seqmodels_trial.txt"  # empty if they work
BUSY = ("out of memory", "busy or unavailable", "did not finish")  # these may pass another day


@cache
def kernels_work(device: torch.device, dtype: torch.dtype) -> bool:
    if fault := kernel_fault(device, dtype):
        log.warning(
            "The fused kernels fail on %s: %s. The slower tensor path takes over; "
            "`seqmodels gpu` tries them again.",
            device,
            fault,
        )
    return not fault


@cache
def kernel_fault(device: torch.device, dtype: torch.dtype) -> str:
    """What is wrong with them, if anything."""
    if UNDER_WAY in os.environ:
        return ""
    with suppress(OSError, ImportError):
        return _verdict_file(device, dtype).read_text("utf-8")
    return new_trial(device, dtype)


def new_trial(device: torch.device, dtype: torch.dtype) -> str:
    """`kernel_fault`, whatever an earlier trial found."""
    if not find_spec("triton"):
        return "the triton package is missing"
    log.info("Trying the fused kernels on %s; this is done once.", device)
    fault, verdict = _in_child(device, dtype), _verdict_file(device, dtype)
    with suppress(OSError):
        if not any(words in fault for words in BUSY):
            verdict.parent.mkdir(parents=True, exist_ok=True)
            (partial := verdict.with_suffix(f".{os.getpid()}")).write_text(fault, "utf-8")
            partial.replace(verdict)
    return fault


def _in_child(device: torch.device, dtype: torch.dtype) -> str:
    try:
        done = subprocess.run(
            [*COMMAND, str(device), str(dtype).removeprefix("torch.")],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), UNDER_WAY: "1"},
            capture_output=True,
            timeout=PATIENCE,
        )
    except subprocess.TimeoutExpired:
        return f"their trial did not finish in {PATIENCE} s"
    if not done.returncode:
        return ""
    lines = done.stderr.decode(errors="replace").strip().splitlines()
    # CUDA's errors end in lines of advice.
    named = [line for line in lines if "Error: " in line] or lines
    crashed = done.returncode < 0 or not named
    return f"their trial ended with status {done.returncode}" if crashed else named[-1].rstrip(".")


def _verdict_file(device: torch.device, dtype: torch.dtype) -> Path:
    """Another kind of GPU, other libraries or changed kernels get a trial of their own."""
    import triton

    gpu = torch.cuda.get_device_properties(device)
    setting = gpu.name, gpu.major, gpu.minor, dtype, torch.__version__, triton.__version__
    digest = hashlib.blake2b(repr(setting).encode(), digest_size=16)
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return Path(triton.knobs.cache.dir, digest.hexdigest(), VERDICT)
