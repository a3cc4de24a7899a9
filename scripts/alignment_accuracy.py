"""Measure forced alignment on recordings whose word and phone times are known.

    python train.py model=ar_hmm data=fsdd out=runs/fsdd
    python scripts/alignment_accuracy.py runs/fsdd/model.ckpt --minutes 10

Recordings are made by joining FSDD's single-word clips, half of them after a pause of faint noise.
A word is well placed if it is within 50 ms of its own clip and covers 90% of that clip's energy.

1. Short utterances join five clips of one speaker, and use each clip three times. Each is aligned
   on its own. They are also aligned to another utterance's transcript, and to a transcript with
   one wrong word, to count how many mismatches are flagged.
2. One long recording draws clips from all speakers at random, so clips repeat. Its processor time
   runs from the audio file to the alignment, and is seconds for ten minutes of audio. The peak
   memory is that of the whole process.
3. With `--phones`, phone boundaries are compared with the synthesiser's, on digit strings in random
   voices. A string that is aligned with a different number of phones is skipped and counted.

The script fails if under 98% of the words are well placed in either of the first two tests.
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
from seqmodels.features.clip_set import ClipSet
from seqmodels.recogniser.recogniser import Recogniser

RATE = 8000
TOLERANCE = 0.05  # seconds by which a word may extend beyond its clip
MIN_ENERGY_SHARE = 0.9  # of a clip's energy, which its word must cover
MIN_WELL_PLACED = 0.98  # the share of words that must meet both conditions


class JoinedRecording(NamedTuple):
    """A recording made of single-word clips, with each clip's word and times in seconds."""

    samples: np.ndarray
    clips: list[Segment]

    @property
    def text(self) -> str:
        return " ".join(clip.text for clip in self.clips)


def join_clips(utterances: Sequence[Utterance], random: np.random.Generator) -> JoinedRecording:
    """Concatenate single-word clips, with up to 0.4 s of faint noise before about half of them."""
    pieces, clips, length = [], [], 0
    for utterance in utterances:
        samples, _ = read_audio(utterance.audio, RATE)
        pause = random.integers(0.4 * RATE) * random.integers(2)
        pieces += [random.normal(0, 3e-4, pause).astype(np.float32), samples]
        start, length = length + pause, length + pause + len(samples)
        clips.append(Segment(utterance.words[0], start / RATE, length / RATE))
    return JoinedRecording(np.concatenate(pieces), clips)


def judge_placement(joined: JoinedRecording, words: Sequence[Segment]) -> np.ndarray:
    """Check each aligned word against the clip that it came from.

    Returns booleans `[N, 2]`: whether the word is inside its clip, within `TOLERANCE`, and whether
    it covers `MIN_ENERGY_SHARE` of the clip's energy.
    """

    def energy(start: float, end: float) -> float:
        samples = joined.samples[round(start * RATE) : round(end * RATE)]
        return float(np.square(samples, dtype=np.float64).sum())

    verdicts = np.zeros((len(joined.clips), 2), bool)  # an unaligned word fails both checks
    for row, (clip, word) in enumerate(zip(joined.clips, words, strict=False)):
        covered = energy(max(clip.start, word.start), min(clip.end, word.end))
        verdicts[row] = (
            clip.start - TOLERANCE <= word.start and word.end <= clip.end + TOLERANCE,
            covered >= MIN_ENERGY_SHARE * energy(clip.start, clip.end),
        )
    return verdicts


def report_placement(verdicts: np.ndarray) -> float:
    """Print the shares of words that pass the two placement checks `[N, 2]`.

    Returns the share that passes both.
    """
    inside, covering = verdicts.mean(0)
    both = float(verdicts.all(1).mean())
    print(
        f"  of {len(verdicts)} words, {inside:.1%} lie within {1000 * TOLERANCE:.0f} ms of their "
        f"clip, {covering:.1%} cover {MIN_ENERGY_SHARE:.0%} of its energy, and {both:.1%} do both"
    )
    return both


def align_each(
    recogniser: Recogniser, waveforms: Sequence[np.ndarray], texts: Sequence[str]
) -> list[Transcript]:
    """Align each waveform to its text in batches, without sharing speaker adaptation."""
    aligner, clips = Aligner(recogniser), ClipSet.of(waveforms, RATE).clips
    utterances = [
        replace(c.utterance, words=tuple(t.split())) for c, t in zip(clips, texts, strict=True)
    ]
    return aligner.align(clips, aligner.tokens(utterances))


