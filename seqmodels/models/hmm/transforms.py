"""Training steps that transform an HMM's features: global LDA and MLLT, and per-speaker fMLLR."""

import copy
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.constraints import NonNegative, NonNegativeInt, PositiveInt
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.decoding.adaptation.fmllr import FMLLR
from seqmodels.features.transforms import lda, mllt
from seqmodels.models.hmm.stages import restart_gaussians
from seqmodels.stages.conditions import refuses
from seqmodels.stages.stage import Stage

BLOCK = 2048  # frames whose outer products are summed at a time, to stay in the cache
MIN_FRAMES = 150  # for a speaker's transform, if the training speakers have much speech
SMALL_SPEAKER = 1000  # frames; with fewer, a transform fits the words spoken as well as the voice
# Small speakers count as many if there are this number, with this share of the training frames.
MANY_SMALL, SMALL_SHARE = 20, 0.1


@refuses("encoder")
def estimate_lda_mllt(
    stage: Stage, context: NonNegativeInt = 4, n_features: PositiveInt = 40
) -> None:
    """Replace the delta features by an LDA projection of spliced frames, followed by MLLT.

    Both transforms are estimated from the HMM's alignments, with the states as classes. Each
    state restarts as one Gaussian, and any speaker adaptation is removed. LDA and MLLT each take a
    pass over the data, because per-state scatter matrices of spliced frames would be large.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        context: The number of frames spliced on each side. Default 4.
        n_features: The dimension after LDA, at most that of the spliced frames. Default 40.
    """
    model, n_states = stage.model, stage.model.topology.n_columns
    width = model.front_end.n_static * (2 * context + 1)
    stage.recogniser.adaptation = None

    def set_projection(projection: Tensor) -> None:
        model.front_end = model.front_end.with_settings(
            streams=("projected",), context=context, n_projected=len(projection), adapted=False
        )
        model.front_end.projection.copy_(projection)

    set_projection(torch.eye(width))
    total: dict = {}
    labelled_frames = _labelled_frames(stage)
    for frames, columns in labelled_frames():
        sums = frames.new_zeros(n_states, width + 1, dtype=torch.float64)
        for block, states in zip(frames.split(BLOCK), columns.split(BLOCK), strict=True):
            rows = torch.nn.functional.pad(block, (0, 1), value=1.0).double()
            sums.index_add_(0, states, rows)
            accumulate(total, {"scatter": rows.T @ rows})
        accumulate(total, {"sums": sums})
    total = sum_over_ranks(total, model.front_end.mean.device)
    counts, sums, scatter = total["sums"][:, -1], total["sums"][:, :-1], total["scatter"][:-1, :-1]
    projection = lda(counts, sums, scatter, min(n_features, width))

    set_projection(projection)
    scatters = sums.new_zeros(n_states, len(projection), len(projection))
    for frames, columns in labelled_frames():
        states, sizes = columns.unique(return_counts=True)
        groups = frames[columns.argsort(stable=True)].double().split(sizes.tolist())
        for state, rows in zip(states.tolist(), groups, strict=True):
            scatters[state].addmm_(rows.T, rows)
    scatters = sum_over_ranks({"scatters": scatters}, scatters.device)["scatters"]
    sums = sums @ projection.T
    centred = scatters - sums[:, :, None] * (sums / counts.clamp(min=1)[:, None])[:, None]
    # Smooth rare states with ten frames of the pooled covariance, which LDA made the identity.
    identity = torch.eye(len(projection)).to(centred)
    rotation = mllt(counts, (centred + 10 * identity) / (counts + 10)[:, None, None])

    set_projection(rotation @ projection)
    squares = (rotation @ scatters * rotation).sum(-1)
    restart_gaussians(model, torch.cat([counts[:, None], sums @ rotation.T, squares], 1))


@refuses("encoder", "non_diagonal_covariance")
def adapt_speakers(
    stage: Stage,
    passes: PositiveInt = 2,
    prior_frames: NonNegative = 200.0,
    min_frames: NonNegativeInt | Literal["auto"] = MIN_FRAMES,
    speech_only: bool = False,
    shifts: bool = False,
) -> None:
    """Turn on speaker-adaptive training, with an fMLLR transform for each speaker.

    In later training and in recognition, the transforms are estimated against a frozen copy of the
    current model, which must have diagonal Gaussians and no encoder.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        passes: The number of rounds of finding paths and estimating transforms. Default 2.
        prior_frames: The weight, in frames, of a prior that shrinks a transform toward the
            identity. Default 200.
        min_frames: A speaker with fewer frames gets no transform, in training or recognition.
            Default 150. "auto" is 150 too, but 1,000 if at least 20 training speakers have fewer
            frames than that, and together have a tenth of all frames.
        speech_only: Whether to leave silence frames out of the estimate. Default False.
        shifts: Whether recognition also estimates per-speaker offsets of the state means. It is
            ignored unless the states are tied. Default False.
    """
    model, recogniser = stage.model, stage.recogniser
    if min_frames == "auto":
        min_frames = SMALL_SPEAKER if _has_many_small_speakers(stage) else MIN_FRAMES
    model.front_end = model.front_end.with_settings(adapted=True)
    frozen, shifts = copy.deepcopy(model), shifts and model.topology.tree is not None
    recogniser.adaptation = FMLLR(frozen, passes, prior_frames, min_frames, speech_only, shifts)


def _has_many_small_speakers(stage: Stage) -> bool:
    """Return whether many training speakers have too little speech for a reliable transform.

    Such a transform moves frames toward the words that it is given. In training these are right,
    so the model learns to expect a closer fit than recognition can give, and in recognition it
    preserves the first pass's errors. Those speakers are better left unadapted. But a model that
    is trained on adapted speech alone needs a transform even for one short clip.
    """
    moments = stage.data.unadapted().scan(stage.model.front_end.analysis).moments
    n_frames = np.array([sums[0, 0] for sums in moments.values()])
    small = n_frames[n_frames < SMALL_SPEAKER]
    return len(small) >= MANY_SMALL and bool(small.sum() >= SMALL_SHARE * n_frames.sum())


def _labelled_frames(stage: Stage) -> Callable[[], Iterator[tuple[Tensor, Tensor]]]:
    """Force-align the training clips once, and return a function that makes a pass over them.

    It yields groups of frames [N,D] from the front end of that moment, and their pdf-ids [N].
    """
    narrow = np.min_scalar_type(stage.teacher.model.topology.n_columns)
    groups = [
        (list(paths), np.concatenate([path.columns for path in paths.values()]).astype(narrow))
        for paths in stage.alignments()
    ]

    def frames_and_columns() -> Iterator[tuple[Tensor, Tensor]]:
        for items, columns in groups:
            frames = stage.concatenated_frames(items)
            yield frames, torch.from_numpy(columns.astype(np.int64)).to(frames.device)

    return frames_and_columns
