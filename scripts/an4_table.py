"""Word errors on AN4's test set for each kind of Gaussian system, before and after MMI.

    python scripts/an4_table.py runs/an4_table [KEY=VALUE ...] [--systems adapted ...]

Finished runs are kept, so the command can be repeated.
"""

from pathlib import Path

from experiments.report import markdown_table
from experiments.runs import parser_for_runs

import seqmodels


def without(*stages: str) -> list[str]:
    return [f"model.stages.{stage}=null" for stage in stages]


CONTEXT = ("triphones", "triphone_mixtures", "lda", "lda_mixtures")
# Each system's overrides, and its last stage of maximum likelihood.
SYSTEMS = {
    "adapted": ([], "adapted_mixtures"),
    "monophones": (
        [*without(*CONTEXT, "adapt", "adapted_mixtures"), "model.stages.mixtures.repeat=5"],
        "mixtures",
    ),
    "unadapted": (
        [*without("adapt"), "model.stages.adapted_mixtures.repeat=3"],
        "adapted_mixtures",
    ),
    "bigram": (["grammar=bigram", "model.stages.mmi.epochs=0"], ""),
}


def cell(figures: dict) -> str:
    return "{:.2f} ({:.1f} to {:.1f})".format(figures["wer"], *figures["interval"])


def trained(name: str, out: Path, overrides: list[str]) -> dict:
    own, stage = SYSTEMS[name]
    place = [f"report=[{stage}]", f"out={out / name}", "resume=true"]
    if name == "bigram":
        place.append(f"init_from={trained('adapted', out, overrides)['checkpoint']}")
    return seqmodels.train("model=hmm", "data=an4", *overrides, *own, *place)


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    options = parser.parse_intermixed_args()
    rows = []
    for name in options.systems:
        run, stage = trained(name, options.out, options.overrides), SYSTEMS[name][1]
        before = cell(run["stages"][stage]["test"]) if stage else ""
        alone, parameters = f"{run['test_alone']['wer']:.2f}", f"{run['parameters']:,}"
        rows.append([name, before, cell(run["test"]), alone, parameters])
    header = "System", "Maximum likelihood", "With MMI", "Each clip alone", "Parameters"
    print(f"\n{markdown_table(header, rows)}")


if __name__ == "__main__":
    main()
