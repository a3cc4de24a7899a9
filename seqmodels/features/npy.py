"""Frames that the user has made, as one .npy file for each recording."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from seqmodels.base.constraints import Finite, Positive, PositiveInt
from seqmodels.base.errors import AudioError, FileError, SeqmodelsError
from seqmodels.data.utterance import Utterance
from seqmodels.features.array_api import Array
from seqmodels.features.source import Frames, FrameSource

SUFFIX = ".npy"


class NpyFiles(FrameSource):
    """Arrays [T, n_features] whose frame `t` begins `offset + t * hop` seconds into its recording.

    A clip may name its .npy file in place of audio. Otherwise the file is named after the utterance
    or its recording, and lies in `folder`, or with no folder beside the recording.
    """

    def __init__(
        self,
        hop: Positive,
        n_features: PositiveInt | None = None,
        folder: str | None = None,
        offset: Finite = 0.0,
        sample_rate: PositiveInt | None = None,
    ) -> None:
        self.folder = None if folder is None else os.path.abspath(os.path.expanduser(folder))
        self.hop, self.offset, self.sample_rate = hop, offset, sample_rate or 16000
        self.n_features = n_features or 0  # until `read` has shown it

    def read(self, utterance: Utterance, path: Path | None = None) -> Frames:
        """From the utterance's own file, or from the one at `path`."""
        path, is_whole = (path, True) if path else self._file_of(utterance)
        name = path if path.suffix.lower() == SUFFIX else utterance.audio
        values, offset = self._array_in(path, name), self.offset
        duration = offset + len(values) * self.hop
        if is_whole and (utterance.start or utterance.end):
            start, end = utterance.start or 0.0, min(utterance.end or duration, duration)
            first, last = (max(0, round((time - offset) / self.hop)) for time in (start, end))
            if first >= last:
                cause = f"has no frames from {start:g} s on: at this hop it lasts {duration:g} s"
                raise AudioError(name, cause, "too_short")
            values, offset, duration = values[first:last], offset + first * self.hop, end - start
            offset -= start
        with np.errstate(over="ignore"):
            values = np.array(values, np.float32, order="C")
        if len(bad := np.flatnonzero(~np.isfinite(values).all(1))):
            raise AudioError(name, f"frame {bad[0]} holds NaN, infinity or too large a number")
        return Frames(values, offset, duration)

    def _file_of(self, utterance: Utterance) -> tuple[Path, bool]:
        """And whether it is of the whole recording, not of the utterance alone."""
        audio = Path(os.path.abspath(utterance.audio))
        if audio.suffix.lower() == SUFFIX:
            return utterance.audio, True
        if self.folder is not None and not os.path.isdir(self.folder):
            raise FileError(self.folder, "no such folder of features; give .npy files instead")
        folder, stem = Path(self.folder or audio.parent), audio.stem + SUFFIX
        parts = audio.parent.parts[1:] if self.folder else ()
        ways = {folder.joinpath(*parts[depth:], stem): True for depth in range(len(parts) + 1)}
        if utterance.words or utterance.start is not None:  # a lone clip's id is just a number
            own = folder / (utterance.id + SUFFIX)
            ways = {own: own in ways, **ways}
        for path, is_whole in ways.items():
            if os.path.isfile(path):
                return path, is_whole
        raise AudioError(utterance.audio, f"has no features: there is no {folder / stem}")

    def _array_in(self, path: Path, name: Path) -> np.ndarray:
        """Mapped, so that a stretch of a long recording costs only its own frames."""
        try:
            values = np.lib.format.open_memmap(path, "r")
        except OSError as error:
            raise AudioError(name, f"cannot be read ({error.strerror})") from error
        except Exception as error:  # its header is Python, and fails to parse in many ways
            cause = (
                f"is not a whole .npy file of numbers, as numpy.save writes one ({error!s:.100})"
            )
            raise AudioError(name, cause) from error
        if values.dtype.kind not in "fiub":
            raise AudioError(name, f"holds {values.dtype}, not real numbers")
        shape, width = values.shape, self.n_features
        values = values[0] if values.ndim == 3 and len(values) == 1 else values
        if values.ndim != 2 or not values.shape[1] or values.shape[1] != (width or values.shape[1]):
            advice = "; transpose it" if values.ndim == 2 and len(values) == width else ""
            raise AudioError(
                name, f"has shape {shape}, not (frames, {width or 'features'}){advice}"
            )
        if not len(values):
            raise AudioError(name, "holds no frames", "empty")
        return values

    def _analyse(self, samples: Array, source: str | Path) -> Frames:
        raise SeqmodelsError(f"{source}: this model takes .npy features, and cannot hear samples")


def as_npy(clip: Any) -> Any:
    """An array as the bytes of its file. Anything else stays as it is."""
    if isinstance(clip, Tensor):
        clip = clip.detach().cpu().double().numpy()
    if not isinstance(clip, np.ndarray):
        return clip
    if clip.dtype.hasobject:
        raise SeqmodelsError("expected features as an array of numbers, got one of objects")
    np.save(file := io.BytesIO(), clip, allow_pickle=False)
    return file.getvalue()
