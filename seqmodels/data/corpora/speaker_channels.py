"""Which channel of a recording each speaker is on, as in a telephone call."""

import logging
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from seqmodels.base.errors import AudioError
from seqmodels.data.audio.channels import are_one_sound
from seqmodels.data.audio.reader import audio_info, read_audio
from seqmodels.data.utterance import Utterance

log = logging.getLogger(__name__)

CLEARLY = 4  # times the power
STEP, EVIDENCE = 0.01, 60  # seconds: of a measured block, and the most that is heard of a speaker


def on_own_channels(utterances: list[Utterance]) -> list[Utterance]:
    """The timed utterances of one recording, with channels if the audio gives each speaker one."""
    spans = defaultdict(list)
    for utterance in utterances:
        spans[utterance.speaker].append((utterance.start or 0, utterance.end or 0))
    if len(spans) > 1 and None not in spans:
        audio = utterances[0].audio
        with suppress(AudioError):  # a bad recording gets its status when it is used
            if channels := _channels(audio, list(spans.values())):
                own = dict(zip(spans, channels, strict=True))
                log.debug("%s: the speakers' channels are %s", audio, own)
                return [replace(u, channel=own[u.speaker]) for u in utterances]
    return utterances


def _channels(audio: Path, spans: list[list[tuple[float, float]]]) -> list[int] | None:
    info = audio_info(audio)
    if info.channels < 2:
        return None
    speaks = np.zeros((len(spans), int(info.duration / STEP)), bool)
    for row, own in zip(speaks, spans, strict=True):
        for span in own:
            row[slice(*(int(np.clip(time, 0, info.duration) / STEP) for time in span))] = True
    alone = speaks & (speaks.sum(0) == 1)
    if alone.sum(1).min() * STEP >= 0.1:
        return _loudest(np.stack([_heard(audio, row, info.channels).var(0) for row in alone]))
    # Nobody is heard alone, so the order decides, if the channels do hold different sounds.
    apart = speaks.any() and not are_one_sound(_heard(audio, speaks.sum(0) > 0, info.channels))
    return list(range(len(spans))) if apart and len(spans) == info.channels else None


def _loudest(power: np.ndarray) -> list[int] | None:
    """From each speaker's power in each channel, [S,C]. Voices differ in level, and so do lines:
    it is enough that each speaker has a loudest channel, or each channel a loudest speaker."""

    def winners(rows: np.ndarray) -> list[int]:
        ranked = np.sort(rows, 1)
        return rows.argmax(1).tolist() if np.all(ranked[:, -1] > CLEARLY * ranked[:, -2]) else []

    if len(set(channels := winners(power))) > 1:
        return channels
    speakers = winners(power.T)
    return np.argsort(speakers).tolist() if sorted(speakers) == list(range(len(power))) else None


def _heard(audio: Path, blocks: np.ndarray, n_channels: int) -> np.ndarray:
    """The samples [N, channels] of the first of the blocks that are marked."""
    edges = np.flatnonzero(np.diff(blocks & (blocks.cumsum() * STEP <= EVIDENCE), 1, -1, 0, 0))
    return np.concatenate(
        [
            np.stack([read_audio(audio, None, start, end, c)[0] for c in range(n_channels)], 1)
            for start, end in (edges.reshape(-1, 2) * STEP).tolist()
        ]
    )
