"""Measure a model's word error, calibration and word times, on clean and distorted speech.

    python scripts/english_figures.py english --every 4 --noise coffee-shop.ogg

The corpus's test sentences are recognised, each clip alone, under four conditions: clean, in a
simulated room with a reverberation time of 0.5 s, noise at 10 dB, and a simulated telephone. The
table gives the word error, and the expected calibration error of the words' confidences.

With `--align`, the sentences are aligned instead. The table then gives the share of word edges
within 50 ms of the same model's clean alignment, which measures stability and not accuracy, and the
share of sentences whose status is not "ok".

The room, the telephone, and white and car noise are simulated as in the training of `english`; give
`--noise` a recording to test an unseen condition.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from experiments.report import markdown_table

import seqmodels
from seqmodels.aligner.accuracy import BoundaryErrors
from seqmodels.aligner.pipeline import Aligner
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import read_named
from seqmodels.data.utterance import Utterance
from seqmodels.decoding.calibration import expected_calibration_error
from seqmodels.decoding.scoring import score
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.models.aligner.augmentation import RATE, AcousticEnvironment
from seqmodels.recogniser.recogniser import Recogniser

Conditions = Iterator[tuple[str, list[Clip]]]


def distorted(utterances: list[Utterance], noise: str, names: list[str]) -> Conditions:
    """Yield the label and the clips of each condition in `names`."""
    environments = {
        "clean": ("Clean", None),
        "room": ("Room", AcousticEnvironment(rt60=0.5)),
        "noise": ("Noise at 10 dB", AcousticEnvironment(noise=noise, snr=10)),
        "telephone": ("Telephone", AcousticEnvironment(line="telephone")),
    }
    waveforms = [read_audio(u.audio, RATE, u.start, u.end)[0] for u in utterances]
    for label, change in map(environments.__getitem__, names):
        sounds = (change.apply(x, x, n) if change else (x, RATE) for n, x in enumerate(waveforms))
        yield label, [Clip(u, samples=x) for u, x in zip(utterances, sounds, strict=True)]


def print_recognition(recogniser: Recogniser, conditions: Conditions) -> None:
    print(markdown_table(("Speech", "Word error, %", "95% interval", "Calibration error")))
    for label, clips in conditions:
        speech = recogniser.adapt(ClipSet(replace(clip, alone=True) for clip in clips))
        results = recogniser.recognise(speech, confidences=True)
        figures = score(speech.transcripts, [result.tokens for result in results])
        (low, high), gap = (
            figures["interval"],
            expected_calibration_error(results, speech.transcripts),
        )
        print(f"| {label} | {figures['wer']:.1f} | {low:.1f}–{high:.1f} | {gap:.3f} |", flush=True)


def print_alignment(recogniser: Recogniser, conditions: Conditions) -> None:
    print(markdown_table(("Speech", "Edges within 50 ms of the first row's, %", "Flagged, %")))
    aligner, first = Aligner(recogniser), None
    for label, clips in conditions:
        aligned = aligner.align(clips, aligner.tokens(clip.utterance for clip in clips))
        errors = BoundaryErrors()
        for result, reference in zip(aligned, first := first or aligned, strict=True):
            errors.add(result.words, reference.words)
        stable = (errors.figures()["within_50"] or 0) * len(errors.starts) / errors.n_reference
        flagged = 100 * np.mean([result.status != "ok" for result in aligned])
        print(f"| {label} | {stable:.1f} | {flagged:.1f} |", flush=True)


def main() -> None:
    names = ["clean", "room", "noise", "telephone"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("--corpus", default="mini_librispeech")
    parser.add_argument("--split", default="test")
    parser.add_argument("--every", type=int, default=1, help="use one sentence in this many")
    parser.add_argument("--conditions", nargs="+", choices=names, default=names)
    parser.add_argument("--noise", default="white", help="car, white or a file")
    parser.add_argument("--align", action="store_true")
    options = parser.parse_args()
    utterances = read_named(options.corpus).split(options.split)[:: options.every]
    print(f"{len(utterances)} sentences, {sum(len(u.words) for u in utterances)} words\n")
    conditions = distorted(utterances, options.noise, options.conditions)
    report = print_alignment if options.align else print_recognition
    report(seqmodels.load(options.checkpoint), conditions)


if __name__ == "__main__":
    main()
