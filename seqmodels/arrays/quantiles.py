"""Quantiles of a forecast distribution, by inverting its cumulative distribution function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray as Array

from seqmodels.base.errors import SeqmodelsError

MAX_GROWTHS = 200  # of the bracket, by a factor of 16 each
ROUNDING = 1e-12  # by which a sum of probabilities may fall short of a level that it equals


def checked_levels(levels: Any) -> Array:
    """Return one probability or several as an array `[Q]`; raise unless all are in (0, 1)."""
    try:
        values = np.atleast_1d(np.array(levels, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not (len(values) and ((values > 0) & (values < 1)).all()):
        raise SeqmodelsError(f"expected levels between 0 and 1, such as 0.95, got {levels!r:.80}")
    return values


def invert_cdf(cdf: Callable[[Array], Array], levels: Array, shape: tuple[int, ...]) -> Array:
    """Return the least x `[Q, *shape]` at which `cdf(x)` reaches each of the `levels` `[Q]`.

    The bisection is on the bit patterns of the floats, so it ends exactly on a point mass.
    """
    targets = np.multiply.outer(levels * (1 - ROUNDING), np.ones(shape))
    low, high = np.full_like(targets, -1), np.ones_like(targets)
    for _ in range(MAX_GROWTHS):
        is_high, is_low = cdf(low) >= targets, cdf(high) < targets
        if not (is_high.any() or is_low.any()):
            break
        low, high = np.where(is_high, 16 * low, low), np.where(is_low, 16 * high, high)
    below, above = -np.abs(low).view(np.int64), high.view(np.int64)
    for _ in range(64):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        is_reached = cdf(_as_float(middle)) >= targets
        below, above = np.where(is_reached, below, middle), np.where(is_reached, middle, above)
    return _as_float(above)


def _as_float(ranks: Array) -> Array:
    """Return the floats with these signed ranks, counted from 0."""
    return np.sign(ranks) * np.abs(ranks).view(np.float64)
