"""Compare a recogniser's streams with its whole-file decoding: errors, delay and speed.

    python scripts/stream_figures.py english mini_librispeech/dev-clean-2 --every 15

Each clip is taken alone, is followed by a second of digital silence, and is fed in short chunks.
The delay is the audio fed between an utterance's last word, as the recogniser times it, and the
return of its result. Speed is the audio's duration over the processor time of the streams.
"""

import argparse
import time

import numpy as np
import torch
from kaldialign import edit_distance

import seqmodels
from seqmodels.cli.recognise import read_utterances
from seqmodels.data.audio.reader import read_audio


def stream_clip(
    recogniser: seqmodels.Recogniser, samples: np.ndarray, size: int
) -> tuple[tuple[str, ...], list[float]]:
    """Return the words of a clip fed in chunks of `size` samples, and each utterance's delay."""
    rate, results, delays = recogniser.sample_rate, [], []
    stream = recogniser.stream(rate)
    for end in range(size, len(samples) + size, size):
        results += (ended := stream.feed(samples[end - size : end]))
        delays += [end / rate - result.words[-1].end for result in ended if result.words]
    return tuple(word for result in results + stream.finish() for word in result.tokens), delays


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checkpoint")
    parser.add_argument("corpus")
    parser.add_argument("--every", type=int, default=1, help="use only every nth clip")
    parser.add_argument("--chunk", type=float, default=0.05, help="the seconds in a chunk")
    options = parser.parse_args()
    torch.set_num_threads(1)
    recogniser = seqmodels.load(options.checkpoint)
    rate, utterances = (
        recogniser.sample_rate,
        read_utterances(options.corpus, False, recogniser, None),
    )
    utterances = utterances[:: options.every]
    clips = [np.pad(read_audio(u.audio, rate, u.start, u.end)[0], (0, rate)) for u in utterances]
    whole = [result.tokens for result in recogniser.transcribe_all(clips, rate)]
    began, size = time.process_time(), round(options.chunk * rate)
    streamed, delays = zip(*(stream_clip(recogniser, clip, size) for clip in clips), strict=True)
    speed = sum(map(len, clips)) / rate / (time.process_time() - began)

    n_words = sum(len(utterance.words) for utterance in utterances)
    for name, found in ("files", whole), ("streams", streamed):
        pairs = zip(utterances, found, strict=True)
        errors = sum(edit_distance(utterance.words, words)["total"] for utterance, words in pairs)
        print(f"{name}: {errors / n_words:.1%} errors in {n_words} words")
    print(f"same words: {sum(map(tuple.__eq__, whole, streamed))} of {len(clips)} clips")
    if seconds := [delay for clip in delays for delay in clip]:
        middle, longest = np.median(seconds), max(seconds)
        print(f"delay: median {middle:.2f} s, longest {longest:.2f} s, in {len(seconds)} results")
    print(f"speed: {speed:.0f} times real time")


if __name__ == "__main__":
    main()
