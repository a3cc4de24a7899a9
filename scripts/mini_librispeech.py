"""Word errors and processor time on Mini LibriSpeech, from audio, beside Kaldi's figures.

    python scripts/mini_librispeech.py runs/mini [KEY=VALUE ...] [--systems hmm ar_hmm]

Each system runs on one thread, in a process of its own, with an empty cache. `scripts/benchmark.py
triphones` times one training pass beside Kaldi's programs.
"""

import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from experiments.report import markdown_table, peak_gigabytes
from experiments.runs import parser_for_runs

import seqmodels
from seqmodels.base.progress import processor_seconds
from seqmodels.recogniser.evaluation import summary

SYSTEMS = {"hmm": ["model=hmm", "objective=em"], "ar_hmm": ["model=ar_hmm"]}
HEADER = "System", "Word error", "Training, min", "Choosing weights, min", "Decoding, min", "GB"
KALDI = "Kaldi, as measured once", "18.23%", "29", "", "30", ""


def measured(overrides: list[str]) -> list[str]:
    metrics = seqmodels.train("data=mini_librispeech", *overrides)
    tuning, testing = (processor_seconds[name] for name in ("choosing the weights", "testing"))
    seconds = time.process_time() - tuning - testing, tuning, testing
    return [
        summary(metrics["test"]),
        *(f"{s / 60:.1f}" for s in seconds),
        f"{peak_gigabytes():.2f}",
    ]


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    options, rows = parser.parse_args(), [KALDI]
    for name in options.systems:
        overrides = [*SYSTEMS[name], *options.overrides, f"out={options.out / name}"]
        with tempfile.TemporaryDirectory() as cache:
            os.environ |= {"SEQMODELS_CACHE": cache, "OMP_NUM_THREADS": "1"}
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                rows.append(
                    [" ".join(SYSTEMS[name]), *process.submit(measured, overrides).result()]
                )
    print(markdown_table(HEADER, rows))


if __name__ == "__main__":
    main()
