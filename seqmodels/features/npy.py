"""Precomputed features, read from one .npy file for each recording or utterance."""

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
from seqmodels.features.frame_source import Frames, FrameSource

SUFFIX = ".npy"


class NpyFiles(FrameSource):
    """A source of precomputed features, read from .npy files (`features=npy`).

    Each file is an array `[T, n_features]` of any real type, optionally with a leading axis of 1.
    Pickles are never loaded. A clip may name its .npy file in place of audio. Otherwise, the
    features of `speaker/clip.wav` are looked for as `ID.npy`, with the utterance's id, then as
    `speaker/clip.npy` and `clip.npy`. An utterance with a start or end gets that part of its
    recording's file.

    Args:
        hop: The frame shift in seconds.
        n_features: The number of features in a frame. None accepts any number; training then uses
            the number that most of its files have.
        folder: The folder of the files. None looks beside each recording.
        offset: The time in the recording at which the first frame begins, in seconds.
        sample_rate: The nominal sample rate in Hz, which does not affect the features. None is
            16000.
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
        self.n_features = n_features or 0  # 0 accepts any width

    def read(self, utterance: Utterance, path: Path | None = None) -> Frames:
        """Read an utterance's frames from its .npy file, or from `path` if that is given."""
        path, is_whole = (path, True) if path else self._find_file(utterance)
        name = path if path.suffix.lower() == SUFFIX else utterance.audio
        values, offset = self._open_array(path, name), self.offset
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
            raise AudioError(name, f"frame {bad[0]} contains NaN, infinity or too large a number")
        return Frames(values, offset, duration)

    def _find_file(self, utterance: Utterance) -> tuple[Path, bool]:
        """Return an utterance's .npy file, and whether that covers the whole recording."""
        audio = Path(os.path.abspath(utterance.audio))
        if audio.suffix.lower() == SUFFIX:
            return utterance.audio, True
        if self.folder is not None and not os.path.isdir(self.folder):
            raise FileError(self.folder, "no such folder of features; give .npy files instead")
        folder, stem = Path(self.folder or audio.parent), audio.stem + SUFFIX
        parts = audio.parent.parts[1:] if self.folder else ()
        paths = (folder.joinpath(*parts[depth:], stem) for depth in range(len(parts) + 1))
        candidates = dict.fromkeys(paths, True)
        if utterance.words or utterance.start is not None:  # otherwise the id is only an index
            by_id = folder / (utterance.id + SUFFIX)
            candidates = {by_id: by_id in candidates, **candidates}
        for path, is_whole in candidates.items():
            if os.path.isfile(path):
                return path, is_whole
        raise AudioError(utterance.audio, f"has no features: there is no {folder / stem}")

    def _open_array(self, path: Path, name: Path) -> np.ndarray:
        """Memory-map and validate a .npy file `[T, C]`, so that only the frames in use are read.

        Errors refer to the file as `name`.
        """
        try:
            values = np.lib.format.open_memmap(path, "r")
        except OSError as error:
            raise AudioError(name, f"cannot be read ({error.strerror})") from error
        except Exception as error:  # a damaged header raises many types of error
            cause = "is not a whole .npy file of numbers, as numpy.save writes one"
            raise AudioError(name, f"{cause} ({error!s:.100})") from error
        if values.dtype.kind not in "fiub":
            raise AudioError(name, f"contains {values.dtype}, not real numbers")
        shape, width = values.shape, self.n_features
        values = values[0] if values.ndim == 3 and len(values) == 1 else values
        if values.ndim != 2 or not values.shape[1] or values.shape[1] != (width or values.shape[1]):
            advice = "; transpose it" if values.ndim == 2 and len(values) == width else ""
            expected = f"(frames, {width or 'features'})"
            raise AudioError(name, f"has shape {shape}, not {expected}{advice}")
        if not len(values):
            raise AudioError(name, "contains no frames", "empty")
        return values

    def _analyse(self, samples: Array, source: str | Path) -> Frames:
        raise SeqmodelsError(f"{source}: this model takes .npy features, and cannot use samples")


def as_npy(clip: Any) -> Any:
    """Serialise an array or tensor to the bytes of a .npy file. Return anything else unchanged."""
    if isinstance(clip, Tensor):
        clip = clip.detach().cpu().double().numpy()
    if not isinstance(clip, np.ndarray):
        return clip
    if clip.dtype.hasobject:
        raise SeqmodelsError("expected features as an array of numbers, got one of objects")
    np.save(file := io.BytesIO(), clip, allow_pickle=False)
    return file.getvalue()
