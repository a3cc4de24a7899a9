"""Feature-space MLLR (Gales, 1998): an affine transform of each speaker's features.

The transform maximises the likelihood of the speaker's frames under a diagonal GMM-HMM.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.base.devices import host_copy, to_widest_float
from seqmodels.base.distributed import accumulate
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.progress import tracked
from seqmodels.base.serialisation import Serialisable
from seqmodels.base.threads import map_in_threads
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.adaptation.mean_offsets import MeanOffsets
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.features.adaptation import SpeakerAdaptation
from seqmodels.features.clip_set import BATCH_FRAMES, ClipSet
from seqmodels.features.transforms import fmllr, fmllr_prior, fmllr_statistics
from seqmodels.ops.backends import backend_for

SPEAKERS_AT_ONCE = 32
ENOUGH_FRAMES = 30_000  # per speaker; more would hardly change the transform
EARLY_FRAMES = 6000  # per speaker, for the rough transforms of all passes but the last
STRIDED_FRAMES = 5000  # of a speaker's; with more, every second is enough, as neighbours are alike
MAX_HOST_FRAMES = 1000  # fewer frames are adapted on the CPU; a GPU would run many tiny kernels

FindColumns = Callable[[ClipSet, list[int]], dict[int, np.ndarray]]
FramesOf = Callable[[tuple[int, ...]], Tensor]  # the unadapted features [N, D] of some clips


class FeatureTransforms(SpeakerAdaptation):
    """One fMLLR transform `[D, D + 1]` for each adapted speaker. Its last column is the bias."""

    def feature_transform(self, speaker: Hashable) -> Tensor | None:
        return self.by_speaker.get(speaker)


class FMLLR(nn.Module, Serialisable):
    """An estimator of per-speaker fMLLR transforms, which alternates alignment and estimation.

    Args:
        model: The model of diagonal Gaussian mixtures that features are adapted to. It is frozen.
        passes: The number of rounds of finding paths and estimating transforms from them.
        prior_frames: The weight, in frames, of statistics drawn from the model itself, which shrink
            each transform toward the identity.
        min_frames: A speaker with fewer frames gets no transform.
        speech_only: Whether to leave out frames that are aligned to silence.
        shifts: Whether recognition also estimates per-speaker offsets of the state means (see
            `mean_offsets.py`).
    """

    def __init__(
        self,
        model: AcousticModel,
        passes: int = 2,
        prior_frames: float = 200.0,
        min_frames: int = 150,
        speech_only: bool = False,
        shifts: bool = False,
    ) -> None:
        super().__init__()
        if type(model.emission) is not GaussianMixture or model.emission.covariance != "diag":
            raise SeqmodelsError("speaker adaptation needs a model of diagonal Gaussian mixtures")
        self.model = model.requires_grad_(False)
        self.passes, self.prior_frames, self.min_frames = passes, prior_frames, min_frames
        self.speech_only, self.shifts = speech_only, shifts

    def placed_for(self, speech: ClipSet) -> "FMLLR":
        """Return this estimator, or a CPU copy of it if `speech` is too short to gain from a GPU.

        No copy is made if CPU tensors have been set to use something other than the Numba kernels.
        """
        model = self.model
        if model.front_end.mean.is_cpu or backend_for("cpu") != "cpu":
            return self
        is_little = speech.n_frames(model.front_end.analysis) <= MAX_HOST_FRAMES
        return host_copy(self, [model.topology, model.front_end.analysis]) if is_little else self

    def speakers(self, speech: ClipSet) -> dict[Hashable, list[int]]:
        """Choose the clips from which to estimate each speaker's fMLLR transform, as indices.

        A speaker with fewer than `min_frames` is omitted. One with over 30,000 frames is sampled.
        """
        analysis = self.model.front_end.analysis
        lengths = speech.scan(analysis).lengths
        return {
            name: evenly_spaced(items, lengths, ENOUGH_FRAMES)
            for name, items in speech.by_speaker(analysis).items()
            if lengths[items].sum() >= self.min_frames
        }

    @torch.no_grad()
    def estimate(
        self,
        speech: ClipSet,
        speakers: Mapping[Hashable, list[int]],
        find_columns: FindColumns,
        words_known: bool,
        early_frames: int = EARLY_FRAMES,
    ) -> list[SpeakerAdaptation]:
        """Estimate the speakers' fMLLR transforms and, with `shifts`, offsets of the state means.

        Args:
            speech: The unadapted clips.
            speakers: The indices of the clips to use for each speaker.
            find_columns: Aligns or decodes the clips at the given indices, and returns the pdf-ids
                `[T]` of each that has a path.
            words_known: Whether `find_columns` aligns to true transcripts. If so, the first pass's
                alignments are used in all passes, and no offsets are estimated.
            early_frames: How much of each speaker's speech all passes but the last use.

        Returns:
            A `FeatureTransforms`, followed by a `MeanOffsets` if those were estimated.
        """
        names, transforms = list(speakers), FeatureTransforms({})
        offsets = MeanOffsets({}, self.model) if self.shifts and not words_known else None
        found: list[SpeakerAdaptation] = [transforms, offsets] if offsets else [transforms]
        if not names:
            return found
        front_end, unadapted = self.model.front_end, speech.with_adaptations()
        lengths, prior = speech.scan(front_end.analysis).lengths, self._prior()
        for first in tracked("adapting to speakers", range(0, len(names), SPEAKERS_AT_ONCE)):
            clips = [speakers[name] for name in names[first : first + SPEAKERS_AT_ONCE]]
            adapted = speech.with_adaptations(fitted := FeatureTransforms({}))
            frames_of = cache(partial(unadapted.concatenated_frames, front_end=front_end))
            for iteration in range(self.passes):
                is_early = iteration < self.passes - 1
                limit = early_frames if is_early else math.inf
                items = [item for ids in clips for item in evenly_spaced(ids, lengths, limit)]
                if not (iteration and words_known):
                    wanted = list(chain(*clips)) if words_known else items
                    paths = find_columns(adapted, wanted)
                columns = {item: paths[item] for item in items if item in paths}
                fitted = FeatureTransforms(self._fit(adapted, frames_of, columns, prior))
                adapted = speech.with_adaptations(fitted)
            transforms.by_speaker |= fitted.by_speaker
            if offsets:
                offsets.accumulate(adapted, paths)
        return found

    def _prior(self) -> Tensor:
        """Return the fMLLR statistics expected of one frame sampled from the GMM-HMM."""
        mixture = self.model.emission
        weights = to_widest_float(mixture.occupancy[mixture.live])
        gaussians = mixture.means[mixture.live], mixture.log_variances[mixture.live].exp()
        return fmllr_prior(weights / weights.sum(), *map(to_widest_float, gaussians))

    def _fit(
        self, speech: ClipSet, frames_of: FramesOf, columns: Mapping[int, np.ndarray], prior: Tensor
    ) -> dict[Hashable, Tensor]:
        """Estimate one fMLLR transform per speaker, with `prior` statistics for smoothing.

        `columns` maps a clip's index to its alignment: the HMM state (pdf-id) of each frame `[T]`.
        """
        by_speaker: dict[Hashable, list[int]] = {}
        for item in columns:
            by_speaker.setdefault(speech.clips[item].speaker, []).append(item)

        def fit(items: list[int]) -> Tensor:
            statistics, count = self._speaker_statistics(speech, frames_of, items, columns)
            counts = statistics.new_tensor([count + self.prior_frames])
            return fmllr((statistics + self.prior_frames * prior)[None], counts)[0]

        fitted = map_in_threads(fit, by_speaker.values(), self.model.batches_at_once)
        return dict(zip(by_speaker, fitted, strict=True))

    def _speaker_statistics(
        self,
        speech: ClipSet,
        frames_of: FramesOf,
        items: list[int],
        columns: Mapping[int, np.ndarray],
    ) -> tuple[Tensor, int]:
        """Return the fMLLR statistics of one speaker's aligned clips, and their frame count."""
        front_end, total = self.model.front_end, dict[str, Any]()
        transform = speech.feature_transform(speech.clips[items[0]].speaker)
        silence = torch.tensor(self.model.topology.silence_columns, dtype=torch.int64)
        stride = 1 + (sum(len(columns[item]) for item in items) > STRIDED_FRAMES)
        for group in speech.groups(front_end.analysis, items):
            frames = frames_of(tuple(group))[::stride]
            states = torch.from_numpy(np.concatenate([columns[item] for item in group]))[::stride]
            is_speech = ~torch.isin(states, silence)
            if self.speech_only and is_speech.any():
                frames, states = frames[is_speech], states[is_speech]
            for first in range(0, len(frames), BATCH_FRAMES):  # one clip may be hours long
                block, path = (x[first : first + BATCH_FRAMES] for x in (frames, states))
                statistics = self._statistics(block, path, transform)
                accumulate(total, {"statistics": statistics, "count": len(block)})
        return stride * total["statistics"], stride * total["count"]

    def _statistics(self, frames: Tensor, states: Tensor, transform: Tensor | None) -> Tensor:
        """Return the fMLLR statistics of unadapted frames `[N, D]` aligned to HMM `states` `[N]`.

        The mixture components' posteriors are computed after applying the current `transform`.
        """
        mixture, states = self.model.emission, states.to(frames.device).long()
        adapted = frames
        if transform is not None:
            transform = transform.to(frames)
            adapted = torch.addmm(transform[:, -1], frames, transform[:, :-1].T)
        gamma = mixture.component_posteriors(adapted, states)
        precisions = (-mixture.log_variances).exp()
        table = torch.cat([precisions, precisions * mixture.means], 2).flatten(0, 1)
        rows = states[:, None] * gamma.shape[1] + torch.arange(gamma.shape[1]).to(states)
        expected = nn.functional.embedding_bag(rows, table, per_sample_weights=gamma, mode="sum")
        return fmllr_statistics(frames, *expected.chunk(2, 1))


def evenly_spaced(items: list[int], lengths: np.ndarray, n_frames: float) -> list[int]:
    """Select evenly spaced clip indices from `items` whose lengths add up to about `n_frames`."""
    count = math.ceil(len(items) * min(1.0, n_frames / lengths[items].sum()))
    return [items[index * len(items) // count] for index in range(count)]
