"""Adapting an encoder to a speaker: its batch norms move toward that speaker's own statistics.

That needs no words, so it costs one pass of the encoder and no search.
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
from seqmodels.features.clips import ClipSet

PRIOR_FRAMES = 2000  # a speaker with this many gets half of the encoder's `speaker_share`
VARIANCE_RATE = 0.4  # variances move this much as far as means, since they depend on the words too
PIECE = 1500  # frames that the encoder takes in a row


class BatchNormStatistics(SpeakerAdaptation):
    """Each adapted speaker's means and variances [2,C], concatenated over all batch-norm layers."""

    def adapt_model(
        self, model: AcousticModel, clips: ClipSet, items: list[int]
    ) -> Iterator[tuple[AcousticModel, list[int]]]:
        groups: dict[Hashable, list[int]] = {}
        for item in items:
            speaker = clips.clips[item].speaker
            is_adapted = model.encoder and speaker in self.by_speaker
            groups.setdefault(speaker if is_adapted else None, []).append(item)
        for key, group in groups.items():
            yield (_with_norms(model, self.by_speaker[key]) if key else model), group


@torch.no_grad()
def estimate_batch_norm(model: AcousticModel, speech: ClipSet, share: slice) -> BatchNormStatistics:
    """For a `share` of the speakers who have names."""
    if not (model.encoder and model.encoder.speaker_share and _norms_in(model)):
        return BatchNormStatistics({})
    analysis, found = model.front_end.analysis, dict[Hashable, Tensor]()
    lengths, speakers = speech.scan(analysis).lengths, list(speech.by_speaker(analysis).items())
    named = [(name, own) for name, own in speakers if speech.clips[own[0]].speaker.name is not None]
    for speaker, items in tracked("adapting to speakers", named[share]):
        chosen = evenly_spaced(items, lengths, ENOUGH_FRAMES)
        rows_of_clips = [speech.concatenated_frames([item], model.front_end) for item in chosen]
        x = torch.cat(rows_of_clips)[:ENOUGH_FRAMES]
        size = len(x) // max(1, len(x) // PIECE)
        pieces, encoder = x.unfold(0, size, size).mT, copy.deepcopy(model.encoder).eval()
        weight = encoder.speaker_share * len(x) / (len(x) + PRIOR_FRAMES)
        for norm in _norms_in(encoder):
            norm.register_forward_pre_hook(partial(_follow, weight=weight))
        encoder(pieces, torch.full((len(pieces),), size, device=x.device))
        rows = [torch.stack([norm.running_mean, norm.running_var]) for norm in _norms_in(encoder)]
        found[speaker] = torch.cat(rows, 1).cpu()
    return BatchNormStatistics(found)


def _with_norms(model: AcousticModel, statistics: Tensor) -> AcousticModel:
    own = shallow_copy(model)
    own.encoder = copy.deepcopy(model.encoder)
    norms = _norms_in(own)
    parts = statistics.split([norm.num_features for norm in norms], 1)
    for norm, (mean, variance) in zip(norms, parts, strict=True):
        norm.running_mean.copy_(mean)
        norm.running_var.copy_(variance)
    return own


def _norms_in(module: nn.Module) -> list[Any]:
    kinds = nn.BatchNorm1d, nn.BatchNorm2d
    return [m for m in module.modules() if isinstance(m, kinds) and m.track_running_stats]


def _follow(norm: Any, inputs: tuple[Tensor], weight: float) -> None:
    """Just before the norm is applied, so that later ones measure what it then gives."""
    (x,) = inputs
    variance, mean = torch.var_mean(x, [0, *range(2, x.ndim)], correction=0)
    norm.running_mean.lerp_(mean.to(norm.running_mean), weight)
    norm.running_var.lerp_(variance.to(norm.running_var), VARIANCE_RATE * weight)
