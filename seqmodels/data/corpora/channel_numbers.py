"""Whether a manifest that names no channel 0 counts its channels from 0 or from 1."""

from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from seqmodels.base.errors import AudioError, FileError
from seqmodels.data.audio.channels import mixing_weights
from seqmodels.data.audio.reader import audio_info, read_audio
from seqmodels.data.corpora.builder import read_each
from seqmodels.data.corpora.speaker_channels import MAX_SECONDS, MIN_POWER_RATIO
from seqmodels.data.utterance import Utterance

MAX_COMPARED = 20  # utterances
MIN_CORRELATION = 0.9  # of two channels that have the same sound


def first_channel_number(path: Path, utterances: list[Utterance]) -> int:
    """Return 0 or 1, the number that the manifest at `path` gives to a recording's first channel.

    It is 1 if the highest number is that recording's channel count. Otherwise the audio decides,
    and `FileError` is raised if it cannot. `utterances` have the channels as they were written.
    """
    infos = read_each(list({u.audio for u in utterances}), audio_info, FileError)
    highest = max(u.channel or 0 for u in utterances)
    readable = [u for u in utterances if u.audio in infos]
    if any(u.channel == highest == infos[u.audio].channels for u in readable):
        return 1
    unclear = [u for u in readable if 0 < (u.channel or 0) < infos[u.audio].channels]
    votes = Counter[int | None]()
    for utterance in unclear[:: len(unclear) // MAX_COMPARED + 1]:
        with suppress(AudioError):  # a bad recording is reported when it is used
            if len(pair := _read_both(utterance, infos[utterance.audio].duration)) > 1:
                votes.update([] if _are_alike(pair) else [_number_by_level(utterance, pair)])
    for first in (0, 1):
        if not votes[1 - first] and votes[first] >= votes[None]:
            return first
    raise FileError(
        path,
        f"names no channel 0, so channel {unclear[0].channel} could count from 0 or from 1: "
        "write A for the first (left) channel, B for the second, and so on",
    )


def _read_both(utterance: Utterance, duration: float) -> np.ndarray:
    """Return an utterance's samples `[N, 2]`, if its channel counts from 0 and from 1."""
    start, number = utterance.start or 0, utterance.channel or 0
    end = min(utterance.end or duration, duration, start + MAX_SECONDS)
    both = [read_audio(utterance.audio, None, start, end, number - first)[0] for first in (0, 1)]
    return np.stack(both, 1)


def _are_alike(pair: np.ndarray) -> bool:
    """Return whether two channels have the same sound, or none, so that either will do."""
    (one, both), (_, other) = np.cov(pair.T)
    is_level = max(one, other) <= MIN_POWER_RATIO * min(one, other)
    return bool(is_level and both**2 >= MIN_CORRELATION**2 * one * other)


def _number_by_level(utterance: Utterance, pair: np.ndarray) -> int | None:
    """Return which of two channels has an utterance's speech, or None if either could.

    Within given times, the louder does. A whole recording may have a quiet speaker on one channel,
    so there the other must be silent.
    """
    power = pair.var(0)
    if utterance.end is None:
        is_clear = not mixing_weights([pair], 2).all()
    else:
        is_clear = power.max() > MIN_POWER_RATIO * power.min()
    return int(power.argmax()) if is_clear else None
