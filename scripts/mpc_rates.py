"""Compare Markov processes on curves (MPCs) with HMMs on AN4, at several speaking rates.

    python scripts/mpc_rates.py runs/mpc_rates [KEY=VALUE ...] [--rates 0.7 1.4] [--systems mpc ...]

All systems are trained on unmodified speech. The test speech is made slower or faster by
overlap-add, which keeps the pitch and stretches transitions as much as vowels.

`hmm` and `mpc` are the default recipes, which end with MMI; the `_by_em` systems leave MMI out.
`mpc_space` and `mpc_time` are `mpc` with tangents that contain only the feature deltas, or only
time. Each cell is a number of word errors. Its p-value is from a paired test against the HMM with
the same training, and is shown if that HMM comes earlier in `--systems`.

The script takes about 10 minutes. Finished runs are reused.
"""

from pathlib import Path

from experiments.report import markdown_table
from experiments.runs import parser_for_runs, quiet_run

import seqmodels
from seqmodels.data.corpora.named import an4
from seqmodels.decoding.scoring import paired_test
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition
from seqmodels.recogniser.evaluation import evaluate

TANGENTS = "model.stages.metrics.change.tangents"
# Each system's config overrides, the system that initialises it, and its paired test's baseline.
SYSTEMS = {
    "hmm_by_em": (["model=hmm", "objective=em"], None, None),
    "mpc_by_em": (["model=mpc", "objective=em"], "hmm_by_em", "hmm_by_em"),
    "hmm": (["model=hmm"], None, None),
    "mpc": (["model=mpc"], "hmm_by_em", "hmm"),
    "mpc_space": (["model=mpc", f"{TANGENTS}=space"], "hmm_by_em", "hmm"),
    "mpc_time": (
        ["model=mpc", f"{TANGENTS}=time", "model.stages.metrics.epochs=0"],
        "hmm_by_em",
        "hmm",
    ),
}


def train_system(system: str, out: Path, overrides: list[str]) -> dict:
    """Train one of `SYSTEMS`, after the system that initialises it, and return its metrics."""
    system_overrides, start, _ = SYSTEMS[system]
    initialisation = (
        [f"init_from={train_system(start, out, overrides)['checkpoint']}"] if start else []
    )
    return quiet_run(out / system, "data=an4", *system_overrides, *overrides, *initialisation)


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.7, 0.85, 1.0, 1.2, 1.4])
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    options = parser.parse_intermixed_args()
    test, cache, hypotheses, rows = an4().split("test"), FeatureCache(), {}, []
    references = [utterance.words for utterance in test]
    for system in options.systems:
        run, baseline = train_system(system, options.out, options.overrides), SYSTEMS[system][2]
        recogniser, cells = seqmodels.load(run["checkpoint"]), [system, f"{run['valid']['errors']}"]
        for rate in options.rates:
            speech = ClipSet((Clip(utterance, Condition(rate=rate)) for utterance in test), cache)
            scores, results = evaluate(recogniser, speech)
            hypotheses[system, rate] = [result.tokens for result in results]
            cells.append(str(scores["errors"]))
            if (baseline, rate) in hypotheses:
                p_value = paired_test(
                    references, hypotheses[system, rate], hypotheses[baseline, rate]
                )["p_value"]
                cells[-1] += f" (p = {p_value:.2g})"
        rows.append(cells)
    print(f"Errors in {run['valid']['words']} validation and {scores['words']} test words\n")
    header = ["System", "Validation", *(f"Rate {rate:g}" for rate in options.rates)]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
