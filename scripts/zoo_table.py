"""Every model on FSDD's held-out speakers and on AN4: clean, in noise and at other speaking rates.

    python scripts/zoo_table.py runs/zoo_table [KEY=VALUE ...] [--models hmm ...] [--corpora an4]

Each model is trained once for each fold, and tested under each condition. Finished runs and results
are kept, so the same command continues after a stop. `--publish docs` puts the rows into zoo.json
and benchmarks.md in that folder, and leaves the rows of other models as they are.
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
from seqmodels.features.clips import Clip, ClipSet
from seqmodels.features.conditions import Condition
from seqmodels.recogniser.evaluation import evaluate

MODELS = ("hmm", "ar_hmm", "hybrid", "spam", "mpc", "malcom", "dtw", "neural")
AFTER_THE_HMM = ("hybrid", "mpc")  # their recipes begin with all of the HMM's stages of EM
CORPORA = {"fsdd": "FSDD", "an4": "AN4"}
CLEAN, ALONE = "Clean", "Each clip alone"
CONDITIONS = {
    "Car noise, 10 dB": Condition(noise="car", snr=10.0),
    "Slow (0.7)": Condition(rate=0.7),
    "Fast (1.4)": Condition(rate=1.4),
    ALONE: Condition(),
}

Row = dict[str, Any]  # a model's figures on one corpus
Zoo = dict[str, dict[str, Row]]  # by corpus and model


class Fold:
    """One split of a corpus, whose runs share a folder."""

    def __init__(self, folder: Path, overrides: list[str], test: list[Utterance]) -> None:
        self.folder, self.overrides, self.test = folder, overrides, test

    def results(self, model: str) -> dict[str, Any]:
        """Its number of parameters, and each condition's hypotheses."""
        kept = self.folder / f"{model}.json"
        if not kept.exists():
            start = [f"init_from={self._hmm_before_mmi()}"] if model in AFTER_THE_HMM else []
            run = self._trained(model, f"model={model}", *start)
            recogniser, cache = seqmodels.load(run["checkpoint"]), FeatureCache()
            heard = {CLEAN: read_hypotheses(self.folder / model)[2]}
            for name, condition in CONDITIONS.items():
                speech = ClipSet((Clip(u, condition, name == ALONE) for u in self.test), cache)
                heard[name] = [found.tokens for found in evaluate(recogniser, speech)[1]]
            write(kept, json.dumps({"parameters": run["parameters"], "heard": heard}))
        return json.loads(kept.read_text(encoding="utf-8"))

    def _hmm_before_mmi(self) -> str:
        checkpoint = self._trained("hmm", "model=hmm")["checkpoint"]
        if "mmi" not in seqmodels.load(checkpoint).history["stages"]:
            return checkpoint
        return self._trained("hmm_by_em", "model=hmm", "model.mmi=never")["checkpoint"]

    def _trained(self, name: str, *own: str) -> dict[str, Any]:
        print(self.folder / name, file=sys.stderr)
        return quiet_run(self.folder / name, *own, *self.overrides)


def folds_of(corpus: str, out: Path, overrides: list[str]) -> list[Fold]:
    if corpus == "an4":
        return [Fold(out / corpus, ["data=an4", *overrides], an4().split("test"))]
    return [
        Fold(
            out / corpus / speaker,
            ["data=fsdd", f"data.test_speaker={speaker}", *overrides],
            fsdd(test_speaker=speaker).split("test"),
        )
        for speaker in sorted({str(u.speaker) for u in fsdd(fallback=False).utterances})
    ]


def row_of(model: str, folds: list[Fold]) -> Row:
    """The folds' decisions are pooled, and each condition's are paired with the HMM's."""
    said = [utterance.words for fold in folds for utterance in fold.test]
    speakers = [utterance.speaker for fold in folds for utterance in fold.test]
    ours, theirs = ([fold.results(name) for fold in folds] for name in (model, "hmm"))
    conditions = {}
    for name in (CLEAN, *CONDITIONS):
        heard, rival = ([w for fold in own for w in fold["heard"][name]] for own in (ours, theirs))
        figures = score(said, heard, speakers)
        conditions[name] = {
            "errors": figures["errors"],
            "words": figures["words"],
            "interval": [round(end, 2) for end in figures["interval"]],
            "p_against_hmm": float(f"{paired_test(said, heard, rival)['p_value']:.2g}"),
        }
        if name == CLEAN:
            by_speaker = {speaker: own["errors"] for speaker, own in figures["speakers"].items()}
    parameters = sum(fold["parameters"] for fold in ours) // len(folds)
    return {"parameters": parameters, "conditions": conditions, "errors_by_speaker": by_speaker}


def tables(zoo: Zoo) -> str:
    """Word errors in every condition, then the details of the clean one."""
    rates = [["Corpus", "Model", CLEAN, *CONDITIONS]]
    details = [["Corpus", "Model", "Parameters", "Clean errors, by speaker", "Paired p"]]
    for corpus, title in CORPORA.items():
        for model in filter(zoo.get(corpus, {}).__contains__, MODELS):
            row = zoo[corpus][model]
            clean, errors = row["conditions"][CLEAN], row["errors_by_speaker"].values()
            rates.append([title, model, *map(rate_cell, row["conditions"].values())])
            total = f"{' + '.join(map(str, errors))} = {clean['errors']}"
            p_value = "" if model == "hmm" else f"{clean['p_against_hmm']:.2g}"
            details.append([title, model, f"{row['parameters']:,}", total, p_value])
    return "\n\n".join(markdown_table(header, rows) for header, *rows in (rates, details))


def manual_table(zoo: Zoo) -> str:
    """Return the shorter table for the manual, which has intervals only for clean speech."""
    rows = []
    for corpus, title in CORPORA.items():
        for model in filter(zoo.get(corpus, {}).__contains__, MODELS):
            clean, *others = map(rate_cell, zoo[corpus][model]["conditions"].values())
            rates = [clean.replace(" to ", "–"), *(cell.split()[0] for cell in others)]
            rows.append([title, model, *rates, f"{zoo[corpus][model]['parameters']:,}"])
    return markdown_table(["Corpus", "Model", CLEAN, *CONDITIONS, "Parameters"], rows)


def rate_cell(figures: dict[str, Any]) -> str:
    mark = "\\*" if figures["p_against_hmm"] < 0.05 else ""
    rate = 100 * figures["errors"] / figures["words"]
    return "{:.1f}{} ({:.1f} to {:.1f})".format(rate, mark, *figures["interval"])


def publish(zoo: Zoo, folder: Path) -> None:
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
        folds = folds_of(corpus, options.out, options.overrides)
        zoo[corpus] = {model: row_of(model, folds) for model in options.models}
    if options.publish:
        publish(zoo, options.publish)
    print(tables(zoo))


if __name__ == "__main__":
    try:
        main()
    except SeqmodelsError as error:
        sys.exit(str(error))
