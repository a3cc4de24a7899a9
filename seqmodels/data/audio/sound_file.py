"""Block-by-block decoding with libsndfile that tolerates truncated and damaged files."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from seqmodels.base.errors import AudioError
from seqmodels.data.audio.headers import PatchedFile
from seqmodels.data.audio.resampling import BLOCK

LARGEST_SAMPLE = 1e15  # full scale is 1, or 2 ** 31 where integers were stored as floats
PRE_ROLL = 8192  # samples decoded before a segment, since an MP3 frame depends on earlier ones
UNKNOWN_LENGTH = 2**63 - 1  # libsndfile's sample count for a stream of unknown length


class SequentialSoundFile(soundfile.SoundFile):
    """An open audio file that is decoded once, from front to back.

    Args:
        path: The file's name, for error messages.
        source: A file descriptor, or a view of the file with a corrected header.
        truncated: Whether the file is already known to be truncated. The attribute of this name
            is also set if decoding ends before the declared length.
    """

    def __init__(self, path: str | Path, source: PatchedFile | int, truncated: bool) -> None:
        self._is_patched = isinstance(source, PatchedFile)
        self._call(super().__init__, source)
        self.path, self.truncated = path, truncated
        self.length_declared = not self._is_patched and self.frames != UNKNOWN_LENGTH

    def seekable(self) -> bool:
        """Return False, so that soundfile does not seek after each read.

        Such seeks garble MP3 and end the decoding of a FLAC file of unknown length.
        """
        return False

    def can_decode(self, count: int) -> bool:
        """Return whether the file has at least `count` samples, by decoding the last of them."""
        try:
            is_found = self._call(self.seek, count - 1) == count - 1
            return is_found and len(self._call(self.read, 1)) == 1
        except soundfile.LibsndfileError:
            return False

    def read_blocks(self, first: int, last: int) -> Iterator[np.ndarray]:
        """Yield the samples from index `first` up to `last` as non-empty blocks `[n, channels]`.

        Decoding stops early, without an error, where the file is damaged or ends.
        """
        try:
            position = self._call(self.seek, first - PRE_ROLL) if PRE_ROLL < first < last else 0
        except soundfile.LibsndfileError:
            self.truncated |= self.length_declared
            return
        while max(position, first) < last:
            block = np.empty((min(BLOCK // self.channels, last - position), self.channels), "f4")
            try:
                count = len(self._call(partial(self.read, out=block)))
            except soundfile.LibsndfileError:  # the block has the samples before the damage
                count = max(0, self._call(self.tell) - position)
            if len(kept := block[max(0, first - position) : count]):
                if not -LARGEST_SAMPLE < kept.min() <= kept.max() < LARGEST_SAMPLE:
                    raise AudioError(self.path, "has samples that are NaN or far beyond full scale")
                yield kept
            position += count
            if count < len(block):
                self.truncated |= self.length_declared
                return

    def _call(self, method: Callable[..., Any], *args: object) -> Any:
        """Call a method that enters libsndfile, in such a way that Ctrl-C is not lost.

        libsndfile reads a `PatchedFile` through Python callbacks. A KeyboardInterrupt raised in one
        would be discarded and look like the end of the file. Python raises it only in the main
        thread, so those calls are made from another thread.
        """
        if not self._is_patched:
            return method(*args)
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(method, *args).result()
