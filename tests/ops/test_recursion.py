"""What every back end must do. With a GPU, or in Triton's interpreter, more of them run."""

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from scipy.stats import norm

from seqmodels.base import memory
from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops import recursion
from seqmodels.ops.backends import backend_for, use_backend
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE
from tests.ops import problems
from tests.ops.problems import (
    INTERPRETED,
    N_COLUMNS,
    N_TRANSITIONS,
    chain,
    graph_of,
    normal,
    random_problem,
)


def check(device, graphs, scores, lengths, transitions=None, tolerance=1e-8):
    lengths = torch.tensor(lengths)
    transitions = torch.zeros(N_TRANSITIONS) if transitions is None else transitions
    problem = GraphBatch.of(graphs), scores.to(device), lengths, transitions.to(device)
    found, best = recursion.posteriors(*problem, states=True), recursion.best_path(*problem)
    answers = found, best, recursion.log_likelihood(*problem)
    problems.check_by_enumeration(graphs, scores, lengths, transitions, *answers, tolerance)


@pytest.mark.parametrize("kind", ["sparse", "dense"])
@pytest.mark.parametrize("spread", [1, 60, 1000], ids=["mild", "under-float32", "under-float64"])
def test_results_match_enumeration_of_all_paths(device, random, kind, spread):
    for _ in range(1 if INTERPRETED else 6):
        graphs, scores, lengths, transitions = random_problem(random, kind)
        scores[torch.from_numpy(random.random(scores.shape) < 0.1)] = -torch.inf
        check(device, graphs, scores * spread, lengths, transitions)
        if not INTERPRETED:
            check(device, graphs, scores.float() * spread, lengths, transitions, 1e-5 * spread)


@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_nan_and_huge_padding_change_nothing(device, random, kind):
    graphs, scores, lengths, transitions = random_problem(random, kind)
    scores[0, 4:], scores[1], scores[3, 1:] = torch.nan, torch.inf, 1e30
    check(device, graphs, scores.float(), lengths, transitions, 1e-5)


@pytest.mark.parametrize("gap", [500, 5000])
@pytest.mark.parametrize("dense", [False, True])
def test_the_only_path_keeps_its_score_far_below_each_best_frame(device, gap, dense):
    arcs = [(0, 0, 0), (1, 1, 1), (1, 0, 0) if dense else (1, 0, 1)]
    graph = graph_of(arcs, [0, 0], [-np.inf, 0])
    assert GraphBatch.of([graph]).dense == dense
    scores = torch.tensor([0.0, -gap], device=device).repeat(1, 6, 1)
    found = recursion.posteriors(graph, scores, torch.tensor([6]))
    assert found.total.item() == -6 * gap
    assert found.columns.tolist() == [[[0, 1]] * 6]


def test_a_path_that_underflows_early_and_wins_late_is_kept(device):
    graph = graph_of([(0, 0, 0), (1, 1, 1)], [0, 0], [0, 0])
    scores = torch.tensor([[[0.0, -400]] * 2 + [[-400, 0.5]] * 2]).double()
    check(device, [graph], scores, [4])
    check(device, [graph], scores.flip(1), [4])


def test_the_best_of_hundreds_of_arcs_from_one_state_is_found(device):
    graph = graph_of([(0, 0, 0)] * 260, [0], [0], weight=np.arange(260.0))
    best = recursion.best_path(graph, torch.zeros(1, 1, 1, device=device), torch.tensor([1]))
    assert (best.arcs.item(), best.score.item()) == (259, 259)


def test_posteriors_sum_to_one_when_every_path_is_masked(device):
    scores = torch.tensor([[[-1e30, 0], [0, 0], [0, -1e30]]], device=device)
    columns = recursion.posteriors(chain(2), scores, torch.tensor([3])).columns
    assert columns.sum(2).tolist() == [pytest.approx([1, 1, 1])]


@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_gradients_match_finite_differences(device, random, kind):
    graphs, scores, lengths, transitions = random_problem(random, kind)
    batch, lengths = GraphBatch.of(graphs), torch.tensor(lengths)
    inputs = [x.to(device).requires_grad_() for x in (scores, transitions)]

    def totals(scores, transitions):
        return recursion.log_likelihood(batch, scores, lengths, transitions).clamp_min(-1e3)

    assert (totals(*inputs) > -1e3).any()
    assert torch.autograd.gradcheck(totals, inputs, fast_mode=INTERPRETED, nondet_tol=1e-10)


def test_a_sequence_with_no_path_gives_no_gradient_and_leaves_the_others(device, random):
    scores = normal(random, 2, 9, 8).to(device).requires_grad_()
    transitions = torch.zeros(2, device=device, requires_grad=True)
    totals = recursion.log_likelihood(chain(8), scores, torch.tensor([3, 9]), transitions)
    totals.square().sum().backward()
    alone = recursion.posteriors(chain(8), scores[1:], torch.tensor([9]), transitions)
    assert totals[0] == -torch.inf and not scores.grad[0].any()
    torch.testing.assert_close(scores.grad[1], 2 * alone.total * alone.columns[0])
    torch.testing.assert_close(transitions.grad, (2 * alone.total * alone.transitions).float())


