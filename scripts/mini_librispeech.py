"""Word errors and processor time on Mini LibriSpeech, from audio, beside Kaldi's figures.

    python scripts/mini_librispeech.py runs/mini [KEY=VALUE ...] [--systems hmm ar_hmm]

Each system runs on one thread, in a process of its own, with an empty cache. `scripts/benchmark.py
triphones` times one training pass beside Kaldi's programs.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import seqmodels
from seqmodels.decoding.evaluation import summary
from seqmodels.progress import processor_seconds

SYSTEMS = {"hmm": ["model=hmm", "objective=em"], "ar_hmm": ["model=ar_hmm"]}
HEADER = "System", "Word error", "Training, min", "Choosing weights, min", "Decoding, min", "GB"
KALDI = "Kaldi, as measured once", "18.23%", "29", "", "30", ""


def measured(overrides: list[str]) -> list[str]:
    metrics = seqmodels.train("data=mini_librispeech", *overrides)
    tuning, testing = (processor_seconds[name] for name in ("choosing the weights", "testing"))
    seconds = time.process_time() - tuning - testing, tuning, testing
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return [summary(metrics["test"]), *(f"{s / 60:.1f}" for s in seconds), f"{peak:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    options, rows = parser.parse_args(), [HEADER, ["---"] * len(HEADER), KALDI]
    for name in options.systems:
        overrides = [*SYSTEMS[name], *options.overrides, f"out={options.out / name}"]
        with tempfile.TemporaryDirectory() as cache:
            os.environ |= {"SEQMODELS_CACHE": cache, "OMP_NUM_THREADS": "1"}
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                rows.append(
                    [" ".join(SYSTEMS[name]), *process.submit(measured, overrides).result()]
                )
    for row in rows:
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    main()
