"""Align whole chapters to transcripts that lack some sentences and have others too many.

python scripts/imperfect_transcripts.py english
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

TOLERANCE, NEAR = 0.1, 1.0  # seconds: for a word, and between a flag and an added sentence's place
FAULTY, MIN_PLACED, MIN_FLAGGED = 0.05, 0.98, 0.9


class Joined(NamedTuple):
    """`words` are those that are both typed and spoken, where each sentence alone puts them."""

    samples: np.ndarray
    text: str
    words: list[Segment]
    faults: list[Flag]


def join(
    sentences: Sequence[Utterance],
    sounds: Sequence[np.ndarray],
    alone: Sequence[Transcript],
    unspoken: Sequence[Utterance],
    random: np.random.Generator,
) -> Joined:
    count = int(FAULTY * len(sentences) + random.random())
    dropped, added = (random.choice(len(sentences), count, replace=False) for _ in range(2))
    lines, words, faults, start = [], [], [], 0.0
    for place, (sentence, found) in enumerate(zip(sentences, alone, strict=True)):
        own = [replace(w, start=w.start + start, end=w.end + start) for w in found.words]
        if place in added:
            lines.append(" ".join(unspoken[random.integers(len(unspoken))].words))
            faults.append(Flag("not_spoken", start, start, lines[-1]))
        if place in dropped and own:
            faults.append(Flag("not_typed", own[0].start, own[-1].end))
        else:
            lines.append(" ".join(sentence.words))
            words += own
        start += found.duration
    return Joined(np.concatenate(sounds), "\n".join(lines), words, faults)


def in_place(words: Sequence[Segment], found: Sequence[Segment]) -> list[bool]:
    """Whether each word is there, with both its start and its end within the tolerance."""
    times = defaultdict(list)
    for word in found:
        times[word.text].append((word.start, word.end))
    return [
        any(max(abs(a - w.start), abs(b - w.end)) <= TOLERANCE for a, b in times[w.text])
        for w in words
    ]


def is_near(fault: Flag, flag: Flag) -> bool:
    return flag.start - NEAR <= fault.end and fault.start <= flag.end + NEAR


def is_flagged(fault: Flag, flags: Sequence[Flag]) -> bool:
    """Flags must cover half of a dropped sentence's time, or name half of an added one's words."""
    near = [flag for flag in flags if is_near(fault, flag)]
    if fault.text:
        named = " ".join(flag.text for flag in near).split()
        return np.mean([word in named for word in fault.text.split()]) >= 0.5
    covered = sum(max(0, min(f.end, fault.end) - max(f.start, fault.start)) for f in near)
    return covered >= (fault.end - fault.start) / 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("--corpus", default="mini_librispeech")
    parser.add_argument("--split", default="test", choices=["train", "valid", "test"])
    parser.add_argument("--chapters", type=int, default=1, help="in each recording")
    parser.add_argument("--recordings", type=int, help="take only the first so many")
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
        sounds = [
            Condition(options.noise).apply(read_audio(u.audio, rate)[0], rate, number)
            for number, u in enumerate(sentences)
        ]
        clips = [Clip(u, samples=(x, rate)) for u, x in zip(sentences, sounds, strict=True)]
        alone = aligner.align(clips, aligner.tokens(sentences))
        others = sorted(set(utterances) - set(sentences), key=lambda u: u.id) or utterances
        joined, began = join(sentences, sounds, alone, others, random), time.process_time()
        found = aligner.recogniser.align(joined.samples, joined.text, rate)
        seconds, hours = seconds + time.process_time() - began, hours + found.duration / 3600
        placed += in_place(joined.words, found.words)
        flagged += [is_flagged(fault, found.flags) for fault in joined.faults]
        n_false += sum(not any(is_near(f, flag) for f in joined.faults) for flag in found.flags)
    print(f"{60 * hours:.1f} minutes, at {seconds / hours:.0f} s of processor time an hour")
    print(f"{np.mean(placed):.2%} of {len(placed)} words are within {1000 * TOLERANCE:.0f} ms")
    print(f"{sum(flagged)} of {len(flagged)} faulty stretches are flagged, and {n_false} others")
    if np.mean(placed) < MIN_PLACED or sum(flagged) < MIN_FLAGGED * len(flagged):
        sys.exit(
            f"Check failed: found under {MIN_PLACED:.0%} of words or {MIN_FLAGGED:.0%} of faults"
        )


if __name__ == "__main__":
    main()
