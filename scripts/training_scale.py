"""Measure how the processor time and peak memory of training grow with the amount of audio.

    python scripts/training_scale.py [KEY=VALUE ...] [--hours 1 10]
    python scripts/training_scale.py stop_after=triphone_mixtures --hours 5 50

The corpus is AN4's training set, repeated under new speaker names until it has the given duration.
`model=hmm` is trained for one epoch of each EM stage, up to the first speaker adaptation. Each size
runs in its own process with an empty feature cache, and the figures are for that whole process.

The model is limited to 500 tied states at every size. The default recipe gives a larger corpus more
states, so it takes longer for each frame than this script shows. Either command takes minutes.
"""

import argparse
import csv
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora.named import an4

STAGES = ("flat", "mixtures", "triphones", "triphone_mixtures", "lda", "lda_mixtures", "adapt")
RECIPE = [
    *("model=hmm", "data=folder", "stop_after=adapt", "model.stages.adapt.repeat=1"),
    "+model.stages.triphones.change.max_states=500",  # keep the model's size fixed
    *(f"model.stages.{stage}.epochs=1" for stage in STAGES),
]


def write_corpus(folder: Path, hours: float) -> list[str]:
    """Write a corpus with `hours` of training speech, as repeated links to AN4's recordings.

    Returns the config overrides that select the corpus, its lexicon and its language model.
    """
    corpus, seconds = an4(), 0.0
    rows = [(u.audio, " ".join(u.words), u.speaker, u.split) for u in corpus.utterances]
    rows = [row for row in rows if row[3] != "train"]
    train = corpus.split("train")
    for number, utterance in enumerate(itertools.cycle(train)):
        link = folder / f"{number}.wav"
        link.symlink_to(utterance.audio.resolve())
        speaker = f"{utterance.speaker}{number // len(train)}"
        rows.append((link, " ".join(utterance.words), speaker, "train"))
        seconds += audio_info(link).duration
        if seconds >= 3600 * hours:
            break
    with open(folder / "corpus.csv", "w", newline="") as file:
        csv.writer(file).writerows([("audio", "text", "speaker", "split"), *rows])
    paths = folder / "corpus.csv", corpus.lexicon, corpus.language_model
    return [
        f"{key}={path}"
        for key, path in zip(("data.root", "lexicon", "grammar"), paths, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--hours", type=float, nargs="+", default=[1, 10])
    parser.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    print("| Hours | Processor time, s | Peak memory, MB |\n|---|---|---|")
    for hours in options.hours:
        with tempfile.TemporaryDirectory() as folder:
            overrides = [*RECIPE, *write_corpus(Path(folder), hours), *options.overrides]
            train = Path(__file__).parents[1] / "train.py"
            process = subprocess.Popen(
                [sys.executable, train, *overrides, f"out={folder}/run"],
                env={**os.environ, "SEQMODELS_CACHE": f"{folder}/cache"},
                stdout=sys.stderr,
            )
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"the run on {hours} hours failed")
        seconds = usage.ru_utime + usage.ru_stime
        print(f"| {hours:g} | {seconds:.0f} | {usage.ru_maxrss / 1024:.0f} |", flush=True)


if __name__ == "__main__":
    main()
