"""A set of clips, served as padded batches of features. Frames stay on disk between uses."""

from __future__ import annotations

import copy
import io
import math
import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import repeat
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import to_device
from seqmodels.base.distributed import accumulate, all_gather, rank_slice
from seqmodels.base.errors import AudioError, SeqmodelsError
from seqmodels.base.progress import tracked
from seqmodels.data.audio.channels import rows_to_mono, to_mono
from seqmodels.data.audio.reader import as_file, audio_info, read_audio
from seqmodels.data.audio.resampling import resample
from seqmodels.data.utterance import Utterance
from seqmodels.features.adaptation import SpeakerAdaptation
from seqmodels.features.analysis import Analysis
from seqmodels.features.cache import FeatureCache
from seqmodels.features.conditions import Condition
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.npy import NpyFiles
from seqmodels.features.source import Frames, FrameSource
from seqmodels.features.steadiness import SHORTEST, is_steady

BATCH_FRAMES = 8192
PRUNED_BATCH_FRAMES = 1 << 17  # these hold no dense scores, and each costs a pass over the model

Audio = str | os.PathLike | np.ndarray | Tensor | bytes | BinaryIO


class Speaker(NamedTuple):
    """What the clips that share their normalisation and their transform have in common."""

    name: str | None
    only_clip: str | None
    condition: Condition | None
    session: str | None = None


@dataclass(frozen=True, eq=False)
class Clip:
    utterance: Utterance
    condition: Condition | None = None
    alone: bool = False  # taken as if its speaker were unknown
    samples: tuple[np.ndarray, int] | None = None  # with their rate, in place of the file
    content: bytes | None = None  # of an audio file, in place of its path

    def file(self) -> AbstractContextManager[Path]:
        return nullcontext(self.utterance.audio) if self.content is None else as_file(self.content)

    def is_truncated(self) -> bool:
        """Whether its file, which must be readable, ends before the header says."""
        with self.file() as path:
            return not self.samples and audio_info(path).truncated

    @property
    def speaker(self) -> Speaker:
        name = None if self.alone else self.utterance.speaker
        only_clip = self.utterance.id if name is None else None
        return Speaker(name, only_clip, self.condition, self.utterance.session)


class ClipStatistics(NamedTuple):
    """What one pass over the clips learns. A clip that failed has length 0."""

    lengths: np.ndarray  # [N] frames
    offsets: np.ndarray  # [N] seconds before the first frame
    durations: np.ndarray  # [N] seconds
    failures: dict[int, AudioError]
    moments: dict[Speaker, np.ndarray]  # [3,C] for each speaker


