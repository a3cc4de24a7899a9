"""The AR-HMM's training stages, which `conf/model/ar_hmm.yaml` adds to the HMM's recipe.

`add_autoregression` gives a trained HMM zero AR coefficients, which EM then estimates.
`add_links` adds cross-feature predictions at zero, which MMI then trains.
"""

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
from seqmodels.ops.backends import use_backend
from seqmodels.stages.conditions import refuses
from seqmodels.stages.stage import Stage

AUTO_LAG_OFFSETS = 3, 6  # frames beyond the overlap of the feature windows
TRAJECTORY_RIDGE = 10.0  # weight of the trajectory model's prior, in frames
MAX_POLE = 0.9  # largest pole radius of the trajectory model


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
    """Replace a trained HMM's diagonal mixtures by autoregressive ones with zero coefficients.

    Args:
        stage: The training stage, whose model is changed in place.
        lags: A list of lags in frames, an order n for the lags 1 to n, or "auto". "auto" chooses
            two lags whose audio, including splicing or deltas, does not overlap the current
            frame's: 11 and 14 with the default features.
        skip_spliced: Whether to add twice the splicing context to the given lags, so that they
            count from beyond the overlap of spliced (LDA) windows. Default False.
        sharing: Whether there is a set of coefficients for each "component", for each "state"
            (the default), or one for "all" states.
        ridge: The weight, in frames, of a prior that shrinks coefficients toward zero. Default 0.
        floor: What the variance floor is relative to: the variance of the "frames" (the default),
            or that of the "residuals" of one autoregression fitted to all frames.
        trajectory_order: The order of a second autoregression for each state, used only by
            `generate` and `fill_in`. Short lags give smooth trajectories but harm recognition.
            The default, 0, fits none.
    """
    model, context = stage.model, stage.model.front_end.context
    if lags == "auto":
        reach = context or 2 * DELTA_REACH * ("deltas" in model.front_end.streams)
        chosen = tuple(2 * reach + lag for lag in AUTO_LAG_OFFSETS)
    else:
        given = range(1, lags + 1) if isinstance(lags, int) else lags
        chosen = tuple(lag + 2 * context * skip_spliced for lag in given)
    smooth = fit_trajectory_model(stage, trajectory_order) if trajectory_order else None
    stage.recogniser.dynamics = smooth
    model.emission = Autoregressive.from_gaussian(mixtures_of(model), chosen, sharing, ridge)
    if floor == "residuals":
        model.emission.spread.copy_(_residual_variances(stage, chosen))


def fit_trajectory_model(stage: Stage, order: int) -> Autoregressive:
    """Fit a stable autoregression with one Gaussian per state, for `generate` and `fill_in`.

    It is estimated on the stage's forced alignments by least squares, with lags 1 to `order`.
    """
    old, total = mixtures_of(stage.model), dict[str, Tensor]()
    shape, lags, means = (old.n_columns, old.n_features), range(1, order + 1), old.expected()
    new = Autoregressive(*shape, variance_floor=1e-3, lags=lags, ridge=TRAJECTORY_RIDGE)
    new.to(old.means.dtype).start_flat(old.centre.cpu(), old.spread.cpu())
    new.means.copy_(means[:, None])
    for paths in stage.alignments():
        frames, lengths = (values.cpu() for values in stage.frames(list(paths)))
        states = torch.from_numpy(np.concatenate([path.columns for path in paths.values()]))
        places = torch.cat([valid_frames(frames, lengths).nonzero().T, states[None]])
        size, ones = (*frames.shape[:2], old.n_columns), frames.new_ones(len(states))
        one_hot = torch.sparse_coo_tensor(places, ones, size, check_invariants=False).coalesce()
        with use_backend("cpu"):  # only the CPU kernels accept sparse posteriors
            accumulate(total, new.deferred(frames, lengths).statistics(one_hot))  # type: ignore[union-attr]
    new.update(sum_over_ranks(total))
    _stabilise(new, (means - old.centre).cpu())
    return new.requires_grad_(False).to(old.means)


def _stabilise(dynamics: Autoregressive, means: Tensor) -> None:
    """Scale each autoregression's poles in place to a radius of at most `MAX_POLE`.

    This stops a trajectory from diverging during a long stay in one state. The intercepts are
    adjusted to keep the prediction unchanged when the past equals the centred `means` `[U, D]`.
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
    """Add cross-feature linear predictions (links) to an AR-HMM, at zero, for MMI to train.

    Tied states that descend from one monophone state share a prediction matrix. A model without
    AR terms is left unchanged.

    Args:
        stage: The training stage, whose model is changed in place.
        lags: The lags, in frames, of the past frames from which the prediction is made.
        n_inputs: The largest number of whitened principal components of those frames to use as
            inputs. Default 64.
        dropout: The probability of dropping each input at each frame in training. Default 0.3.
        min_frames: With fewer training frames than this, no links are added. Default 0.
            `model=ar_hmm` uses 500,000, which is about 80 minutes.
    """
    model, old = stage.model, stage.model.emission
    n_frames = stage.data.unadapted().n_frames(model.front_end.analysis)
    if type(old) is not Autoregressive or n_frames < min_frames:
        return
    from seqmodels.models.ar_hmm.links import Linked  # importing it loads extra kernels

    chosen = checked_lags(lags)
    covariance = _moments(stage, chosen, "nid,nje->idje").flatten(2).flatten(0, 1)
    energies, axes = torch.linalg.eigh(covariance)
    kept = (energies > 1e-6 * energies[-1]).nonzero()[-n_inputs:, 0]
    groups = np.unique(model.topology.root_of_column, return_inverse=True)[1]
    links: dict = {"groups": groups, "link_lags": chosen, "n_inputs": len(kept), "dropout": dropout}
    new = Linked(**old.settings(), **links)
    model.emission = new.to(old.means)
    new.load_state_dict(old.state_dict(), strict=False)
    new.whitening.copy_(axes[:, kept] * energies[kept].rsqrt())


def _residual_variances(stage: Stage, lags: tuple[int, ...]) -> Tensor:
    """Compute each feature's residual variance `[D]` under one autoregression for all frames."""
    moments = _moments(stage, (0, *lags), "nid,njd->dij")
    past, cross = moments[:, 1:, 1:], moments[:, 1:, :1]
    explained = (cross.mT @ torch.linalg.pinv(past, hermitian=True) @ cross).flatten()
    return (moments[:, 0, 0] - explained).maximum(1e-6 * stage.model.emission.spread)


def _moments(stage: Stage, lags: tuple[int, ...], products: str) -> Tensor:
    """Average products of the centred, lagged training frames `[N, L, D]` over all frames.

    `products` is the einsum equation that multiplies those frames by themselves and sums over N.
    """
    centre, total = stage.model.emission.centre, dict[str, Tensor]()
    for items in tracked("computing lagged covariances", stage.rank_batches()):
        frames, lengths = stage.frames(items)
        rows = lagged(frames - centre, lags)[valid_frames(frames, lengths)].double()
        sums = torch.einsum(products, rows, rows)
        accumulate(total, {"sums": sums, "count": sums.new_tensor(len(rows))})
    total = sum_over_ranks(total, centre.device)
    return total["sums"] / total["count"]
