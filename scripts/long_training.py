"""Train an aligner from scratch on uncut chapters, and compare its word times with another model's.

    python scripts/long_training.py english runs/long
    python scripts/long_training.py english runs/letters model.units=letters --minutes 15

The sentences of each chapter are joined into one recording with one transcript, and no sentence
times. `model=aligner` is trained on 30 minutes of such recordings, and then aligns those same
recordings. The script prints how many words are placed, and how far their edges are from those of
the reference model. That measures agreement, since the reference is not ground truth.

The processor time covers training and alignment, but not writing the corpus or running the
reference model. It is a few minutes, and the script fails above ten. The output folder must be new.
"""

import argparse
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import soundfile

import seqmodels
from seqmodels.aligner.accuracy import BoundaryErrors, comparable_words
from seqmodels.cli.main import main as command
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import read_named
from seqmodels.data.text.textgrid import read_textgrid

RATE, MAX_SECONDS = 16000, 600


def write_chapters(corpus: str, split: str, minutes: float, folder: Path) -> float:
    """Write a WAV file and a transcript for each chapter, until they total `minutes`.

    Returns the number of minutes that were written.
    """
    chapters, total = defaultdict(list), 0.0
    for utterance in read_named(corpus).split(split):
        chapters[f"{utterance.speaker}-{utterance.session}"].append(utterance)
    folder.mkdir(parents=True)
    for name, sentences in chapters.items():
        waveforms, lines = [], []
        for sentence in sentences:
            if total < minutes:
                waveforms.append(read_audio(sentence.audio, RATE)[0])
                lines.append(" ".join(sentence.words))
                total += len(waveforms[-1]) / RATE / 60
        if waveforms:
            soundfile.write(folder / f"{name}.wav", np.concatenate(waveforms), RATE)
            (folder / f"{name}.txt").write_text("\n".join(lines), encoding="utf-8")
    return total


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("reference", help="the trained model that gives the reference word times")
    parser.add_argument("out", type=Path)
    parser.add_argument(
        "overrides", nargs="*", help="config overrides, such as model.units=letters"
    )
    parser.add_argument("--corpus", default="mini_librispeech")
    parser.add_argument("--split", default="test", choices=["train", "valid", "test"])
    parser.add_argument("--minutes", type=float, default=30)
    options = parser.parse_args()
    corpus, run, aligned = (options.out / name for name in ("corpus", "run", "aligned"))
    minutes = write_chapters(options.corpus, options.split, options.minutes, corpus)

    began = time.process_time()
    settings = ["model=aligner", "data=folder", f"data.root={corpus}", f"out={run}"]
    checkpoint = seqmodels.train(*settings, *options.overrides)["checkpoint"]
    command(["align", checkpoint, str(corpus), str(aligned)])
    seconds = time.process_time() - began

    reference, errors = seqmodels.load(options.reference), BoundaryErrors()
    for audio in sorted(corpus.glob("*.wav")):
        truth = reference.align(audio, audio.with_suffix(".txt").read_text(encoding="utf-8"))
        found = read_textgrid(aligned / f"{audio.stem}.TextGrid")["words"]
        errors.add(comparable_words(found), comparable_words(truth.words))
    figures = errors.figures()
    print(f"{minutes:.1f} minutes were learned and aligned in {seconds:.0f} s of processor time")
    print(f"{figures['matched']} of {figures['reference']} words are placed")
    print(f"{figures['within_100']}% of edges are within 100 ms, the median {figures['median']} ms")
    if seconds > MAX_SECONDS:
        sys.exit(f"Check failed: it took over {MAX_SECONDS} s")


if __name__ == "__main__":
    main()
