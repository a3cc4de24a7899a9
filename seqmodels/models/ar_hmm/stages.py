"""The changes from a trained HMM to an autoregressive one, and to one with links."""

from typing import Annotated, Literal

import numpy as np
import torch
from annotated_types import MinLen
from torch import Tensor

from seqmodels.base.constraints import NonNegative, NonNegativeInt, PositiveInt, Proportion
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.base.progress import tracked
from seqmodels.emissions.frames import lagged, valid_frames
from seqmodels.features.context import DELTA_REACH
from seqmodels.models.ar_hmm.dynamics import checked_lags
from seqmodels.models.ar_hmm.emission import Autoregressive
from seqmodels.models.hmm.stages import mixtures_of
from seqmodels.ops.recursion import use_backend
from seqmodels.stages.conditions import refuses
from seqmodels.stages.stage import Stage

BEYOND_OVERLAP = 3, 6  # frames
TRAJECTORY_RIDGE = 10.0  # frames
MAX_POLE = 0.9


@refuses("non_diagonal_covariance")
def add_autoregression(
    stage: Stage,
    lags: Annotated[list[PositiveInt], MinLen(1)] | PositiveInt | Literal["auto"],
    sharing: Literal["component", "state", "all"] = "state",
    ridge: NonNegative = 0.0,
    skip_spliced: bool = False,
    floor: Literal["frames", "residuals"] = "frames",
    trajectory_order: NonNegativeInt = 0,
) -> None:
    """Add coefficients at zero. A number `lags` is an order: lags 1 to that number.

    With `skip_spliced`, lags count from beyond the frames that spliced features share. "auto" takes
    two lags whose windows of audio, for deltas too, do not overlap the frame's own. The
    variance floor stays a share of the variance of the "frames", or becomes that share of what
    one regression for all frames leaves, the "residuals".

    Short lags make smooth trajectories, but harm recognition. So a `trajectory_order` gives each
    state a second regression of that order, which only `generate` and `fill_in` use.
    """
    model, context = stage.model, stage.model.front_end.context
    if lags == "auto":
        reach = context or 2 * DELTA_REACH * ("deltas" in model.front_end.streams)
        chosen = tuple(2 * reach + lag for lag in BEYOND_OVERLAP)
    else:
        given = range(1, lags + 1) if isinstance(lags, int) else lags
        chosen = tuple(lag + 2 * context * skip_spliced for lag in given)
    stage.recogniser.dynamics = (
        fitted_dynamics(stage, trajectory_order) if trajectory_order else None
    )
    model.emission = Autoregressive.from_gaussian(mixtures_of(model), chosen, sharing, ridge)
    if floor == "residuals":
        model.emission.spread.copy_(_residual_variances(stage, chosen))


def fitted_dynamics(stage: Stage, order: int) -> Autoregressive:
    """One Gaussian a state about its own prediction, by least squares on the teacher's paths."""
    old, total = mixtures_of(stage.model), dict[str, Tensor]()
    lags, means = range(1, order + 1), old.expected()
    new = Autoregressive(
        old.n_columns, old.n_features, variance_floor=1e-3, lags=lags, ridge=TRAJECTORY_RIDGE
    )
    new.to(old.means.dtype).start_flat(old.centre.cpu(), old.spread.cpu())
    new.means.copy_(means[:, None])
    for paths in stage.alignments():
        frames, lengths = (values.cpu() for values in stage.frames(list(paths)))
        states = torch.from_numpy(np.concatenate([path.columns for path in paths.values()]))
        places = torch.cat([valid_frames(frames, lengths).nonzero().T, states[None]])
        size, ones = (*frames.shape[:2], old.n_columns), frames.new_ones(len(states))
        taken = torch.sparse_coo_tensor(places, ones, size, check_invariants=False).coalesce()
        with use_backend("cpu"):  # only its kernels take sparse posteriors
            accumulate(total, new.deferred(frames, lengths).statistics(taken))  # type: ignore[union-attr]
    new.update(sum_over_ranks(total))
    _damp(new, (means - old.centre).cpu())
    return new.requires_grad_(False).to(old.means)


def _damp(dynamics: Autoregressive, means: Tensor) -> None:
    """Pull in the poles of any regression that would run away in a long visit to its state.

    Its prediction stays as it was where the past is at the state's `means` [U,D], about the centre.
    """
    slopes, order = dynamics.coefficients[:, 0].mT, len(dynamics.lags)  # [U,D,L]
    shift = torch.eye(order - 1, order).to(slopes).expand(*slopes.shape[:2], -1, -1)
    radii = torch.linalg.eigvals(torch.cat([slopes[:, :, None], shift], 2)).abs().amax(2)
    damped = slopes * (MAX_POLE / radii).clamp(max=1)[..., None] ** torch.arange(1, order + 1)
    dynamics.means[:, 0] += (slopes - damped).sum(2) * means
    slopes.copy_(damped)


def add_links(
    stage: Stage,
    lags: Annotated[list[PositiveInt], MinLen(1)],
    n_inputs: PositiveInt = 64,
    dropout: Proportion = 0.3,
    min_frames: NonNegativeInt = 0,
) -> None:
    """Add `Linked`'s links at zero, shared by the states that were one before tying.

    A model without AR terms gets none, and nor does one with under `min_frames` to learn from.
    """
    model, old = stage.model, stage.model.emission
    n_frames = stage.data.unadapted().n_frames(model.front_end.analysis)
    if type(old) is not Autoregressive or n_frames < min_frames:
        return
    from seqmodels.models.ar_hmm.links import Linked  # it loads kernels of its own

    chosen = checked_lags(lags)
    covariance = _moments(stage, chosen, "nid,nje->idje").flatten(2).flatten(0, 1)
    energies, axes = torch.linalg.eigh(covariance)
    kept = (energies > 1e-6 * energies[-1]).nonzero()[-n_inputs:, 0]
    groups = np.unique(model.topology.root_of_column, return_inverse=True)[1]
    new = Linked(
        **old.settings(), groups=groups, link_lags=chosen, n_inputs=len(kept), dropout=dropout
    )
    model.emission = new.to(old.means)
    new.load_state_dict(old.state_dict(), strict=False)
    new.whitening.copy_(axes[:, kept] * energies[kept].rsqrt())


def _residual_variances(stage: Stage, lags: tuple[int, ...]) -> Tensor:
    """[D], of each feature's least-squares prediction from its own past."""
    moments = _moments(stage, (0, *lags), "nid,njd->dij")
    past, cross = moments[:, 1:, 1:], moments[:, 1:, :1]
    explained = (cross.mT @ torch.linalg.pinv(past, hermitian=True) @ cross).flatten()
    return (moments[:, 0, 0] - explained).maximum(1e-6 * stage.model.emission.spread)


def _moments(stage: Stage, lags: tuple[int, ...], products: str) -> Tensor:
    """The mean of an einsum of the lagged frames [N,L,D], about the centre, with themselves."""
    centre, total = stage.model.emission.centre, dict[str, Tensor]()
    for items in tracked("measuring the past", stage.rank_batches()):
        frames, lengths = stage.frames(items)
        rows = lagged(frames - centre, lags)[valid_frames(frames, lengths)].double()
        sums = torch.einsum(products, rows, rows)
        accumulate(total, {"sums": sums, "count": sums.new_tensor(len(rows))})
    total = sum_over_ranks(total, centre.device)
    return total["sums"] / total["count"]
