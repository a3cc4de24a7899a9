"""A disk cache of features, with a file for each utterance, extractor and noise or tempo setting.

An entry ends with a checksum of its content and of the audio file's size and timestamps. An entry
that is stale, damaged, truncated or half written by another process fails that check and is
recomputed, so the cache needs no locks and leaves no temporary files.
"""

import hashlib
import logging
import os
import struct
import time
import zlib
from pathlib import Path

import numpy as np

from seqmodels.base.files import cache_folder
from seqmodels.data.audio.reader import check_samples, read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.data.utterance import Utterance
from seqmodels.features.clips import Clip
from seqmodels.features.conditions import Condition
from seqmodels.features.frame_source import Frames, FrameSource

log = logging.getLogger(__name__)

VERSION = 2  # increment it when the same settings give different features
TIMES = struct.Struct("<dd")  # offset and duration, after the values
CHECKSUM_BYTES = 4
CLOCK_TICK = 0.02  # seconds; two writes closer than this may leave the same file times
CLEAN = Condition()


class FeatureCache:
    """A disk cache of each utterance's frames, which several processes may share.

    `frames(utterance, analysis, condition=None)` returns the frames, computing them on first use.
    Each analysis setting, condition and segment has its own entry. An entry is recomputed if it is
    damaged, or if the size or timestamps of its audio or noise file change. A full or read-only
    disk causes one warning. The cache is never pruned, and may be deleted at any time.

    Args:
        folder: The folder for the entries. By default, `features` under `SEQMODELS_CACHE` if that
            environment variable is set, and otherwise under the user's cache folder.
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        self.folder = cache_folder() / "features" if folder is None else Path(folder)
        self._warned = False

    def frames(
        self, utterance: Utterance, analysis: FrameSource, condition: Condition | None = None
    ) -> Frames:
        """Return an utterance's frames from the cache, or compute and store them.

        Args:
            utterance: The audio file, or a segment of one.
            analysis: The feature extractor, such as an `MFCC`.
            condition: Noise or a change of tempo to apply first. The noise is seeded by the
                utterance's id, so it is the same every time.

        Raises:
            AudioError: If the audio gives no frames. Its `status` names the reason.
        """
        condition = condition or CLEAN
        clip = Clip(utterance, condition)
        sources = [utterance.audio] + ([condition.noise_file] if condition.noise_file else [])
        try:
            statuses = [os.stat(source) for source in sources]
        except (OSError, ValueError):
            return compute_frames(clip, analysis)  # the audio reader raises a clearer error
        versions = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in statuses]
        stamp = zlib.crc32(repr(versions).encode())
        entry = self._entry_path(utterance, analysis, condition)
        frames = _load(entry, stamp, analysis.n_features)
        if frames is None:
            age = time.time() - max(status.st_ctime for status in statuses)
            if 0 <= age < CLOCK_TICK:  # wait, so that a later write changes the timestamps
                time.sleep(CLOCK_TICK - age)
            frames = compute_frames(clip, analysis)
            self._store(entry, stamp, frames)
        return frames

    def _entry_path(self, utterance: Utterance, analysis: FrameSource, condition: Condition) -> str:
        clip = (os.path.abspath(utterance.audio), utterance.start, utterance.end)
        change = (condition, utterance.id) if condition.noise else (condition.speed, condition.rate)
        channel = () if utterance.channel is None else (utterance.channel,)
        key = repr((VERSION, clip, analysis.fingerprint, change, *channel))
        name = hashlib.blake2b(key.encode(), digest_size=16).hexdigest()
        return f"{self.folder}/{name[:2]}/{name[2:]}.frames"

    def _store(self, entry: str, stamp: int, frames: Frames) -> None:
        content = frames.values.astype("<f4").tobytes() + TIMES.pack(frames.offset, frames.duration)
        try:
            os.makedirs(os.path.dirname(entry), exist_ok=True)
            with open(entry, "wb") as file:
                file.write(content + _checksum(content, stamp))
        except OSError as error:
            if not self._warned:
                log.warning("cannot cache features in %s (%s)", self.folder, error.strerror)
            self._warned = True


def compute_frames(clip: Clip, analysis: FrameSource) -> Frames:
    """Read a clip's audio, apply any noise or change of tempo, and extract its frames `[T, C]`.

    The noise is seeded by the utterance's id, so it is the same every time.
    """
    utterance, rate = clip.utterance, analysis.sample_rate
    if clip.samples:
        check_samples(*clip.samples)
        samples = resample(*clip.samples, rate)
    else:
        with clip.file() as path:
            samples, _ = read_audio(path, rate, utterance.start, utterance.end, utterance.channel)
    if clip.condition and clip.condition != CLEAN:
        samples = clip.condition.apply(samples, rate, zlib.crc32(ascii(utterance.id).encode()))
    return analysis(samples, utterance.audio)


def _load(entry: str, stamp: int, n_features: int) -> Frames | None:
    """Read a cache entry; return None if it is missing or fails the checksum seeded by `stamp`."""
    try:
        with open(entry, "rb", buffering=0) as file:
            data = memoryview(bytearray(file.readall()))
    except OSError:
        return None
    content = data[:-CHECKSUM_BYTES]
    if len(content) <= TIMES.size or data[-CHECKSUM_BYTES:] != _checksum(content, stamp):
        return None
    values = np.frombuffer(content[: -TIMES.size], "<f4").reshape(-1, n_features)
    return Frames(values, *TIMES.unpack(content[-TIMES.size :]))


def _checksum(content: bytes | memoryview, stamp: int) -> bytes:
    return zlib.crc32(content, stamp).to_bytes(CHECKSUM_BYTES, "little")
