"""Time feature extraction and the feature cache, against torchaudio's port of Kaldi's MFCCs.

    python scripts/benchmark_features.py

Each row is the mean processor time from an audio file to its frames, on one thread, over one pass
through FSDD. A row with an empty cache includes writing the cache entry, whereas torchaudio stores
nothing. The last row reads the MFCCs back from the cache. The script takes under a minute.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial

import soundfile
import torch
from torchaudio.compliance import kaldi

from seqmodels.data.corpora.named import fsdd
from seqmodels.data.utterance import Utterance
from seqmodels.features.cache import FeatureCache
from seqmodels.features.lpc import LPCCepstra
from seqmodels.features.mfcc import MFCC
from seqmodels.features.plp import PLP


def torchaudio_mfcc(utterance: Utterance) -> torch.Tensor:
    samples, rate = soundfile.read(utterance.audio, dtype="float32")
    return kaldi.mfcc(torch.from_numpy(samples)[None], sample_frequency=rate, snip_edges=False)


def seconds_per_clip(job: Callable[[Utterance], object], utterances: list[Utterance]) -> float:
    """Return the mean processor time that `job` takes for one utterance."""
    start = time.process_time()
    for utterance in utterances:
        job(utterance)
    return (time.process_time() - start) / len(utterances)


def main() -> None:
    torch.set_num_threads(1)
    corpus = fsdd()
    print(f"{corpus.name}: {len(corpus.utterances)} clips; processor time from file to frames")
    with tempfile.TemporaryDirectory() as folder:
        frames = FeatureCache(folder).frames
        jobs: dict[str, Callable[[Utterance], object]] = {
            "torchaudio's MFCC, nothing stored": torchaudio_mfcc,
            "MFCC, empty cache": partial(frames, analysis=MFCC(8000)),
            "J-RASTA-PLP, empty cache": partial(frames, analysis=PLP(8000, "j")),
            "LPC cepstra, empty cache": partial(frames, analysis=LPCCepstra(8000)),
            "MFCC, cache hit": partial(frames, analysis=MFCC(8000)),
        }
        times = {name: seconds_per_clip(job, corpus.utterances) for name, job in jobs.items()}
    reference = next(iter(times.values()))
    for name, seconds in times.items():
        print(f"{name:36}{1000 * seconds:6.2f} ms a clip {reference / seconds:6.1f} x torchaudio")


if __name__ == "__main__":
    main()
