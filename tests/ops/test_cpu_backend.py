import sys

import numpy as np
import pytest
import torch

from seqmodels.base import memory
from seqmodels.ops import recursion
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.cpu import sparse
from seqmodels.ops.graph import NONE
from tests.ops.problems import N_COLUMNS, N_TRANSITIONS, chain, dense_graph, normal, random_graph


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def assert_like_tensor_path(graph, scores, lengths, transitions):
    """Compare the CPU kernels in float32 with the tensor back end in float64."""
    scores, others = scores.float(), (torch.tensor(lengths), transitions)
    found = recursion.posteriors(graph, scores, *others, states=True)
    exact = recursion.posteriors(graph, scores.double(), *others, states=True, backend="tensor")
    torch.testing.assert_close(found, exact, check_dtype=False, rtol=1e-5, atol=1e-5)
    found = recursion.best_path(graph, scores, *others)
    exact = recursion.best_path(graph, scores.double(), *others, backend="tensor")
    torch.testing.assert_close(found, exact, check_dtype=False, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("spread", [1, 1000])
@pytest.mark.parametrize("trellis_bytes", [1, memory.TRELLIS_BYTES])
def test_sequences_in_simd_lanes_match_the_reference(
    spread, trellis_bytes, monkeypatch, two_threads
):
    monkeypatch.setattr(memory, "TRELLIS_BYTES", trellis_bytes)
    random, lengths = np.random.default_rng(0), [9, 0, 3, 12, 1, 12, 7, 2, 6, 11, 4]
    graph = random_graph(random, 300, sparse.ARCS_FOR_LANES.start)
    scores = normal(random, len(lengths), 12, N_COLUMNS) * spread
    scores[2, 3:], scores[6, 4] = torch.nan, -torch.inf
    found = recursion.best_path(graph, scores.float(), torch.tensor(lengths))
    assert found.score[6] == -torch.inf and found.score[2].isfinite()
    assert_like_tensor_path(graph, scores, lengths, normal(random, N_TRANSITIONS))


def test_a_lane_that_ends_one_frame_before_the_others_gives_no_nan():
    random, lengths = np.random.default_rng(0), [11, 12, 12, 12]
    graph = random_graph(random, 300, sparse.ARCS_FOR_LANES.start)
    graph.final[20:] = -np.inf
    scores = normal(random, len(lengths), 12, N_COLUMNS)
    assert_like_tensor_path(graph, scores, lengths, normal(random, N_TRANSITIONS))


@pytest.mark.parametrize("n_states", [8, 19])
def test_a_dense_model_needs_no_sparse_kernel(n_states, monkeypatch, two_threads):
    monkeypatch.delattr(sparse, "fill")
    random = np.random.default_rng(1)
    graph, lengths = dense_graph(random, n_states, n_states), random.integers(200, 300, 40).tolist()
    scores = normal(random, 40, 300, n_states) * 3
    assert_like_tensor_path(graph, scores, lengths, normal(random, N_TRANSITIONS))


def test_long_transcripts_that_underflow_far_from_the_path_are_exact(two_threads):
    random = np.random.default_rng(2)
    graphs = GraphBatch.of([chain(60), chain(25), chain(40)])
    scores = normal(random, 3, 200, 60) * 30
    assert_like_tensor_path(graphs, scores, [200, 90, 150], torch.zeros(2))


@pytest.mark.parametrize("dense", [False, True])
def test_a_nan_frame_gives_a_nan_total_in_its_own_sequence_only(dense):
    random = np.random.default_rng(3)
    scores = normal(random, 2, 6, N_COLUMNS).float()
    scores[0, 2] = torch.nan
    problem = dense_graph(random) if dense else chain(3), scores, torch.tensor([6, 6])
    found, best = recursion.posteriors(*problem), recursion.best_path(*problem)
    assert found.total.isnan().tolist() == best.score.isnan().tolist() == [True, False]
    assert not found.columns[0].any() and (best.arcs[0] == NONE).all()


def test_memory_grows_with_the_root_of_the_length_where_frames_do_not_fit():
    frame_bytes = 8 * 100_000
    span = memory.segment_length(360_000, frame_bytes)
    assert (span + 360_000 // span) * frame_bytes < 1e9


def test_denormal_flushing_is_off_again_after_a_kernel():
    recursion.log_likelihood(chain(1), torch.zeros(1, 1, 1), torch.tensor([1]))
    assert sys.float_info.min / 2 > 0
