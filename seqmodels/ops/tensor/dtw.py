"""Dynamic time warping in tensor operations, one anti-diagonal at a time, for any device."""

import torch
from torch import Tensor

Steps = tuple[tuple[int, int, int], ...]
BORDER = 3  # padding anti-diagonals, since a step can reach this far back


def align(
    costs: Tensor, sizes: Tensor, steps: Steps, penalty: float, gamma: float, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Run DTW, or soft-DTW if `gamma` > 0, on local costs `[B, T, S]` of true `sizes` `[B, 2]`.

    Returns the total costs `[B]`, and their gradient `[B, T, S]` with respect to the local costs,
    which is an empty tensor unless `gradient` is set.
    """
    n_pairs, n_rows, n_columns = costs.shape
    pairs, i, j = (torch.arange(n, device=costs.device) for n in costs.shape)
    # Cell (i, j) of every pair is stored at [BORDER + i + j, 1 + i].
    cells = (BORDER + i[:, None] + j, 1 + i[:, None])
    skewed = costs.new_full((BORDER + n_rows + n_columns - 1, 1 + n_rows, n_pairs), torch.inf)
    skewed[cells] = costs.permute(1, 2, 0)
    table = skewed * steps[0][2]

    def predecessors(values: Tensor, k: int, step: tuple[int, int, int]) -> Tensor:
        return values[k - step[0] - step[1], 1 - step[0] :][:n_rows]

    def step_cost(k: int, step: tuple[int, int, int]) -> Tensor:
        a, b, weight = step
        return predecessors(table, k, step) + weight * skewed[k, 1:] + penalty * (a != b)

    for k in range(BORDER + 1, len(table)):
        sums = torch.stack([step_cost(k, step) for step in steps])
        table[k, 1:] = -gamma * (-sums / gamma).logsumexp(0) if gamma else sums.amin(0)
    corners = (BORDER + sizes.sum(1) - 2, sizes[:, 0], pairs)
    totals = table[corners]
    if not gradient:
        return totals, costs.new_empty(0)

    # Backpropagate from the last cell, dividing each cell's gradient among its predecessors.
    flow, usage = torch.zeros_like(table), torch.zeros_like(table)
    flow[corners] = totals.isfinite().to(flow)
    choices = torch.arange(len(steps), device=costs.device)[:, None, None]
    for k in range(len(table) - 1, BORDER, -1):
        sums = torch.stack([step_cost(k, step) for step in steps])
        shares = (-sums / gamma).softmax(0).nan_to_num() if gamma else sums.min(0)[1] == choices
        for step, share in zip(steps, shares * flow[k, 1:], strict=True):
            predecessors(flow, k, step).add_(share)
            usage[k, 1:] += step[2] * share
    usage[BORDER] = steps[0][2] * flow[BORDER]
    return totals, usage[cells].permute(2, 0, 1)
