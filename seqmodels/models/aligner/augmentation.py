"""Multi-condition data augmentation: speed changes, reverberation, noise and telephone channels."""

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

VERSION = 1  # of the cached copies; increase it when their audio would change
RATE, TELEPHONE_RATE, TELEPHONE_BAND = 16000, 8000, (300, 3400)  # Hz
GROUP_SIZE = 8  # consecutive utterances that share one simulated environment
ANONYMOUS_SHARE = 0.25  # the fraction of groups whose copies have no speaker label
N_VOICES, BABBLE_SECONDS = 6, 60  # the number of speakers in the babble, and its duration
MU = 255  # of mu-law companding


class AcousticEnvironment(NamedTuple):
    """A simulated recording environment and channel.

    Attributes:
        speed: The factor by which the speech is played faster.
        rt60: The reverberation time (RT60) in seconds, or 0 for no reverberation.
        noise: "babble", a kind of noise that `Condition` accepts, or None.
        snr: The signal-to-noise ratio in dB.
        line: The channel: "wide" is 16 kHz, "narrow" is 8 kHz, and "telephone" is 8 kHz with a
            band-pass filter and 8-bit mu-law companding.
        direct: The direct-to-reverberant ratio in dB. None draws it between 0 and 12.
    """

    speed: float = 1.0
    rt60: float = 0.0
    noise: str | None = None
    snr: float = 20.0
    line: str = "wide"
    direct: float | None = None

    @classmethod
    def random(cls, rng: np.random.Generator) -> "AcousticEnvironment":
        """Draw an environment that is mainly reverberant, noisy, telephone or narrow-band."""
        kind = str(rng.choice(["room", "noise", "telephone", "narrow"], p=[0.35, 0.3, 0.2, 0.15]))
        noise = str(rng.choice(["babble", "car", "white"], p=[0.45, 0.4, 0.15]))
        speed = float(rng.choice([0.9, 1.0, 1.1]))
        rt60 = rng.uniform(0.2, 0.8) if kind == "room" or rng.random() < 0.2 else 0.0
        snr = rng.uniform(5, 20) if kind == "noise" else rng.uniform(18, 45)
        return cls(speed, rt60, noise, snr, kind if kind in ("telephone", "narrow") else "wide")

    def apply(self, samples: np.ndarray, babble: np.ndarray, seed: int) -> tuple[np.ndarray, int]:
        """Simulate the environment on 16 kHz samples, and return the new samples and their rate.

        The peak is normalised to 0.9. `babble` is a 16 kHz waveform that is looped as babble noise.
        """
        rng, samples = np.random.default_rng(seed), Condition(speed=self.speed).apply(samples, RATE)
        if self.rt60:
            response = _impulse_response(self.rt60, self.direct, rng)
            samples = signal.oaconvolve(samples, response)[: len(samples)]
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
        if self.line == "telephone":  # 8-bit mu-law quantisation
            steps = np.round(127 * np.log1p(MU * np.abs(samples)) / np.log1p(MU))
            samples = np.sign(samples) * np.expm1(steps / 127 * np.log1p(MU)) / MU
        return samples.astype(np.float32), rate


def many_rooms(root: str | Path | None = None, share: Proportion = 0.6) -> Corpus:
    """Load Mini LibriSpeech, and add reverberant, noisy and telephone copies of training speech.

    The copies are written to the cache folder on first use.

    Args:
        root: The folder of Mini LibriSpeech. The default is the same as for
            `data=mini_librispeech`.
        share: The fraction of the training speech that gets an augmented copy. Default 0.6.

    Returns:
        The corpus, with the copies in its training split.
    """
    return with_augmented_copies(mini_librispeech(root), share)


def with_augmented_copies(corpus: Corpus, share: float) -> Corpus:
    """Return the corpus with augmented copies of about the fraction `share` of its training speech.

    Consecutive utterances of a session are grouped, and each group gets one random environment. The
    audio is written to the cache folder, unless it is there already.
    """
    sessions, copies = defaultdict(list), []
    for utterance in corpus.split("train"):
        sessions[utterance.speaker, utterance.session].append(utterance)
    groups = list[list[Utterance]]()
    for session in sessions.values():
        groups += [session[n : n + GROUP_SIZE] for n in range(0, len(session), GROUP_SIZE)]
    babble = make_babble(corpus.split("train"))
    for group in tracked("writing augmented copies", groups):
        rng = np.random.default_rng(_seed(group[0]))
        if rng.random() >= share:
            continue
        surroundings, is_anonymous = AcousticEnvironment.random(rng), rng.random() < ANONYMOUS_SHARE
        for source in group:
            seed, speaker = _seed(source), None if is_anonymous else source.speaker
            path = cache_folder() / "rooms" / f"v{VERSION}" / f"{seed:08x}-{source.id}.wav"
            if not path.exists():
                with write_atomically(path) as temporary:
                    soundfile.write(temporary, *surroundings.apply(_read(source), babble, seed))
            copy = Utterance(f"{source.id}-copy", path, source.words, speaker, "train")
            copies.append(replace(copy, session=group[0].id))
    return replace(corpus, name="many_rooms", utterances=corpus.utterances + copies)


def make_babble(utterances: Sequence[Utterance]) -> np.ndarray:
    """Return 16 kHz babble noise, made by summing several streams of random utterances."""
    rng, voices = np.random.default_rng(0), np.zeros((N_VOICES, BABBLE_SECONDS * RATE), np.float32)
    for voice in voices:
        while len(voice):
            samples = _read(utterances[int(rng.integers(len(utterances)))])[: len(voice)]
            voice[: len(samples)], voice = samples / (samples.std() or 1), voice[len(samples) :]
    return voices.sum(0)


def _impulse_response(rt60: float, direct: float | None, rng: np.random.Generator) -> np.ndarray:
    """Return a synthetic 16 kHz room impulse response whose RT60 is `rt60` seconds.

    The direct sound is followed by exponentially decaying noise with `direct` dB less energy.
    """
    times = np.arange(round(rt60 * RATE)) / RATE
    tail = rng.standard_normal(len(times)) * 10 ** (-3 * times / rt60) * (times > 0.003)
    tail *= 10 ** (-(rng.uniform(0, 12) if direct is None else direct) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return tail.astype(np.float32)


def _read(source: Utterance) -> np.ndarray:
    """Return an utterance's samples at 16 kHz."""
    return read_audio(source.audio, RATE, source.start, source.end, source.channel)[0]


def _seed(utterance: Utterance) -> int:
    """Return a random seed that depends only on the utterance's id and words."""
    return zlib.crc32(ascii((utterance.id, utterance.words)).encode())
