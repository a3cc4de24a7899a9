"""Speaker adaptation of a neural encoder: its batch-norm statistics move toward each speaker's.

It needs no transcript, so it costs one forward pass of the encoder and no decoding.
"""

import copy
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.base.copies import shallow_copy
from seqmodels.base.progress import tracked
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.adaptation.fmllr import ENOUGH_FRAMES, evenly_spaced
from seqmodels.features.adaptation import SpeakerAdaptation
from seqmodels.features.clip_set import ClipSet

PRIOR_FRAMES = 2000  # with this many frames, the weight is half the encoder's `speaker_share`
VARIANCE_RATE = 0.4  # variances move less than means, since they also depend on the words
CHUNK = 1500  # the approximate length, in frames, of the sequences that the encoder is given


class BatchNormStatistics(SpeakerAdaptation):
    """Each adapted speaker's means and variances [2,C], concatenated over all batch-norm layers."""

    def adapt_model(
        self, model: AcousticModel, clips: ClipSet, items: list[int]
    ) -> Iterator[tuple[AcousticModel, list[int]]]:
        """Yield a copy of the model with each speaker's batch-norm statistics, and their clips.

        The clips are indices from `items`. Those of unadapted speakers come with `model` itself.
        """
        groups: dict[Hashable, list[int]] = {}
        for item in items:
            speaker = clips.clips[item].speaker
            is_adapted = model.encoder is not None and speaker in self.by_speaker
            groups.setdefault(speaker if is_adapted else None, []).append(item)
        for key, group in groups.items():
            yield (_with_statistics(model, self.by_speaker[key]) if key else model), group


@torch.no_grad()
def estimate_batch_norm(model: AcousticModel, speech: ClipSet, share: slice) -> BatchNormStatistics:
    """Estimate per-speaker batch-norm means and variances for an acoustic model's encoder.

    The trained statistics are interpolated with the speaker's, whose weight grows with the amount
    of speech. `share` is the slice of the named speakers that this process handles. The result is
    empty if the encoder has no batch norm, or its `speaker_share` (the largest weight) is 0.
    """
    if model.encoder is None or not (model.encoder.speaker_share and _batch_norms(model)):
        return BatchNormStatistics({})
    analysis, found = model.front_end.analysis, dict[Hashable, Tensor]()
    lengths, speakers = speech.scan(analysis).lengths, list(speech.by_speaker(analysis).items())
    named = [(key, ids) for key, ids in speakers if speech.clips[ids[0]].speaker.name is not None]
    for speaker, items in tracked("adapting to speakers", named[share]):
        chosen = evenly_spaced(items, lengths, ENOUGH_FRAMES)
        rows_of_clips = [speech.concatenated_frames([item], model.front_end) for item in chosen]
        x = torch.cat(rows_of_clips)[:ENOUGH_FRAMES]
        size = len(x) // max(1, len(x) // CHUNK)
        chunks, encoder = x.unfold(0, size, size).mT, copy.deepcopy(model.encoder).eval()
        weight = encoder.speaker_share * len(x) / (len(x) + PRIOR_FRAMES)
        for norm in _batch_norms(encoder):
            norm.register_forward_pre_hook(partial(_update_statistics, weight=weight))
        encoder(chunks, torch.full((len(chunks),), size, device=x.device))
        rows = [torch.stack([bn.running_mean, bn.running_var]) for bn in _batch_norms(encoder)]
        found[speaker] = torch.cat(rows, 1).cpu()
    return BatchNormStatistics(found)


def _with_statistics(model: AcousticModel, statistics: Tensor) -> AcousticModel:
    """Return a copy of the model with these batch-norm means and variances `[2, C]`."""
    adapted = shallow_copy(model)
    adapted.encoder = copy.deepcopy(model.encoder)
    norms = _batch_norms(adapted)
    parts = statistics.split([norm.num_features for norm in norms], 1)
    for norm, (mean, variance) in zip(norms, parts, strict=True):
        norm.running_mean.copy_(mean)
        norm.running_var.copy_(variance)
    return adapted


def _batch_norms(module: nn.Module) -> list[Any]:
    """Return the module's batch-norm layers that keep running statistics."""
    kinds = nn.BatchNorm1d, nn.BatchNorm2d
    return [m for m in module.modules() if isinstance(m, kinds) and m.track_running_stats]


def _update_statistics(norm: Any, inputs: tuple[Tensor], weight: float) -> None:
    """Move a batch-norm layer's running statistics toward those of its input.

    This is a forward pre-hook, so later layers measure the output of layers that are already
    adapted.
    """
    (x,) = inputs
    variance, mean = torch.var_mean(x, [0, *range(2, x.ndim)], correction=0)
    norm.running_mean.lerp_(mean.to(norm.running_mean), weight)
    norm.running_var.lerp_(variance.to(norm.running_var), VARIANCE_RATE * weight)
