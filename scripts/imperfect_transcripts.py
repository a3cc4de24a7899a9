"""Measure alignment of long recordings to transcripts with missing and extra sentences.

    python scripts/imperfect_transcripts.py english --chapters 4

Each recording joins the sentences of `--chapters` chapters. About 5% of the sentences are dropped
from its transcript, and as many are inserted from other chapters. The script reports:

- The share of words that start and end within 100 ms of their reference times. The reference is the
  same model's alignment of each sentence to its correct text, so it is not ground truth.
- How many faults are flagged. Flags must cover half of a dropped sentence's duration, or name half
  of an inserted sentence's words. A flag over one second from every fault is a false alarm.
- The processor time for each hour of audio, which covers only the alignment of the long recordings.

It fails if under 98% of the words are in place, or under 90% of the faults are flagged. Those
targets are for the `english` model. Mini LibriSpeech's two hours of test speech take some minutes.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import seqmodels
from seqmodels.aligner.pipeline import Aligner
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import read_named
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.decoding.transcript import Flag, Transcript
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition

# In seconds: the largest error of a word's edge, and the largest gap between a flag and its fault.
TOLERANCE, FLAG_MARGIN = 0.1, 1.0
FAULT_RATE = 0.05  # the share of sentences that are dropped, and also the share inserted
MIN_PLACED, MIN_FLAGGED = 0.98, 0.9  # the shares of words and of faults that must be found


class FaultyRecording(NamedTuple):
    """A long recording, with a transcript into which faults were deliberately introduced.

    Attributes:
        samples: The concatenated audio of all the sentences.
        text: The faulty transcript, with one sentence on each line.
        words: The reference times of the words that are in both the audio and the transcript.
        faults: The flag that an ideal aligner would give each dropped or inserted sentence.
    """

    samples: np.ndarray
    text: str
    words: list[Segment]
    faults: list[Flag]


def join_with_faults(
    sentences: Sequence[Utterance],
    waveforms: Sequence[np.ndarray],
    alone: Sequence[Transcript],
    unspoken: Sequence[Utterance],
    random: np.random.Generator,
) -> FaultyRecording:
    """Join sentences into one recording, and randomly drop and insert sentences in its text.

    `alone` has each sentence's separate alignment, which gives the reference word times. Inserted
    sentences are drawn from `unspoken`.
    """
    count = int(FAULT_RATE * len(sentences) + random.random())
    dropped, added = (random.choice(len(sentences), count, replace=False) for _ in range(2))
    lines, words, faults, start = [], [], [], 0.0
    for position, (sentence, aligned) in enumerate(zip(sentences, alone, strict=True)):
        sentence_words = [
            replace(w, start=w.start + start, end=w.end + start) for w in aligned.words
        ]
        if position in added:
            lines.append(" ".join(unspoken[random.integers(len(unspoken))].words))
            faults.append(Flag("not_spoken", start, start, lines[-1]))
        if position in dropped and sentence_words:
            faults.append(Flag("not_typed", sentence_words[0].start, sentence_words[-1].end))
        else:
            lines.append(" ".join(sentence.words))
            words += sentence_words
        start += aligned.duration
    return FaultyRecording(np.concatenate(waveforms), "\n".join(lines), words, faults)


def are_in_place(words: Sequence[Segment], aligned: Sequence[Segment]) -> list[bool]:
    """Return whether each reference word has an aligned match with both edges in `TOLERANCE`."""
    times = defaultdict(list)
    for word in aligned:
        times[word.text].append((word.start, word.end))
    return [
        any(max(abs(a - w.start), abs(b - w.end)) <= TOLERANCE for a, b in times[w.text])
        for w in words
    ]


def is_near(fault: Flag, flag: Flag) -> bool:
    """Return whether a flag overlaps a fault or is within `FLAG_MARGIN` seconds of it."""
    return flag.start - FLAG_MARGIN <= fault.end and fault.start <= flag.end + FLAG_MARGIN


def is_flagged(fault: Flag, flags: Sequence[Flag]) -> bool:
    """Return whether the aligner's flags detect a fault in the transcript.

    Nearby flags must cover half of a dropped sentence's duration, or name half of an inserted
    sentence's words.
    """
    near = [flag for flag in flags if is_near(fault, flag)]
    if fault.text:
        named = " ".join(flag.text for flag in near).split()
        return np.mean([word in named for word in fault.text.split()]) >= 0.5
    covered = sum(max(0, min(f.end, fault.end) - max(f.start, fault.start)) for f in near)
    return covered >= (fault.end - fault.start) / 2


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("--corpus", default="mini_librispeech")
    parser.add_argument("--split", default="test", choices=["train", "valid", "test"])
    parser.add_argument("--chapters", type=int, default=1, help="chapters in each recording")
    parser.add_argument("--recordings", type=int, help="stop after this many recordings")
    parser.add_argument("--noise", help="car, white or a file, added at 10 dB")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    aligner = Aligner(seqmodels.load(options.checkpoint))
    random = np.random.default_rng(options.seed)
    utterances, chapters = read_named(options.corpus).split(options.split), defaultdict(list)
    for utterance in utterances:
        chapters[utterance.speaker, utterance.session].append(utterance)
    groups, rate = list(chapters.values()), aligner.rate
    placed, flagged, n_false, seconds, hours = [], [], 0, 0.0, 0.0
    for first in range(0, len(groups), options.chapters)[: options.recordings]:
        sentences = [u for group in groups[first : first + options.chapters] for u in group]
        waveforms = [
            Condition(options.noise).apply(read_audio(u.audio, rate)[0], rate, number)
            for number, u in enumerate(sentences)
        ]
        clips = [Clip(u, samples=(x, rate)) for u, x in zip(sentences, waveforms, strict=True)]
        alone = aligner.align(clips, aligner.tokens(sentences))
        others = sorted(set(utterances) - set(sentences), key=lambda u: u.id) or utterances
        joined, began = (
            join_with_faults(sentences, waveforms, alone, others, random),
            time.process_time(),
        )
        aligned = aligner.recogniser.align(joined.samples, joined.text, rate)
        seconds, hours = seconds + time.process_time() - began, hours + aligned.duration / 3600
        placed += are_in_place(joined.words, aligned.words)
        flagged += [is_flagged(fault, aligned.flags) for fault in joined.faults]
        n_false += sum(not any(is_near(f, flag) for f in joined.faults) for flag in aligned.flags)
    print(f"{60 * hours:.1f} minutes, at {seconds / hours:.0f} s of processor time an hour")
    print(f"{np.mean(placed):.2%} of {len(placed)} words are within {1000 * TOLERANCE:.0f} ms")
    print(f"{sum(flagged)} of {len(flagged)} faulty stretches are flagged, and {n_false} others")
    if np.mean(placed) < MIN_PLACED or sum(flagged) < MIN_FLAGGED * len(flagged):
        sys.exit(
            f"Check failed: found under {MIN_PLACED:.0%} of words or {MIN_FLAGGED:.0%} of faults"
        )


if __name__ == "__main__":
    main()
