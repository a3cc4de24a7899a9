"""The MPC beside the default HMM on AN4, as the test speakers talk more slowly or faster.

    python scripts/mpc_rates.py runs/mpc_rates [KEY=VALUE ...] [--rates 0.7 1.4] [--systems mpc ...]

All systems train on the speech as it was spoken. Finished runs are kept.
"""

from pathlib import Path

from experiments.report import markdown_table
from experiments.runs import parser_for_runs, quiet_run

import seqmodels
from seqmodels.data.corpora.named import an4
from seqmodels.decoding.scoring import paired_test
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clips import Clip, ClipSet
from seqmodels.features.conditions import Condition
from seqmodels.recogniser.evaluation import evaluate

TANGENTS = "model.stages.metrics.change.tangents"
# Each system's overrides, the system that it starts from, and the one that it is tested against.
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


def trained(system: str, out: Path, overrides: list[str]) -> dict:
    own, start, _ = SYSTEMS[system]
    after = [f"init_from={trained(start, out, overrides)['checkpoint']}"] if start else []
    return quiet_run(out / system, "data=an4", *own, *overrides, *after)


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.7, 0.85, 1.0, 1.2, 1.4])
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    options = parser.parse_intermixed_args()
    test, cache, heard, rows = an4().split("test"), FeatureCache(), {}, []
    said = [utterance.words for utterance in test]
    for system in options.systems:
        run, rival = trained(system, options.out, options.overrides), SYSTEMS[system][2]
        recogniser, cells = seqmodels.load(run["checkpoint"]), [system, f"{run['valid']['errors']}"]
        for rate in options.rates:
            speech = ClipSet((Clip(utterance, Condition(rate=rate)) for utterance in test), cache)
            figures, results = evaluate(recogniser, speech)
            heard[system, rate] = [result.tokens for result in results]
            cells.append(str(figures["errors"]))
            if (rival, rate) in heard:
                p_value = paired_test(said, heard[system, rate], heard[rival, rate])["p_value"]
                cells[-1] += f" (p = {p_value:.2g})"
        rows.append(cells)
    print(f"Errors in {run['valid']['words']} validation and {figures['words']} test words\n")
    header = ["System", "Validation", *(f"Rate {rate:g}" for rate in options.rates)]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