def measure_short_utterances(recogniser: Recogniser, clips: Sequence[Utterance]) -> float:
    """Align utterances of five joined clips to correct and to wrong transcripts.

    Prints how many are flagged, and returns the share of words that are well placed when the
    transcript is correct.
    """
    random, by_speaker = np.random.default_rng(0), defaultdict(list)
    for clip in clips:
        by_speaker[clip.speaker].append(clip)
    utterances = [
        join_clips([speaker_clips[index] for index in group], random)
        for speaker_clips in [*by_speaker.values()] * 3
        for group in np.array_split(
            random.permutation(len(speaker_clips)), max(1, len(speaker_clips) // 5)
        )
    ]
    print(f"{len(utterances)} joined utterances")
    waveforms, texts = [u.samples for u in utterances], [u.text for u in utterances]
    results = align_each(recogniser, waveforms, texts)
    pairs = zip(utterances, results, strict=True)
    share = report_placement(
        np.concatenate([judge_placement(u, result.words) for u, result in pairs])
    )

    vocabulary, changed = {clip.words[0] for clip in clips}, []
    for words in map(str.split, texts):
        position = random.integers(len(words))
        words[position] = random.choice(sorted(vocabulary - {words[position]}))
        changed.append(" ".join(words))
    for kind, outcomes in {
        "the right transcript": results,
        "another utterance's": align_each(recogniser, waveforms, [*texts[1:], texts[0]]),
        "one wrong word": align_each(recogniser, waveforms, changed),
    }.items():
        flagged = [result.status != "ok" for result in outcomes]
        print(f"  flagged with {kind}: {sum(flagged)} ({np.mean(flagged):.1%})")
    return share


def measure_long_recording(
    recogniser: Recogniser, clips: Sequence[Utterance], minutes: float
) -> float:
    """Align one recording of about `minutes`, joined from clips drawn with replacement.

    Prints the processor time and peak memory, and returns the share of words that are well placed.
    """
    random = np.random.default_rng(1)
    seconds_per_word = len(join_clips(clips, random).samples) / RATE / len(clips)
    chosen = random.integers(len(clips), size=round(60 * minutes / seconds_per_word))
    joined = join_clips([clips[index] for index in chosen], random)
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder, "long.wav"), joined.samples, RATE)
        start = time.process_time()
        result = recogniser.align(Path(folder, "long.wav"), joined.text)
        seconds = time.process_time() - start
    print(
        f"One recording of {result.duration / 60:.1f} minutes: status {result.status}, "
        f"{seconds:.1f} s of processor time, peak memory {peak_gigabytes():.2f} GB"
    )
    return report_placement(judge_placement(joined, result.words))


def measure_phone_boundaries(recogniser: Recogniser, n_strings: int) -> None:
    """Print the errors of aligned phone boundaries on synthetic digit strings in random voices."""
    random, errors, n_skipped = np.random.default_rng(2), [], 0
    for seed in range(n_strings):
        words = random.choice(recogniser.grammar.words, 4).tolist()
        speech = speak(words, Voice.random(random), RATE, seed)
        phones = recogniser.align(speech.samples, " ".join(words), RATE).phones
        truth = [p for p in speech.phones if p.text in recogniser.model.topology.units]
        if len(phones) != len(truth):
            n_skipped += 1
            continue
        errors += [(a.start - b.start, a.end - b.end) for a, b in zip(phones, truth, strict=True)]
    if not errors:
        sys.exit("The model's units are not the synthesiser's phones")
    errors_ms = np.round(1000 * np.abs(errors), 3)
    shares = ", ".join(f"{np.mean(errors_ms <= ms):.1%} within {ms} ms" for ms in (10, 20, 50))
    print(f"{len(errors)} synthetic phones; {n_skipped} of {n_strings} strings had more or fewer")
    print(f"  boundaries are off by a median of {np.median(errors_ms):.0f} ms: {shares}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint", help="a model trained with data=fsdd")
    parser.add_argument("--phones", help="a model of phones trained with data=synthetic")
    parser.add_argument("--strings", type=int, default=100, help="digit strings for --phones")
    parser.add_argument("--minutes", type=float, default=60, help="the long recording's length")
    parser.add_argument("--split", default="test", choices=["valid", "test"])
    options = parser.parse_args()
    recogniser = seqmodels.load(options.checkpoint)
    clips = fsdd().split(options.split)
    shares = [measure_short_utterances(recogniser, clips)]
    if options.minutes:
        shares.append(measure_long_recording(recogniser, clips, options.minutes))
    if options.phones:
        measure_phone_boundaries(seqmodels.load(options.phones), options.strings)
    if min(shares) < MIN_WELL_PLACED:
        sys.exit(f"Check failed: under {MIN_WELL_PLACED:.0%} of words are well placed")


if __name__ == "__main__":
    main()
