"""Robust estimates of a series' noise variance, to which the variance floors are relative.

The variance of the data would not do: a trend, a large shift of level or a single outlier can make
it millions of times the variance within a state.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

N_BLOCKS, BLOCK = 32, 64  # long data is represented by this many runs of this many frames
QUANTILE = 0.1
GAUSSIAN_QUANTILE = 0.1777  # that quantile of the distance between two standard normal values


def noise_variance(frames: Tensor, n_features: int, lags: Sequence[int] = ()) -> Tensor:
    """Estimate each feature's noise variance `[D]` from frames and regressors `[N, D + E]`.

    It comes from a low quantile of the changes between successive values, or between successive
    residuals of a regression on the `lags` and regressors if that is less. It is well above the
    rounding error of the frames, and infinite for a feature that never changes.
    """
    longest = max(lags, default=0)
    if (n_rows := len(frames) - longest) > N_BLOCKS * BLOCK:
        firsts = np.linspace(0, n_rows - BLOCK, N_BLOCKS).astype(int)
        rows = longest + (firsts[:, None] + np.arange(BLOCK)).ravel()
    else:
        rows = longest + np.arange(n_rows)
    now, *pasts = (_rows_of(frames, rows - lag) for lag in (0, *lags))
    values = now[:, :n_features]
    inputs = np.hstack([now[:, n_features:], *(past[:, :n_features] for past in pasts)])
    variances = _variance_of_changes(values)
    known = ~np.isnan(values.sum(1) + inputs.sum(1)) if inputs.size else np.zeros(0, bool)
    if 3 * inputs.shape[1] < known.sum():
        of_residuals = _variance_of_changes(_residuals(values[known], inputs[known]))
        has_noise = of_residuals > 1e-12 * variances  # an exact fit leaves only rounding error
        variances = np.where(has_noise, np.minimum(of_residuals, variances), variances)
    sizes, precision = np.abs(values), 1e3 * torch.finfo(frames.dtype).eps
    if not (variances >= (precision * sizes.max(initial=0)) ** 2).all():  # else spare the median
        variances = variances.clip((precision * np.median(np.fmax(sizes, 0), 0)) ** 2)
    return torch.from_numpy(variances)


def _rows_of(frames: Tensor, rows: Array) -> Array:
    indices = torch.from_numpy(rows).to(frames.device)
    return frames.index_select(0, indices).numpy(force=True).astype(float, copy=False)


def _variance_of_changes(values: Array) -> Array:
    """Return the variance `[D]` of white noise whose small changes match those of `values`."""
    columns = values.T
    if (is_missing := np.isnan(columns)).any():  # move the missing values to the end
        columns = np.take_along_axis(columns, is_missing.argsort(kind="stable"), 1)
    changes = np.abs(np.diff(columns), order="C")
    changes[~(changes > 0)] = np.inf
    small, counts = np.full(len(changes), np.inf), np.count_nonzero(changes < np.inf, 1)
    if (n_needed := int(QUANTILE * changes.shape[1]) + 2) < changes.shape[1]:
        changes.partition(n_needed)
    changes[:, :n_needed].sort()  # far quicker than `np.quantile` on each feature
    used = np.flatnonzero(counts)
    places = QUANTILE * (counts[used] - 1)
    low, high = (changes[used, nearest(places).astype(int)] for nearest in (np.floor, np.ceil))
    small[used] = low + (high - low) * (places % 1)
    return (small / GAUSSIAN_QUANTILE) ** 2


def _residuals(values: Array, inputs: Array) -> Array:
    """Regress `values` `[N, D]` on `inputs` `[N, R]` by trimmed least squares; return residuals.

    The trimming removes outliers, and rows whose lags are in the previous sequence.
    """
    centred = inputs - np.median(inputs, 0)
    scaled = centred / np.abs(centred).mean(0).clip(1e-300)
    design, errors = np.column_stack([np.ones(len(values)), scaled]), np.abs(scaled).max(1)
    # NumPy's BLAS would leave its threads spinning through the first iterations of EM.
    a, b = torch.from_numpy(design), torch.from_numpy(values)
    for _ in range(3):
        kept = errors <= np.quantile(errors, 0.9)
        residuals = (b - a @ torch.linalg.lstsq(a[kept], b[kept], driver="gelsd").solution).numpy()
        errors = (np.abs(residuals) / np.abs(residuals).mean(0).clip(1e-300)).sum(1)
    return residuals
