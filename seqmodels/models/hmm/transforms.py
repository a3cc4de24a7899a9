"""The changes of an HMM's features: LDA and MLLT for everyone, and fMLLR for each speaker."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.constraints import NonNegative, NonNegativeInt, PositiveInt
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.decoding.adaptation.fmllr import FMLLR
from seqmodels.decoding.transcript import Alignment
from seqmodels.features.transforms import lda, mllt
from seqmodels.models.hmm.stages import restart_gaussians
from seqmodels.stages.conditions import refuses
from seqmodels.stages.stage import Stage


@refuses("encoder")
def project(stage: Stage, context: NonNegativeInt = 4, n_features: PositiveInt = 40) -> None:
    """Replace deltas by LDA of spliced frames, rotated by MLLT. States restart as one Gaussian."""
    model, n_states = stage.model, stage.model.topology.n_columns
    width = model.front_end.n_static * (2 * context + 1)
    stage.recogniser.adaptation = None

    def project_by(projection: Tensor) -> None:
        model.front_end = model.front_end.changed(
            streams=("projected",), context=context, n_projected=len(projection), adapted=False
        )
        model.front_end.projection.copy_(projection)

    # Two passes, because a scatter matrix of spliced frames for each state would be large.
    project_by(torch.eye(width))
    total: dict = {}
    for frames, paths in stage.aligned_frames():
        rows, columns = _with_ones(frames), _columns_of(paths, frames.device)
        sums = rows.new_zeros(n_states, width + 1).index_add_(0, columns, rows)
        accumulate(total, {"sums": sums, "scatter": rows.T @ rows})
    total = sum_over_ranks(total, model.front_end.mean.device)
    counts, sums, scatter = total["sums"][:, -1], total["sums"][:, :-1], total["scatter"][:-1, :-1]
    projection = lda(counts, sums, scatter, min(n_features, width))

    project_by(projection)
    scatters = sums.new_zeros(n_states, len(projection), len(projection))
    for frames, paths in stage.aligned_frames():
        columns = _columns_of(paths, frames.device)
        states, sizes = columns.unique(return_counts=True)
        groups = frames[columns.argsort(stable=True)].double().split(sizes.tolist())
        for state, rows in zip(states.tolist(), groups, strict=True):
            scatters[state].addmm_(rows.T, rows)
    scatters = sum_over_ranks({"scatters": scatters}, scatters.device)["scatters"]
    sums = sums @ projection.T
    centred = scatters - sums[:, :, None] * (sums / counts.clamp(min=1)[:, None])[:, None]
    # Ten frames' worth of the pooled covariance, which LDA made the identity, steadies rare states.
    identity = torch.eye(len(projection)).to(centred)
    rotation = mllt(counts, (centred + 10 * identity) / (counts + 10)[:, None, None])

    project_by(rotation @ projection)
    squares = (rotation @ scatters * rotation).sum(-1)
    restart_gaussians(model, torch.cat([counts[:, None], sums @ rotation.T, squares], 1))


@refuses("encoder", "non_diagonal_covariance")
def adapt_speakers(
    stage: Stage,
    passes: PositiveInt = 2,
    prior_frames: NonNegative = 200.0,
    min_frames: NonNegativeInt = 150,
    speech_only: bool = False,
    shifts: bool = False,
) -> None:
    """From now on, map each speaker's features toward a frozen copy of the present model.

    The settings are `FMLLR`'s. Only tied states get `shifts`.
    """
    stage.model.front_end = stage.model.front_end.changed(adapted=True)
    frozen = copy.deepcopy(stage.model)
    shifts = shifts and frozen.topology.tree is not None
    stage.recogniser.adaptation = FMLLR(
        frozen, passes, prior_frames, min_frames, speech_only, shifts
    )


def _columns_of(paths: Sequence[Alignment], device: torch.device) -> Tensor:
    return torch.from_numpy(np.concatenate([path.columns for path in paths])).long().to(device)


def _with_ones(frames: Tensor) -> Tensor:
    return torch.nn.functional.pad(frames, (0, 1), value=1.0).double()
