"""Gradients of posteriors, expected costs, entropy and sampling, against enumeration."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import seqmodels
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.distribution import expected_cost
from tests.ops.problems import (
    N_COLUMNS,
    N_TRANSITIONS,
    chain,
    every_path,
    graph_of,
    normal,
    random_problem,
)

KINDS = pytest.mark.parametrize("kind", ["sparse", "dense"])


def path_probabilities(graph, scores, transitions):
    paths = every_path(graph, scores, transitions.numpy())
    total = np.logaddexp.reduce([weight for _, weight in paths])
    return [(arcs, np.exp(weight - total)) for arcs, weight in paths]


def differentiable_problem(random, kind, device):
    graphs, scores, lengths, transitions = random_problem(random, kind)
    graphs[0] = chain(3) if kind == "sparse" else graphs[0]
    inputs = [x.to(device).requires_grad_() for x in (scores, transitions)]
    return GraphBatch.of(graphs), torch.tensor(lengths), inputs


@KINDS
def test_entropy_and_expected_cost_match_enumeration(device, random, kind):
    entropies = []
    for spread in 1, 1, 1, 1, 1000:
        graphs, scores, lengths, transitions = random_problem(random, kind)
        scores[torch.from_numpy(random.random(scores.shape) < 0.1)] = -torch.inf
        scores, costs = scores * spread, normal(random, *scores.shape)
        scores[0, 4:] = costs[0, 4:] = torch.nan
        problem = GraphBatch.of(graphs), scores.to(device), lengths, transitions.to(device)
        entropy, cost = seqmodels.path_entropy(*problem), expected_cost(*problem, costs.to(device))
        for b, (graph, n) in enumerate(zip(graphs, lengths, strict=True)):
            paths = path_probabilities(graph, scores[b, :n], transitions)
            entropies.append(-sum(p * np.log(p) for _, p in paths if p))
            mean = sum(p * costs[b].numpy()[range(n), graph.column[a]].sum() for a, p in paths)
            assert entropy[b].item() == pytest.approx(entropies[-1], abs=1e-8)
            assert cost[b].item() == pytest.approx(mean if paths else np.inf, abs=1e-8)
    assert max(entropies) > 1


@KINDS
def test_gradients_of_posteriors_and_entropy_match_finite_differences(device, random, kind):
    graphs, lengths, inputs = differentiable_problem(random, kind, device)

    def results(scores, transitions):
        problem = graphs, scores, lengths, transitions
        total, *found = seqmodels.posteriors(*problem, states=True)
        best, risk = seqmodels.best_path(*problem).score, expected_cost(*problem, scores.sin())
        finite = [x.clamp(-1e3, 1e3) for x in (total, best, risk)]
        return *finite, *found, seqmodels.path_entropy(*problem)

    assert all(x.requires_grad for x in results(*inputs))
    assert gradcheck(results, inputs, fast_mode=True, nondet_tol=1e-10)


def test_posteriors_and_entropy_have_second_derivatives(random):
    graphs, lengths, inputs = differentiable_problem(random, "sparse", "cpu")

    def results(scores, transitions):
        problem = graphs, scores, lengths, transitions
        found = seqmodels.posteriors(*problem, states=True)[1:]
        return torch.cat([x.flatten() for x in (*found, seqmodels.path_entropy(*problem))])

    assert gradgradcheck(results, inputs, fast_mode=True)


def test_an_infinite_gradient_at_a_zero_posterior_is_harmless(device, random):
    scores = normal(random, 1, 6, 3).to(device).requires_grad_()
    columns = seqmodels.posteriors(chain(3), scores, [6]).columns
    found = torch.autograd.grad(torch.special.entr(columns).sum(), scores, retain_graph=True)
    expected = torch.autograd.grad(torch.special.entr(columns[columns > 0]).sum(), scores)
    torch.testing.assert_close(found, expected)


def test_a_lattice_too_long_for_a_full_trellis_has_an_expected_cost():
    n = 100_000  # frames, and states: a full trellis would have 10**10 cells
    arcs = np.stack([np.arange(2 * n) // 2, np.arange(2 * n) // 2 + 1, np.arange(2 * n) % 2], 1)
    graph = graph_of(arcs, [0] + [-np.inf] * n, [-np.inf] * n + [0])
    scores = torch.tensor([0.25, 0.75]).double().log().repeat(1, n, 1).requires_grad_()
    cost = expected_cost(graph, scores, [n], None, torch.tensor([1.0, 0]).repeat(1, n, 1))
    cost.backward()
    assert cost.item() == pytest.approx(n / 4)
    np.testing.assert_allclose(scores.grad[0, :, 0], 0.25 * 0.75, rtol=1e-5)


@KINDS
def test_sampled_paths_have_the_frequencies_of_enumeration(random, kind):
    n_paths, n_distinct = 4000, 0
    for _ in range(3):
        graphs, scores, lengths, transitions = random_problem(random, kind)
        problem = GraphBatch.of(graphs), scores, lengths, transitions
        found = seqmodels.sample_paths(*problem, n_paths=n_paths, seed=0)
        for b, (graph, n) in enumerate(zip(graphs, lengths, strict=True)):
            paths = path_probabilities(graph, scores[b, :n], transitions)
            assert (found.arcs[:, b, n if paths else 0 :] == -1).all()
            assert (found.log_prob[:, b] > -np.inf).all() == bool(paths)
            if not (n and paths):
                continue
            drawn, exact = found.arcs[:, b, :n].numpy(), {tuple(a): p for a, p in paths}
            counts, n_distinct = Counter(map(tuple, drawn)), n_distinct + len(exact)
            for arcs, p in exact.items():
                assert abs(counts[arcs] - n_paths * p) < 4.5 * np.sqrt(n_paths * p) + 2
            np.testing.assert_allclose(found.log_prob[:, b].exp(), [exact[*a] for a in drawn])
            np.testing.assert_array_equal(found.columns[:, b, :n], graph.column[drawn])
            np.testing.assert_array_equal(found.transitions[:, b, :n], graph.transition[drawn])
    assert n_distinct > 20


def test_sampling_follows_the_global_seed_and_has_differentiable_probabilities(random):
    inputs = normal(random, 2, 6, N_COLUMNS), normal(random, N_TRANSITIONS)

    def log_prob(scores, transitions):
        torch.manual_seed(0)
        return seqmodels.sample_paths(chain(3), scores, [6, 4], transitions, n_paths=3).log_prob

    assert gradcheck(log_prob, [x.requires_grad_() for x in inputs], fast_mode=True)
