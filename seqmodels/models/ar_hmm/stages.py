"""The change from a trained HMM to an autoregressive one."""

from typing import Annotated, Literal

from annotated_types import MinLen

from seqmodels.models.ar_hmm import Autoregressive
from seqmodels.models.hmm import mixtures_of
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
) -> None:
    """Add coefficients at zero. A number `lags` is an order: lags 1 to that number.

    With `skip_spliced`, lags count from beyond the frames that spliced features share.
    """
    model = stage.model
    overlap = 2 * model.front_end.context * skip_spliced
    chosen = tuple(lag + overlap for lag in (range(1, lags + 1) if isinstance(lags, int) else lags))
    model.emission = Autoregressive.from_gaussian(mixtures_of(model), chosen, sharing, ridge)
