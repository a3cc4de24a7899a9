"""The second-order recursion of `ops/tensor/expectation.py` as a Numba kernel.

Only the states that a path can reach at a frame are visited and stored. The time and memory for a
lattice, which has separate states for each frame, are therefore linear in its size.
"""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.base.devices import to_device
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu.compiled import denormals_flushed, kernel, run_in_threads
from seqmodels.ops.tensor.expectation import Costs, Expectations


def expectations(
    graphs: GraphBatch, weights: Tensor, scores: Tensor, lengths: Tensor, costs: Costs
) -> Expectations:
    """Return the expected path cost, and its covariance with the use of each column and arc."""
    graphs, sizes, graph_of = graphs.to("cpu"), lengths.tolist(), graphs.graph_of.tolist()
    values, arc_weights = scores.numpy(force=True), weights.numpy(force=True)
    column_costs, state_costs = (
        np.empty((len(values), 0, 0), values.dtype) if x is None else _array(x, values.dtype)
        for x in (costs.columns, costs.states)
    )
    totals, means = np.empty((2, len(values)))
    columns = np.zeros(values.shape, values.dtype), np.zeros(values.shape, values.dtype)
    arcs = tuple(np.zeros((len(values), graphs.max_arcs)) for _ in range(2))
    arc_costs = np.zeros_like(arcs[0]) if costs.arcs is None else _array(costs.arcs, float)
    sorted_graphs = {g: _sorted_by_source(graphs, arc_weights, g) for g in set(graph_of)}

    @denormals_flushed()
    def work(thread: int, n_threads: int) -> None:
        for b in range(thread, len(values), n_threads):
            order, graph = sorted_graphs[graph_of[b]]
            own_costs = column_costs[b], arc_costs[b, order], state_costs[b], float(costs.ends)
            by_arc = np.zeros((2, len(order)))
            totals[b], means[b] = _recursion(
                *graph, values[b, : sizes[b]], *own_costs, columns[0][b], columns[1][b], by_arc
            )
            arcs[0][b, order], arcs[1][b, order] = by_arc

    run_in_threads(work, len(values))
    results = totals.astype(values.dtype), means.astype(values.dtype), *columns, *arcs
    return Expectations._make(to_device(torch.from_numpy(x), scores.device) for x in results)


def _array(values: Tensor, dtype: np.dtype | type) -> Array:
    return np.ascontiguousarray(values.numpy(force=True), dtype)


def _sorted_by_source(graphs: GraphBatch, weights: Array, g: int) -> tuple[Array, tuple]:
    """Return the order that sorts graph `g`'s arcs by source, and the kernel's arrays for it."""
    arcs = slice(*graphs.first_arc[g : g + 2].tolist())
    states = slice(*graphs.first_state[g : g + 2].tolist())
    source, start = graphs.source.numpy()[arcs], graphs.start.numpy()[states]
    order = np.argsort(source, kind="stable")
    first = np.searchsorted(source[order], np.arange(len(start) + 1))
    fields = (x[arcs][order] for x in (graphs.destination.numpy(), graphs.column.numpy(), weights))
    return order, (first, *fields, start, graphs.final.numpy()[states])


@kernel
def _recursion(
    first: Array, destination: Array, column: Array, weight: Array, start: Array, final: Array,
    scores: Array, column_costs: Array, arc_costs: Array, state_costs: Array, ends: float,
    posteriors: Array, covariances: Array, by_arc: Array,
) -> tuple[float, float]:  # fmt: skip
    """Return one sequence's log total and expected cost, and fill in the last three arguments.

    Arcs are sorted by source, and `first` `[S + 1]` gives each state's offset. An empty array of
    costs stands for zeros. `by_arc` `[2, A]` receives the arcs' counts and covariances.
    """
    n_states, by_column, by_state = len(start), len(column_costs) > 0, len(state_costs) > 0
    alpha, mean, mass = np.empty(n_states), np.empty(n_states), np.zeros(n_states)
    reached, n = np.empty(n_states, np.int32), 0
    for s in range(n_states):
        if start[s] > -np.inf:
            reached[n], alpha[s], mean[s], mass[s] = s, start[s], ends * start[s], 1.0
            n += 1

    # `alpha` is the largest term so far, and `mass` and `mean` are sums relative to it.
    trellis = []
    for t in range(len(scores) + 1):
        states, alphas, means = reached[:n].copy(), np.empty(n), np.empty(n)
        for i in range(n):
            s = states[i]
            alphas[i], means[i], mass[s] = alpha[s] + np.log(mass[s]), mean[s] / mass[s], 0.0
        trellis.append((states, alphas, means))
        n = 0
        for i in range(len(states) if t < len(scores) else 0):
            for a in range(first[states[i]], first[states[i] + 1]):
                d, value = destination[a], alphas[i] + weight[a] + scores[t, column[a]]
                if value == -np.inf:
                    continue
                cost = means[i] + arc_costs[a] + (column_costs[t, column[a]] if by_column else 0.0)
                cost += state_costs[t, d] if by_state else 0.0
                if mass[d] == 0:
                    reached[n], alpha[d], mean[d], mass[d] = d, value, cost, 1.0
                    n += 1
                elif value > alpha[d]:
                    ratio = np.exp(alpha[d] - value)
                    alpha[d], mean[d], mass[d] = value, mean[d] * ratio + cost, mass[d] * ratio + 1
                else:
                    ratio = np.exp(value - alpha[d])
                    mean[d], mass[d] = mean[d] + ratio * cost, mass[d] + ratio

    states, alphas, means = trellis[-1]
    total, expected = -np.inf, 0.0
    for i in range(len(states)):
        total = np.logaddexp(total, alphas[i] + final[states[i]])
    if total == -np.inf:
        return total, 0.0
    occupancies, deviations = np.zeros(len(states)), np.zeros(len(states))
    for i in range(len(states)):
        if final[states[i]] > -np.inf:
            occupancies[i] = np.exp(alphas[i] + final[states[i]] - total)
            deviations[i] = occupancies[i] * (means[i] + ends * final[states[i]])
            expected += deviations[i]
    for i in range(len(states)):
        deviations[i] -= occupancies[i] * expected

    occupancy, deviation = np.empty(n_states), np.empty(n_states)
    for t in range(len(scores) - 1, -1, -1):
        for i in range(len(states)):
            s = states[i]
            alpha[s], mean[s] = alphas[i], means[i]
            occupancy[s], deviation[s] = occupancies[i], deviations[i]
        states, alphas, means = trellis[t]
        occupancies, deviations = np.zeros(len(states)), np.zeros(len(states))
        for i in range(len(states)):
            for a in range(first[states[i]], first[states[i] + 1]):
                d, value = destination[a], alphas[i] + weight[a] + scores[t, column[a]]
                if value == -np.inf or occupancy[d] == 0:
                    continue
                cost = means[i] + arc_costs[a] + (column_costs[t, column[a]] if by_column else 0.0)
                cost += state_costs[t, d] if by_state else 0.0
                share = np.exp(value - alpha[d])
                posterior = share * occupancy[d]
                covariance = share * deviation[d] + posterior * (cost - mean[d])
                occupancies[i] += posterior
                deviations[i] += covariance
                posteriors[t, column[a]] += posterior
                covariances[t, column[a]] += covariance
                by_arc[0, a] += posterior
                by_arc[1, a] += covariance
    return total, expected
