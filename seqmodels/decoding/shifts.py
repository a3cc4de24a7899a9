"""What a speaker's affine map leaves over: how far from each state's mean they say it.

    shift[state] = (sum of its residuals + STATE_PRIOR * shift[root]) / (its frames + STATE_PRIOR)

A root, the untied state that it comes from, is pulled toward no shift in the same way. The states
are those of a first recognition, so each clip is heard with the shifts of the speaker's other
clips: its own would only confirm its errors.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.copies import shallow_copy
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.features.speech import BATCH_FRAMES, Speech

ROOT_PRIOR, STATE_PRIOR = 100.0, 20.0  # frames


class ShiftKey(NamedTuple):
    """In `Speech.transforms`, names a clip's states [T], or with no clip the speaker's `_sums`."""

    speaker: Hashable
    clip: str | None = None


def shift_statistics(
    plain: AcousticModel, speech: Speech, columns: Mapping[int, np.ndarray]
) -> dict[Hashable, Tensor]:
    """What `shifted` needs, from adapted speech and its clips' states under the `plain` model."""
    found: dict[Hashable, Tensor] = {}
    for speaker, items in speech.by_speaker(plain.front_end.analysis).items():
        for item in (item for item in items if item in columns and len(items) > 1):
            states = torch.from_numpy(columns[item])
            found[ShiftKey(speaker, speech.clips[item].utterance.id)] = states
            sums = _sums(plain, speech, item, states)
            found[ShiftKey(speaker)] = sums + found.get(ShiftKey(speaker), 0)
    return found


def can_shift(model: AcousticModel, plain: AcousticModel) -> bool:
    """Whether the model still has Gaussians for the plain one's states and features."""
    return (
        isinstance(model.emission, GaussianMixture)
        and model.encoder is None
        and model.front_end.streams == plain.front_end.streams
        and model.topology.is_like(plain.topology)
    )


def shifted(model: AcousticModel, plain: AcousticModel, speech: Speech, item: int) -> AcousticModel:
    """The model to hear this clip with. It shares all but its means with `model`."""
    clip = speech.clips[item]
    if (sums := speech.transforms.get(ShiftKey(clip.speaker))) is None:
        return model
    if (states := speech.transforms.get(ShiftKey(clip.speaker, clip.utterance.id))) is not None:
        sums = sums - _sums(plain, speech, item, states)
    roots = torch.from_numpy(plain.topology.root_of_column)
    pooled = torch.zeros_like(sums).index_add_(0, roots, sums)[roots]
    of_root = pooled[:, 1:] / (pooled[:, :1] + ROOT_PRIOR)
    shifts = (sums[:, 1:] + STATE_PRIOR * of_root) / (sums[:, :1] + STATE_PRIOR)
    own, emission = shallow_copy(model), shallow_copy(model.emission)
    emission.means = nn.Parameter(emission.means + shifts.to(emission.means)[:, None], False)
    own.emission = emission
    return own


def _sums(plain: AcousticModel, speech: Speech, item: int, states: Tensor) -> Tensor:
    """Each state's frames in a clip, and the sum of their residuals: [U,1+D] on the host."""
    mixture, frames = plain.emission, speech.frames_in_a_row([item], plain.front_end)
    sums = frames.new_zeros(len(mixture.means), 1 + frames.shape[1])
    states = states.to(frames.device).long()
    for x, columns in zip(frames.split(BATCH_FRAMES), states.split(BATCH_FRAMES), strict=True):
        shares = mixture.component_posteriors(x, columns)
        residuals = x - torch.bmm(shares[:, None], mixture.means[columns])[:, 0]
        sums.index_add_(0, columns, nn.functional.pad(residuals, (1, 0), value=1.0))
    return sums.cpu()
