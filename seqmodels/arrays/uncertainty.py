"""Standard errors from the observed information, mapped to named parameters by the delta method.

The Hessian is a central difference of the exact gradient, so it costs two gradients per parameter.
"""

import logging
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError
from seqmodels.emissions.tables import Table

log = logging.getLogger(__name__)

MAX_PARAMETERS = 5000
STEP = 0.003  # of the finite differences, in standard errors
MIN_CURVATURE = 1e-3  # a log or logit with less curvature is taken to be on its boundary
BOUNDARY = 1e-5  # a probability this close to 0 or 1 is taken to be on its boundary


class Estimate(NamedTuple):
    """The values of one named array of parameters, and their standard errors."""

    table: Table
    values: Tensor
    errors: Tensor  # NaN where a value is fixed, on a boundary or not identified

    def interval(self, level: float) -> Tensor:
        """Return the lower and upper confidence bounds `[..., 2]` of each value.

        The interval is symmetric in the logit of a probability, in the log of a positive value, and
        in any other value itself.
        """
        if not 0 < level < 1:
            raise SeqmodelsError(f"expected a level between 0 and 1, such as 0.95, got {level}")
        values, rule = self.values[..., None], self.table.rule
        z = NormalDist().inv_cdf((1 + level) / 2)
        margin = self.errors[..., None] * values.new_tensor([-z, z])
        if rule in ("probabilities", "chance"):
            return (values.logit() + margin / (values * (1 - values))).sigmoid()
        is_positive = torch.tensor(rule == "positive")
        if rule == "covariances":
            is_positive = torch.eye(values.shape[-2], dtype=torch.bool)[..., None]
        by_log = values * (margin / values).exp()
        return by_log.where(is_positive.to(values.device), values + margin)


class Entry(NamedTuple):
    """One free scalar within a parameter tensor."""

    parameter: Tensor
    offset: int  # in the flattened parameter
    is_log: bool  # whether it is a log or a logit, which has no unit


def estimate_errors(
    tables: dict[str, Table], derived: dict[str, Table], log_likelihood: Callable[[], Tensor]
) -> dict[str, Estimate]:
    """Return the values and standard errors of the named parameters in `tables` and `derived`.

    The accessors in `tables` must cover each float64 parameter exactly once, and `derived` are
    further functions of those parameters. `log_likelihood()` evaluates the current model.
    """
    entries = free_scalars(tables)
    if len(entries) > MAX_PARAMETERS:
        raise SeqmodelsError(
            f"expected at most {MAX_PARAMETERS:,} parameters for errors, got {len(entries):,}"
        )
    tables = tables | derived
    values = {name: table.read().detach().clone() for name, table in tables.items()}
    sizes = [value.numel() for value in values.values()]
    if entries and not log_likelihood().isfinite():
        raise SeqmodelsError("a sequence is impossible under this model, so it has no curvature")
    variances = np.zeros(sum(sizes))
    if entries:
        variances = _variances(*_derivatives(entries, tables, log_likelihood), entries)
    found = {}
    parts = torch.from_numpy(variances).split(sizes)
    for (name, value), part in zip(values.items(), parts, strict=True):
        errors = part.view(value.shape).sqrt().to(value)
        is_fixed = errors == 0
        if (frozen := tables[name].frozen) is not None:
            is_fixed |= frozen.to(value.device)
        if tables[name].rule in ("probabilities", "chance"):
            is_fixed |= (value < BOUNDARY) | (value > 1 - BOUNDARY)
        found[name] = Estimate(tables[name], value, errors.masked_fill(is_fixed, torch.nan))
    return found


def free_scalars(tables: dict[str, Table]) -> list[Entry]:
    """List the free scalars that are stored behind `tables`, tensor by tensor."""
    return [
        Entry(value, offset, table.rule != "finite" and value is table.parameters[-1])
        for table in tables.values()
        for value, free in zip(table.parameters, table.free_entries(), strict=True)
        for offset in free.flatten().nonzero()[:, 0].tolist()
    ]