class ClipSet:
    """Without a `cache`, frames are kept in memory."""

    def __init__(self, clips: Iterable[Clip], cache: FeatureCache | None = None) -> None:
        self.clips, self.cache = list(clips), cache
        self.adaptations: tuple[SpeakerAdaptation, ...] = ()
        self._surveys: dict[str, ClipStatistics] = {}
        self._truncated: dict[int, bool] = {}
        self._frames: dict[tuple[int, str], Frames] = {}
        self._whole: tuple[ClipSet, slice] | None = None  # if this is a part of another

    @classmethod
    def of(
        cls,
        sounds: Iterable[Audio],
        sample_rate: int | None = None,
        speakers: Iterable[str | None] | None = None,
    ) -> ClipSet:
        """From files (paths, bytes or open ones), or samples [N] or [N,channels] at a rate."""
        clips = []
        for number, (sound, speaker) in enumerate(
            zip(sounds, speakers or repeat(None), strict=False)
        ):
            if isinstance(sound, str | os.PathLike):
                clips.append(Clip(Utterance(str(number), Path(sound), (), speaker)))
            elif isinstance(sound, bytes | bytearray | memoryview) or hasattr(sound, "read"):
                utterance = Utterance(str(number), Path("the audio"), (), speaker)
                clips.append(Clip(utterance, content=_content(sound)))
            elif sample_rate is None:
                raise SeqmodelsError("samples need their sample_rate")
            else:
                utterance = Utterance(str(number), Path("the samples"), (), speaker)
                clips.append(Clip(utterance, samples=(_one_channel(sound), sample_rate)))
        return cls(clips)

    def __len__(self) -> int:
        return len(self.clips)

    @property
    def transcripts(self) -> list[tuple[str, ...]]:
        return [clip.utterance.words for clip in self.clips]

    def with_adaptations(self, *adaptations: SpeakerAdaptation) -> ClipSet:
        """Return a view of the same clips with these adaptations in place of the present ones."""
        adapted = copy.copy(self)
        adapted.adaptations = adaptations
        return adapted

    def with_all_ranks_adaptations(self) -> ClipSet:
        """Merge the adaptations that each rank estimated for its speakers. Every rank calls it."""
        merged = []
        for adaptation in self.adaptations:
            by_speaker = {k: v for own in all_gather(adaptation.by_speaker) for k, v in own.items()}
            merged.append(replace(adaptation, by_speaker=by_speaker))
        return self.with_adaptations(*merged)

    def adapted_models(self, model: Any, items: Iterable[int]) -> Iterable[tuple[Any, list[int]]]:
        """Apply every adaptation to an `AcousticModel`, as `SpeakerAdaptation.adapt_model` does."""
        groups: Iterable[tuple[Any, list[int]]] = [(model, list(items))]
        for adaptation in self.adaptations:
            groups = self._refine_groups(groups, adaptation)
        return groups

    def _refine_groups(
        self, groups: Iterable[tuple[Any, list[int]]], adaptation: SpeakerAdaptation
    ) -> Iterator[tuple[Any, list[int]]]:
        for model, items in groups:
            yield from adaptation.adapt_model(model, self, items)

    def thinned(self, step: int) -> ClipSet:
        return self.part(slice(0, None, step))

    def part(self, chosen: slice) -> ClipSet:
        """Some clips, normalised and adapted as they are among all."""
        if range(len(self))[chosen] == range(len(self)):
            return self
        few = ClipSet(self.clips[chosen], self.cache).with_adaptations(*self.adaptations)
        few._whole = self, chosen
        return few

    def frames(self, item: int, analysis: FrameSource) -> Frames:
        clip = self.clips[item]
        if isinstance(analysis, NpyFiles):  # they are on disk already, and no condition applies
            with clip.file() as path:
                return analysis.read(clip.utterance, None if clip.content is None else path)
        if self.cache is not None:
            return self.cache.frames(clip.utterance, analysis, clip.condition)
        key, utterance = (item, analysis.fingerprint), clip.utterance
        if key not in self._frames:
            with clip.file() as path:
                samples, rate = clip.samples or read_audio(
                    path, analysis.sample_rate, utterance.start, utterance.end, utterance.channel
                )
            samples = resample(samples, rate, analysis.sample_rate)
            self._frames[key] = analysis(samples, utterance.audio)
        return self._frames[key]

    def is_truncated(self, item: int) -> bool:
        if item not in self._truncated:
            self._truncated[item] = self.clips[item].is_truncated()
        return self._truncated[item]

    def is_steady(self, item: int, analysis: FrameSource) -> bool:
        """Whether a readable clip holds only hiss or hum, as far as its spectra can tell."""
        if not isinstance(analysis, Analysis) or self.scan(analysis).durations[item] < SHORTEST:
            return False
        return is_steady(self.frames(item, analysis).values, analysis.hop)

    def scan(self, analysis: FrameSource) -> ClipStatistics:
        key = analysis.fingerprint
        if key not in self._surveys and self._whole:
            whole, chosen = self._whole
            lengths, offsets, durations, failures, moments = whole.scan(analysis)
            items = range(len(whole))[chosen]
            failures = {items.index(item): why for item, why in failures.items() if item in items}
            self._surveys[key] = ClipStatistics(
                lengths[chosen], offsets[chosen], durations[chosen], failures, moments
            )
        elif key not in self._surveys:
            self._surveys[key] = self._surveyed(analysis, slice(None))
        return self._surveys[key]

    def scan_distributed(self, analysis: FrameSource) -> ClipStatistics:
        """`scan`, with the clips shared out among the ranks. All of them must call it."""
        if self._whole:
            self._whole[0].scan_distributed(analysis)
        elif not all(all_gather(analysis.fingerprint in self._surveys)):
            survey, *others = all_gather(self._surveyed(analysis, rank_slice()))
            for other in others:
                for values, more in zip(survey[:3], other[:3], strict=True):
                    values += more
                survey.failures.update(other.failures)
                accumulate(survey.moments, other.moments)
            in_order = dict(sorted(survey.failures.items()))
            self._surveys[analysis.fingerprint] = survey._replace(failures=in_order)
        return self.scan(analysis)

    def _surveyed(self, analysis: FrameSource, chosen: slice) -> ClipStatistics:
        """The other clips have zeros."""
        survey = ClipStatistics(
            np.zeros(len(self), np.int64), np.zeros(len(self)), np.zeros(len(self)), {}, {}
        )
        for item in tracked("reading audio", range(len(self))[chosen]):
            try:
                frames = self.frames(item, analysis)
            except AudioError as error:
                survey.failures[item] = error
                continue
            survey.lengths[item] = len(frames.values)
            survey.offsets[item], survey.durations[item] = frames.offset, frames.duration
            accumulate(survey.moments, {self.clips[item].speaker: _moments(frames.values)})
        return survey

    def n_frames(self, analysis: FrameSource) -> int:
        return int(self.scan(analysis).lengths.sum())

    def by_speaker(self, analysis: FrameSource) -> dict[Hashable, list[int]]:
        items: dict[Hashable, list[int]] = defaultdict(list)
        for item in np.flatnonzero(self.scan(analysis).lengths).tolist():
            items[self.clips[item].speaker].append(item)
        return items

    def groups(
        self,
        analysis: FrameSource,
        items: Iterable[int] | None = None,
        max_frames: int = BATCH_FRAMES,
        by_length: bool = True,
        longest: float = math.inf,
    ) -> Iterator[list[int]]:
        """The readable clips in batches of at most `max_frames` padded frames, or of one clip.

        A clip of more than `longest` frames is always alone.
        """
        lengths = self.scan(analysis).lengths
        order = [item for item in (range(len(self)) if items is None else items) if lengths[item]]
        group: list[int] = []
        width = 0
        for item in sorted(order, key=lengths.__getitem__) if by_length else order:
            width = max(width, lengths[item])
            if group and (width * (len(group) + 1) > max_frames or width > longest):
                yield group
                group, width = [], lengths[item]
            group.append(item)
        if group:
            yield group

    def features(self, items: Sequence[int], front_end: FrontEnd) -> tuple[Tensor, Tensor]:
        """Features [B,T,D] and lengths [B], on the front end's device."""
        survey, like = self.scan(front_end.analysis), front_end.mean
        lengths = survey.lengths[list(items)]
        frames = np.zeros((len(items), lengths.max(), len(like)), np.float32)
        moments = np.zeros((len(items), 3, len(like)))
        speakers = [self.clips[item].speaker for item in items]
        for row, item in enumerate(items):
            values = frames[row, : lengths[row]] = self.frames(item, front_end.analysis).values
            own = front_end.normalise == "utterance"
            moments[row] = _moments(values) if own else survey.moments[speakers[row]]
        transforms = self.transforms_of(items, front_end)
        x, sizes, sums = (
            to_device(torch.from_numpy(a), like.device) for a in (frames, lengths, moments)
        )
        return front_end(x.to(like.dtype), sizes, sums, transforms), sizes

    def feature_transform(self, speaker: Hashable) -> Tensor | None:
        """Return the affine transform [W,W+1] of a speaker's features, or None if there is none."""
        found = (adaptation.feature_transform(speaker) for adaptation in self.adaptations)
        return next((transform for transform in found if transform is not None), None)

    def transforms_of(self, items: Iterable[int], front_end: FrontEnd) -> Tensor | None:
        """Each clip's speaker's affine map [B,W,W+1], if the front end takes any."""
        found = [self.feature_transform(self.clips[item].speaker) for item in items]
        if not front_end.adapted or all(transform is None for transform in found):
            return None
        identity = torch.eye(front_end.widths[0], front_end.widths[0] + 1).double()
        own = [identity if transform is None else transform for transform in found]
        return to_device(torch.stack(own).to(front_end.mean.dtype), front_end.mean.device)

    def concatenated_frames(self, items: Sequence[int], front_end: FrontEnd) -> Tensor:
        """The clips' features end to end, [N,D]."""
        features, lengths = self.features(items, front_end)[0], self.scan(front_end.analysis)[0]
        return torch.cat([x[: lengths[item]] for x, item in zip(features, items, strict=True)])


