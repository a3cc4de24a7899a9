"""The transition probabilities of one intensity matrix Q over many intervals, by uniformisation.

    expm(Q t) = sum_k Poisson(k; rate * t) * R^k,      R = I + Q / rate

With a `rate` at least that of leaving any state, R is a transition matrix (Jensen, "Markoff chains
as an aid in the study of Markoff processes", 1953). All the intervals share its powers. No term is
negative, so small probabilities are accurate, and Q need not be diagonalisable.
"""

import math

import torch
from torch import Tensor

MAX_JUMPS = 64  # expected in an interval; beyond this the series is too long to save time


def transition_matrices(intensities: Tensor, intervals: Tensor) -> Tensor:
    """Return `expm(intensities * t)` `[D, N, N]` for each t of the `intervals` `[D]`.

    Gradients reach the `intensities` `[N, N]`. The `intervals` must not need any.
    """
    n, longest = len(intensities), float(intervals.max()) if len(intervals) else 0
    jumps = float(-intensities.detach().diagonal().min()) * longest
    if len(intervals) < n or not 0 < jumps <= MAX_JUMPS:
        return torch.linalg.matrix_exp(intensities * intervals[:, None, None])
    rate = max(jumps, 1) / longest
    # The Poisson tail is below rounding error, even after the n - 1 jumps that a move may need.
    n_terms = n + math.ceil(jumps + 8 * math.sqrt(jumps)) + 12
    powers = torch.eye(n).to(intensities)  # stacked as [K * N, N], doubling K at each step
    step = powers + intensities / rate
    for _ in range((n_terms - 1).bit_length()):
        powers, step = torch.cat([powers, powers @ step]), step @ step
    means = rate * intervals.to(intensities)
    ratios = means[:, None] / torch.arange(n_terms).to(means)  # of each Poisson term to the last
    ratios[:, 0] = (-means).exp()
    return (ratios.cumprod(1) @ powers.view(-1, n * n)[:n_terms]).unflatten(1, (n, n))
