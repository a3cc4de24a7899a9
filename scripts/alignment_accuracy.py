"""Measure forced alignment where the truth is known.

python scripts/alignment_accuracy.py runs/fsdd/model.ckpt --phones runs/synthetic/model.ckpt
"""

import argparse
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from experiments.report import peak_gigabytes

import seqmodels
from seqmodels.aligner.pipeline import Aligner
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import fsdd
from seqmodels.data.synthetic.synthesiser import Voice, speak
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.decoding.transcript import Transcript
from seqmodels.features.clips import ClipSet
from seqmodels.recogniser.recogniser import Recogniser

RATE = 8000
TOLERANCE, ENERGY, MIN_WELL_PLACED = 0.05, 0.9, 0.98


class Joined(NamedTuple):
    samples: np.ndarray
    clips: list[Segment]

    @property
    def text(self) -> str:
        return " ".join(clip.text for clip in self.clips)


def join(utterances: Sequence[Utterance], random: np.random.Generator) -> Joined:
    """Half of the clips follow at once, and half after up to 0.4 s of faint noise."""
    pieces, clips, length = [], [], 0
    for utterance in utterances:
        samples, _ = read_audio(utterance.audio, RATE)
        pause = random.integers(0.4 * RATE) * random.integers(2)
        pieces += [random.normal(0, 3e-4, pause).astype(np.float32), samples]
        start, length = length + pause, length + pause + len(samples)
        clips.append(Segment(utterance.words[0], start / RATE, length / RATE))
    return Joined(np.concatenate(pieces), clips)


def placement(joined: Joined, words: Sequence[Segment]) -> np.ndarray:
    """For each word [N,2]: whether it lies within its clip, and whether it covers its energy."""

    def energy(start: float, end: float) -> float:
        samples = joined.samples[round(start * RATE) : round(end * RATE)]
        return float(np.square(samples, dtype=np.float64).sum())

    verdicts = np.zeros((len(joined.clips), 2), bool)  # words that were not aligned stay wrong
    for row, (clip, word) in enumerate(zip(joined.clips, words, strict=False)):
        covered = energy(max(clip.start, word.start), min(clip.end, word.end))
        verdicts[row] = (
            clip.start - TOLERANCE <= word.start and word.end <= clip.end + TOLERANCE,
            covered >= ENERGY * energy(clip.start, clip.end),
        )
    return verdicts


def report_placement(verdicts: np.ndarray) -> float:
    inside, covering = verdicts.mean(0)
    both = float(verdicts.all(1).mean())
    print(
        f"  of {len(verdicts)} words, {inside:.1%} lie within {1000 * TOLERANCE:.0f} ms of their "
        f"clip, {covering:.1%} cover {ENERGY:.0%} of its energy, and {both:.1%} do both"
    )
    return both


def align_each(
    recogniser: Recogniser, sounds: Sequence[np.ndarray], texts: Sequence[str]
) -> list[Transcript]:
    """As `recogniser.align` on each sound alone, but in batches."""
    aligner, clips = Aligner(recogniser), ClipSet.of(sounds, RATE).clips
    said = [replace(c.utterance, words=tuple(t.split())) for c, t in zip(clips, texts, strict=True)]
    return aligner.align(clips, aligner.tokens(said))


def short_utterances(recogniser: Recogniser, clips: Sequence[Utterance]) -> float:
    """Five clips of one speaker at a time, each clip used three times."""
    random, by_speaker = np.random.default_rng(0), defaultdict(list)
    for clip in clips:
        by_speaker[clip.speaker].append(clip)
    utterances = [
        join([own[index] for index in group], random)
        for own in [*by_speaker.values()] * 3
        for group in np.array_split(random.permutation(len(own)), max(1, len(own) // 5))
    ]
    print(f"{len(utterances)} joined utterances")
    sounds, texts = [u.samples for u in utterances], [u.text for u in utterances]
    results = align_each(recogniser, sounds, texts)
    pairs = zip(utterances, results, strict=True)
    share = report_placement(np.concatenate([placement(u, result.words) for u, result in pairs]))

    vocabulary, changed = {clip.words[0] for clip in clips}, []
    for words in map(str.split, texts):
        place = random.integers(len(words))
        words[place] = random.choice(sorted(vocabulary - {words[place]}))
        changed.append(" ".join(words))
    for kind, outcomes in {
        "the right transcript": results,
        "another utterance's": align_each(recogniser, sounds, [*texts[1:], texts[0]]),
        "one wrong word": align_each(recogniser, sounds, changed),
    }.items():
        flagged = [result.status != "ok" for result in outcomes]
        print(f"  flagged with {kind}: {sum(flagged)} ({np.mean(flagged):.1%})")
    return share


def long_recording(recogniser: Recogniser, clips: Sequence[Utterance], minutes: float) -> float:
    """All the speakers in one file. Clips are drawn at random, so each may come many times."""
    random = np.random.default_rng(1)
    seconds_per_word = len(join(clips, random).samples) / RATE / len(clips)
    chosen = random.integers(len(clips), size=round(60 * minutes / seconds_per_word))
    joined = join([clips[index] for index in chosen], random)
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder, "long.wav"), joined.samples, RATE)
        start = time.process_time()
        result = recogniser.align(Path(folder, "long.wav"), joined.text)
        seconds = time.process_time() - start
    print(
        f"One recording of {result.duration / 60:.1f} minutes: status {result.status}, "
        f"{seconds:.1f} s of processor time, peak memory {peak_gigabytes():.2f} GB"
    )
    return report_placement(placement(joined, result.words))


def phone_boundaries(recogniser: Recogniser, n_strings: int) -> None:
    """Each phone's start and end, in strings of digits by voices that no corpus holds."""
    random, errors, n_other = np.random.default_rng(2), [], 0
    for seed in range(n_strings):
        words = random.choice(recogniser.grammar.words, 4).tolist()
        speech = speak(words, Voice.random(random), RATE, seed)
        found = recogniser.align(speech.samples, " ".join(words), RATE).phones
        truth = [p for p in speech.phones if p.text in recogniser.model.topology.units]
        if len(found) != len(truth):
            n_other += 1
            continue
        errors += [(a.start - b.start, a.end - b.end) for a, b in zip(found, truth, strict=True)]
    if not errors:
        sys.exit("The model's units are not the synthesiser's phones")
    sizes = np.round(1000 * np.abs(errors), 3)
    shares = ", ".join(f"{np.mean(sizes <= ms):.1%} within {ms} ms" for ms in (10, 20, 50))
    print(f"{len(errors)} synthetic phones; {n_other} of {n_strings} strings had more or fewer")
    print(f"  boundaries are off by a median of {np.median(sizes):.0f} ms: {shares}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", help="a model trained with data=fsdd")
    parser.add_argument("--phones", help="a model of phones trained with data=synthetic")
    parser.add_argument("--strings", type=int, default=100, help="of digits, for the phones")
    parser.add_argument("--minutes", type=float, default=60, help="of the long recording")
    parser.add_argument("--split", default="test", choices=["valid", "test"])
    options = parser.parse_args()
    recogniser = seqmodels.load(options.checkpoint)
    clips = fsdd(fallback=False).split(options.split)
    shares = [short_utterances(recogniser, clips)]
    if options.minutes:
        shares.append(long_recording(recogniser, clips, options.minutes))
    if options.phones:
        phone_boundaries(seqmodels.load(options.phones), options.strings)
    if min(shares) < MIN_WELL_PLACED:
        sys.exit(f"Check failed: under {MIN_WELL_PLACED:.0%} of words are well placed")


if __name__ == "__main__":
    main()
