"""The benchmark of `english` against other small English recognisers, on the same clips."""

import multiprocessing
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

import numpy as np

RATE = 16000

Transcriber = Callable[[np.ndarray], str]


def only_torch() -> Transcriber:
    import torch  # noqa: F401

    return lambda _: ""


def ours() -> Transcriber:
    import seqmodels

    recogniser = seqmodels.load("english")
    return lambda samples: recogniser.transcribe(samples, RATE).text


def pocketsphinx() -> Transcriber:
    from pocketsphinx import Decoder

    decoder = Decoder(samprate=RATE)

    def transcribe(samples: np.ndarray) -> str:
        decoder.start_utt()
        decoder.process_raw((32767 * samples.clip(-1, 1)).astype("<i2").tobytes(), full_utt=True)
        decoder.end_utt()
        return best.hypstr if (best := decoder.hyp()) else ""

    return transcribe


def whisper_tiny() -> Transcriber:
    from transformers import AutoProcessor, WhisperForConditionalGeneration

    processor = AutoProcessor.from_pretrained("openai/whisper-tiny")
    model = WhisperForConditionalGeneration.from_pretrained("openai/whisper-tiny")

    def transcribe(samples: np.ndarray) -> str:
        features = processor(samples, sampling_rate=RATE, return_tensors="pt").input_features
        tokens = model.generate(features, language="en", task="transcribe")
        return processor.batch_decode(tokens, skip_special_tokens=True)[0]

    return transcribe


# Each system, with the package that it needs.
SYSTEMS = {
    "importing torch": (only_torch, "torch"),
    "`english`": (ours, "seqmodels"),
    "pocketsphinx": (pocketsphinx, "pocketsphinx"),
    "whisper-tiny": (whisper_tiny, "transformers"),
}


def run(name: str, clips: list[np.ndarray]) -> tuple[list[str], float, float]:
    """Return a system's texts, its processor seconds after a first clip, and its peak megabytes."""
    transcribe = SYSTEMS[name][0]()
    transcribe(clips[0])
    began = time.process_time()
    texts = [transcribe(samples) for samples in clips]
    with open("/proc/self/status") as status:  # `ru_maxrss` would include the parent's peak
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return texts, time.process_time() - began, peak / 1000


def english(options: Namespace) -> None:
    """Transcribe a sample of `dev-clean-2`, each clip alone, with each system in its own process.

    Every system's text is read as the aligner reads a transcript, so "Mr." and "42" are no errors.
    """
    import seqmodels
    from benchmarks import report
    from seqmodels.data.audio.reader import read_audio
    from seqmodels.data.corpora.download import Unavailable
    from seqmodels.data.corpora.named import mini_librispeech

    try:
        utterances = mini_librispeech().split("test")[:: options.every]
    except Unavailable as error:
        raise report.Absent("Mini LibriSpeech is not on this machine") from error
    clips = [read_audio(u.audio, RATE)[0] for u in utterances]
    seconds, rows = sum(map(len, clips)) / RATE, []
    seqmodels.load("english").transcribe(clips[0], RATE)  # fills the caches of kernels and graphs
    for name, (_, package) in SYSTEMS.items():
        if find_spec(package) is None:
            print(f"\nSkipped {name}: {package} is not installed.")
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            texts, spent, peak = pool.submit(run, name, clips).result()
        cells = [f"{word_error(utterances, texts):.1f}", f"{spent / seconds:.3f}"]
        rows.append([name, *(cells if any(texts) else ["", ""]), f"{peak:.0f}"])
    header = "System", "Word error, %", "CPU seconds for each second", "Peak memory, MB"
    report.table(f"{len(clips)} clips, {sum(len(u.words) for u in utterances)} words", header, rows)


def word_error(utterances: list, texts: list[str]) -> float:
    """Return the error rate of written texts, each token in its reading that the reference has."""
    from dataclasses import replace

    import seqmodels
    from seqmodels.aligner.pipeline import Aligner
    from seqmodels.data.text.words import split_words
    from seqmodels.decoding.scoring import score

    written = (
        replace(u, text=t, words=split_words(t)) for u, t in zip(utterances, texts, strict=True)
    )
    found = []
    for u, tokens in zip(
        utterances, Aligner(seqmodels.load("english")).tokens(written), strict=True
    ):
        best = (
            min(token.readings, key=lambda r, u=u: not set(r) <= set(u.words)) for token in tokens
        )
        found.append([word for reading in best for word in reading])
    return score([u.words for u in utterances], found)["wer"]
