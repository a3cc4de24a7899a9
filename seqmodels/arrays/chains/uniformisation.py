"""The transition probabilities of an intensity matrix Q over intervals of time, by uniformisation.

    expm(Q t) = sum_k Poisson(k; rate * t) * R^k,      R = I + Q / rate

With a `rate` at least that of leaving any state, R is a transition matrix (Jensen, "Markoff chains
as an aid in the study of Markoff processes", 1953). All the intervals share its powers. No term is
negative, so small probabilities are accurate, and Q need not be diagonalisable.

The gradient of `torch.linalg.matrix_exp` would not do: it is an exponential of a matrix that has
the incoming gradient as a block, which loses all precision for the log of a tiny probability.
"""

import math

import torch
from torch import Tensor

from seqmodels.base.devices import to_widest_float

MAX_JUMPS = 64  # expected in an interval; beyond this the series is too long to save time
STEP_JUMPS, STEP_TERMS = 0.25, 12  # in a step of scaling and squaring; the tail is under 1e-17


def transition_matrices(intensities: Tensor, intervals: Tensor) -> Tensor:
    """Return `expm(intensities * t)` `[D, N, N]` for each t of the `intervals` `[D]`.

    Gradients reach the `intensities` `[N, N]`. The `intervals` must not need any.
    """
    n, longest = len(intensities), float(intervals.max()) if len(intervals) else 0
    jumps = float(-intensities.detach().diagonal().min()) * longest
    if len(intervals) < n or not 0 < jumps <= MAX_JUMPS:
        return exponentials(intensities * intervals[:, None, None])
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


def exponentials(products: Tensor) -> Tensor:
    """Return `expm` `[D, N, N]` of intensity matrices times their intervals, `products`.

    Each interval is halved until a short series is enough, and the result is squared as often.
    """
    wide, n = to_widest_float(products), products.shape[-1]
    jumps = -wide.detach().diagonal(dim1=1, dim2=2).amin(1)[:, None, None]
    most = float(jumps.nan_to_num(0, 0).max()) if len(wide) else 0
    n_halvings = math.ceil(math.log2(max(most / STEP_JUMPS, n)))  # a move may need n - 1 jumps
    eye, scale = torch.eye(n).to(wide), 0.5**n_halvings
    step = (wide + jumps * eye) * scale
    result = eye + step / STEP_TERMS
    for k in range(STEP_TERMS - 1, 0, -1):
        result = torch.baddbmm(eye, step, result, alpha=1 / k)
    result = result * (-jumps * scale).exp()
    for _ in range(n_halvings):
        result = result.bmm(result)
    return result.to(products)
