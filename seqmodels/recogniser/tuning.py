"""Rules that choose a language-model weight and a word penalty from validation errors.

A rule is given starting weights and a function that counts the word errors of several settings.
Error counts are noisy, so neither rule simply takes the setting with the fewest.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from seqmodels.decoding.search.weights import Weights

CountErrors = Callable[[list[Weights]], np.ndarray]

MAX_ROUNDS = 3  # of moving the settings that are tried toward the best one
LINE_RATIO, LINE_PENALTIES = 1.4, (-3.0, -1.5, 0.0, 1.5, 3.0)
# A point of the surface is (steps of SURFACE_RATIO in the LM weight, nats of penalty).
SURFACE_RATIO, REACH = 1.15, np.array([3, 2])
BANDWIDTH = np.array([1.5, 1.0])  # standard deviations of the local regression's Gaussian window
REFITS, MESH_STEP = 4, 0.05


def search_lines(weights: Weights, count_errors: CountErrors) -> Weights:
    """Choose the LM weight and then the penalty, each by errors averaged over neighbouring values.

    This tries few settings over a wide range, which suits a small grammar: each setting needs a
    search of its own, and the errors hardly change near the best.
    """

    def best(settings: list[Weights]) -> Weights:
        # The current weights go first, since a beam search would generate its lattice with them.
        errors = count_errors([weights, *settings])[1:]
        smooth = np.convolve(np.pad(errors, 1, "edge"), [1, 2, 1], "valid")
        from_middle = np.abs(np.arange(len(settings)) - len(settings) // 2)
        return settings[np.lexsort((from_middle, smooth))[0]]

    for _ in range(MAX_ROUNDS):
        line = [replace(weights, lm_weight=weights.lm_weight * LINE_RATIO**n) for n in range(-3, 4)]
        if (weights := best(line)) not in (line[0], line[-1]):
            break
    return best([replace(weights, penalty=penalty) for penalty in LINE_PENALTIES])


def search_surface(weights: Weights, count_errors: CountErrors) -> Weights:
    """Choose the LM weight and penalty together, as the minimum of a surface fitted to the errors.

    The minimum is interpolated, so the grid's spacing does not limit it. This suits a large
    grammar, where one lattice serves many settings, but only those near the one that generated it.
    That is the first in each list of settings. The grid moves if the minimum is near its edge.
    """
    grid = np.array(sorted(product(*(range(-n, n + 1) for n in REACH)), key=np.linalg.norm))
    for _ in range(MAX_ROUNDS):
        lowest = _fitted_minimum(grid, count_errors([_moved(weights, point) for point in grid]))
        weights = _moved(weights, lowest)
        if (np.abs(lowest) <= REACH - 1).all():
            break
    return weights


def _moved(weights: Weights, point: np.ndarray) -> Weights:
    steps, nats = point.tolist()
    lm_weight = float(f"{weights.lm_weight * SURFACE_RATIO**steps:.3g}")
    return replace(weights, lm_weight=lm_weight, penalty=round(weights.penalty + nats, 2))


def _fitted_minimum(grid: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the minimum `[2]` of a local quadratic fit to `errors` `[N]` at `grid` `[N, 2]`.

    Errors rise unequally on the two sides of their minimum, so one quadratic for the whole grid
    would misplace it. Each fit therefore weights the points near the previous minimum. Of equally
    low points, the nearest to the grid's centre is taken.
    """
    axes = (np.arange(-n, n + MESH_STEP / 2, MESH_STEP) for n in REACH)
    mesh = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    lowest = grid[errors.argmin()]
    for _ in range(REFITS):
        roots = np.exp(-np.square((grid - lowest) / BANDWIDTH).sum(1) / 4)  # of the window
        fit = np.linalg.lstsq(roots[:, None] * _monomials(grid), roots * errors, rcond=None)[0]
        near = mesh[(np.abs(mesh - lowest) <= BANDWIDTH).all(1)]  # where the fit can be trusted
        heights = (_monomials(near) @ fit).round(6)
        lowest = near[np.lexsort((np.linalg.norm(near, axis=1), heights))[0]]
    return lowest


def _monomials(points: np.ndarray) -> np.ndarray:
    """Return the terms `[N, 6]` of a quadratic in the two coordinates of `points` `[N, 2]`."""
    x, y = points.T
    return np.stack([np.ones(len(points)), x, y, x * x, x * y, y * y], 1)
