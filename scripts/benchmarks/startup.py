"""The benchmark of start-up time: imports, and compiling or loading the kernels."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from benchmarks import report

PROGRAM = """
import time, numpy as np, torch
x = np.random.default_rng(0).normal(size=(1000, 2)).astype(np.float32)
start = time.perf_counter()
import seqmodels
{}
print(time.perf_counter() - start)
"""
ONE_ARC = "seqmodels.Graph(*np.zeros((6, 2), int), *np.zeros((2, 1)))"
TRANSCRIBE = ["transcribe", "english", str(Path(__file__).parents[2] / "examples" / "raffle.opus")]
JOBS = {
    "`import seqmodels`": "",
    "and `seqmodels.HMM`": "seqmodels.HMM",
    "and a first `fit` and `viterbi`": "seqmodels.HMM(3).fit(x, max_iter=1).viterbi(x)",
    "and a first call of the sparse recursion": (
        f"seqmodels.posteriors({ONE_ARC}, torch.tensor(x)[None], torch.tensor([1000]))"
    ),
    "and `seqmodels transcribe english` of one clip": (
        f"from seqmodels.cli.main import main; main({TRANSCRIBE!r})"
    ),
}


def startup(_: Namespace) -> None:
    """Time each of `JOBS` in a new process, first with an empty kernel cache and then a full one.

    Importing NumPy and PyTorch is not timed.
    """
    rows = []
    for name, job in JOBS.items():
        with tempfile.TemporaryDirectory() as kernels:
            command = [sys.executable, "-c", PROGRAM.format(job)]
            environment = os.environ | {"NUMBA_CACHE_DIR": kernels}
            printed = [subprocess.check_output(command, env=environment) for _ in range(2)]
            times = [float(output.split()[-1]) for output in printed]
        rows.append([name, *(f"{seconds:.2f}" for seconds in times)])
    header = ["After importing torch", "With no kernels compiled, s", "Later processes, s"]
    report.table("Start-up", header, rows)
