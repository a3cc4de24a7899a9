"""Differentiable feature extraction for a batch of waveforms."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from seqmodels.base.errors import SeqmodelsError
from seqmodels.features.front_end import FrontEnd


def checked_lengths(batch: Tensor, lengths: Any) -> Tensor:
    """Validate the lengths of a padded batch `[B, N]` or `[B, T, D]`, and return them on the CPU.

    None means that no sequence is padded.
    """
    n_clips, longest = batch.shape[:2]
    sizes = torch.full((n_clips,), longest) if lengths is None else torch.as_tensor(lengths).cpu()
    if sizes.shape != (n_clips,):
        raise SeqmodelsError(f"expected {n_clips} lengths, got shape {list(sizes.shape)}")
    for length in sizes[(sizes < 1) | (sizes > longest) | (sizes != sizes.long())][:1].tolist():
        raise SeqmodelsError(f"expected whole lengths from 1 to {longest}, got {length:g}")
    return sizes.long()


def waveform_features(
    front_end: FrontEnd,
    clips: Sequence[Tensor],
    speakers: Sequence[str | None],
    transforms: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the features of waveforms `[N]`, with gradients to the samples.

    Under speaker normalisation, clips with the same speaker are normalised together. `transforms`
    `[B, W, W + 1]` are optional fMLLR transforms.

    Returns:
        Features `[B, T, D]`, lengths `[B]`, and the time `[B]` of each first frame in seconds.
    """
    like = front_end.mean
    analysed = [
        front_end.analysis.differentiable(samples.to(like.device), f"waveform {row}")
        for row, samples in enumerate(clips)
    ]
    frames = pad_sequence([clip.values for clip in analysed], batch_first=True)
    lengths = torch.tensor([len(clip.values) for clip in analysed], device=like.device)
    counts = lengths[:, None].expand_as(frames[:, 0]).to(frames)
    moments = torch.stack([counts, frames.sum(1), frames.square().sum(1)], 1)
    if front_end.normalise == "speaker":
        names = [row if speaker is None else speaker for row, speaker in enumerate(speakers)]
        same = moments.new_tensor([[one == other for other in names] for one in names])
        moments = torch.tensordot(same, moments, 1)
    offsets = torch.tensor([clip.offset for clip in analysed], dtype=torch.float64)
    return front_end(frames.to(like), lengths, moments, transforms), lengths, offsets
