"""A numbering of an HMM's states that does not depend on how EM was started.

States are compared by the ranks of the values that they explain, which suits every emission, and
is unaffected by outliers and by the data's units.
"""

from functools import cmp_to_key

import numpy as np
from numpy import ndarray as Array

N_VALUES = 1024  # frames that represent each state
MAX_FEATURES = 16  # the first features, on which states are compared
CLEAR = 1 / 3  # of the largest standardised difference between two states


def canonical_order(frames: Array, posteriors: Array) -> list[int]:
    """Sort the states by their `posteriors` `[F, N]` on the `frames` `[F, D]`.

    Of two states, the first has the lower level in the first feature where the levels clearly
    differ. Failing that it has the lower spread, and failing that the lower autocorrelation.
    """
    shares = (np.arange(N_VALUES) + 0.5) / N_VALUES
    totals = posteriors.T.cumsum(1, dtype=float)
    rows = np.stack([total.searchsorted(shares * total[-1]) for total in totals])
    ranks = _ranks(frames[np.stack([rows, (rows - 1).clip(0)]), :MAX_FEATURES])
    now, before = ranks - ranks[0].mean(1, keepdims=True)
    correlations = now * before / (now.var(1, keepdims=True) + 1e-12)
    terms = np.concatenate([ranks[0], np.abs(now), correlations], 2)
    means, variances = terms.mean(1), terms.var(1)

    def compare(first: int, second: int) -> int:
        scales = np.sqrt(variances[first] + variances[second] + 1e-12)
        effects = ((means[first] - means[second]) / scales).clip(-1, 1)
        return int(np.sign(effects[np.argmax(np.abs(effects) >= CLEAR * np.abs(effects).max())]))

    return sorted(range(len(rows)), key=cmp_to_key(compare))


def _ranks(values: Array) -> Array:
    """Replace `values` `[..., D]` by their mid-ranks in each feature, from 0 to 1; NaN by 0.5."""
    ranks = np.full(values.shape, 0.5)
    for d in range(values.shape[-1]):
        known = ~np.isnan(values[..., d])
        _, places, counts = np.unique(values[known, d], return_inverse=True, return_counts=True)
        ranks[known, d] = (counts.cumsum() - counts / 2)[places] / max(1, len(places))
    return ranks
