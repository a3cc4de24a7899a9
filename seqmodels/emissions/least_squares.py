"""The linear algebra that the regression emissions share: Newton steps, and starting values."""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.base.clustering import standardised

SHARING = ("component", "state", "all")
MIN_EIGENVALUE = 1e-11  # of a curvature with a unit diagonal; below it, regressors are collinear
MAX_MOMENTS = 400  # most products of residuals and regressors to cluster


def newton_direction(gradient: Tensor, curvature: Tensor, free: Tensor, owners: Tensor) -> Tensor:
    """Solve for the Newton step `[D, G, K]` of D independent sums of G terms in K coefficients.

    Negative curvature is reflected, so that the step is uphill.

    Args:
        gradient: Each term's gradient `[D, G, K]`.
        curvature: Each term's negated Hessian `[D, G, K, K]`.
        free: A mask `[D, G, K]` of the coefficients that may change.
        owners: Labels `[G, K]` from 0 to G - 1. Terms with the same label share that coefficient.
    """
    n_sums, _, size = gradient.shape
    labels, index = (owners * size + torch.arange(size).to(owners)).unique(return_inverse=True)
    n, pairs = len(labels), (index[..., None] * len(labels) + index[:, None]).flatten()
    right = gradient.new_zeros(n_sums, n).index_add_(
        1, index.flatten(), (gradient * free).flatten(1)
    )
    curvature = (curvature * free[..., None] * free[..., None, :]).flatten(1)
    system = right.new_zeros(n_sums, n * n).index_add_(1, pairs, curvature).view(-1, n, n)
    diagonal = system.diagonal(dim1=1, dim2=2).abs()
    scales = diagonal.rsqrt().where(diagonal > 1e-200, 0)
    values, axes = torch.linalg.eigh(system * scales[..., None] * scales[:, None])
    inverses = values.abs().reciprocal().where(values.abs() > MIN_EIGENVALUE, 0)
    step = axes @ (inverses[..., None] * (axes.mT @ (scales * right)[..., None]))
    return (scales * step[..., 0])[:, index] * free


def pooled_residuals(points: Array, regressors: Array) -> Array:
    """Return the residuals of one linear regression of `points` `[N, K]` on regressors `[N, E]`.

    A missing point stays NaN.
    """
    design = np.column_stack([np.ones(len(points)), standardised(regressors)])
    values = standardised(points)
    return np.where(np.isnan(points), np.nan, values - design @ np.linalg.lstsq(design, values)[0])


def residual_moments(residuals: Array, regressors: Array) -> Array:
    """Return terms `[N, K]` whose local averages differ between the regimes of a regression.

    They are each frame's gradient on the pooled regression, and the sizes of its residuals.
    """
    errors = standardised(residuals)
    inputs = np.column_stack([np.ones(len(errors)), standardised(regressors)])
    errors, inputs = (v / np.sqrt(0.5 + (v**2).mean(1, keepdims=True)) for v in (errors, inputs))
    pairs = np.linspace(0, errors.shape[1] * inputs.shape[1] - 1, MAX_MOMENTS).astype(int)
    rows, columns = np.divmod(np.unique(pairs), inputs.shape[1])
    return np.hstack([errors[:, rows] * inputs[:, columns], 0.5 * standardised(np.abs(errors))])
