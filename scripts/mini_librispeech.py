"""Measure word error, processor time and peak memory on Mini LibriSpeech.

    python scripts/mini_librispeech.py runs/mini [KEY=VALUE ...] [--systems hmm ar_hmm]

Each system is trained on `train-clean-5` and tested on `dev-clean-2`, with decoding weights chosen
on held-out training speakers. It runs on one thread, in its own process and with an empty cache, so
training time includes feature extraction. Decoding time includes speaker adaptation. `hmm` stops
before MMI, so that it is comparable with Kaldi's speaker-adapted recipe. It takes about a quarter
of an hour, and `ar_hmm` about twice as long.

The script does not run Kaldi: that row is copied from docs/benchmarks.md. Kaldi had the same audio,
lexicon and trigram, but its weights were chosen on the test set and it was timed on another day.
Our systems also adapt each state's means to the speaker, which Kaldi's recipe does not.
`scripts/benchmark.py triphones` times one training pass against Kaldi's programs directly.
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


def measure_system(overrides: list[str]) -> list[str]:
    """Train and test one system, and return its table cells: word error, times and peak memory.

    Call this in a fresh process, since the times and the memory are those of the whole process.
    """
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
                    [" ".join(SYSTEMS[name]), *process.submit(measure_system, overrides).result()]
                )
    print(markdown_table(HEADER, rows))


if __name__ == "__main__":
    main()
