"""Copies of clean speech as if from other rooms, in noise and over the telephone."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from scipy import signal

from seqmodels.base.constraints import Proportion
from seqmodels.base.files import cache_folder, write_atomically
from seqmodels.base.progress import tracked
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.data.corpora.named import mini_librispeech
from seqmodels.data.utterance import Corpus, Utterance
from seqmodels.features.conditions import Condition

VERSION = 1  # raise it when the same utterance starts to get another sound
RATE, TELEPHONE_RATE, TELEPHONE_BAND = 16000, 8000, (300, 3400)
SITTING = 8  # utterances that share their surroundings
ALONE = 0.25  # the share of sittings whose clips are each taken as a stranger's
VOICES, BABBLE_SECONDS = 6, 60
MU = 255


class Surroundings(NamedTuple):
    speed: float = 1.0
    echo: float = 0.0  # seconds in which the room's sound dies by 60 dB
    noise: str | None = None  # "babble", or as in `Condition`
    snr: float = 20.0
    line: str = "wide"  # "narrow" is sampled at 8 kHz, and "telephone" filtered and companded too

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Surroundings":
        kind = str(rng.choice(["room", "noise", "telephone", "narrow"], p=[0.35, 0.3, 0.2, 0.15]))
        noise = str(rng.choice(["babble", "car", "white"], p=[0.45, 0.4, 0.15]))
        return cls(
            float(rng.choice([0.9, 1.0, 1.1])),
            rng.uniform(0.2, 0.8) if kind == "room" or rng.random() < 0.2 else 0.0,
            noise,
            rng.uniform(5, 20) if kind == "noise" else rng.uniform(18, 45),
            kind if kind in ("telephone", "narrow") else "wide",
        )

    def apply(self, samples: np.ndarray, babble: np.ndarray, seed: int) -> tuple[np.ndarray, int]:
        """Samples at 16 kHz to the changed ones and their rate. `babble` is a loop of voices."""
        rng, samples = np.random.default_rng(seed), Condition(speed=self.speed).apply(samples, RATE)
        if self.echo:
            samples = signal.oaconvolve(samples, _response(self.echo, rng))[: len(samples)]
        if self.noise == "babble":
            noise = np.resize(np.roll(babble, rng.integers(len(babble))), len(samples))
            samples = samples + noise * (samples.std() / babble.std() / 10 ** (self.snr / 20))
        else:
            samples = Condition(self.noise, self.snr).apply(samples, RATE, seed)
        rate = RATE if self.line == "wide" else TELEPHONE_RATE
        samples = resample(samples.astype(np.float32), RATE, rate)
        if self.line == "telephone":
            band = signal.butter(4, TELEPHONE_BAND, "bandpass", fs=rate, output="sos")
            samples = signal.sosfilt(band, samples)
        samples = 0.9 * samples / (np.abs(samples).max() or 1)
        if self.line == "telephone":  # eight bits, on the mu-law
            steps = np.round(127 * np.log1p(MU * np.abs(samples)) / np.log1p(MU))
            samples = np.sign(samples) * np.expm1(steps / 127 * np.log1p(MU)) / MU
        return samples.astype(np.float32), rate


def many_rooms(root: str | Path | None = None, share: Proportion = 0.6) -> Corpus:
    """Mini LibriSpeech, with a changed copy of this `share` of its training speech."""
    return with_copies(mini_librispeech(root), share)


def with_copies(corpus: Corpus, share: float) -> Corpus:
    """The copies are written to the cache folder once."""
    sessions, copies = defaultdict(list), []
    for utterance in corpus.split("train"):
        sessions[utterance.speaker, utterance.session].append(utterance)
    sittings = [
        own[n : n + SITTING] for own in sessions.values() for n in range(0, len(own), SITTING)
    ]
    babble = babble_of(corpus.split("train"))
    for sitting in tracked("changing rooms", sittings):
        rng = np.random.default_rng(_seed(sitting[0]))
        if rng.random() >= share:
            continue
        surroundings, is_alone = Surroundings.random(rng), rng.random() < ALONE
        for own in sitting:
            path = cache_folder() / "rooms" / f"v{VERSION}" / f"{_seed(own):08x}-{own.id}.wav"
            if not path.exists():
                samples, _ = read_audio(own.audio, RATE, own.start, own.end, own.channel)
                with write_atomically(path) as temporary:
                    soundfile.write(temporary, *surroundings.apply(samples, babble, _seed(own)))
            name = None if is_alone else own.speaker
            copies.append(
                Utterance(f"{own.id}-copy", path, own.words, name, "train", session=sitting[0].id)
            )
    return replace(corpus, name="many_rooms", utterances=corpus.utterances + copies)


def babble_of(utterances: Sequence[Utterance]) -> np.ndarray:
    """Several voices at once, at 16 kHz."""
    rng, voices = np.random.default_rng(0), np.zeros((VOICES, BABBLE_SECONDS * RATE), np.float32)
    for voice in voices:
        while len(voice):
            own = utterances[int(rng.integers(len(utterances)))]
            samples = read_audio(own.audio, RATE, own.start, own.end, own.channel)[0][: len(voice)]
            voice[: len(samples)], voice = samples / (samples.std() or 1), voice[len(samples) :]
    return voices.sum(0)


def _response(echo: float, rng: np.random.Generator) -> np.ndarray:
    """A room's: the direct sound, then noise that dies away with 0 to 12 dB less energy."""
    times = np.arange(round(echo * RATE)) / RATE
    tail = rng.standard_normal(len(times)) * 10 ** (-3 * times / echo) * (times > 0.003)
    tail *= 10 ** (-rng.uniform(0, 12) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return tail.astype(np.float32)


def _seed(utterance: Utterance) -> int:
    return zlib.crc32(ascii((utterance.id, utterance.words)).encode())
