"""A set of audio clips, served as padded batches of normalised and speaker-adapted features."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import to_device
from seqmodels.base.distributed import accumulate, all_gather, rank_slice
from seqmodels.base.errors import AudioError
from seqmodels.base.progress import task
from seqmodels.base.threads import map_in_threads
from seqmodels.data.audio.reader import AudioInfo, audio_info
from seqmodels.features.adaptation import SpeakerAdaptation
from seqmodels.features.analysis import Analysis
from seqmodels.features.cache import FeatureCache, compute_frames
from seqmodels.features.clips import Audio, Clip, Speaker, as_clips
from seqmodels.features.frame_source import Frames, FrameSource
from seqmodels.features.front_end import FrontEnd
from seqmodels.features.npy import NpyFiles
from seqmodels.features.stationarity import SHORTEST, is_stationary

BATCH_FRAMES = 8192  # padded frames in a batch
PRUNED_BATCH_FRAMES = 1 << 17  # larger: no dense scores are stored, and each batch has a fixed cost
MAX_KEPT_BYTES = 1 << 27  # of a set's cached frames that also stay in memory: 7 hours of MFCCs


class ClipStatistics(NamedTuple):
    """The results of one pass of feature extraction over N clips.

    Attributes:
        lengths: The number of frames `[N]` in each clip; 0 for a clip that failed.
        offsets: The time `[N]` of each clip's first frame, in seconds.
        durations: The duration `[N]` of each clip, in seconds.
        failures: The error of each clip that failed, by index.
        moments: Each speaker's frame count, sum and sum of squares `[3, C]`, for normalisation.
    """

    lengths: np.ndarray
    offsets: np.ndarray
    durations: np.ndarray
    failures: dict[int, AudioError]
    moments: dict[Speaker, np.ndarray]


class ClipSet:
    """A list of audio clips that computes their features in batches, normalised for each speaker.

    Methods identify a clip by its index, which they call an item.

    Args:
        clips: The clips.
        cache: A disk cache for their frames. Without one, and for audio that is given as samples or
            bytes, frames are kept in memory.
    """

    def __init__(self, clips: Iterable[Clip], cache: FeatureCache | None = None) -> None:
        self.clips, self.cache = list(clips), cache
        self.adaptations: tuple[SpeakerAdaptation, ...] = ()
        self._scans: dict[str, ClipStatistics] = {}
        self._truncated: dict[int, bool] = {}
        self._frames: dict[tuple[int, str], Frames] = {}
        self._bytes_kept = Counter[str]()  # by extractor
        self._low_rates: dict[str, dict[Clip, int]] = {}
        self._extended_moments: dict[Hashable, dict[Speaker, np.ndarray]] = {}
        self._parent: tuple[ClipSet, slice] | None = None  # set by `part`

    @classmethod
    def of(
        cls,
        sounds: Iterable[Audio],
        sample_rate: int | None = None,
        speakers: Iterable[str | None] | None = None,
    ) -> "ClipSet":
        """Create a set from audio files (paths, bytes or open files) or arrays of samples.

        Arrays `[N]` or `[N, channels]` need `sample_rate`. `speakers` names the speaker of each
        clip.
        """
        return cls(as_clips(sounds, sample_rate, speakers))

    def __len__(self) -> int:
        return len(self.clips)

    @property
    def transcripts(self) -> list[tuple[str, ...]]:
        return [clip.utterance.words for clip in self.clips]

    def with_adaptations(self, *adaptations: SpeakerAdaptation) -> "ClipSet":
        """Return a view of the same clips with these speaker adaptations, replacing any others."""
        adapted = copy.copy(self)
        adapted.adaptations = adaptations
        return adapted

    def with_all_ranks_adaptations(self) -> "ClipSet":
        """Return the clips with the speaker adaptations of all distributed processes merged.

        Each process has estimated them for its own share of the speakers, and all must call this.
        """
        merged = []
        for adaptation in self.adaptations:
            parts = all_gather(adaptation.by_speaker)
            by_speaker = {speaker: value for part in parts for speaker, value in part.items()}
            merged.append(replace(adaptation, by_speaker=by_speaker))
        return self.with_adaptations(*merged)

    def adapted_models(self, model: Any, items: Iterable[int]) -> Iterable[tuple[Any, list[int]]]:
        """Return pairs of a speaker-adapted acoustic model and the clips that it should score.

        The clips are indices, which partition `items`. With no model adaptation there is one pair.
        """
        groups: Iterable[tuple[Any, list[int]]] = [(model, list(items))]
        for adaptation in self.adaptations:
            groups = chain(*[adaptation.adapt_model(other, self, ids) for other, ids in groups])
        return groups

    def subsampled(self, step: int) -> "ClipSet":
        """Return every `step`-th clip, keeping the full set's CMVN statistics and adaptations."""
        return self.part(slice(0, None, step))

    def part(self, chosen: slice) -> "ClipSet":
        """Return a slice of the clips, keeping the full set's CMVN statistics and adaptations."""
        if range(len(self))[chosen] == range(len(self)):
            return self
        subset = ClipSet(self.clips[chosen], self.cache).with_adaptations(*self.adaptations)
        subset._parent = self, chosen
        return subset

    def frames(self, item: int, analysis: FrameSource) -> Frames:
        """Return the unnormalised frames that the extractor `analysis` gives for clip `item`.

        The clip's `condition` (noise or a change of tempo) is applied first, except to precomputed
        `.npy` features. Raises `AudioError` if the clip gives no frames.
        """
        clip = self.clips[item]
        if isinstance(analysis, NpyFiles):  # already on disk; conditions do not apply
            with clip.file() as path:
                return analysis.read(clip.utterance, None if clip.content is None else path)
        if (key := (item, analysis.fingerprint)) in self._frames:
            return self._frames[key]
        if self.cache is not None and clip.samples is None and clip.content is None:
            frames = self.cache.frames(clip.utterance, analysis, clip.condition)
            if self._bytes_kept.total() + frames.values.nbytes > MAX_KEPT_BYTES:
                return frames
        else:
            frames = compute_frames(clip, analysis)
        self._frames[key] = frames
        self._bytes_kept[analysis.fingerprint] += frames.values.nbytes
        return frames

    def is_truncated(self, item: int) -> bool:
        if item not in self._truncated:
            self._truncated[item] = self.clips[item].is_truncated()
        return self._truncated[item]

    def is_stationary(self, item: int, analysis: FrameSource) -> bool:
        """Return whether a readable clip contains only stationary sound, such as hiss or hum.

        The answer is False for a clip under a second, and for features that are not spectral.
        """
        if not isinstance(analysis, Analysis) or self.scan(analysis).durations[item] < SHORTEST:
            return False
        return is_stationary(self.frames(item, analysis).values, analysis.hop)

    def scan(self, analysis: FrameSource) -> ClipStatistics:
        """Extract every clip's frames, and return their lengths, failures and CMVN statistics.

        The result is computed once for each feature extractor `analysis`.
        """
        key = analysis.fingerprint
        if key not in self._scans and self._parent:
            parent, chosen = self._parent
            lengths, offsets, durations, failures, moments = parent.scan(analysis)
            items = range(len(parent))[chosen]
            failures = {items.index(item): e for item, e in failures.items() if item in items}
            per_clip = lengths[chosen], offsets[chosen], durations[chosen]
            self._scans[key] = ClipStatistics(*per_clip, failures, moments)
        elif key not in self._scans:
            self._scans[key] = self._scan_slice(analysis, slice(None))
        return self._scans[key]

    def scan_distributed(self, analysis: FrameSource) -> ClipStatistics:
        """Return the clips' lengths and CMVN statistics as `scan` does, sharing out the work.

        Every process of a distributed run must call this.
        """
        if self._parent:
            self._parent[0].scan_distributed(analysis)
        elif not all(all_gather(analysis.fingerprint in self._scans)):
            statistics, *others = all_gather(self._scan_slice(analysis, rank_slice()))
            for other in others:
                for values, more in zip(statistics[:3], other[:3], strict=True):
                    values += more
                statistics.failures.update(other.failures)
                accumulate(statistics.moments, other.moments)
            in_order = dict(sorted(statistics.failures.items()))
            self._scans[analysis.fingerprint] = statistics._replace(failures=in_order)
        return self.scan(analysis)

    def _scan_slice(self, analysis: FrameSource, chosen: slice) -> ClipStatistics:
        """Return the lengths and CMVN statistics of the `chosen` clips, with zeros for the rest."""
        offsets, durations = np.zeros((2, len(self)))
        statistics = ClipStatistics(np.zeros(len(self), np.int64), offsets, durations, {}, {})

        def read(item: int) -> np.ndarray | AudioError:
            try:
                frames = self.frames(item, analysis)
            except AudioError as error:
                return error
            finally:
                advance(1)
            statistics.lengths[item] = len(frames.values)
            offsets[item], durations[item] = frames.offset, frames.duration
            return _moments(frames.values)

        items = range(len(self))[chosen]
        with task("reading audio", len(items)) as advance:
            found = map_in_threads(read, items, analysis.clips_at_once)
        for item, result in zip(items, found, strict=True):
            if isinstance(result, AudioError):
                statistics.failures[item] = result
            else:
                accumulate(statistics.moments, {self.clips[item].speaker: result})
        return statistics

    def n_frames(self, analysis: FrameSource) -> int:
        return int(self.scan(analysis).lengths.sum())

    def by_speaker(self, analysis: FrameSource) -> dict[Hashable, list[int]]:
        """Return the indices of the readable clips, grouped by speaker."""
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
        """Yield batches of readable clips' indices, each of at most `max_frames` padded frames.

        `items` selects the clips, by default all, and `by_length` sorts them shortest first. A clip
        of more than `max_frames` or `longest` frames forms a batch of its own.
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
        """Return the clips' features `[B, T, D]` and lengths `[B]`, on the front end's device."""
        statistics, like = self.scan(front_end.analysis), front_end.mean
        lengths = statistics.lengths[list(items)]
        frames = np.zeros((len(items), lengths.max(), len(like)), np.float32)
        moments = np.zeros((len(items), 3, len(like)))
        by_speaker = self._speaker_moments(front_end)
        for row, item in enumerate(items):
            values = frames[row, : lengths[row]] = self._full_band_frames(item, front_end)
            alone = front_end.normalise == "utterance"
            moments[row] = _moments(values) if alone else by_speaker[self.clips[item].speaker]
        transforms = self.transforms_of(items, front_end)
        arrays = frames, lengths, moments
        x, sizes, sums = (to_device(torch.from_numpy(a), like.device) for a in arrays)
        return front_end(x.to(like.dtype), sizes, sums, transforms), sizes

    def _narrow_band_rates(self, analysis: FrameSource) -> dict[Clip, int]:
        """Return the sample rate of each readable clip that lacks the top of the analysed band."""
        if self._parent:
            return self._parent[0]._narrow_band_rates(analysis)
        if not isinstance(analysis, Analysis):
            return {}
        if (key := analysis.fingerprint) not in self._low_rates:
            readable = compress(self.clips, self.scan(analysis).lengths)
            file_info = lru_cache(audio_info)  # many clips may be segments of one file
            rates = ((clip, recorded_rate(clip, file_info)) for clip in readable)
            self._low_rates[key] = {c: rate for c, rate in rates if rate < analysis.sample_rate}
        return self._low_rates[key]

    def _full_band_frames(self, item: int, front_end: FrontEnd) -> np.ndarray:
        """Return a clip's unnormalised frames, with bandwidth extension if its rate is too low."""
        values = self.frames(item, front_end.analysis).values
        rate = self._narrow_band_rates(front_end.analysis).get(self.clips[item])
        return values if rate is None else front_end.extend_bandwidth(values, rate)

    def _speaker_moments(self, front_end: FrontEnd) -> dict[Speaker, np.ndarray]:
        """Return each speaker's CMVN statistics `[3, C]`, measured after bandwidth extension."""
        if self._parent:
            return self._parent[0]._speaker_moments(front_end)
        scan = self.scan(analysis := front_end.analysis)
        if not (narrow := self._narrow_band_rates(analysis)):
            return scan.moments
        key = analysis.fingerprint, *front_end.mean.tolist(), *front_end.variance.tolist()
        if key not in self._extended_moments:
            affected, moments = {clip.speaker for clip in narrow}, dict[Speaker, np.ndarray]()
            for item in np.flatnonzero(scan.lengths).tolist():
                if (speaker := self.clips[item].speaker) in affected:
                    values = self._full_band_frames(item, front_end)
                    accumulate(moments, {speaker: _moments(values)})
            self._extended_moments[key] = scan.moments | moments
        return self._extended_moments[key]

    def feature_transform(self, speaker: Hashable) -> Tensor | None:
        """Return a speaker's fMLLR transform `[D, D + 1]`, or None if there is none."""
        found = (adaptation.feature_transform(speaker) for adaptation in self.adaptations)
        return next((transform for transform in found if transform is not None), None)

    def transforms_of(self, items: Iterable[int], front_end: FrontEnd) -> Tensor | None:
        """Return each clip's fMLLR transform `[B, D, D + 1]`; the identity if its speaker has none.

        The result is None if `front_end` does not use fMLLR, or no clip has a transform.
        """
        found = [self.feature_transform(self.clips[item].speaker) for item in items]
        if not front_end.adapted or all(transform is None for transform in found):
            return None
        identity = torch.eye(front_end.widths[0], front_end.widths[0] + 1).double()
        filled = [identity if transform is None else transform for transform in found]
        return to_device(torch.stack(filled).to(front_end.mean.dtype), front_end.mean.device)

    def concatenated_frames(self, items: Sequence[int], front_end: FrontEnd) -> Tensor:
        """Return the features of the clips, concatenated without padding as `[N, D]`."""
        features, lengths = self.features(items, front_end)[0], self.scan(front_end.analysis)[0]
        return torch.cat([x[: lengths[item]] for x, item in zip(features, items, strict=True)])


def recorded_rate(clip: Clip, file_info: Callable[[Path], AudioInfo] = audio_info) -> int:
    """Return the sample rate of a readable clip's samples or audio file, in Hz."""
    if clip.samples:
        return clip.source_rate or clip.samples[1]
    with clip.file() as path:
        return file_info(path).sample_rate


def _moments(values: np.ndarray) -> np.ndarray:
    """Return the count, sum and sum of squares `[3, C]` of frames `[T, C]`, in float64."""
    values = values.astype(np.float64)
    return np.stack([np.full(values.shape[1], len(values)), values.sum(0), (values**2).sum(0)])
