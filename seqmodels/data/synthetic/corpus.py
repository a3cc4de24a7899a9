"""A corpus of synthetic spoken digits, whose phone times and formant tracks are known."""

import wave
from pathlib import Path

import numpy as np

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.base.files import cache_folder, write_atomically
from seqmodels.data.synthetic.articulation import DIGITS, articulate
from seqmodels.data.synthetic.synthesiser import Voice, render
from seqmodels.data.utterance import Corpus, Utterance

VERSION = 2  # of the cached audio; increase it whenever the same seed would give other samples


def synthetic_corpus(
    n_speakers: int = 8,
    repeats: int = 5,
    max_words: int = 1,
    sample_rate: int = 8000,
    seed: int = 0,
) -> Corpus:
    """Generate a corpus of English digits spoken by random synthetic voices.

    Each speaker has `10 * repeats` utterances. The audio is written once, to `synthetic/` in the
    cache folder. A smaller corpus with the same `max_words`, `sample_rate` and `seed` is a subset
    of a larger one. The speech is much easier to recognise than real speech.

    Args:
        n_speakers: The number of voices. Default 8.
        repeats: The number of each speaker's utterances that start with each digit. Default 5.
        max_words: The most digits in an utterance. The length is uniform from 1. Default 1.
        sample_rate: The sample rate in Hz, at least 8000. Default 8000.
        seed: The non-negative random seed. Default 0.

    Returns:
        A corpus whose utterances have speakers and phone times, but no splits.

    Examples:
        >>> from seqmodels.data.synthetic import control_tracks, synthetic_corpus
        >>> corpus = synthetic_corpus(n_speakers=1, repeats=1)
        >>> len(corpus.utterances), corpus.utterances[7].words
        (10, ('seven',))
        >>> control_tracks(corpus.utterances[7]).shape[1]
        5
    """
    if min(n_speakers, repeats, max_words) < 1 or seed < 0:
        rule = "n_speakers, repeats and max_words must be at least 1 and seed at least 0"
        raise SeqmodelsError(f"{rule}, not {n_speakers}, {repeats}, {max_words} and {seed}")
    folder = cache_folder() / "synthetic" / f"v{VERSION}-{max_words}-{sample_rate}-{seed}"
    digits, utterances = list(DIGITS), []
    for number in range(n_speakers):
        speaker = f"voice{number:02}"
        voice = Voice.random(np.random.default_rng([seed, number]))
        for index in range(repeats * len(digits)):
            rng = np.random.default_rng([seed, number, index + 1])
            others = rng.integers(len(digits), size=rng.integers(max_words))
            words = tuple(digits[digit] for digit in (index % len(digits), *others))
            timing = articulate(words, voice.rate, rng)
            audio = folder / f"{speaker}_{index:03}.wav"
            if not audio.exists():
                _write_wav(audio, render(timing.tracks, voice, sample_rate, rng), sample_rate)
            if not audio.with_suffix(".npy").exists():
                with write_atomically(audio.with_suffix(".npy")) as temporary:
                    np.save(temporary, timing.tracks)
            utterances.append(Utterance(audio.stem, audio, words, speaker, phones=timing.phones))
    return Corpus("synthetic", utterances)


def control_tracks(utterance: Utterance) -> np.ndarray:
    """Load the formant and source tracks from which a synthetic utterance was generated.

    Args:
        utterance: An utterance from `synthetic_corpus`.

    Returns:
        An array `[T, 5]` at 100 frames a second, in the order of `TRACK_NAMES`: F1, F2 and F3 in
        Hz, before the voice's scaling, and the voicing and frication levels, from 0 to about 1.

    Raises:
        FileError: If the utterance is not from the synthetic corpus.
    """
    try:
        return np.load(utterance.audio.with_suffix(".npy"))
    except (OSError, ValueError, EOFError) as error:
        cause = "has no control tracks: only the synthetic corpus keeps them"
        raise FileError(utterance.audio, cause) from error


def _write_wav(path: Path, samples: np.ndarray, sample_rate: int) -> None:
    with write_atomically(path) as temporary, wave.open(str(temporary), "wb") as file:
        file.setparams((1, 2, sample_rate, len(samples), "NONE", ""))
        file.writeframes(np.round(samples * 32767).astype(np.int16).tobytes())
