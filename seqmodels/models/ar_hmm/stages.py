"""The change from a trained HMM to an autoregressive one."""

from typing import Annotated, Literal

import torch
from annotated_types import MinLen
from torch import Tensor

from seqmodels.emissions.frames import lagged, valid_frames
from seqmodels.models.ar_hmm import Autoregressive
from seqmodels.models.hmm import mixtures_of
from seqmodels.ops.ranks import add_into, sum_over_ranks
from seqmodels.progress import tracked
from seqmodels.settings import Count, NonNegative
from seqmodels.stages.stage import Stage
from seqmodels.stages.traits import refuses


@refuses("non_diagonal_covariance")
def add_autoregression(
    stage: Stage,
    lags: Annotated[list[Count], MinLen(1)] | Count,
    sharing: Literal["component", "state", "all"] = "state",
    ridge: NonNegative = 0.0,
    skip_spliced: bool = False,
    floor: Literal["frames", "residuals"] = "frames",
) -> None:
    """Add coefficients at zero. A number `lags` is an order: lags 1 to that number.

    With `skip_spliced`, lags count from beyond the frames that spliced features share. The
    variance floor stays a share of the variance of the "frames", or becomes that share of what one
    regression for all frames leaves, the "residuals".
    """
    model = stage.model
    overlap = 2 * model.front_end.context * skip_spliced
    chosen = tuple(lag + overlap for lag in (range(1, lags + 1) if isinstance(lags, int) else lags))
    model.emission = Autoregressive.from_gaussian(mixtures_of(model), chosen, sharing, ridge)
    if floor == "residuals":
        model.emission.spread.copy_(_residual_variances(stage, chosen))


def _residual_variances(stage: Stage, lags: tuple[int, ...]) -> Tensor:
    """[D], of each feature's least-squares prediction from its own past."""
    centre, total = stage.model.emission.centre, dict[str, Tensor]()
    for items in tracked("measuring the residuals", stage.my_groups()):
        frames, lengths = stage.frames(items)
        rows = lagged(frames - centre, (0, *lags))[valid_frames(frames, lengths)].double()
        products = torch.einsum("nid,njd->dij", rows, rows)
        add_into(total, {"products": products, "count": products.new_tensor(len(rows))})
    total = sum_over_ranks(total, centre.device)
    moments = total["products"] / total["count"]
    past, cross = moments[:, 1:, 1:], moments[:, 1:, :1]
    explained = (cross.mT @ torch.linalg.pinv(past, hermitian=True) @ cross).flatten()
    return (moments[:, 0, 0] - explained).maximum(1e-6 * stage.model.emission.spread)
