"""`seqmodels compare`: a paired significance test of two runs on the same test set."""

import json
from pathlib import Path

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.data.text.lines import read_lines
from seqmodels.decoding.scoring import paired_test, score
from seqmodels.recogniser.evaluation import summary

Sentences = list[tuple[str, ...]]


def read_hypotheses(run: str | Path) -> tuple[list[str], Sentences, Sentences]:
    """Return the utterance ids, references and hypotheses of the test set in a run's folder."""
    path = Path(run, "logs", "hypotheses.json")
    try:
        rows = json.loads("\n".join(read_lines(path)))
        references, hypotheses = (
            [tuple(row[key].split()) for row in rows] for key in ("reference", "hypothesis")
        )
        return [row["id"] for row in rows], references, hypotheses
    except (FileError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise FileError(path, "cannot be read; is this the folder of a finished run?") from error


def compare(runs: list[str]) -> None:
    """Print two runs' word error rates, and their difference with its interval and p-value."""
    (ids, references, first), (*others, second) = map(read_hypotheses, runs)
    if [ids, references] != others:
        raise SeqmodelsError(f"{runs[0]} and {runs[1]} were tested on different utterances")
    for run, hypotheses in zip(runs, (first, second), strict=True):
        print(f"{run}: {summary(score(references, hypotheses))}")
    test = paired_test(references, first, second)
    low, high = test["interval"]
    interval = f"95% interval {low:+.2f} to {high:+.2f}"
    print(f"Difference: {test['difference']:+.2f} points ({interval}), p = {test['p_value']:.3g}")
