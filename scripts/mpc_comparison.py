"""The MPC paper's comparison with the HMM that it starts from, over mixture sizes, on AN4.

    python scripts/mpc_comparison.py [OVERRIDE ...] [--sizes 2 4 8] [--out FOLDER]

As in the paper's alpha-digit task, the states are tied triphones with equally many Gaussians,
trained on best paths, and the features are LPC cepstra at 8 kHz that know nothing of the speaker.
Every system has its language-model weight and penalty chosen on the validation speakers. Runs that
have finished in the folder are not repeated.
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
    # Our settings without their metrics show how much is owed to the cost of leaving a state.
    "time-only control": [f"{CHANGE}.tangents=time", "model.stages.metrics.epochs=0"],
}


def run(out: Path, start: Path | None, stages: tuple[str, ...], overrides: list[str]) -> Any:
    """Train these stages of the MPC's recipe, and return the metrics."""
    config = compose(["model=mpc", "data=an4", *PAPER, "report=[]", "test.alone=false", *overrides])
    config["model"]["stages"] = {name: config["model"]["stages"][name] for name in stages}
    config["model"]["name"] = "mpc" if "metrics" in stages else "hmm"
    config["init_from"] = start and str(start / "model.ckpt")
    config |= {"out": str(out), "resume": (out / "config.yaml").exists()}
    with contextlib.redirect_stdout(io.StringIO()):
        return train(config)


def row(size: int, name: str, folder: Path, metrics: Any, baseline: Path | None = None) -> str:
    n_states = seqmodels.load(folder / "model.ckpt").model.topology.n_columns
    cells = [size, name, round(metrics["parameters"] / n_states)]
    cells += [f"{metrics[split]['wer']:.1f}" for split in ("valid", "test")]
    if baseline:
        _, references, ours = read_hypotheses(folder)
        test = paired_test(references, ours, read_hypotheses(baseline)[2])
        change, (low, high) = test["difference"], test["interval"]
        share = change / max(metrics["test"]["wer"] - change, 1e-9)
        cells += [f"{change:+.1f} ({low:+.1f} to {high:+.1f})", f"{share:+.0%}"]
        cells.append(f"{test['p_value']:.2g}")
    return markdown_row(cells + [""] * (len(HEADER) - len(cells)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--out", type=Path, default=Path("runs/mpc_comparison"))
    parser.add_argument("overrides", nargs="*", help="of the config, such as data=folder")
    options = parser.parse_args()
    print(markdown_table(HEADER))
    tied = options.out / "tied"
    run(tied, None, TIED, options.overrides)
    for size in options.sizes:
        hmm, stages = options.out / f"hmm_{size}", (*TIED, "triphone_mixtures")
        mixtures = [
            f"++model.stages.triphone_mixtures.repeat={max(1, math.ceil(math.log2(size)))}",
            "model.stages.triphone_mixtures.epochs=4",
            f"model.split.max_components={size}",
            "model.split.frames_per_gaussian=10",  # only a state without data has fewer
            "model.split.budget=null",
            *options.overrides,
        ]
        print(row(size, "HMM", hmm, run(hmm, tied, stages, mixtures)), flush=True)
        for number, (name, settings) in enumerate(MPCS.items()):
            folder = options.out / f"mpc_{size}_{number}"
            metrics = run(folder, hmm, (*stages, "metrics"), settings + options.overrides)
            print(row(size, name, folder, metrics, hmm), flush=True)


if __name__ == "__main__":
    main()
