"""Time warping in tensor operations, for any device. An anti-diagonal is one step of the loop."""

import torch
from torch import Tensor

Steps = tuple[tuple[int, int, int], ...]
BORDER = 3  # diagonals before the first that a step may reach back to


def align(
    costs: Tensor, sizes: Tensor, steps: Steps, penalty: float, gamma: float, gradient: bool
) -> tuple[Tensor, Tensor]:
    """Costs [B,T,S] and sizes [B,2] to totals [B] and, if asked for, their gradient [B,T,S]."""
    n_pairs, n_rows, n_columns = costs.shape
    pairs, i, j = (torch.arange(n, device=costs.device) for n in costs.shape)
    # Cell (i, j) of every pair is kept at [BORDER + i + j, 1 + i].
    cells = (BORDER + i[:, None] + j, 1 + i[:, None])
    skewed = costs.new_full((BORDER + n_rows + n_columns - 1, 1 + n_rows, n_pairs), torch.inf)
    skewed[cells] = costs.permute(1, 2, 0)
    table = skewed * steps[0][2]

    def before(values: Tensor, k: int, step: tuple[int, int, int]) -> Tensor:
        return values[k - step[0] - step[1], 1 - step[0] :][:n_rows]

    def ways_into(k: int) -> Tensor:
        return torch.stack(
            [before(table, k, s) + s[2] * skewed[k, 1:] + penalty * (s[0] != s[1]) for s in steps]
        )

    for k in range(BORDER + 1, len(table)):
        ways = ways_into(k)
        table[k, 1:] = -gamma * (-ways / gamma).logsumexp(0) if gamma else ways.amin(0)
    corners = (BORDER + sizes.sum(1) - 2, sizes[:, 0], pairs)
    totals = table[corners]
    if not gradient:
        return totals, costs.new_empty(0)

    # One unit flows back from the last cell, and divides among the steps that led to each cell.
    flow, use = torch.zeros_like(table), torch.zeros_like(table)
    flow[corners] = totals.isfinite().to(flow)
    choices = torch.arange(len(steps), device=costs.device)[:, None, None]
    for k in range(len(table) - 1, BORDER, -1):
        ways = ways_into(k)
        shares = (-ways / gamma).softmax(0).nan_to_num() if gamma else ways.min(0)[1] == choices
        for step, share in zip(steps, shares * flow[k, 1:], strict=True):
            before(flow, k, step).add_(share)
            use[k, 1:] += step[2] * share
    use[BORDER] = steps[0][2] * flow[BORDER]
    return totals, use[cells].permute(2, 0, 1)
