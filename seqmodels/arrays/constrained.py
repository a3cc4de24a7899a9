"""The last steps of fitting an HMM that has single frozen entries.

Restoring frozen entries after an M-step maximises under the constraint only if the other entries'
estimates do not depend on them. In general they do, as in a regression or a covariance matrix, so
the likelihood is then maximised directly, by L-BFGS in the free parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from seqmodels.arrays.fitting import FitReport, Snapshot
from seqmodels.arrays.input.observations import Observations
from seqmodels.arrays.uncertainty import free_scalars, whitening
from seqmodels.emissions.batch_cache import fixed_batches

MAX_WHITENED = 200  # parameters, above which their Hessian costs more than it saves
MAX_SWAPS = 10
MIN_IMPROVEMENT = 0.01  # nats


def maximise_directly(
    model: Any, obs: Observations, report: FitReport, max_iter: int, tol: float
) -> FitReport:
    """Continue a fit by L-BFGS, and add its iterations to `report`.

    The parameters are left as they were if a variance would collapse, since EM's floors do not
    apply here.
    """
    from scipy.optimize import minimize  # imported here because it takes half a second

    entries = free_scalars(model._all_table_specs())
    if not (entries and report.history) or model.emission.collapsed_states():
        return report
    parameters = list(dict.fromkeys(entry.parameter for entry in entries))
    offsets = {p: [e.offset for e in entries if e.parameter is p] for p in parameters}
    before, history, obs = Snapshot(parameters), list(report.history), replace(obs)
    obs.checks_values = False

    def log_likelihood() -> torch.Tensor:
        totals = obs.log_likelihoods()
        return totals[possible].sum()

    def move(change: Array) -> None:
        before.restore()
        parts = torch.from_numpy(change).split([len(offsets[p]) for p in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.view(-1)[offsets[parameter]] += part.to(parameter)

    def loss(position: Array) -> tuple[float, Array]:
        move(to_change(position))
        with torch.enable_grad():
            total = log_likelihood()
            slopes = torch.autograd.grad(total, parameters, materialize_grads=True)
        flat = [slope.flatten()[offsets[p]] for p, slope in zip(parameters, slopes, strict=True)]
        gradient = torch.cat(flat).double().nan_to_num().numpy(force=True)
        return -total.double().nan_to_num(-1e30, -1e30, -1e30).item(), -to_slopes(gradient)

    with fixed_batches():
        first = obs.log_likelihoods()
        possible, axes = first.isfinite(), None
        if len(entries) <= MAX_WHITENED:
            axes = whitening(entries, log_likelihood)
        to_change = np.array if axes is None else axes.__matmul__
        to_slopes = np.array if axes is None else axes.T.__matmul__
        level, min_gain = float(first[possible].sum()), 0.01 * tol * len(obs.data.frames)
        options = {"maxiter": max_iter, "ftol": min_gain / max(1, abs(level)), "gtol": 1e-6}
        found = minimize(loss, np.zeros(len(entries)), jac=True, method="L-BFGS-B", options=options)
    move(to_change(found.x))
    obs.frozen.restore()
    if -found.fun < level or model.emission.collapsed_states():
        before.restore()
        return report
    return FitReport((*history, -float(found.fun)), found.nit < max_iter)


def best_numbering(
    model: Any, report: FitReport, held: Snapshot, run_em: Callable[[], FitReport]
) -> FitReport:
    """Swap pairs of states beneath their frozen entries, and keep each swap that fits better.

    Initialisation numbers the states without regard to the constraints. `held` has the parameters
    that the user gave, which are not swapped.
    """
    frozen, tensors = model._frozen_entries, [*model.parameters(), *model.buffers()]
    pairs = list(combinations(range(model.n_states), 2))
    for i, j in pairs[:MAX_SWAPS] if report.history else ():
        best, constraints = Snapshot(tensors), dict(frozen)
        order = [{i: j, j: i}.get(state, state) for state in range(model.n_states)]
        if model._reordered_structure(order) != (model.allowed, model.exact_states):
            continue
        model.order_states(order)
        held.restore()
        frozen.update(constraints)
        if (trial := run_em()).history[-1] > report.history[-1] + MIN_IMPROVEMENT:
            report = trial
        else:
            best.restore()
    return report
