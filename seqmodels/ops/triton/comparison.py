"""A check of every Triton kernel against the PyTorch reference on the CPU, on random problems.

`ops/triton/self_test.py` runs this module as a program, in a child process.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops import recursion
from seqmodels.ops.backends import backend_for, backend_module, use_backend
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.dtw import Warping, warp_cost
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.lattice_batch import LatticeBatch
from seqmodels.ops.triton import self_test

TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-8}
N_COLUMNS = 40
LATTICE_STATES = 40  # at each time
N_FRAMES = 150  # long enough to expose a race condition


def differences(
    device: str, dtype: torch.dtype, backend: str = "triton", n_frames: int = N_FRAMES
) -> Iterator[tuple[str, float]]:
    """Yield each test problem's name and the largest error of `backend` on it.

    The reference is the tensor back end on the CPU in float64. Errors are relative, except that
    they are absolute for values smaller than 1.
    """
    for name, solve in _problems(n_frames).items():
        with use_backend("tensor"):
            expected = solve("cpu", torch.float64)
        with use_backend(backend):
            found = solve(device, dtype)
        yield name, max(_max_error(x.cpu(), y) for x, y in zip(found, expected, strict=True))


def _problems(n_frames: int) -> dict[str, Callable[[str, torch.dtype], list[Tensor]]]:
    """Return the test cases by name, as functions of a device and a dtype.

    Each returns a list of outputs. The graphs are large enough to span several GPU warps, and have
    states with many arcs.
    """
    random = np.random.default_rng(0)
    scores = torch.from_numpy(3 * random.normal(size=(3, n_frames, N_COLUMNS)))
    lengths = torch.tensor([n_frames, 1 + n_frames // 2, n_frames - 1])
    shared = _graph_with_hubs(random, 400)
    dense = _dense_chain(random, N_COLUMNS)
    frames = [torch.from_numpy(random.normal(size=(n_frames + extra, 3))) for extra in (0, 2, 1, 0)]
    graphs = {
        "transcript graphs": [shared, _graph_with_hubs(random, 9), _graph_with_hubs(random, 70)],
        "shared graph": [shared] * 3,
        "dense chain": [dense] * 3,
    }
    problems = {name: partial(_recursion_outputs, x, scores, lengths) for name, x in graphs.items()}
    long = [_dense_chain(random, 5)] * 3, scores.repeat(1, 2, 1), 2 * lengths  # cut into chunks
    problems["long sequences"] = partial(_recursion_outputs, *long)
    lattices = [_lattice(random, length) for length in lengths.tolist()]
    problems["lattices"] = partial(_lattice_outputs, lattices, scores, lengths)
    problems["beam search"] = partial(_search_outputs, shared, scores, lengths)
    return {**problems, "time warping": partial(_dtw_outputs, frames)}


def _dense_chain(random: np.random.Generator, n: int) -> Graph:
    """Return a random graph of `n` fully connected states, and one more that no arc enters."""
    return _graph(random, n + 1, np.arange(n + 1).repeat(n), np.tile(np.arange(n), n + 1), True)


def _graph_with_hubs(random: np.random.Generator, n_states: int) -> Graph:
    """Return a random ring graph with self-loops, in which a few states have very many arcs."""
    states, hubs = np.arange(n_states), random.integers(0, 1 + n_states // 16, (2, n_states)) ** 2
    source = np.concatenate([states, states, hubs[0] % n_states, states, np.zeros_like(states)])
    destination = np.concatenate([states, np.roll(states, 1), states, hubs[1] % n_states, states])
    return _graph(random, n_states, source, destination, False)


def _lattice(random: np.random.Generator, n_frames: int) -> tuple[Graph, np.ndarray]:
    """Return a random lattice, and the number of frames before each of its states."""
    times = np.arange(n_frames + 1).repeat(LATTICE_STATES)
    source = np.arange(n_frames * LATTICE_STATES).repeat(3)
    destination = (times[source] + 1) * LATTICE_STATES
    destination += random.integers(0, LATTICE_STATES, len(source))
    graph = _graph(random, len(times), source, destination, False)
    graph.start[times > 0] = graph.final[times < n_frames] = -np.inf
    return graph, times


def _graph(
    random: np.random.Generator, n_states: int, source: Any, destination: Any, dense: bool
) -> Graph:
    none, weight = np.full(len(source), NONE), random.normal(size=len(source))
    column = destination if dense else random.integers(0, N_COLUMNS, len(source))
    start, final = random.normal(size=(2, n_states))
    return Graph(source, destination, column, weight, none, none, start, final)


def _recursion_outputs(
    graphs: list[Graph], scores: Tensor, lengths: Tensor, device: str, dtype: torch.dtype
) -> list[Tensor]:
    """Return every output of forward-backward and Viterbi on these graphs, and a gradient."""
    batch = GraphBatch.of(graphs)
    problem = batch, scores.to(dtype).to(device), lengths
    total, columns, _, arcs, states = recursion.posteriors(*problem, states=True)
    best = recursion.best_path(*problem)
    # Rounding may break ties between paths differently, so paths are compared by weight.
    paths = zip(graphs, best.arcs.cpu().numpy(), lengths.tolist(), scores.numpy(), strict=True)
    weights = [_path_weight(graph, path[:length], frames) for graph, path, length, frames in paths]
    assert states is not None
    outputs = [total, columns, arcs, states, best.score, torch.tensor(weights, dtype=torch.float64)]
    outputs += [recursion.log_likelihood(*problem), recursion.posteriors(*problem).columns]
    totals = recursion.log_likelihood(batch, leaf := problem[1].clone().requires_grad_(), lengths)
    return [*outputs, totals.detach(), *torch.autograd.grad(totals.sum(), leaf)]


def _lattice_outputs(
    lattices: list[tuple[Graph, np.ndarray]], scores: Tensor, lengths: Tensor,
    device: str, dtype: torch.dtype,
) -> list[Tensor]:  # fmt: skip
    """Return the lattices' log totals and their gradient."""
    batch = LatticeBatch.of_lattices(*zip(*lattices, strict=True))
    leaf = scores.to(dtype).to(device).detach().requires_grad_()
    is_fused = backend_for(device, dtype) == "triton"
    module = backend_module("triton", "lattice") if is_fused else recursion
    totals = module.log_likelihood(batch, leaf, lengths, None)
    return [totals.detach(), *torch.autograd.grad(totals.sum(), leaf)]


