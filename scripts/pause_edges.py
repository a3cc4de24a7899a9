"""Measure the bias of aligned word edges beside pauses, on speech whose edges are known.

    python scripts/pause_edges.py english

Each recording joins short phrases with pauses between them. There are two kinds of phrase:

- Synthetic digits, whose true times come from the synthesiser.
- Three words cut from running speech in Mini LibriSpeech. There is speech up to each cut and
  nothing beyond it, so the cuts are the true edges. They are more abrupt than natural ones. Whole
  utterances trimmed by their level would not do, since breath can be as loud as a last phone.

Each is aligned as it is, and with noise, reverberation, a breath after every phrase, or its final
fricatives 15 dB quieter. The script prints the mean error of starts and of ends (positive is late),
and the share of final fricatives that lose over half of their length. It fails if, for either kind,
a mean over the conditions is 10 ms or more.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice, pairwise
from typing import NamedTuple

import numpy as np
from scipy import signal

import seqmodels
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import read_named
from seqmodels.data.synthetic.articulation import DIGITS
from seqmodels.data.synthetic.synthesiser import Voice, speak
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.models.aligner.augmentation import RATE, AcousticEnvironment
from seqmodels.recogniser.recogniser import Recogniser

MAX_BIAS = 0.01  # seconds
PAUSE, FADE = 0.5, 0.003  # seconds; the fade prevents a click at a cut
N_PHRASES, N_WORDS = 6, 3  # in a recording, and in a phrase of real speech
STOPS = ("P", "T", "K", "B", "D", "G", "CH", "JH")
FRICATIVES = ("S", "Z", "F", "V", "TH")
DRY = AcousticEnvironment(noise="white", snr=50)
CONDITIONS = {
    "dry": DRY,
    "noise": AcousticEnvironment(noise="white", snr=20),
    "car": AcousticEnvironment(noise="car", snr=10),
    "room": DRY._replace(rt60=0.3),
    "hall": AcousticEnvironment(rt60=0.6, noise="white", snr=35),
    "breath": DRY,
    "quiet fricatives": DRY,
}


class Phrase(NamedTuple):
    """Speech with no pause, its true edges in seconds, and its last phone if that is known."""

    samples: np.ndarray
    words: tuple[str, ...]
    start: float
    end: float
    last: Segment | None = None


def synthetic_phrases(seed: int) -> list[Phrase]:
    """Return phrases of two digits in one random voice."""
    rng, phrases = np.random.default_rng(seed), []
    voice = Voice(**vars(Voice.random(rng)) | {"snr": 80})
    for number in range(N_PHRASES):
        words = (str(rng.choice(list(DIGITS))), str(rng.choice([*DIGITS, "six", "five"])))
        samples, (first, second), phones, *_ = speak(words, voice, RATE, seed * N_PHRASES + number)
        phrases.append(Phrase(samples, words, first.start, second.end, phones[-1]))
    return phrases


def cut_phrases(recogniser: Recogniser, sentences: Iterable[Utterance]) -> Iterator[Phrase]:
    """Yield phrases cut from running speech, whose first and last phones can be heard throughout.

    A stop cannot, since its closure is silent. The alignment only chooses where to cut.
    """
    for sentence in sentences:
        samples = read_audio(sentence.audio, RATE)[0]
        aligned = recogniser.align(samples, " ".join(sentence.words), RATE)
        for n in range(0, len(aligned.words) - N_WORDS - 1, N_WORDS):
            before, *words, after = aligned.words[n : n + N_WORDS + 2]
            start, end = words[0].start, words[-1].end
            first, *_, last = (p for p in aligned.phones if start <= p.start < end)
            is_running = all(b.start - a.end < 1e-3 for a, b in pairwise([before, *words, after]))
            if is_running and first.text not in STOPS and last.text not in STOPS:
                kept = samples[round(start * RATE) : round(end * RATE)]
                kept = kept * signal.windows.tukey(len(kept), 2 * FADE * RATE / len(kept))
                last = Segment(last.text, last.start - start, end - start)
                yield Phrase(kept, tuple(word.text for word in words), 0, end - start, last)


def record(phrases: Sequence[Phrase], condition: str, seed: int) -> tuple[np.ndarray, list[float]]:
    """Join phrases in one of `CONDITIONS`, and return the samples and each phrase's offset."""
    rng, pause = np.random.default_rng(seed), np.zeros(round(PAUSE * RATE))
    parts, offsets = [pause], []
    for phrase in phrases:
        samples, end = np.append(phrase.samples, pause), round(phrase.end * RATE)
        if condition == "breath":  # 25 dB below the speech, and fading
            band = signal.butter(2, (400, 3000), "bandpass", fs=RATE, output="sos")
            breath = signal.sosfilt(band, rng.standard_normal(RATE // 4))
            breath *= phrase.samples.std() / breath.std() * 10 ** (-25 / 20)
            samples[end : end + len(breath)] += breath * np.linspace(1, 0, len(breath))
        if condition == "quiet fricatives" and phrase.last and phrase.last.text in FRICATIVES:
            times = np.arange(len(samples)) / RATE - phrase.last.start
            samples *= 10 ** (np.interp(times, (-0.01, 0.01), (0, -15)) / 20)
        offsets.append(sum(map(len, parts)) / RATE)
        parts.append(samples)
    joined = np.concatenate(parts).astype(np.float32)
    return CONDITIONS[condition].apply(joined, joined, seed)[0], offsets


def edge_errors(
    words: Sequence[Segment], phrases: Sequence[Phrase], offsets: Sequence[float]
) -> np.ndarray:
    """Compare a recording's aligned words with its phrases' true edges.

    Returns `[N, 3]`: the errors of each start and end in seconds, and whether a final fricative
    lost over half of its length (NaN if there is none). It is empty if a word was left out.
    """
    counts, rows = np.cumsum([0, *(len(phrase.words) for phrase in phrases)]), []
    if len(words) == counts[-1]:
        for phrase, offset, first, end in zip(phrases, offsets, counts, counts[1:], strict=False):
            late, last, is_cut = words[end - 1].end - offset - phrase.end, phrase.last, np.nan
            if last and last.text in FRICATIVES:
                is_cut = -late > (last.end - last.start) / 2
            rows.append((words[first].start - offset - phrase.start, late, is_cut))
    return np.array(rows).reshape(-1, 3)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("--voices", type=int, default=8, help="synthetic voices")
    parser.add_argument("--speakers", type=int, default=25, help="speakers of real speech")
    parser.add_argument("--skip", type=int, default=0, help="voices and speakers to pass over")
    options = parser.parse_args()
    recogniser, first, worst = seqmodels.load(options.checkpoint), options.skip, 0.0
    sets = {"synthetic": [synthetic_phrases(first + n) for n in range(options.voices)]}
    if options.speakers:
        groups = groupby(read_named("mini_librispeech").split("train"), lambda u: u.speaker)
        chosen = islice(groups, first, first + options.speakers)
        sets["real"] = [list(islice(cut_phrases(recogniser, g), N_PHRASES)) for _, g in chosen]
    for name, speakers in sets.items():
        biases = []
        for condition in CONDITIONS:
            rows = []
            for seed, phrases in enumerate(speakers, first):
                samples, offsets = record(phrases, condition, seed)
                text = " ".join(word for phrase in phrases for word in phrase.words)
                words = recogniser.align(samples, text, RATE).words
                rows.append(edge_errors(words, phrases, offsets))
            starts, ends, cut = np.concatenate(rows).T
            biases.append((starts.mean(), ends.mean()))
            print(
                f"{name}, {condition}: {len(ends)} phrases; starts {1000 * starts.mean():+.0f} ms, "
                f"ends {1000 * ends.mean():+.0f} ms (mean size {1000 * np.abs(ends).mean():.0f}); "
                f"{np.nansum(cut):.0f} of {np.isfinite(cut).sum()} final fricatives cut"
            )
        start, end = np.mean(biases, 0)
        print(f"{name}, all conditions: starts {1000 * start:+.1f} ms, ends {1000 * end:+.1f} ms")
        worst = np.abs([worst, start, end]).max()
    if not worst < MAX_BIAS:
        sys.exit(f"Check failed: a bias is {1000 * MAX_BIAS:.0f} ms or more")


if __name__ == "__main__":
    main()
