"""Assignment of speakers to the channels of a recording, such as the two sides of a call."""

import logging
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from seqmodels.base.errors import AudioError
from seqmodels.data.audio.channels import have_common_source
from seqmodels.data.audio.reader import audio_info, read_audio
from seqmodels.data.utterance import Utterance

log = logging.getLogger(__name__)

MIN_POWER_RATIO = 4  # 6 dB; the margin by which a channel or speaker must be the loudest
STEP = 0.01  # seconds in a block
MAX_SECONDS = 60  # of each speaker's audio that is measured


def assign_speaker_channels(utterances: list[Utterance]) -> list[Utterance]:
    """Return one recording's timed utterances with each speaker's channel set.

    The utterances are returned unchanged unless the audio shows which channel each speaker is on.
    """
    spans = defaultdict(list)
    for utterance in utterances:
        spans[utterance.speaker].append((utterance.start or 0, utterance.end or 0))
    if len(spans) > 1 and None not in spans:
        audio = utterances[0].audio
        with suppress(AudioError):  # a bad recording is reported when it is used
            if channels := _find_channels(audio, list(spans.values())):
                channel_of = dict(zip(spans, channels, strict=True))
                log.debug("%s: the speakers' channels are %s", audio, channel_of)
                return [replace(u, channel=channel_of[u.speaker]) for u in utterances]
    return utterances


def _find_channels(audio: Path, spans: list[list[tuple[float, float]]]) -> list[int] | None:
    """Return each speaker's channel, given each one's speech intervals in seconds, or None.

    Channel powers are compared where only one speaker talks. If a speaker never talks alone, but
    there is one distinct channel per speaker, the channels are assigned in order.
    """
    info = audio_info(audio)
    if info.channels < 2:
        return None
    speaks = np.zeros((len(spans), int(info.duration / STEP)), bool)
    for row, intervals in zip(speaks, spans, strict=True):
        for span in intervals:
            row[slice(*(int(np.clip(time, 0, info.duration) / STEP) for time in span))] = True
    alone = speaks & (speaks.sum(0) == 1)
    if alone.sum(1).min() * STEP >= 0.1:
        powers = [_read_blocks(audio, row, info.channels).var(0) for row in alone]
        return _assign_by_power(np.stack(powers))
    speech = speaks.sum(0) > 0
    if not speech.any() or have_common_source(_read_blocks(audio, speech, info.channels)):
        return None
    return list(range(len(spans))) if len(spans) == info.channels else None


def _assign_by_power(power: np.ndarray) -> list[int] | None:
    """Return each speaker's channel from powers `[speakers, channels]`, or None if unclear.

    Voices and lines both differ in level, so it is enough that each speaker has a clearly loudest
    channel, or that each channel has a clearly loudest speaker.
    """

    def winners(rows: np.ndarray) -> list[int]:
        ranked = np.sort(rows, 1)
        is_clear = np.all(ranked[:, -1] > MIN_POWER_RATIO * ranked[:, -2])
        return rows.argmax(1).tolist() if is_clear else []

    if len(set(channels := winners(power))) > 1:
        return channels
    speakers = winners(power.T)
    return np.argsort(speakers).tolist() if sorted(speakers) == list(range(len(power))) else None


def _read_blocks(audio: Path, blocks: np.ndarray, n_channels: int) -> np.ndarray:
    """Return the samples `[N, channels]` of the 10 ms blocks where the mask `blocks` is True.

    Only the first `MAX_SECONDS` of them are read.
    """
    edges = np.flatnonzero(np.diff(blocks & (blocks.cumsum() * STEP <= MAX_SECONDS), 1, -1, 0, 0))
    spans = (edges.reshape(-1, 2) * STEP).tolist()
    channels = ([read_audio(audio, None, a, b, c)[0] for a, b in spans] for c in range(n_channels))
    return np.stack([np.concatenate(parts) for parts in channels], 1)
