"""Tabulate every model's word error, parameters and processor time on Mini LibriSpeech.

    python scripts/mini_librispeech.py runs/mini [KEY=VALUE ...] [--systems hybrid mpc]

One speaker-adapted HMM is trained on `train-clean-5` by EM, and every other model starts from it.
Some training speakers are held out of all training, and decoding weights are chosen on them. The
test set is `dev-clean-2`. The paired p compares each system with that HMM.

Each system runs on one thread, in its own process. The cache starts empty, so the HMM's times
include feature extraction. The others' training times exclude the HMM's. Decoding includes speaker
adaptation. The HMM takes a quarter of an hour, `neural` over two hours, and the others about 25
minutes each. The same command resumes after a stop, but a stopped system's times are then too low.
"""

import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from experiments.report import markdown_row, markdown_table
from experiments.runs import parser_for_runs, quiet_run

from seqmodels.cli.compare import read_hypotheses
from seqmodels.decoding.scoring import paired_test

SYSTEMS = "ar_hmm", "hybrid", "spam", "mpc", "malcom", "neural", "combination"
MEMBERS = "hybrid", "ar_hmm"  # of the combination
HEADER = "System", "Word error", "Paired p", "Parameters", "Training, min", "Decoding, min"


def recipe(name: str, out: Path) -> list[str]:
    """Return the overrides that train one system, given the folder of all the runs."""
    if name == "hmm":
        return ["model=hmm", "objective=em"]
    if name == "combination":
        members = ",".join(f"'{out / member / 'model.ckpt'}'" for member in MEMBERS)
        return ["model=combination", f"model.members=[{members}]"]
    return [f"model={name}", f"init_from={out / 'hmm' / 'model.ckpt'}"]


def cells(name: str, out: Path, metrics: dict[str, Any]) -> list[str]:
    """Return a finished system's row of the table."""
    low, high = metrics["test"]["interval"]
    _, references, hypotheses = read_hypotheses(out / name)
    p_value = paired_test(references, read_hypotheses(out / "hmm")[2], hypotheses)["p_value"]
    return [
        name,
        f"{metrics['test']['wer']:.2f} ({low:.2f}–{high:.2f})",
        "" if name == "hmm" else f"{p_value:.1g}",
        f"{metrics['parameters']:,}",
        *(f"{metrics['cpu_seconds'][part] / 60:.1f}" for part in ("training", "testing")),
    ]


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--systems", nargs="*", choices=SYSTEMS, default=list(SYSTEMS))
    options = parser.parse_args()
    needed = {*options.systems, *(MEMBERS if "combination" in options.systems else ())}
    common = "data=mini_librispeech", "train_on_valid=false", *options.overrides
    print(markdown_table(HEADER), flush=True)
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"SEQMODELS_CACHE": cache, "OMP_NUM_THREADS": "1"}
        for name in "hmm", *filter(needed.__contains__, SYSTEMS):
            overrides = *recipe(name, options.out), *common
            with ProcessPoolExecutor(1, get_context("spawn")) as process:
                metrics = process.submit(quiet_run, options.out / name, *overrides).result()
            print(markdown_row(cells(name, options.out, metrics)), flush=True)


if __name__ == "__main__":
    main()
