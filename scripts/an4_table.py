"""Word errors on AN4's test set for each kind of Gaussian system, before and after MMI.

    python scripts/an4_table.py runs/an4_table [KEY=VALUE ...]

Finished runs are kept, so the command can be repeated.
"""

import argparse
from pathlib import Path

import seqmodels


def without(*stages: str) -> list[str]:
    return [f"model.stages.{stage}=null" for stage in stages]


def cell(figures: dict) -> str:
    return "{:.2f} ({:.1f} to {:.1f})".format(figures["wer"], *figures["interval"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    context = ("triphones", "triphone_mixtures", "lda", "lda_mixtures")
    adapted = f"init_from={options.out / 'adapted' / 'model.ckpt'}"
    # Each system's overrides, and its last stage of maximum likelihood.
    systems = {
        "adapted": ([], "adapted_mixtures"),
        "monophones": (
            [*without(*context, "adapt", "adapted_mixtures"), "model.stages.mixtures.repeat=5"],
            "mixtures",
        ),
        "unadapted": (
            [*without("adapt"), "model.stages.adapted_mixtures.repeat=3"],
            "adapted_mixtures",
        ),
        "ar_hmm": (["model=ar_hmm"], "ar"),
        "bigram": ([adapted, "grammar=bigram", "model.stages.mmi.epochs=0"], ""),
    }
    rows = []
    for name, (own, stage) in systems.items():
        place = [f"report=[{stage}]", f"out={options.out / name}", "resume=true"]
        model = [] if "model=ar_hmm" in own else ["model=hmm"]
        run = seqmodels.train(*model, "data=an4", *own, *options.overrides, *place)
        before = cell(run["stages"][stage]["test"]) if stage else ""
        cells = (name, before, cell(run["test"]), f"{run['test_alone']['wer']:.2f}")
        rows.append(f"| {' | '.join(cells)} | {run['parameters']:,} |")
    print("\n| System | Maximum likelihood | With MMI | Each clip alone | Parameters |")
    print("|---|---|---|---|---|", *rows, sep="\n")


if __name__ == "__main__":
    main()
