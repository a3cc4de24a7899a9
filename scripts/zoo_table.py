"""Measure every model's word error on FSDD and AN4: clean, in noise and at other speaking rates.

    python scripts/zoo_table.py runs/zoo_table [KEY=VALUE ...] [--models hmm ...] [--corpora an4]

Each default recipe is trained once for each fold, and tested under every condition. FSDD has six
folds, each of which tests on one held-out speaker. AN4 has one, with its own test set and flat
unigram. Decoding weights come from validation data. Errors are pooled over the folds, with 95%
bootstrap intervals. A star marks a difference from `hmm`, either way, with a paired p under 0.05.

The car noise is synthetic. The rate is changed by overlap-add, which stretches transitions as much
as vowels. "Each clip alone" normalises and adapts to a clip without its speaker's other clips.

The recipes differ in more than the model: `hybrid` and `spam` train on augmented speech, and `dtw`
has no speaker adaptation. The defaults were chosen on FSDD's same six speakers, so new speakers may
do worse. Intervals and tests resample utterances, from one training seed, and say little about
other speakers.

The script takes about two hours of one core, over half of it for `neural`. The same command resumes
after a stop. `--publish docs` writes the results into zoo.json and benchmarks.md in that folder,
and keeps the rows of any models that were not run.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

from experiments.report import markdown_table
from experiments.runs import parser_for_runs, quiet_run

import seqmodels
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.files import write_atomically
from seqmodels.cli.compare import read_hypotheses
from seqmodels.data.corpora.named import an4, fsdd
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.scoring import paired_test, score
from seqmodels.features.cache import FeatureCache
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition
from seqmodels.recogniser.evaluation import evaluate

MODELS = ("hmm", "ar_hmm", "hybrid", "spam", "mpc", "malcom", "dtw", "neural")
INITIALISED_FROM_HMM = ("hybrid", "mpc", "malcom")  # these begin with all of the HMM's EM stages
CORPORA = {"fsdd": "FSDD", "an4": "AN4"}
CLEAN, ALONE = "Clean", "Each clip alone"
CONDITIONS = {
    "Car noise, 10 dB": Condition(noise="car", snr=10.0),
    "Slow (0.7)": Condition(rate=0.7),
    "Fast (1.4)": Condition(rate=1.4),
    ALONE: Condition(),
}

Row = dict[str, Any]  # one model's results on one corpus
Zoo = dict[str, dict[str, Row]]  # results by corpus, then by model


class Fold:
    """One train/test split of a corpus, with a folder for every model's run on that split."""

    def __init__(self, folder: Path, overrides: list[str], test: list[Utterance]) -> None:
        self.folder, self.overrides, self.test = folder, overrides, test

    def results(self, model: str) -> dict[str, Any]:
        """Train and test a model on this fold, or load its stored results.

        Returns a dict with the parameter count under "parameters", and each condition's hypotheses
        under "heard".
        """
        result_path = self.folder / f"{model}.json"
        if not result_path.exists():
            start = [f"init_from={self._hmm_before_mmi()}"] if model in INITIALISED_FROM_HMM else []
            run = self._train(model, f"model={model}", *start)
            recogniser, cache = seqmodels.load(run["checkpoint"]), FeatureCache()
            hypotheses = {CLEAN: read_hypotheses(self.folder / model)[2]}
            for name, condition in CONDITIONS.items():
                speech = ClipSet((Clip(u, condition, name == ALONE) for u in self.test), cache)
                hypotheses[name] = [
                    transcript.tokens for transcript in evaluate(recogniser, speech)[1]
                ]
            write(result_path, json.dumps({"parameters": run["parameters"], "heard": hypotheses}))
        return json.loads(result_path.read_text(encoding="utf-8"))

    def _hmm_before_mmi(self) -> str:
        """Return the checkpoint of this fold's HMM trained by EM only, training it if necessary."""
        checkpoint = self._train("hmm", "model=hmm")["checkpoint"]
        if "mmi" not in seqmodels.load(checkpoint).history["stages"]:
            return checkpoint
        return self._train("hmm_by_em", "model=hmm", "model.mmi=never")["checkpoint"]

    def _train(self, name: str, *overrides: str) -> dict[str, Any]:
        print(self.folder / name, file=sys.stderr)
        return quiet_run(self.folder / name, *overrides, *self.overrides)


def make_folds(corpus: str, out: Path, overrides: list[str]) -> list[Fold]:
    """Return AN4's single fold, or one fold of FSDD for each held-out speaker."""
    if corpus == "an4":
        return [Fold(out / corpus, ["data=an4", *overrides], an4().split("test"))]
    return [
        Fold(
            out / corpus / speaker,
            ["data=fsdd", f"data.test_speaker={speaker}", *overrides],
            fsdd(test_speaker=speaker).split("test"),
        )
        for speaker in sorted({str(u.speaker) for u in fsdd().utterances})
    ]


