"""Repeat the SPAM paper's experiment, with controls, proposed variants and other speaking rates.

    python scripts/spam_table.py [--out runs/spam_table] [--folds 4] [KEY=VALUE ...] [--rows 3 5]

The corpus is FSDD, unless keys such as `data=folder data.root=...` choose another. Each fold tests
on its own speakers, validates on one other, and trains on the clean speech of the rest. The systems
in `ROWS` are variants and combinations of `spam_paper` and `hybrid_paper`, with one monophone
teacher for each fold. Every network keeps its last epoch. The validation speaker chooses the scale
of the priors, and the weights of a combination's members.

The first table gives word error pooled over the folds. The second compares pairs of rows by a
paired test, and counts the folds in which the first row has fewer errors.

Intervals and tests resample utterances, from one training seed, so the count of folds is the better
guide to other speakers. The ranking also depends on which epoch is kept. The car noise is
synthetic, and the rate is changed by overlap-add, which stretches transitions as much as vowels.
The paper trained on 150 speakers, so only its comparisons carry over, and not its error rates.

The script takes about 13 minutes of one core. The same command resumes after a stop.
"""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from experiments.report import markdown_table

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.files import write_atomically
from seqmodels.base.serialisation import instantiate
from seqmodels.cli.train import compose
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.scoring import paired_test, score
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition
from seqmodels.recogniser.evaluation import evaluate
from seqmodels.recogniser.loading import load
from seqmodels.training.run.train import train

TEACHER = ["model=hmm", "model.units=phones", "stop_after=mixtures"]
# Keep the last epoch: the recipes would select one with a prior scale tuned on FSDD's speakers.
SPAM = ["model=spam_paper", "model.stages.avents.keep=last"]
SPAM += ["model.stages.avents.change.prior_scale=0"]
HYBRID = ["model=hybrid_paper", "model.stages.network.keep=last"]
# Each row's title, and either its config overrides or the two rows that it combines.
ROWS: dict[int, tuple[str, list[str] | tuple[int, int]]] = {
    1: ("SPAM classic", [*SPAM, "model.durations=1"]),
    2: ("Phone hybrid, 200 units", HYBRID),
    3: ("Combined 1 + 2", (2, 1)),
    4: ("SPAM with duration", SPAM),
    5: ("Combined 4 + 2", (2, 4)),
    6: ("Phone hybrid, 400 units", [*HYBRID, "model.network.hidden=[400]"]),
    7: ("4 with classes by attributes", [*SPAM, "model.previous=attributes"]),
    8: ("4 with classes by k-means", [*SPAM, "model.previous=k_means"]),
    9: ("2 from another seed", [*HYBRID, "seed=1"]),
    10: ("Combined 9 + 2", (2, 9)),
    11: ("4 with soft targets", [*SPAM, "model.spread=1"]),
    12: ("4 with negative examples", [*SPAM, "model.negatives=0.1"]),
    13: ("4, then on whole sequences", [*SPAM, "model.stages.sequences.when=[]"]),
}
CONDITIONS = {
    "Clean": Condition(),
    "Car noise, 10 dB": Condition(noise="car", snr=10.0),
    "Fast (1.4)": Condition(rate=1.4),
    "Slow (0.7)": Condition(rate=0.7),
}
# The pairs of rows that the second table compares.
PAIRS = [(1, 2), (4, 1), (4, 2), (3, 2), (5, 2), (5, 6), (10, 2), (5, 10), (5, 3)]
PAIRS += [(row, 4) for row in (7, 8, 11, 12, 13)]

Fold = dict[int, dict]  # by row: the parameter count, references, and hypotheses by condition


def with_members(rows: list[int]) -> list[int]:
    """Return the sorted row numbers, adding the rows that any combination among them needs."""
    recipes = [ROWS[row][1] for row in rows]
    return sorted(
        {*rows, *(row for recipe in recipes if isinstance(recipe, tuple) for row in recipe)}
    )


