"""The M-step for intensities, which has no closed form.

    log q[i,j](z) = weights[i,j] @ z
    maximise  sum_t sum_ij moves[t,i,j] log factor[i,j](Q(z[t]), interval[t])
            + sum_t starts[t] @ log pi(Q(z[t]))

`moves` are the posteriors of the states at the ends of each interval, and pi is the stationary
distribution. With G the gradient of the first sum in Q, q[i,j] G[i,j] is the expected number of
jumps from i to j, and G[i,i] the expected time spent in i (Bladt and Sorensen, "Statistical
inference for discretely observed Markov jump processes", 2005). Were those observed, this would be
a Poisson regression. Its curvature is the initial Hessian of L-BFGS, so neither the unit of time
nor the number of jumps of each kind slows the search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.arrays.chains.interval_factors import EXACT, GIVEN, factors, generator
from seqmodels.arrays.chains.logit_regression import MAX_HALVINGS, MAX_STEP
from seqmodels.arrays.chains.part import Counts
from seqmodels.arrays.chains.start import ContinuousStationaryStart

MAX_STEPS = 100
MIN_GAIN = 1e-6  # nats
HIDDEN_GAIN = 0.3  # of the M-step's gain so far, below which a new E-step is worth more
MIN_SHARED = 200  # mean rows for each value of the covariates, from which they share the work
MAX_LOG_JUMPS = 20.0  # in an interval; with more, the matrix exponential loses its precision
FLAT_JUMPS = 5.0  # in a mean interval, from which the likelihood may be too flat to climb
NEGLIGIBLE = 1e-9  # a posterior that is only rounding error


class Point(NamedTuple):
    """The objective at some weights `[M, K]` of the M allowed jumps.

    Attributes:
        gradient: Its gradient `[M, K]`.
        jumps: The mean of the Poisson regression, `[U, M]` for the U values of the covariates.
    """

    weights: Array
    objective: float
    gradient: Array
    jumps: Array


class IntensityRegression:
    """The objective, on the distinct pairs of covariates and interval among a chain's `counts`."""

    def __init__(self, counts: Counts, stationary: bool, exact_states: tuple[int, ...]) -> None:
        self.exact_states = exact_states
        intervals, kinds = counts.inputs[:, -2:].T
        totals = counts.moves.sum(2)
        is_move = (totals[:, 1:].sum(1) > NEGLIGIBLE) & (kinds != GIVEN)
        self.is_move = is_move & ((intervals > 0) | (kinds == EXACT))
        self.is_start = (totals[:, 0] > NEGLIGIBLE) & stationary
        self.times = counts.inputs[self.is_move, -2:]
        self.moves, self.starts = counts.moves[self.is_move, 1:], counts.moves[self.is_start, 0]
        self.is_observed = bool(((self.moves < 1e-4) | (self.moves > 1 - 1e-4)).all())

    def improve(self, weights: Array, free: Array, inputs: Array) -> Array:
        """Return better `weights` `[N, N, K]`, given the `inputs` `[F, K]` of all the frames.

        Only those in the mask `free` change. If the states are observed, the result is the maximum
        of the likelihood. An intercept of minus infinity forbids its jump.
        """
        allowed = np.isfinite(weights[..., 0])
        if not (len(self.moves) and free.any()):
            return weights
        with torch.inference_mode(False), torch.enable_grad():
            design, evaluate = self._objective(allowed, inputs)
            share, result = 0 if self.is_observed else HIDDEN_GAIN, weights.copy()
            starts = map(evaluate, self._starts(weights[allowed], free[allowed]))
            first = max(starts, key=lambda point: point.objective)
            result[allowed] = _maximise(evaluate, first, free[allowed], design, share)
        return result

    def _starts(self, weights: Array, free: Array) -> list[Array]:
        """Return the `weights` `[M, K]`, and slower ones if they may be in the wrong unit of time.

        The likelihood is flat where the chain forgets its state within every interval.
        """
        log_jumps = weights[:, 0].max() + np.log(self.times[:, 0].mean() or 1)
        if log_jumps < np.log(FLAT_JUMPS):
            return [weights]
        slower = weights.copy()
        slower[:, 0] -= log_jumps * free[:, 0]
        return [weights, slower]

    def _objective(self, allowed: Array, inputs: Array) -> tuple[Array, Callable[[Array], Point]]:
        """Return the distinct inputs `[U, K]` of the intervals, and a function of the weights."""
        rows, places = _distinct(np.hstack([inputs[self.is_move], self.times]))
        design, patterns = _distinct(rows[:, :-2])
        moves = torch.zeros(len(rows), *allowed.shape, dtype=torch.float64)
        moves = moves.index_add_(0, torch.from_numpy(places), torch.from_numpy(self.moves))
        cells = moves.flatten().nonzero()[:, 0]
        counts, sizes = moves.flatten()[cells], np.bincount(patterns).tolist()
        intervals, kinds = torch.from_numpy(rows[:, -2:].T.copy())
        most = MAX_LOG_JUMPS - np.log(rows[:, -2].max() or 1)

        def all_factors(matrices: Tensor) -> Tensor:
            if len(design) > max(1, len(rows) / MIN_SHARED):
                return factors(matrices[patterns], intervals, kinds, self.exact_states)
            parts = zip(matrices, intervals.split(sizes), kinds.split(sizes), strict=True)
            return torch.cat([factors(*part, self.exact_states) for part in parts])

        def evaluate(weights: Array) -> Point:
            logs = design @ weights.T
            if logs.max() > most:
                return Point(weights, -np.inf, 0 * weights, 0 * logs)
            matrices = generator(_as_matrices(logs, allowed)).requires_grad_()
            total = counts @ all_factors(matrices).flatten()[cells].clamp_min(1e-300).log()
            slopes = torch.autograd.grad(total, matrices)[0].numpy().clip(0)
            sources, rates = allowed.nonzero()[0], np.exp(logs)
            jumps = rates * slopes[:, sources, sources]
            objective, gradient = total.item(), (rates * slopes[:, allowed] - jumps).T @ design
            if len(self.starts):
                firsts = inputs[self.is_start]
                term, slopes = _stationary_term(firsts @ weights.T, allowed, self.starts)
                objective, gradient = objective + term, gradient + slopes.T @ firsts
            return Point(weights, objective, gradient, jumps)

        return design, evaluate


