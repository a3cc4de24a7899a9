"""Measure word error on AN4's test set for each Gaussian system, before and after MMI training.

    python scripts/an4_table.py runs/an4_table [KEY=VALUE ...] [--systems adapted ...]

The systems are variants of `model=hmm`:

    adapted      the default recipe, with speaker adaptation
    monophones   no triphones, LDA or adaptation
    unadapted    triphones with LDA and MLLT, but no adaptation
    bigram       the trained `adapted` model, with a bigram estimated from the training text

The others decode with the corpus's flat unigram, which cannot distinguish the homophones O and OH.
Seven training speakers are held out to choose the decoding weights. The test set has 773 words by
ten new speakers, so small differences mean little. Word error is in percent, with a 95% bootstrap
interval over utterances. "Each clip alone" decodes a clip without its speaker's other clips.

Each system takes a few minutes. Finished runs are reused, so the command can be repeated.
"""

from pathlib import Path

from experiments.report import markdown_table
from experiments.runs import parser_for_runs

import seqmodels


def skip_stages(*stages: str) -> list[str]:
    """Return the config overrides that remove these stages from a recipe."""
    return [f"model.stages.{stage}=null" for stage in stages]


TRIPHONE_STAGES = ("triphones", "triphone_mixtures", "lda", "lda_mixtures")
# Each system's config overrides, and its last maximum-likelihood stage.
SYSTEMS = {
    "adapted": ([], "adapted_mixtures"),
    "monophones": (
        [
            *skip_stages(*TRIPHONE_STAGES, "adapt", "adapted_mixtures"),
            "model.stages.mixtures.repeat=5",
        ],
        "mixtures",
    ),
    "unadapted": (
        [*skip_stages("adapt"), "model.stages.adapted_mixtures.repeat=3"],
        "adapted_mixtures",
    ),
    "bigram": (["grammar=bigram", "model.stages.mmi.epochs=0"], ""),
}


def format_wer(scores: dict) -> str:
    """Format a word error rate and its confidence interval as a table cell."""
    return "{:.2f} ({:.1f} to {:.1f})".format(scores["wer"], *scores["interval"])


def train_system(name: str, out: Path, overrides: list[str]) -> dict:
    """Train one of `SYSTEMS` under the folder `out`, or reuse its run, and return the metrics."""
    system_overrides, stage = SYSTEMS[name]
    run_settings = [f"report=[{stage}]", f"out={out / name}", "resume=true"]
    if name == "bigram":
        run_settings.append(f"init_from={train_system('adapted', out, overrides)['checkpoint']}")
    return seqmodels.train("model=hmm", "data=an4", *overrides, *system_overrides, *run_settings)


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    options = parser.parse_intermixed_args()
    rows = []
    for name in options.systems:
        run, stage = train_system(name, options.out, options.overrides), SYSTEMS[name][1]
        before = format_wer(run["stages"][stage]["test"]) if stage else ""
        alone, parameters = f"{run['test_alone']['wer']:.2f}", f"{run['parameters']:,}"
        rows.append([name, before, format_wer(run["test"]), alone, parameters])
    header = "System", "Maximum likelihood", "With MMI", "Each clip alone", "Parameters"
    print(f"\n{markdown_table(header, rows)}")


if __name__ == "__main__":
    main()