def run_fold(folder: Path, rows: list[int], overrides: list[str], test: list[Utterance]) -> Fold:
    """Train the teacher and each row's system for one fold, and decode `test` in every condition.

    Runs and results are stored in `folder`, and reused if they exist.
    """

    def train_system(name: str, system_overrides: list[str]) -> dict:
        print(folder / name, file=sys.stderr)
        with redirect_stdout(sys.stderr):
            run_settings = f"out={folder / name}", "resume=true", "test.alone=false"
            return train(compose([*overrides, *system_overrides, *run_settings]))

    def checkpoint(name: str) -> Path:
        return folder / name / "model.ckpt"

    train_system("teacher", TEACHER)
    cache, fold = FeatureCache(), {}
    speech = {name: ClipSet((Clip(u, c) for u in test), cache) for name, c in CONDITIONS.items()}
    for row in rows:
        if isinstance(recipe := ROWS[row][1], tuple):
            members = [str(checkpoint(f"row{member}")) for member in recipe]
            system_overrides = [
                "model=combination",
                f"model.members={json.dumps(members, ensure_ascii=False)}",
            ]
        else:
            system_overrides = [*recipe, f"init_from={checkpoint('teacher')}"]
        parameters = train_system(f"row{row}", system_overrides)["parameters"]
        result_path = folder / f"row{row}.json"
        if not result_path.exists():
            recogniser = load(checkpoint(f"row{row}"))
            result = {"parameters": parameters, "references": [u.words for u in test]}
            for name, clips in speech.items():
                result[name] = [transcript.tokens for transcript in evaluate(recogniser, clips)[1]]
            with write_atomically(result_path) as temporary:
                temporary.write_text(json.dumps(result), encoding="utf-8")
        fold[row] = json.loads(result_path.read_text(encoding="utf-8"))
    return fold


def print_tables(folds: list[Fold]) -> None:
    """Print each system's word error pooled over the folds, and the paired comparisons."""

    def pooled(row: int, key: str) -> list:
        return [words for fold in folds for words in fold[row][key]]

    def rate(row: int, condition: str) -> str:
        scores = score(references, pooled(row, condition))
        return "{:.1f} ({:.1f} to {:.1f})".format(scores["wer"], *scores["interval"])

    def difference(a: int, b: int, condition: str) -> str:
        test = paired_test(references, pooled(a, condition), pooled(b, condition))
        errors = [
            [score(fold[row]["references"], fold[row][condition])["errors"] for row in (a, b)]
            for fold in folds
        ]
        p_value = "p < 0.001" if test["p_value"] < 0.001 else f"p = {test['p_value']:.3f}"
        return f"{test['difference']:+.1f}, {p_value}, {sum(x < y for x, y in errors)}/{len(folds)}"

    references = pooled(min(folds[0]), "references")
    print(f"Word error in % of {sum(map(len, references)):,} words, with 95% intervals\n")
    rows = [
        [
            f"{row}. {title}",
            f"{sum(fold[row]['parameters'] for fold in folds) // len(folds):,}",
            *(rate(row, condition) for condition in CONDITIONS),
        ]
        for row, (title, _) in ROWS.items()
        if row in folds[0]
    ]
    print(markdown_table(["System", "Parameters", *CONDITIONS], rows))
    print("\nDifference in points, paired test, and folds in which the first has fewer errors\n")
    pairs = [pair for pair in PAIRS if folds[0].keys() >= set(pair)]
    rows = [[f"{a} against {b}", *(difference(a, b, c) for c in CONDITIONS)] for a, b in pairs]
    print(markdown_table(["Rows", *CONDITIONS], rows))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("runs/spam_table"))
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--rows", type=int, nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("overrides", nargs="*", help="config overrides, such as data=folder")
    options = parser.parse_args()
    corpus = instantiate(compose(options.overrides)["data"])
    speakers = sorted({u.speaker for u in corpus.utterances if u.speaker})
    if not 2 <= options.folds <= len(speakers) or len(speakers) < 4:
        parser.error(f"{len(speakers)} speakers cannot make {options.folds} folds")
    folds, rows = [], with_members(options.rows)
    for number in range(options.folds):
        test_speakers = speakers[number :: options.folds]
        valid_speaker = speakers[(number + 1) % len(speakers)]
        split = [
            f"++data.test_speaker={json.dumps(test_speakers, ensure_ascii=False)}",
            f"++data.valid_speaker={valid_speaker}",
        ]
        test = [u for u in corpus.utterances if u.speaker in test_speakers]
        folder = options.out / f"fold{number}"
        folds.append(run_fold(folder, rows, [*options.overrides, *split], test))
    print(f"{corpus.name}, {options.folds} folds. ", end="")
    print_tables(folds)


if __name__ == "__main__":
    try:
        main()
    except SeqmodelsError as error:
        sys.exit(str(error))