def _maximise(
    evaluate: Callable[[Array], Point], first: Point, free: Array, design: Array, share: float
) -> Array:
    """Run L-BFGS from `first`, until a step gains less than a `share` of all the gain so far."""
    point = first
    pairs: list[tuple[Array, Array]] = []
    for _ in range(MAX_STEPS):
        step = _direction(point, pairs, free, design)
        if np.vdot(step, point.gradient) < 1e-4 * MIN_GAIN:
            break
        step *= MAX_STEP / np.abs(step).max(initial=MAX_STEP)
        for halving in range(MAX_HALVINGS):
            if (trial := evaluate(point.weights + step / 2**halving)).objective >= point.objective:
                break
        else:
            break
        change, bend = trial.weights - point.weights, (point.gradient - trial.gradient) * free
        if np.vdot(change, bend) > 0:
            pairs.append((change, bend))
        gain, point = trial.objective - point.objective, trial
        if gain < max(MIN_GAIN, share * (point.objective - first.objective)):
            break
    return point.weights


def _direction(point: Point, pairs: list[tuple[Array, Array]], free: Array, design: Array) -> Array:
    """Return the quasi-Newton step, from past `pairs` of a step and the fall in the gradient.

    This is the two-loop recursion of Nocedal and Wright, "Numerical optimization", algorithm 7.4.
    """
    gradient = point.gradient * free
    curvature = (point.jumps.T[:, None] * design.T) @ design * free[:, None] * free[..., None]
    curvature += (1e-9 + 0.01 * np.abs(gradient))[..., None] * np.eye(design.shape[1])
    step, lengths = gradient, []
    for change, bend in reversed(pairs):
        lengths.append(np.vdot(change, step) / np.vdot(change, bend))
        step = step - lengths[-1] * bend
    step = np.linalg.solve(curvature, step[..., None])[..., 0]
    for (change, bend), length in zip(pairs, reversed(lengths), strict=True):
        step += (length - np.vdot(bend, step) / np.vdot(change, bend)) * change
    return step


def _stationary_term(log_rates: Array, allowed: Array, starts: Array) -> tuple[float, Array]:
    """Return the log-likelihood of initial states `[B, N]` under the stationary distributions, and
    its gradient in the `log_rates` `[B, M]` of the `allowed` jumps.
    """
    logs = _as_matrices(log_rates, allowed).requires_grad_()
    total = (torch.from_numpy(starts) * ContinuousStationaryStart.of(logs)).sum()
    return total.item(), torch.autograd.grad(total, logs)[0].numpy()[:, allowed]


def _as_matrices(log_rates: Array, allowed: Array) -> Tensor:
    """Arrange the `log_rates` `[U, M]` of the `allowed` jumps as matrices `[U, N, N]`."""
    matrices = np.full((len(log_rates), *allowed.shape), -np.inf)
    matrices[:, allowed] = log_rates
    return torch.from_numpy(matrices)


def _distinct(rows: Array) -> tuple[Array, Array]:
    """Return the distinct `rows` in sorted order, and each row's place among them.

    This takes a tenth of the time of `np.unique` with an axis.
    """
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, np.diff(rows[order], axis=0).any(1))
    places = np.empty_like(order)
    places[order] = is_new.cumsum() - 1
    return rows[order[is_new]], places
