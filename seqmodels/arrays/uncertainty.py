"""Standard errors from the log-likelihood's curvature, carried to the tables by the delta method.

The curvature is a central difference of the exact gradient, so it costs two gradients a parameter.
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
STEP = 0.003  # in standard errors
FLAT = 1e-3  # a log or logit with less curvature has run to its boundary
EDGE = 1e-5  # and so has a probability this near to 0 or 1


class Estimate(NamedTuple):
    table: Table
    values: Tensor
    errors: Tensor  # NaN where a value is fixed, on a boundary or not identified

    def interval(self, level: float) -> Tensor:
        """[...,2]: symmetric in the logit of a probability, or in the log of a positive value."""
        if not 0 < level < 1:
            raise SeqmodelsError(f"expected a level between 0 and 1, such as 0.95, got {level}")
        values, rule = self.values[..., None], self.table.rule
        z = NormalDist().inv_cdf((1 + level) / 2)
        reach = self.errors[..., None] * values.new_tensor([-z, z])
        if rule in ("probabilities", "chance"):
            return (values.logit() + reach / (values * (1 - values))).sigmoid()
        is_positive = torch.tensor(rule == "positive")
        if rule == "covariances":
            is_positive = torch.eye(values.shape[-2], dtype=torch.bool)[..., None]
        by_log = values * (reach / values).exp()
        return by_log.where(is_positive.to(values.device), values + reach)


class _Entry(NamedTuple):
    """One free number."""

    parameter: Tensor
    place: int  # in the flattened parameter
    is_log: bool  # whether it is a log or a logit, which has no unit


def estimates(
    tables: dict[str, Table], derived: dict[str, Table], log_likelihood: Callable[[], Tensor]
) -> dict[str, Estimate]:
    """Of the `tables`, which hold each float64 parameter once, and of `derived` ones."""
    entries = [
        _Entry(value, place, table.rule != "finite" and value is table.parameters[-1])
        for table in tables.values()
        for value, free in zip(table.parameters, table.free_entries(), strict=True)
        for place in free.flatten().nonzero()[:, 0].tolist()
    ]
    if len(entries) > MAX_PARAMETERS:
        raise SeqmodelsError(
            f"expected at most {MAX_PARAMETERS:,} parameters for errors, got {len(entries):,}"
        )
    tables = tables | derived
    values = {name: table.read().detach().clone() for name, table in tables.items()}
    sizes = [value.numel() for value in values.values()]
    variances = np.zeros(sum(sizes))
    if entries:
        if not log_likelihood().isfinite():
            raise SeqmodelsError(
                "a sequence is impossible under this model, so it has no curvature"
            )
        variances = _variances(*_derivatives(entries, tables, log_likelihood), entries)
    found = {}
    for (name, value), own in zip(
        values.items(), torch.from_numpy(variances).split(sizes), strict=True
    ):
        errors = own.view(value.shape).sqrt().to(value)
        is_fixed = errors == 0
        if tables[name].rule in ("probabilities", "chance"):
            is_fixed |= (value < EDGE) | (value > 1 - EDGE)
        found[name] = Estimate(tables[name], value, errors.masked_fill(is_fixed, torch.nan))
    return found


def _derivatives(
    entries: list[_Entry], tables: dict[str, Table], log_likelihood: Callable[[], Tensor]
) -> tuple[Array, Array]:
    """The observed information [P,P], and the derivatives [P,V] of the tables' V values."""
    parameters = list(dict.fromkeys(entry.parameter for entry in entries))
    offsets = dict(zip(parameters, np.cumsum([0, *map(Tensor.numel, parameters)]), strict=False))
    places = [offsets[entry.parameter] + entry.place for entry in entries]

    def measured(entry: _Entry, step: float) -> Array:
        """The gradient, then the tables' values, with one entry moved."""
        flat = entry.parameter.detach().view(-1)
        old = flat[entry.place].item()
        flat[entry.place] = old + step
        with torch.enable_grad():
            gradients = torch.autograd.grad(log_likelihood(), parameters, materialize_grads=True)
        gradient = torch.cat([one.flatten() for one in gradients])[places]
        found = torch.cat([gradient, *(table.read().flatten() for table in tables.values())])
        flat[entry.place] = old
        return found.numpy(force=True)

    rows, step = [], 1e-3
    for i, entry in enumerate(entries):
        step = min(step, 0.01) if entry.is_log else step
        for _ in range(6):  # parameters have any units, so the step is sought for each
            row = (measured(entry, step) - measured(entry, -step)) / (2 * step)
            better = STEP / np.sqrt(abs(row[i])) if row[i] and np.isfinite(row[i]) else step / 1e3
            better = min(better, 0.01 if entry.is_log else 1e4 * step)
            if better / 10 < step < better * 3:
                break
            step = better
        rows.append(row)
        step = step if step > 1e-15 else 1e-3
    hessian, slopes = np.split(np.nan_to_num(rows), [len(entries)], 1)
    return -(hessian + hessian.T) / 2, slopes


def _variances(information: Array, slopes: Array, entries: list[_Entry]) -> Array:
    """Of the tables' values. Entries on a boundary are held fixed."""
    curvatures = np.abs(information.diagonal())
    inside = curvatures > np.where([entry.is_log for entry in entries], FLAT, 0)
    scales = curvatures[inside] ** -0.5
    values, axes = np.linalg.eigh(information[inside][:, inside] * scales * scales[:, None])
    along = (axes.T @ (slopes[inside] * scales[:, None])) ** 2
    curved = values > 1e-7
    variances = (along[curved] / values[curved, None]).sum(0)
    unknown = along[~curved].sum(0) > 1e-4 * along.sum(0)
    if unknown.any():
        log.warning(
            "some standard errors are NaN: the likelihood is flat or not at a maximum in %d "
            "directions; fit with a lower tol, or use fewer states or regressors",
            (~curved).sum(),
        )
    return np.where(unknown, np.nan, variances)