def whitening(entries: list[Entry], log_likelihood: Callable[[], Tensor]) -> Array:
    """Return directions `[P, P]` in the free scalars along which the curvature is about 1."""
    information = _derivatives(entries, {}, log_likelihood)[0]
    least = np.where([entry.is_log for entry in entries], 1, 1e-100)
    curvatures = np.abs(information.diagonal())
    scales = np.where(curvatures > 0, np.maximum(curvatures, least), 1) ** -0.5
    scaled = information * scales * scales[:, None]
    values, axes = np.linalg.eigh(scaled + np.diag(1 - np.abs(scaled.diagonal())))
    return scales[:, None] * axes / np.sqrt(np.abs(values).clip(1e-6))


def _derivatives(
    entries: list[Entry], tables: dict[str, Table], log_likelihood: Callable[[], Tensor]
) -> tuple[Array, Array]:
    """Return the observed information and a Jacobian, both by central differences.

    The information is `[P, P]`, for the P free scalars in `entries`. The Jacobian `[P, V]` is that
    of the V reported values, such as variances, which `tables` compute from them.
    """
    parameters = list(dict.fromkeys(entry.parameter for entry in entries))
    offsets = dict(zip(parameters, np.cumsum([0, *map(Tensor.numel, parameters)]), strict=False))
    indices = [offsets[entry.parameter] + entry.offset for entry in entries]

    def perturb(entry: Entry, step: float) -> Array:
        """Add `step` to one scalar; return the gradient, then the reported parameter values."""
        flat = entry.parameter.detach().view(-1)
        old = flat[entry.offset].item()
        flat[entry.offset] = old + step
        with torch.enable_grad():
            gradients = torch.autograd.grad(log_likelihood(), parameters, materialize_grads=True)
        gradient = torch.cat([one.flatten() for one in gradients])[indices]
        values = torch.cat([gradient, *(table.read().flatten() for table in tables.values())])
        flat[entry.offset] = old
        return values.numpy(force=True)

    rows, step = [], 1e-3
    for i, entry in enumerate(entries):
        step = min(step, 0.01) if entry.is_log else step
        for _ in range(6):  # parameters differ in scale, so search for each one's step size
            row = (perturb(entry, step) - perturb(entry, -step)) / (2 * step)
            better = STEP / np.sqrt(abs(row[i])) if row[i] and np.isfinite(row[i]) else step / 1e3
            better = min(better, 0.01 if entry.is_log else 1e4 * step)
            if better / 10 < step < better * 3:
                break
            step = better
        rows.append(row)
        step = step if step > 1e-15 else 1e-3
    hessian, jacobian = np.split(np.nan_to_num(rows), [len(entries)], 1)
    return -(hessian + hessian.T) / 2, jacobian


def _variances(information: Array, jacobian: Array, entries: list[Entry]) -> Array:
    """Return the delta-method variances `[V]` of V functions of the parameters.

    `information` is `[P, P]` and `jacobian` is `[P, V]`. Parameters on a boundary are held fixed. A
    variance is NaN if it depends on a direction in which the likelihood is flat or not at a
    maximum.
    """
    curvatures = np.abs(information.diagonal())
    inside = curvatures > np.where([entry.is_log for entry in entries], MIN_CURVATURE, 0)
    scales = curvatures[inside] ** -0.5
    values, axes = np.linalg.eigh(information[inside][:, inside] * scales * scales[:, None])
    along = (axes.T @ (jacobian[inside] * scales[:, None])) ** 2
    curved = values > 1e-7  # eigenvalues of the information, scaled to a unit diagonal
    variances = (along[curved] / values[curved, None]).sum(0)
    unknown = along[~curved].sum(0) > 1e-4 * along.sum(0)
    if unknown.any():
        log.warning(
            "some standard errors are NaN: the likelihood is flat or not at a maximum in %d "
            "directions; fit with a lower tol, or use fewer states or regressors",
            (~curved).sum(),
        )
    return np.where(unknown, np.nan, variances)
