"""Long sequences that the CPU kernels cut into chunks, compared with the tensor back end."""

import numpy as np
import pytest
import torch

from seqmodels.base.threads import kernel_threads
from seqmodels.ops import recursion
from seqmodels.ops.cpu import chunks, sparse
from tests.ops.problems import graph_of, normal

N = 4
EYE, NEXT = np.eye(N), np.roll(np.eye(N), 1, 1)
MATRICES = {  # each with whether it forgets its start within a chunk's margin
    "mixing": (0.6 * EYE + 0.1, True),
    "ring with zeros": (0.5 * EYE + 0.3 * NEXT + 0.2 * NEXT.T, True),
    "slowly mixing": (0.9999 * EYE + 0.000025, False),
    "periodic": ((NEXT + NEXT.T) / 2, False),
    "two classes": (np.kron(np.eye(2), np.full((2, 2), 0.5)), False),
    "left to right": (0.999 * EYE + np.triu(np.full((N, N), 0.0003), 1), False),
}


def graph_with(matrix):
    """Return the HMM with that transition matrix, and unequal initial and final weights."""
    table = np.vstack([[0.7, 0.2, 0.1, 0], matrix])
    sources, states = np.nonzero(table)
    arcs, weights = np.column_stack([sources, states + 1, states]), np.log(table[sources, states])
    return graph_of(arcs, [0] + [-np.inf] * N, [-np.inf, -3, 0, -1, -2], weights)


@pytest.fixture
def joins(monkeypatch):
    """Whether each attempt at chunks joined. The slower general kernel is out of reach."""
    outcomes, are_joined = [], chunks.are_joined

    def recorded(*arguments, **options):
        outcomes.append(are_joined(*arguments, **options))
        return outcomes[-1]

    monkeypatch.setattr(chunks, "are_joined", recorded)
    monkeypatch.delattr(sparse, "fill")
    return outcomes


@pytest.mark.parametrize("name", MATRICES)
def test_any_chain_matches_the_reference_on_any_number_of_threads(name, joins):
    (matrix, forgets), lengths = MATRICES[name], torch.tensor([6500, 70, 3329])
    scores = normal(np.random.default_rng(0), 3, 6500, N) * (1 if forgets else 0.05)
    scores[0, 2175:2178, 1] = -torch.inf if forgets else 0  # at a cut
    problem = graph_with(matrix), scores, lengths
    exact = recursion.posteriors(*problem, states=True, backend="tensor")
    best = recursion.best_path(*problem, backend="tensor")
    for n_threads in 1, 3:
        with kernel_threads(n_threads):
            found = recursion.posteriors(*problem, states=True), recursion.best_path(*problem)
        torch.testing.assert_close(found, (exact, best), rtol=1e-10, atol=1e-10)
    assert joins == [forgets] * 4


def test_chunks_keep_the_precision_of_float32_and_give_gradients(joins):
    graph, lengths = graph_with(MATRICES["mixing"][0]), torch.tensor([9000])
    scores = normal(np.random.default_rng(1), 1, 9000, N).float().requires_grad_()
    exact = recursion.posteriors(graph, scores.detach().double(), lengths, backend="tensor")
    with kernel_threads(2):
        total = recursion.log_likelihood(graph, scores, lengths)
        (gradient,) = torch.autograd.grad(total.sum(), scores)
    torch.testing.assert_close(total, exact.total.float())
    torch.testing.assert_close(gradient, exact.columns.float(), rtol=0, atol=3e-6)
    assert joins and all(joins)


@pytest.mark.parametrize("name", ["mixing", "slowly mixing"])
def test_a_trial_at_one_cut_comes_first_and_leaves_no_trace(name, joins, monkeypatch):
    (matrix, forgets), lengths = MATRICES[name], torch.tensor([900, 21_000])
    scores = normal(np.random.default_rng(3), 2, 21_000, N) * (1 if forgets else 0.05)
    problem = graph_with(matrix), scores, lengths
    found = recursion.posteriors(*problem, states=True), recursion.best_path(*problem)
    assert joins == ([True] * 4 if forgets else [False] * 2)
    monkeypatch.setattr(chunks, "plan", lambda *a, may_cut, plan=chunks.plan: plan(*a, False))
    uncut = recursion.posteriors(*problem, states=True), recursion.best_path(*problem)
    torch.testing.assert_close(found, uncut, rtol=1e-10, atol=1e-10)


def test_tied_best_paths_are_joined_into_one_of_them(joins):
    graph, lengths = graph_with(MATRICES["ring with zeros"][0]), torch.tensor([7000])
    scores = torch.from_numpy(np.random.default_rng(2).integers(2, size=(1, 7000, N))).double()
    found = recursion.best_path(graph, scores, lengths)
    arcs = found.arcs[0].numpy()
    assert joins == [True] and (graph.destination[arcs[:-1]] == graph.source[arcs[1:]]).all()
    weight = graph.weight[arcs].sum() + graph.final[graph.destination[arcs[-1]]]
    best = recursion.best_path(graph, scores, lengths, backend="tensor").score.item()
    assert weight + scores[0, range(7000), graph.column[arcs]].sum() == pytest.approx(best, 1e-12)


@pytest.mark.parametrize("n_threads", [1, 2, 7, 64])
def test_each_frame_belongs_to_one_chunk_and_one_thread(n_threads):
    lengths = np.array([0, 50_001, 1, 4096, 3000, 0])
    plan, owned = chunks.plan(lengths, 50_001, n_threads, 4, True), np.zeros((6, 50_001), int)
    for share in plan.shares:
        for _, b, begin, size, low, high, row in share.chunks.tolist():
            owned[b, begin + low : begin + high] += 1
            first = b * 50_001 + begin
            assert share.own[0] <= first + low and first + high <= share.own[1]
            assert share.with_margins[0] <= first and first + size <= share.with_margins[1]
            assert row + size <= plan.n_rows
    assert (owned == (np.arange(50_001) < lengths[:, None])).all()
    assert sum(end - begin for _, (begin, end), _ in plan.shares) == owned.size
