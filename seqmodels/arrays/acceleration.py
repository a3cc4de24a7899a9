"""The last stage of EM, for a likelihood that rises too slowly for its last change to be a guide.

Near a maximum, each iteration's gain is a fixed fraction of the one before. The gain that remains
is then the sum of a geometric series (Aitken's estimate), and the parameters can be extrapolated
along their path (SQUAREM: Varadhan and Roland, "Simple and globally convergent methods for
accelerating the convergence of any EM algorithm", 2008).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from seqmodels.arrays.fitting import FitReport, Snapshot, progress_bar, run_em
from seqmodels.arrays.input.observations import Observations
from seqmodels.objectives.em import EM

N_PLAIN = 30  # iterations of plain EM, unless it seems to converge sooner
N_PLAIN_CONTINUOUS = 5  # the same in continuous time, where an iteration costs far more
N_SETTLING = 3  # iterations after an extrapolation, before the two that measure the next
MARGIN = 0.1  # of the tolerance, since the estimate of the remaining gain is usually too low
MAX_LOGIT_CHANGE = 3.0  # in one extrapolation, since EM is slow to leave a probability near zero


@torch.inference_mode()
def run_accelerated_em(
    obs: Observations, max_iter: int, tol: float, em: EM, progress: bool
) -> FitReport:
    """Run EM on `obs.model` until it is estimated to be within `tol` per frame of a maximum.

    An extrapolation that lowers the likelihood is undone, and left out of the history.
    """
    n_plain = N_PLAIN_CONTINUOUS if obs.transitions.options.continuous_time else N_PLAIN
    history = list(run_em(obs, min(n_plain, max_iter), tol, em, progress).history)
    tensors, n_left = [*obs.model.parameters(), *obs.model.buffers()], max_iter - len(history)
    min_gain, length = MARGIN * tol * len(obs.data.frames), 4.0
    converged = len(history) > 1 and _remaining_gain(history) < min_gain

    def iterate(count: int) -> tuple[float, ...]:
        nonlocal n_left
        found = run_em(obs, min(count, n_left), 0, em, check=False).history
        n_left -= len(found)
        if bar is not None:
            bar.update(len(found))
        return found

    with progress_bar("converging", n_left, progress and not converged) as bar:
        while n_left and not converged:
            path, level = [Snapshot(tensors)], history[-1]
            for _ in range(2):
                history += iterate(1)
                path.append(Snapshot(tensors))
            if (converged := _remaining_gain(history) < min_gain / length) or not n_left:
                break
            _extrapolate(obs, path, length)
            if (trial := iterate(N_SETTLING))[-1] >= history[-1]:
                history += [value for value in trial if value >= history[-1]]
                converged = length >= 16 and history[-1] - level < min_gain
                length = min(2 * length, 256)
            else:
                path[-1].restore()
                length = max(length / 4, 2)
    return FitReport(tuple(history), converged)


def _remaining_gain(history: Sequence[float]) -> float:
    """Estimate how much higher the log-likelihood will rise, from its last two gains."""
    last = history[-1] - history[-2]
    if last <= 0:  # rounding error, or smoothed counts
        return -last
    before = history[-2] - history[-3] if len(history) > 2 else 0
    return last / (1 - last / before) if last < before else 1e3 * last


def _extrapolate(obs: Observations, path: list[Snapshot], length: float) -> None:
    """Move the parameters about `2 * length` iterations along the `path` of two EM iterations."""
    logits = {id(value) for value in obs.transitions.parameters()}
    for value, *points in zip(obs.model.parameters(), *(s.values for s in path), strict=False):
        first, second, third = points
        change: Tensor = 2 * length * (second - first) + length**2 * (third - 2 * second + first)
        if id(value) in logits:
            change = change.clamp(-MAX_LOGIT_CHANGE, MAX_LOGIT_CHANGE)
        value.copy_((first + change).where(change.isfinite(), third))
