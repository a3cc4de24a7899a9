"""Benchmark output: Markdown tables, a description of the machine, and checks of agreement."""

import importlib
import platform
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np
import torch

from benchmarks.timing import best_time

disagreements: list[str] = []


class Absent(Exception):
    """The error that skips a benchmark section, because a library or corpus is missing."""


def peer(name: str) -> ModuleType:
    """Import a library to compare with, or raise `Absent` if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise Absent(f"{name.split('.')[0]} is not installed") from error


def agreement(what: str, difference: float, tolerance: float) -> str:
    """Format the difference between two libraries' answers as a table cell.

    A difference above `tolerance` is printed in bold, and `what` is added to `disagreements`, which
    makes the benchmark fail at its end.
    """
    if difference <= tolerance:
        return f"{difference:.1g}"
    disagreements.append(what)
    return f"**{difference:.1g}**"


def milliseconds(seconds: float) -> str:
    """Format a time in seconds as milliseconds, with about three significant digits."""
    return f"{seconds * 1e3:,.{0 if seconds > 0.1 else 1 if seconds > 0.01 else 2}f}"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in header, ["---"] * len(header), *rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


@cache
def matmul_rate() -> float:
    """Measure float32 matrix multiplication in FLOP/s, with the faster of PyTorch and NumPy."""
    a, product = torch.ones(1536, 1536), torch.empty(1536, 1536)
    arrays = a.numpy(), a.numpy().copy(), product.numpy()
    jobs = lambda: torch.mm(a, a, out=product), lambda: np.matmul(*arrays)
    return 2 * len(a) ** 3 / min(best_time(job, seconds=0.5) for job in jobs)


def machine(threads: int) -> str:
    """Return a line that describes the hardware, versions and matrix multiplication speed."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU"
    return (
        f"{names[0] if names else platform.processor()}, {threads} threads, {gpu}; "
        f"Python {platform.python_version()}, torch {torch.__version__}. "
        f"Float32 matrix products run at {matmul_rate() / 1e9:.0f} GFLOP/s."
    )