def _search_outputs(
    graph: Graph, scores: Tensor, lengths: Tensor, device: str, dtype: torch.dtype
) -> list[Tensor]:
    """Return the best paths' weights, as scored by an unpruned search and along its links."""
    values = scores.to(dtype).to(device)
    if backend_for(device, dtype) != "triton" or dtype != torch.float32:  # it has no other type
        return [recursion.best_path(graph, values, lengths).score] * 2
    search = backend_module("triton", "search")
    settings = search.Settings(1.0, 0.0, 0, np.inf, 0, graph.n_states, 0.0, False)
    on_device = search.DeviceGraph(graph, graph.label, device)
    weights = torch.full((2, len(scores)), -torch.inf, dtype=torch.float64)
    for row, found in enumerate(on_device.search(values, lengths, np.zeros(0), settings)):
        if found:
            totals = found.scores + graph.final[found.states]
            into = {link[1]: link for link in found.links.tolist()}
            node, arcs = max(into) + 1 - len(totals) + totals.argmax(), []
            while node in into:
                node, _, arc, _ = into[node]
                arcs.append(arc)
            along = _path_weight(graph, np.array(arcs[::-1]), scores[row].numpy())
            weights[:, row] = torch.tensor([totals.max(), along])
    return list(weights)


def _path_weight(graph: Graph, arcs: np.ndarray, scores: np.ndarray) -> float:
    """Return the log weight of the path `arcs` `[T]`, or -inf if its arcs do not connect."""
    source, destination = graph.source[arcs], graph.destination[arcs]
    if (source[1:] != destination[:-1]).any():
        return -np.inf
    along = graph.weight[arcs].sum() + scores[np.arange(len(arcs)), graph.column[arcs]].sum()
    return graph.start[source[0]] + along + graph.final[destination[-1]]


def _dtw_outputs(frames: list[Tensor], device: str, dtype: torch.dtype) -> list[Tensor]:
    """Return DTW and soft-DTW costs and gradients, between `frames[:2]` and `frames[2:]`."""
    outputs, inputs = [], [x.to(dtype).to(device).detach().requires_grad_() for x in frames]
    for steps, gamma in ("symmetric2", 0.0), ("asymmetric", 0.5):
        problem = inputs[:2], inputs[2:], Warping(steps=steps, penalty=0.3), gamma
        costs = warp_cost(*problem)
        outputs += [costs.detach(), *torch.autograd.grad(costs.sum(), inputs)]
        with torch.no_grad():
            outputs.append(warp_cost(*problem))
    return outputs


def _max_error(found: Tensor, expected: Tensor) -> float:
    errors = (found - expected).abs() / expected.abs().clamp_min(1)
    return errors.where(found != expected, 0).nan_to_num(torch.inf, torch.inf).max().item()


def main(device: str, dtype_name: str) -> None:
    """Exit with an error message if a Triton kernel's error exceeds the dtype's tolerance."""
    dtype, token = getattr(torch, dtype_name), self_test.is_running.set(True)
    try:
        errors = dict(differences(device, dtype))
    finally:
        self_test.is_running.reset(token)
    for name, error in errors.items():
        if error > TOLERANCES[dtype]:
            sys.exit(f"the results for the {name} are wrong by {error:.1g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
