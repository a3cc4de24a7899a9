"""The second-order recursion: a path's expected cost, and the derivatives of that expectation.

A path's cost C is the sum of a `cost[t, a]` for each arc that it takes. The derivative of E[C] in
the log weight of arc `a` at frame `t` is the covariance of C with the use of that arc. The forward
pass finds `mean[t, s]`, the expected cost of the paths into state `s`. For an arc from `s` to `d`:

    share[t, a]    = exp(alpha[t, s] + weight[a] + scores[t, column[a]] - alpha[t + 1, d])
    mean[t + 1, d] = sum over a of share[t, a] * (mean[t, s] + cost[t, a])

The backward pass propagates each state's posterior `occupancy`, and its covariance `deviation`:

    posterior[t, a]  = share[t, a] * occupancy[t + 1, d]
    covariance[t, a] = share[t, a] * deviation[t + 1, d]
                       + posterior[t, a] * (mean[t, s] + cost[t, a] - mean[t + 1, d])

Their sums over the arcs that leave `s` are `occupancy[t, s]` and `deviation[t, s]`. This is the
expectation semiring of Li and Eisner, "First- and second-order expectation semirings with
applications to minimum-risk training on translation forests" (2009).

Autograd can differentiate this implementation, which gives the derivatives of higher order.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from seqmodels.base.devices import to_widest_float
from seqmodels.ops.batch import GraphBatch

NO_PATH = -1e30  # stands in for minus infinity, whose derivatives would be NaN


class Costs(NamedTuple):
    """The terms of a path's cost. None stands for zeros. Costs must be finite, except on padding.

    Attributes:
        columns: The cost `[B, T, U]` of using each score column at each frame.
        arcs: The cost `[B, A]` of each use of an arc.
        states: The cost `[B, T, S]` of entering each state at each frame.
        ends: Whether the path's start and final log weights are added to its cost.
    """

    columns: Tensor | None = None
    arcs: Tensor | None = None
    states: Tensor | None = None
    ends: bool = False


class Expectations(NamedTuple):
    """The result of the second-order recursion. With no path, all but `total` are zeros.

    Attributes:
        total: The log of the summed weight of all paths, `[B]`.
        cost: The expected cost of a path, `[B]`.
        columns: The posterior of each score column, `[B, T, U]`.
        column_covariances: The derivative of `cost` in the scores, `[B, T, U]`.
        arcs: The expected count of each arc, float64 `[B, A]`.
        arc_covariances: The derivative of `cost` in the arcs' log weights, float64 `[B, A]`.
    """

    total: Tensor
    cost: Tensor
    columns: Tensor
    column_covariances: Tensor
    arcs: Tensor
    arc_covariances: Tensor


def expectations(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, costs: Costs
) -> Expectations:
    """Return the expected path cost, and its covariance with the use of each column and arc."""
    graph_of, indices = graphs.graph_of, (graphs.source, graphs.destination, graphs.column)
    source, destination, column = (graphs.arc_table(x, 0).long()[graph_of] for x in indices)
    weight = graphs.arc_table(weights, NO_PATH).clamp_min(NO_PATH)[graph_of]
    start, final = (
        graphs.state_table(x, NO_PATH).clamp_min(NO_PATH)[graph_of]
        for x in (graphs.start, graphs.final)
    )
    start_cost, final_cost = (x.where(x > NO_PATH, 0) * costs.ends for x in (start, final))
    inside = torch.arange(scores.shape[1], device=scores.device)[:, None, None] < lengths[:, None]
    frames, zeros = to_widest_float(scores).unbind(1), torch.zeros_like(start)
    tables = (costs.columns, column), (costs.states, destination)
    frame_costs = [(table.unbind(1), index) for table, index in tables if table is not None]

    def step(t: int, alpha: Tensor, mean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the next alphas `[B, S]`, and each arc's share and expected cost so far."""
        emitted = frames[t].gather(1, column).where(inside[t], 0).clamp_min(NO_PATH)
        arcs = alpha.gather(1, source) + weight + emitted
        peaks = (zeros + NO_PATH).scatter_reduce(1, destination, arcs.detach(), "amax")
        ratios = (arcs - peaks.gather(1, destination)).exp()
        sums = zeros.scatter_add(1, destination, ratios).clamp_min(0.5)
        cost = mean.gather(1, source) + (0 if costs.arcs is None else costs.arcs)
        for table, index in frame_costs:
            cost = cost + table[t].gather(1, index).where(inside[t], 0)
        return peaks + sums.log(), ratios / sums.gather(1, destination), cost

    alphas, means = [start], [start_cost]
    for t in range(len(frames)):
        alpha, shares, cost = step(t, alphas[t], means[t])
        alphas.append(alpha.where(inside[t], alphas[t]))
        means.append(zeros.scatter_add(1, destination, shares * cost).where(inside[t], means[t]))

    total = (alphas[-1] + final).logsumexp(1)
    no_path = total < NO_PATH / 2
    occupancy = (alphas[-1] + final).softmax(1) * ~no_path[:, None]
    expected = (occupancy * (means[-1] + final_cost)).sum(1)
    deviation = occupancy * (means[-1] + final_cost - expected[:, None])

    # Posteriors and covariances are stacked, `[2, B, ...]`.
    by_state, by_arc = torch.stack([occupancy, deviation]), torch.zeros_like(weight).repeat(2, 1, 1)
    no_columns = scores.new_zeros(2, len(scores), scores.shape[2])
    by_column = [no_columns[:, :, None][:, :, :0]]
    for t in reversed(range(len(frames))):
        _, shares, cost = step(t, alphas[t], means[t])
        posterior, carried = by_state.gather(2, destination.expand(2, -1, -1)) * shares * inside[t]
        added = posterior * (cost - means[t + 1].gather(1, destination))
        both = torch.stack([posterior, carried + added])
        before = zeros.expand(2, -1, -1).scatter_add(2, source.expand_as(both), both)
        by_state, by_arc = before.where(inside[t], by_state), by_arc + both
        by_column.append(
            no_columns.scatter_add(2, column.expand_as(both), both.to(scores))[:, :, None]
        )
    columns = (torch.cat([x[k] for x in reversed(by_column)], 1) for k in range(2))
    total = total.masked_fill(no_path, -torch.inf).to(scores)
    return Expectations(total, expected.to(scores), *columns, *(x.clone() for x in by_arc))