def test_an_impossible_transition_has_no_count_and_no_gradient(device, random):
    transitions = torch.tensor([-torch.inf, 0], device=device, requires_grad=True)
    scores = normal(random, 1, 3, 3).to(device)
    recursion.log_likelihood(chain(3), scores, torch.tensor([3]), transitions).backward()
    assert transitions.grad[0] == 0 and transitions.grad[1].item() == pytest.approx(3)


def test_a_checkpointed_trellis_matches_enumeration(device, random, monkeypatch):
    monkeypatch.setattr(memory, "TRELLIS_BYTES", 1)
    assert memory.segment_length(7, 8) == 2
    for spread in 1, 1000:
        check(device, [chain(3)] * 3, normal(random, 3, 7, 3) * spread, [7, 4, 3])


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
@pytest.mark.parametrize("dense", [False, True])
def test_no_sequences_or_no_frames_give_empty_answers(device, random, shape, dense):
    graph = problems.dense_graph(random) if dense else chain(2)
    check(device, [graph] * shape[0], normal(random, *shape, N_COLUMNS), [0] * shape[0])


def test_half_precision_scores_under_autocast_are_summed_in_float32(device, random):
    graphs, scores, lengths, transitions = random_problem(random, "dense")
    scores = scores.to(device, torch.bfloat16).requires_grad_()
    problem = GraphBatch.of(graphs), scores, torch.tensor(lengths), transitions
    with torch.autocast(device, torch.bfloat16):
        totals = recursion.log_likelihood(*problem)
    totals.sum().backward()
    exact = recursion.log_likelihood(problem[0], scores.double(), *problem[2:])
    torch.testing.assert_close(totals, exact.float())
    assert scores.grad.dtype == torch.bfloat16


def test_likelihood_posteriors_and_path_match_hmmlearn(device, random):
    peer, n = GaussianHMM(8, "diag", random_state=0), 8
    table = random.dirichlet(np.ones(n), n + 1)
    peer.startprob_, peer.transmat_ = table[0], table[1:]
    peer.means_, peer.covars_ = random.normal(size=(n, 1)), np.full((n, 1), 0.25)
    x = peer.sample(12 if INTERPRETED else 300)[0]
    arcs = [(i, j + 1, j) for i in range(n + 1) for j in range(n)]
    graph = graph_of(arcs, [0] + [-np.inf] * n, np.zeros(n + 1), np.log(table).ravel())
    scores = torch.tensor(norm.logpdf(x, peer.means_.T, 0.5), device=device)
    problem = graph, scores[None], torch.tensor([len(x)])
    found, best = recursion.posteriors(*problem), recursion.best_path(*problem)
    assert found.total.item() == pytest.approx(peer.score(x), rel=1e-10)
    np.testing.assert_allclose(found.columns[0].cpu(), peer.predict_proba(x), atol=1e-9)
    assert best.columns[0].tolist() == peer.predict(x).tolist()


@pytest.mark.parametrize("backend, dense", [("cpu", False), ("cpu", True), ("tensor", True)])
def test_a_million_frames_in_float32_match_float64(random, backend, dense):
    arcs = [(i, j, j if dense else i) for i in range(2) for j in range(2)]
    graph = graph_of(arcs, [0, 0], [0, 0], np.log([0.9, 0.1, 0.2, 0.8]))
    scores, lengths = (3 * normal(random, 1, 10**6, 2) - 50).float(), torch.tensor([10**6])
    found = recursion.posteriors(graph, scores, lengths, backend=backend)
    exact = recursion.posteriors(graph, scores.double(), lengths)
    assert (found.columns.sum(2) - 1).abs().max() < 1e-5
    assert (found.columns - exact.columns).abs().max() < 1e-3
    torch.testing.assert_close(found.total, exact.total.float())
    torch.testing.assert_close(found.arcs, exact.arcs, rtol=1e-4, atol=0)
    paths = [
        recursion.best_path(graph, x, lengths, backend=backend) for x in (scores, scores.double())
    ]
    assert (paths[0].arcs != paths[1].arcs).sum() < 100 and NONE not in paths[0].arcs


@pytest.mark.parametrize(
    "shape, lengths, transitions, message",
    [
        ((5, 3), [5], 2, r"\[B,T,U\], got \[5, 3\]"),
        ((1, 5, 3), [6], 2, "from 0 to 5, got 6"),
        ((1, 5, 3), [-1], 2, "from 0 to 5, got -1"),
        ((1, 5, 3), [5, 5], 2, r"expected 1 lengths, got shape \[2\]"),
        ((2, 5, 3), [5, 5], 2, "expected 2 graphs, got 1"),
        ((1, 5, 2), [5], 2, "read 3 score columns, got 2"),
        ((1, 5, 3), [5], 1, r"name 2 transitions, got shape \[1\]"),
    ],
)
def test_a_wrong_size_is_an_error_with_both_numbers(shape, lengths, transitions, message):
    problem = torch.zeros(shape), torch.tensor(lengths), torch.zeros(transitions)
    with pytest.raises(SeqmodelsError, match=message):
        recursion.log_likelihood(GraphBatch.of([chain(3)]), *problem)


def test_the_device_chooses_the_back_end_unless_the_user_does():
    with use_backend("tensor"):
        assert backend_for("cpu") == "tensor"
    assert [backend_for(device) for device in ("cpu", "mps")] == ["cpu", "tensor"]
    with pytest.raises(SeqmodelsError, match="choose from cpu"), use_backend("fast"):
        pass