def _moments(values: np.ndarray) -> np.ndarray:
    values = values.astype(np.float64)
    return np.stack([np.full(values.shape[1], len(values)), values.sum(0), (values**2).sum(0)])


def _content(sound: Any) -> bytes:
    """All of a file that can seek, even if it has just been written."""
    if isinstance(sound, io.TextIOBase):
        raise SeqmodelsError('an audio file must be opened in binary mode: open(path, "rb")')
    if not hasattr(sound, "read"):
        return bytes(sound)
    with suppress(AttributeError, OSError):
        sound.seek(0)
    return bytes(sound.read())


def _one_channel(sound: Any) -> np.ndarray:
    try:
        plain = sound.detach().cpu().float() if isinstance(sound, Tensor) else sound
        samples = np.asarray(plain, np.float32)
    except (TypeError, ValueError) as error:
        cause = f"expected one clip, as a file or as samples, got a {type(sound).__name__}"
        raise SeqmodelsError(f"{cause} of other things; transcribe_all takes several") from error
    if samples.ndim not in (1, 2):
        raise SeqmodelsError(
            f"expected samples of shape (N,) or (N, channels), got {samples.shape}"
        )
    if samples.ndim == 1:
        return samples
    return to_mono(samples) if len(samples) > samples.shape[1] else rows_to_mono(samples)