def pool_results(model: str, folds: list[Fold]) -> Row:
    """Score a model's hypotheses over all folds, with a paired test against `hmm` by condition."""
    references = [utterance.words for fold in folds for utterance in fold.test]
    speakers = [utterance.speaker for fold in folds for utterance in fold.test]
    model_results, hmm_results = ([fold.results(name) for fold in folds] for name in (model, "hmm"))
    conditions = {}
    for name in (CLEAN, *CONDITIONS):
        hypotheses, baseline = (
            [w for fold in results for w in fold["heard"][name]]
            for results in (model_results, hmm_results)
        )
        figures = score(references, hypotheses, speakers)
        conditions[name] = {
            "errors": figures["errors"],
            "words": figures["words"],
            "interval": [round(end, 2) for end in figures["interval"]],
            "p_against_hmm": float(
                f"{paired_test(references, hypotheses, baseline)['p_value']:.2g}"
            ),
        }
        if name == CLEAN:
            by_speaker = {
                speaker: counts["errors"] for speaker, counts in figures["speakers"].items()
            }
    parameters = sum(fold["parameters"] for fold in model_results) // len(folds)
    return {"parameters": parameters, "conditions": conditions, "errors_by_speaker": by_speaker}


def full_tables(zoo: Zoo) -> str:
    """Return two Markdown tables: word error in every condition, and details for clean speech."""
    rates = [["Corpus", "Model", CLEAN, *CONDITIONS]]
    details = [["Corpus", "Model", "Parameters", "Clean errors, by speaker", "Paired p"]]
    for corpus, title in CORPORA.items():
        for model in filter(zoo.get(corpus, {}).__contains__, MODELS):
            row = zoo[corpus][model]
            clean, errors = row["conditions"][CLEAN], row["errors_by_speaker"].values()
            rates.append([title, model, *map(format_wer, row["conditions"].values())])
            total = f"{' + '.join(map(str, errors))} = {clean['errors']}"
            p_value = "" if model == "hmm" else f"{clean['p_against_hmm']:.2g}"
            details.append([title, model, f"{row['parameters']:,}", total, p_value])
    return "\n\n".join(markdown_table(header, rows) for header, *rows in (rates, details))


def manual_table(zoo: Zoo) -> str:
    """Return the shorter table for the manual, which has intervals only for clean speech."""
    rows = []
    for corpus, title in CORPORA.items():
        for model in filter(zoo.get(corpus, {}).__contains__, MODELS):
            clean, *others = map(format_wer, zoo[corpus][model]["conditions"].values())
            rates = [clean.replace(" to ", "–"), *(cell.split()[0] for cell in others)]
            rows.append([title, model, *rates, f"{zoo[corpus][model]['parameters']:,}"])
    return markdown_table(["Corpus", "Model", CLEAN, *CONDITIONS, "Parameters"], rows)


def format_wer(figures: dict[str, Any]) -> str:
    """Format a word error rate and its interval, starred if p < 0.05 against the HMM."""
    mark = "\\*" if figures["p_against_hmm"] < 0.05 else ""
    rate = 100 * figures["errors"] / figures["words"]
    return "{:.1f}{} ({:.1f} to {:.1f})".format(rate, mark, *figures["interval"])


def publish(zoo: Zoo, folder: Path) -> None:
    """Merge results into the folder's zoo.json, and regenerate the table in its benchmarks.md."""
    data, page = folder / "zoo.json", folder / "benchmarks.md"
    before = json.loads(data.read_text(encoding="utf-8")) if data.exists() else {}
    merged = {corpus: before.get(corpus, {}) | zoo.get(corpus, {}) for corpus in CORPORA}
    parts = re.split(r"(<!-- /?zoo_table -->)", page.read_text(encoding="utf-8"))
    if len(parts) != 5:
        raise SeqmodelsError(f"{page} needs one <!-- zoo_table --> and one <!-- /zoo_table -->")
    parts[2] = f"\n\n{manual_table(merged)}\n\n"
    write(data, json.dumps(merged, indent=1) + "\n")
    write(page, "".join(parts))


def write(path: Path, text: str) -> None:
    """Replace a text file atomically."""
    with write_atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def main() -> None:
    parser = parser_for_runs(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--corpora", nargs="+", choices=CORPORA, default=list(CORPORA))
    parser.add_argument("--publish", type=Path, metavar="FOLDER")
    options = parser.parse_intermixed_args()
    zoo = {}
    for corpus in options.corpora:
        folds = make_folds(corpus, options.out, options.overrides)
        zoo[corpus] = {model: pool_results(model, folds) for model in options.models}
    if options.publish:
        publish(zoo, options.publish)
    print(full_tables(zoo))


if __name__ == "__main__":
    try:
        main()
    except SeqmodelsError as error:
        sys.exit(str(error))
