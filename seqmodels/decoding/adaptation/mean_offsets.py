"""Per-speaker MAP adaptation of a GMM-HMM's means, estimated after fMLLR.

    offset[state] = (sum of residuals + STATE_PRIOR * offset[root]) / (frames + STATE_PRIOR)

A residual is a frame minus the mean of the state that it is aligned to. `root` is the monophone
state at the root of the tied state's decision tree; its offset is shrunk toward zero in the same
way. The alignments come from a first recognition pass, so each clip is decoded with offsets from
the speaker's other clips. Its own statistics would only reinforce the errors of that pass.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.base.copies import shallow_copy
from seqmodels.core.acoustic import AcousticModel
from seqmodels.features.adaptation import SpeakerAdaptation
from seqmodels.features.clip_set import BATCH_FRAMES, ClipSet

ROOT_PRIOR, STATE_PRIOR = 100.0, 20.0  # frames


class Residuals(NamedTuple):
    """One speaker's statistics for MAP mean adaptation: sums of (frame - mean) in each state."""

    sums: Tensor  # [U,1+D]: each state's frame count, then the sum of its residuals
    states: dict[str, Tensor]  # the alignment [T] of each clip in the sums, by utterance id


@dataclass(eq=False)
class MeanOffsets(SpeakerAdaptation):
    """Per-speaker MAP offsets that are added to the Gaussian means of each HMM state.

    A clip is decoded with offsets from its speaker's other clips, so a speaker needs at least two.

    Attributes:
        reference: The maximum-likelihood GMM-HMM whose means are subtracted from the frames.
            Measuring against means that MMI has moved would move those means back.
    """

    reference: AcousticModel

    def accumulate(self, clips: ClipSet, columns: Mapping[int, np.ndarray]) -> None:
        """Store each speaker's per-state sums of (frame - mean), for MAP adaptation of the means.

        `clips` are already fMLLR-adapted. `columns` maps a clip's index to its HMM states `[T]`.
        """
        for speaker, items in clips.by_speaker(self.reference.front_end.analysis).items():
            paths = {item: torch.from_numpy(columns[item]) for item in items if item in columns}
            if paths and len(items) > 1:
                first, *others = (self._residual_sums(clips, *path) for path in paths.items())
                states = {clips.clips[item].utterance.id: path for item, path in paths.items()}
                self.by_speaker[speaker] = Residuals(sum(others, first), states)

    def adapt_model(
        self, model: AcousticModel, clips: ClipSet, items: list[int]
    ) -> Iterator[tuple[AcousticModel, list[int]]]:
        speakers = self.by_speaker if self.by_speaker and self._applies_to(model) else {}
        if unadapted := [item for item in items if clips.clips[item].speaker not in speakers]:
            yield model, unadapted
        for item in items:
            if clips.clips[item].speaker in speakers:
                yield self._leave_one_out_model(model, clips, item), [item]

    def _applies_to(self, model: AcousticModel) -> bool:
        """Return whether `model` takes offsets for the states and features of `self.reference`.

        They go to its emission or, if that has `adapts_densities` set, to the emission's
        `densities`, which score the leading features.
        """
        streams, width, scorer = self.reference.front_end.streams, model.n_features, model.emission
        if getattr(scorer, "adapts_densities", False):
            width, scorer = scorer.n_inputs, scorer.densities
        return (
            scorer.takes_offsets
            and width == self.reference.n_features
            and model.encoder is None
            and model.front_end.streams[: len(streams)] == streams
            and model.topology.has_same_states(self.reference.topology)
        )

    def _leave_one_out_model(
        self, model: AcousticModel, clips: ClipSet, item: int
    ) -> AcousticModel:
        """Return a copy of a model that is adapted to the speaker's clips except `item`."""
        clip = clips.clips[item]
        sums, states = self.by_speaker[clip.speaker]
        if clip.utterance.id in states:
            sums = sums - self._residual_sums(clips, item, states[clip.utterance.id])
        roots = torch.from_numpy(self.reference.topology.root_of_column)
        pooled = torch.zeros_like(sums).index_add_(0, roots, sums)[roots]
        of_root = pooled[:, 1:] / (pooled[:, :1] + ROOT_PRIOR)
        offsets = (sums[:, 1:] + STATE_PRIOR * of_root) / (sums[:, :1] + STATE_PRIOR)
        adapted, like = shallow_copy(model), model.front_end.mean
        tables = [table.to(like) for table in (offsets, *self._state_moments)]
        if model.emission.takes_offsets:
            adapted.emission = model.emission.with_offsets(*tables)
        else:
            adapted.emission = shallow_copy(model.emission)
            adapted.emission.densities = model.emission.densities.with_offsets(*tables)
        return adapted

    @cached_property
    def _state_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance `[U, D]` of each state's mixture in `self.reference`."""
        mixture = self.reference.emission
        weights, means = mixture.weight_logits.softmax(1)[..., None], mixture.expected()
        spreads = mixture.log_variances.exp() + (mixture.means - means[:, None]).square()
        return means, (weights * spreads).sum(1)

    def _residual_sums(self, clips: ClipSet, item: int, states: Tensor) -> Tensor:
        """Return each HMM state's frame count and sum of (frame - mean) in a clip, `[U, 1 + D]`."""
        mixture = self.reference.emission
        frames = clips.concatenated_frames([item], self.reference.front_end)
        sums = frames.new_zeros(len(mixture.means), 1 + frames.shape[1])
        states = states.to(frames.device).long()
        for x, columns in zip(frames.split(BATCH_FRAMES), states.split(BATCH_FRAMES), strict=True):
            posteriors = mixture.component_posteriors(x, columns)
            residuals = x - torch.bmm(posteriors[:, None], mixture.means[columns])[:, 0]
            sums.index_add_(0, columns, nn.functional.pad(residuals, (1, 0), value=1.0))
        return sums.cpu()
