"""Compare Markov processes on curves (MPCs) with the HMMs that initialise them, on AN4.

    python scripts/mpc_comparison.py [OVERRIDE ...] [--sizes 2 4 8] [--out FOLDER]

This repeats the MPC paper's alpha-digit experiment. The features are LPC cepstra at 8 kHz, with no
normalisation by speaker. The states are tied triphones, trained by Viterbi re-estimation and
without MMI. Every state has the same number of Gaussians (`--sizes`), if it has ten frames for
each. Unlike the paper's, the speech is not limited to the telephone band.

For each size, three MPCs start from the same HMM: one with the paper's settings, one with our
defaults, and a control whose tangents contain only time, so that it has no metrics to learn. Each
system's language-model weight and word penalty are chosen on the validation speakers. The last
three columns compare its test errors with the HMM's by a paired test.

The script takes about 7 minutes of one core. Finished runs in the folder are reused.
"""

import argparse
import contextlib
import io
import math
from pathlib import Path
from typing import Any

from experiments.report import markdown_row, markdown_table

import seqmodels
from seqmodels.cli.compare import read_hypotheses
from seqmodels.cli.train import compose
from seqmodels.decoding.scoring import paired_test
from seqmodels.training.run.train import train

TIED = ("flat", "mixtures", "triphones")
PAPER = ["features=lpc", "features.analysis.sample_rate=8000", "features.normalise=corpus"]
PAPER += ["model.em.viterbi=true", "model.emission.variance_floor=0.01"]
HEADER = ["Gaussians", "System", "Parameters a state", "Validation %", "Test %"]
HEADER += ["Less the HMM's (95% interval)", "Relative", "p"]
CHANGE = "model.stages.metrics.change"
MPCS = {
    "MPC, the paper's": [
        f"{CHANGE}.{s}" for s in ("sharpness=1", "leave_cost=0", "prior_frames=0")
    ],
    "MPC, our settings": [],
    # Without learned metrics, any gain is due to the penalty for leaving a state.
    "time-only control": [f"{CHANGE}.tangents=time", "model.stages.metrics.epochs=0"],
}


def train_stages(
    out: Path, start: Path | None, stages: tuple[str, ...], overrides: list[str]
) -> Any:
    """Train the named stages of `model=mpc` in the folder `out`, and return the run's results.

    `start` is the folder of an earlier run to initialise from, or None.
    """
    config = compose(["model=mpc", "data=an4", *PAPER, "report=[]", "test.alone=false", *overrides])
    config["model"]["stages"] = {name: config["model"]["stages"][name] for name in stages}
    config["model"]["name"] = "mpc" if "metrics" in stages else "hmm"
    config["init_from"] = start and str(start / "model.ckpt")
    config |= {"out": str(out), "resume": (out / "config.yaml").exists()}
    with contextlib.redirect_stdout(io.StringIO()):
        return train(config)


def format_row(
    size: int, name: str, folder: Path, metrics: Any, baseline: Path | None = None
) -> str:
    """Format one system's results as a Markdown row, with a paired test against `baseline`."""
    n_states = seqmodels.load(folder / "model.ckpt").model.topology.n_columns
    cells = [size, name, round(metrics["parameters"] / n_states)]
    cells += [f"{metrics[split]['wer']:.1f}" for split in ("valid", "test")]
    if baseline:
        _, references, hypotheses = read_hypotheses(folder)
        test = paired_test(references, hypotheses, read_hypotheses(baseline)[2])
        change, (low, high) = test["difference"], test["interval"]
        share = change / max(metrics["test"]["wer"] - change, 1e-9)
        cells += [f"{change:+.1f} ({low:+.1f} to {high:+.1f})", f"{share:+.0%}"]
        cells.append(f"{test['p_value']:.2g}")
    return markdown_row(cells + [""] * (len(HEADER) - len(cells)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--out", type=Path, default=Path("runs/mpc_comparison"))
    parser.add_argument("overrides", nargs="*", help="config overrides, such as data=folder")
    options = parser.parse_args()
    print(markdown_table(HEADER))
    tied = options.out / "tied"
    train_stages(tied, None, TIED, options.overrides)
    for size in options.sizes:
        hmm, stages = options.out / f"hmm_{size}", (*TIED, "triphone_mixtures")
        mixtures = [
            f"++model.stages.triphone_mixtures.repeat={max(1, math.ceil(math.log2(size)))}",
            "model.stages.triphone_mixtures.epochs=4",
            f"model.split.max_components={size}",
            "model.split.frames_per_gaussian=10",  # only a state with little data gets fewer
            "model.split.budget=null",
            *options.overrides,
        ]
        print(format_row(size, "HMM", hmm, train_stages(hmm, tied, stages, mixtures)), flush=True)
        for number, (name, settings) in enumerate(MPCS.items()):
            folder = options.out / f"mpc_{size}_{number}"
            metrics = train_stages(folder, hmm, (*stages, "metrics"), settings + options.overrides)
            print(format_row(size, name, folder, metrics, hmm), flush=True)


if __name__ == "__main__":
    main()
