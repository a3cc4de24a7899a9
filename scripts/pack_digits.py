"""Compress the Free Spoken Digit Dataset into the package's default corpus, `data=digits`.

    python scripts/pack_digits.py

Each speaker's clips are scaled to the same peak and joined, with short gaps, into one Opus file,
because a file for each clip would be mostly headers. A manifest gives every clip's times, word,
speaker and official split. The result must stay under 4 MB.
"""

import argparse
import csv
from itertools import groupby

import numpy as np
import soundfile

from seqmodels.data.audio import read_audio
from seqmodels.data.corpora.named import DIGITS, fsdd

RATE = 8000
GAP = 160  # samples of silence, so that coding noise does not spread from one clip into the next
PEAK = 0.7  # leaves room for the codec's overshoot
CODEC = {"format": "OGG", "subtype": "OPUS", "compression_level": 0.945}


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = [("id", "audio", "start", "end", "text", "speaker", "split")]
    utterances = sorted(fsdd().utterances, key=lambda u: (u.speaker, u.id))
    for speaker, own in groupby(utterances, lambda u: u.speaker):
        name, start = f"{speaker}.opus", 0
        with soundfile.SoundFile(DIGITS.with_name(name), "w", RATE, 1, **CODEC) as file:
            for utterance in own:
                samples = read_audio(utterance.audio, RATE)[0]
                file.write(np.pad(samples * (PEAK / np.abs(samples).max()), (0, GAP)))
                times = start / RATE, (start + len(samples)) / RATE
                split = "test" if utterance.split == "test" else "train"
                rows.append((utterance.id, name, *times, *utterance.words, speaker, split))
                start += len(samples) + GAP
    with DIGITS.open("w", newline="", encoding="utf-8") as manifest:
        csv.writer(manifest, lineterminator="\n").writerows(rows)
    print(f"{sum(path.stat().st_size for path in DIGITS.parent.iterdir()):,} bytes")


if __name__ == "__main__":
    main()
