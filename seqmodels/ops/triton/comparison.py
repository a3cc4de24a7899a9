"""Every fused kernel against the tensor path on the host. `trial.py` runs this as a program."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.ops import recursion
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.dtw import Warping, warp_cost
from seqmodels.ops.graph import NONE, Graph

TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-8}
N_COLUMNS = 40
N_FRAMES = 150  # enough for a race to show


def differences(
    device: str, dtype: torch.dtype, backend: str = "triton", n_frames: int = N_FRAMES
) -> Iterator[tuple[str, float]]:
    """For each kind of problem, the largest error of any answer, relative to its size or to 1."""
    for name, solve in _problems(n_frames).items():
        with recursion.use_backend("tensor"):
            expected = solve("cpu", torch.float64)
        with recursion.use_backend(backend):
            found = solve(device, dtype)
        yield name, max(_error(x.cpu(), y) for x, y in zip(found, expected, strict=True))


def _problems(n_frames: int) -> dict[str, Callable[[str, torch.dtype], list[Tensor]]]:
    """The graphs span several warps and tiles, and have hubs."""
    random = np.random.default_rng(0)
    scores = torch.from_numpy(3 * random.normal(size=(3, n_frames, N_COLUMNS)))
    lengths = torch.tensor([n_frames, 1 + n_frames // 2, n_frames - 1])
    shared, n = _with_hubs(random, 400), N_COLUMNS
    dense = _graph(random, n + 1, np.arange(n + 1).repeat(n), np.tile(np.arange(n), n + 1), True)
    frames = [torch.from_numpy(random.normal(size=(n_frames + extra, 3))) for extra in (0, 2, 1, 0)]
    graphs = {
        "transcript graphs": [shared, _with_hubs(random, 9), _with_hubs(random, 70)],
        "shared graph": [shared] * 3,
        "dense chain": [dense] * 3,
    }
    problems = {name: partial(_on_graphs, own, scores, lengths) for name, own in graphs.items()}
    return {**problems, "time warping": partial(_warped, frames)}


def _with_hubs(random: np.random.Generator, n_states: int) -> Graph:
    states, hubs = np.arange(n_states), random.integers(0, 1 + n_states // 16, (2, n_states)) ** 2
    source = np.concatenate([states, states, hubs[0] % n_states, states, np.zeros_like(states)])
    destination = np.concatenate([states, np.roll(states, 1), states, hubs[1] % n_states, states])
    return _graph(random, n_states, source, destination, False)


def _graph(
    random: np.random.Generator, n_states: int, source: Any, destination: Any, dense: bool
) -> Graph:
    none, weight = np.full(len(source), NONE), random.normal(size=len(source))
    column = destination if dense else random.integers(0, N_COLUMNS, len(source))
    return Graph(
        source, destination, column, weight, none, none, *random.normal(size=(2, n_states))
    )


def _on_graphs(
    graphs: list[Graph], scores: Tensor, lengths: Tensor, device: str, dtype: torch.dtype
) -> list[Tensor]:
    batch = GraphBatch.of(graphs)
    problem = batch, scores.to(dtype).to(device), lengths
    total, columns, _, arcs, states = recursion.posteriors(*problem, states=True)
    best = recursion.best_path(*problem)
    # Rounding may choose between paths that are as good, so a path answers by its weight.
    weights = [
        _weight_of(graph, own[:length].numpy(), frames.numpy())
        for graph, own, length, frames in zip(graphs, best.arcs.cpu(), lengths, scores, strict=True)
    ]
    assert states is not None
    answers = [total, columns, arcs, states, best.score, torch.tensor(weights, dtype=torch.float64)]
    answers += [recursion.log_likelihood(*problem), recursion.posteriors(*problem).columns]
    learning = recursion.log_likelihood(batch, own := problem[1].clone().requires_grad_(), lengths)
    return [*answers, learning.detach(), *torch.autograd.grad(learning.sum(), own)]


def _weight_of(graph: Graph, arcs: np.ndarray, scores: np.ndarray) -> float:
    source, destination = graph.source[arcs], graph.destination[arcs]
    if (source[1:] != destination[:-1]).any():
        return -np.inf
    along = graph.weight[arcs].sum() + scores[np.arange(len(arcs)), graph.column[arcs]].sum()
    return graph.start[source[0]] + along + graph.final[destination[-1]]


def _warped(frames: list[Tensor], device: str, dtype: torch.dtype) -> list[Tensor]:
    answers, own = [], [x.to(dtype).to(device).detach().requires_grad_() for x in frames]
    for steps, gamma in ("symmetric2", 0.0), ("asymmetric", 0.5):
        problem = own[:2], own[2:], Warping(steps=steps, penalty=0.3), gamma
        costs = warp_cost(*problem)
        answers += [costs.detach(), *torch.autograd.grad(costs.sum(), own)]
        with torch.no_grad():
            answers.append(warp_cost(*problem))
    return answers


def _error(found: Tensor, expected: Tensor) -> float:
    errors = (found - expected).abs() / expected.abs().clamp_min(1)
    return errors.where(found != expected, 0).nan_to_num(torch.inf, torch.inf).max().item()


def main(device: str, dtype_name: str) -> None:
    dtype = getattr(torch, dtype_name)
    for name, error in differences(device, dtype):
        if error > TOLERANCES[dtype]:
            sys.exit(f"their results for the {name} are wrong by {error:.1g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
