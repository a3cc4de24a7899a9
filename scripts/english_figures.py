"""Measure a model's word error, and the stability of its word times, on distorted speech.

    python scripts/english_figures.py english --speakers 3 --every 6 --noise coffee-shop.ogg

A sample of the corpus's test sentences is recognised and aligned under five conditions: clean,
clean with each clip adapted on its own, a simulated room with a reverberation time of 0.5 s, noise
at 10 dB, and a simulated telephone. The table gives the word error, the share of word edges within
50 ms of the same model's clean alignment, and the share of sentences whose status is not "ok".

The clean alignment is the reference, so this measures stability and not accuracy. The room, the
telephone, and white and car noise are simulated as in the training of `english`; give `--noise` a
recording to test an unseen condition. A small sample gives only a rough word error.
"""

import argparse
from dataclasses import replace

import numpy as np
from experiments.report import markdown_table

import seqmodels
from seqmodels.aligner.accuracy import BoundaryErrors
from seqmodels.aligner.pipeline import Aligner
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.named import read_named
from seqmodels.features.clip_set import ClipSet
from seqmodels.features.clips import Clip
from seqmodels.models.aligner.augmentation import RATE, AcousticEnvironment
from seqmodels.recogniser.evaluation import evaluate


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("--corpus", default="mini_librispeech")
    parser.add_argument("--speakers", type=int, default=1, help="use one speaker in this many")
    parser.add_argument("--every", type=int, default=5, help="use one sentence in this many")
    parser.add_argument("--noise", default="white", help="car, white or a file")
    options = parser.parse_args()
    aligner = Aligner(seqmodels.load(options.checkpoint))
    test = read_named(options.corpus).split("test")
    speakers = sorted({str(u.speaker) for u in test})[:: options.speakers]
    utterances = [u for u in test if str(u.speaker) in speakers][:: options.every]
    waveforms, texts = (
        [read_audio(u.audio, RATE)[0] for u in utterances],
        aligner.tokens(utterances),
    )
    conditions = {
        "clean": None,
        "clean, each clip alone": None,
        "room": AcousticEnvironment(rt60=0.5),
        "noise at 10 dB": AcousticEnvironment(noise=options.noise, snr=10),
        "telephone": AcousticEnvironment(line="telephone"),
    }
    print(f"{len(utterances)} sentences, {sum(len(u.words) for u in utterances)} words")
    header = "Speech", "Word error, %", "Edges within 50 ms of the clean ones, %", "Flagged, %"
    print(f"\n{markdown_table(header)}")
    clean = None
    for name, distortion in conditions.items():
        distorted = [
            distortion.apply(x, x, seed) if distortion else (x, RATE)
            for seed, x in enumerate(waveforms)
        ]
        clips = [Clip(u, samples=x) for u, x in zip(utterances, distorted, strict=True)]
        clips = [replace(clip, alone=name.endswith("alone")) for clip in clips]
        aligned, errors = aligner.align(clips, texts), BoundaryErrors()
        for result, reference in zip(aligned, clean := clean or aligned, strict=True):
            errors.add(result.words, reference.words)
        stable = (errors.figures()["within_50"] or 0) * len(errors.starts) / errors.n_reference
        flagged = 100 * np.mean([result.status != "ok" for result in aligned])
        wer = evaluate(aligner.recogniser, ClipSet(clips))[0]["wer"]
        print(f"| {name} | {wer:.1f} | {stable:.1f} | {flagged:.1f} |", flush=True)


if __name__ == "__main__":
    main()
