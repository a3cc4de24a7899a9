"""The factor that an interval between two frames adds to the likelihood in continuous time.

It is P[i,j], where P = expm(Q * interval), or the density (P @ Q)[i,j] if the later frame records
the exact time of entering the absorbing state j (Jackson, "Multi-state models for panel data: the
msm package for R", 2011).
"""

import torch
from torch import Tensor

from seqmodels.arrays.chains.uniformisation import exponentials, transition_matrices

N_KINDS = 3
PLAIN, EXACT, GIVEN = range(N_KINDS)  # a frame contributes a probability, a density, or nothing


def generator(log_rates: Tensor) -> Tensor:
    """Return the intensity matrices `[..., N, N]`, given logs with a diagonal of minus infinity."""
    rates = log_rates.exp()
    return rates - torch.diag_embed(rates.sum(-1))


def factors(
    matrices: Tensor, intervals: Tensor, kinds: Tensor, exact_states: tuple[int, ...]
) -> Tensor:
    """Return the probability, or density, of each move over the `intervals` `[...]`: `[..., N, N]`.

    The intensity `matrices` are `[..., N, N]`, or `[N, N]` for all the intervals. `kinds` `[...]`
    are `EXACT` where a move into one of the `exact_states` is a density.
    """
    if matrices.ndim > 2 or intervals.requires_grad:
        products, rows = matrices * intervals[..., None, None], intervals > 0
        probs = torch.eye(matrices.shape[-1]).to(products).expand_as(products).clone()
        probs[rows] = exponentials(products[rows])
    else:
        probs = transition_matrices(matrices, intervals)
    if not exact_states:
        return probs
    return (probs @ matrices).where(_is_density(kinds, exact_states, matrices), probs)


def log_factors(matrices: Tensor, inputs: Tensor, exact_states: tuple[int, ...]) -> Tensor:
    """Return the logs of the `factors` of all frames, with minus infinity for impossible moves.

    The last two `inputs` `[..., I]` are the time since the frame before, and the kind of frame.
    """
    intervals, kinds = inputs[..., -2], inputs[..., -1]
    if matrices.ndim > 2 or intervals.requires_grad:
        return _log_factors(matrices, intervals, kinds, exact_states)
    # Frames with the same interval and kind, such as all the padding, are done once.
    spans, places = intervals.flatten().unique(return_inverse=True)
    codes = places * N_KINDS + kinds.flatten().long()
    is_used = codes.bincount(minlength=1) > 0
    used, places = is_used.nonzero()[:, 0], (is_used.cumsum(0) - 1)[codes]
    logs = _log_factors(matrices, spans[used // N_KINDS], used % N_KINDS, exact_states)
    return logs.index_select(0, places).view(*intervals.shape, *matrices.shape)


def state_mask(states: tuple[int, ...], like: Tensor) -> Tensor:
    """Return a mask `[N]` of the `states`, for the last axis of `like`."""
    return torch.tensor([s in states for s in range(like.shape[-1])], device=like.device)


def _log_factors(
    matrices: Tensor, intervals: Tensor, kinds: Tensor, exact_states: tuple[int, ...]
) -> Tensor:
    n, probs = matrices.shape[-1], factors(matrices, intervals, kinds, exact_states)
    stays = torch.eye(n, dtype=torch.bool, device=matrices.device)
    reachable = _reachable((matrices.detach() > 0).reshape(-1, n, n).any(0) | stays)
    possible = reachable.where((intervals > 0)[..., None, None], stays)
    if exact_states:
        can_enter = possible.to(probs) @ matrices.detach() > 0
        possible = can_enter.where(_is_density(kinds, exact_states, matrices), possible)
    logs = probs.clamp_min(torch.finfo(probs.dtype).tiny).log().masked_fill(~possible, -torch.inf)
    return logs.masked_fill((kinds == GIVEN)[..., None, None], 0)


def _is_density(kinds: Tensor, exact_states: tuple[int, ...], matrices: Tensor) -> Tensor:
    return (kinds == EXACT)[..., None, None] & state_mask(exact_states, matrices)


def _reachable(moves: Tensor) -> Tensor:
    """Return the transitive closure `[N, N]` of a mask of moves that includes the diagonal."""
    for _ in range(len(moves).bit_length()):
        moves = moves.float() @ moves.float() > 0
    return moves
