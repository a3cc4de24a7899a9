import logging
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from seqmodels.base import memory
from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops import recursion
from seqmodels.ops.backends import backend_for, use_backend
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.dtw import Warping, warp_cost
from seqmodels.ops.lattice_batch import LatticeBatch
from seqmodels.ops.triton import comparison, self_test
from tests.ops.problems import chain, dense_graph, graph_of, normal, random_graph
from tests.pretend_gpu import launching_modules

triton = pytest.importorskip("triton")
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
interpreted = pytest.mark.skipif(not INTERPRETED, reason="runs in the interpreter's process")
compiled = pytest.mark.skipif(INTERPRETED, reason="the interpreter compiles nothing")
GPU = torch.device("cuda", 0)


@compiled
@pytest.mark.parametrize("marks", ["not slow", pytest.param("slow", marks=pytest.mark.slow)])
def test_the_kernels_pass_the_recursions_tests_in_the_interpreter(marks):
    """Triton chooses its interpreter on import, hence another process."""
    files = [Path(__file__).with_name(f"test_{name}.py") for name in ("recursion", "dtw")]
    files.append(Path(__file__).parents[1] / "decoding" / "test_on_device.py")
    slow = "float32 or gradcheck or band_follows or warping2 or warping3 or warping6 or warping7"
    chosen = f"(triton and not (cuda or test_triton_backend or {slow})) or interpreted_"
    result = subprocess.run(
        [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
            "-m",
            marks,
            "-k",
            chosen,
            *files,
            __file__,
        ],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and "skipped" not in result.stdout, result.stdout


@interpreted
def test_interpreted_kernels_pass_the_self_test_and_wrong_ones_fail_it(monkeypatch):
    from seqmodels.ops.triton import backend

    errors = dict(comparison.differences("cpu", torch.float32, n_frames=2))
    assert len(errors) == 7 and max(errors.values()) < 1e-5
    of = backend.ArcLists.of
    monkeypatch.setattr(
        backend.ArcLists, "of", lambda g: of(g)._replace(column=of(g).column.roll(1))
    )
    assert next(comparison.differences("cpu", torch.float32, n_frames=2))[1] > 0.1


@interpreted
def test_interpreted_parts_of_a_batch_give_the_same_results_as_the_whole(monkeypatch):
    graphs = GraphBatch.of([chain(2), chain(3), chain(1)])
    problem = graphs, normal(np.random.default_rng(0), 3, 9, 3), torch.tensor([9, 4, 2])
    calls = recursion.log_likelihood, recursion.posteriors, recursion.best_path
    expected = [call(*problem, backend="tensor") for call in calls]
    monkeypatch.setattr(memory, "TRELLIS_BYTES", 2 * 10 * 4 * 8)  # two sweeps of one sequence
    torch.testing.assert_close([call(*problem, backend="triton") for call in calls], expected)


def assert_matches_the_reference(graph, scores, lengths):
    """Compare with the tensor back end. Paths may tie, so they are compared by their weights."""
    lengths = torch.tensor(lengths)
    scores[torch.arange(scores.shape[1]) >= lengths[:, None]] = torch.nan

    def answers(backend):
        with use_backend(backend):
            problem = graph, scores, lengths
            best = recursion.best_path(*problem)
            paths = zip(best.arcs.numpy(), scores.numpy(), strict=True)
            weights = [comparison._path_weight(graph, a[a >= 0], x) for a, x in paths if a[0] >= 0]
            found = recursion.posteriors(*problem, states=True)
            return found, recursion.log_likelihood(*problem), best.score, best.arcs < 0, weights

    torch.testing.assert_close(answers("triton"), answers("tensor"))


@interpreted
@pytest.mark.parametrize("spread", [0, 1, pytest.param(1000, marks=pytest.mark.slow)])
def test_interpreted_chunks_are_joined_exactly(spread, monkeypatch):
    monkeypatch.setattr("seqmodels.ops.triton.dense.MIN_CHUNKED_FRAMES", 9)
    random = np.random.default_rng(spread)
    graph, scores = dense_graph(random, 4), spread * normal(random, 3, 9, 4)
    if not spread:  # the two states alternate, so two paths tie that have no state in common
        graph = graph_of([(0, 1, 1), (1, 0, 0)], [0, 0], [0, 0])
    scores[2, 2] = -torch.inf
    assert GraphBatch.of([graph]).dense
    assert_matches_the_reference(graph, scores, [9, 5, 4])


@interpreted
@pytest.mark.slow
def test_interpreted_tiles_of_a_shared_graph_cover_every_sequence(monkeypatch):
    monkeypatch.setattr("seqmodels.ops.arc_groups.MIN_ARCS", 1)
    random = np.random.default_rng(0)
    graph, lengths = random_graph(random, 6, 20), [*random.integers(0, 4, 17), 3]
    assert_matches_the_reference(graph, 100 * normal(random, 18, 3, 4), lengths)


@interpreted
@pytest.mark.slow
def test_interpreted_states_with_thousands_of_arcs_are_summed():
    random = np.random.default_rng(0)
    arcs = random.integers(0, (2, 1, 3), (2100, 3))
    graph = graph_of([*arcs, (0, 1, 0)], [0, 0], [0, 0], random.normal(size=2101))
    assert_matches_the_reference(graph, normal(random, 1, 2, 3), [2])


@interpreted
@pytest.mark.parametrize("rows", [slice(None), slice(1, None)])
def test_interpreted_lattices_have_the_references_totals_and_gradients(rows):
    from seqmodels.ops.triton import lattice

    random = np.random.default_rng(0)
    graphs, times = zip(*(comparison._lattice(random, n) for n in (3, 2, 3)), strict=True)
    graphs[1].transition[:] = random.integers(-1, 2, graphs[1].n_arcs)
    batch = LatticeBatch.of_lattices(graphs, times)
    batch.graph_of, lengths = batch.graph_of[rows], torch.tensor([3, 2, 2])[rows]  # one has no path
    scores, transitions = normal(random, 3, 3, 40), normal(random, 2).requires_grad_()
    scores[1:, 2], scores[1, 0, :20] = torch.nan, -torch.inf
    inputs, found = (scores[rows].requires_grad_(), transitions), []
    for function in lattice.log_likelihood, partial(recursion.log_likelihood, backend="tensor"):
        totals = function(batch, inputs[0], lengths, transitions)
        found.append((totals, *torch.autograd.grad(totals, inputs, lengths.double())))
    torch.testing.assert_close(*found)


@compiled
def test_cpu_scores_raise_an_error_that_asks_for_a_gpu():
    with pytest.raises(SeqmodelsError, match="needs a GPU"):
        recursion.log_likelihood(
            chain(2), torch.zeros(1, 3, 2), torch.tensor([3]), backend="triton"
        )


def variants(monkeypatch, target, dtype, size):
    """Return the (kernel, argument types, options) to compile for problems of this size."""
    from triton.compiler import make_backend
    from triton.runtime.jit import create_function_from_signature

    from seqmodels.ops.triton import backend, dense, lattice, search

    found = {}

    def note(kernel, grid, *arguments, **options):
        bind = create_function_from_signature(kernel.signature, kernel.params, make_backend(target))
        found[kernel, tuple(bind(*arguments)[1]), tuple(options.items())] = None

    for module in launching_modules():
        monkeypatch.setattr(module, "launch", note)
    monkeypatch.setattr(dense, "MIN_CHUNKED_FRAMES", 2)
    scores, lengths = torch.zeros(size, size, size, dtype=dtype), torch.full((size,), size)
    for graph in chain(size + 8), chain(1000), dense_graph(np.random.default_rng(0), 4):
        graphs = GraphBatch.of([graph] * size)
        problem = graphs, graphs.weight, scores.repeat(1, 2, 1), lengths
        backend.posteriors(*problem, states=True)
        backend.best_path(*problem)
    zeros, graph = np.zeros((1, 3), int), chain(size)
    reduced = SimpleNamespace(cluster_of=np.zeros(size + 1, int), exits=zeros[:, :2], entries=zeros)
    reduced.costs, settings = np.zeros(1), search.Settings(1.0, 0.0, 0, 1.0, size, size, 1.0, False)
    on_device = search.DeviceGraph(graph, graph.label, "cpu", reduced=reduced)
    on_device.search(scores, lengths, np.zeros(2), settings)
    lattices = LatticeBatch.of_lattices([graph] * size, [np.arange(size + 1)] * size)
    lattice.log_likelihood(lattices, scores, lengths, None)
    with use_backend("triton"):
        warp_cost(scores, scores, Warping())
        warp_cost(scores.requires_grad_(), scores, Warping(), 0.5)
    return list(found)


@compiled
def test_new_shapes_compile_nothing_new(monkeypatch):
    target = triton.backends.compiler.GPUTarget("cuda", 80, 32)
    first, *others = (variants(monkeypatch, target, torch.float32, size) for size in (1, 7, 16))
    assert len(first) == 21 and others == [first, first]


@compiled
@pytest.mark.parametrize(
    "capability, dtype, is_complete",
    [
        (80, torch.float32, False),  # one variant of each kernel
        pytest.param(80, torch.float32, True, marks=pytest.mark.slow),
        pytest.param(90, torch.float64, True, marks=pytest.mark.slow),
    ],
)
def test_the_kernels_compile_for_gpus(capability, dtype, is_complete, tmp_path, monkeypatch):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    target = triton.backends.compiler.GPUTarget("cuda", capability, 32)
    chosen = variants(monkeypatch, target, dtype, 7)
    for kernel, kinds, options in chosen if is_complete else {v[0]: v for v in chosen}.values():
        arguments = dict(zip(kernel.arg_names, kinds, strict=True))
        signature = {name: kind for name, (kind, _) in arguments.items()}
        constants = {
            name: value for name, (kind, value) in arguments.items() if kind == "constexpr"
        }
        source = triton.compiler.ASTSource(kernel, signature, constants)
        built = triton.compile(source, target, dict(options))
        assert built.asm["cubin"] and f"sm_{capability}" in built.asm["ptx"]


@pytest.fixture
def child(tmp_path, monkeypatch):
    """A function that sets the self-test process's code, and returns a counter of its runs."""
    gpu = SimpleNamespace(name="A GPU", major=8, minor=0)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: gpu)

    def forget():
        self_test.kernel_fault.cache_clear()
        self_test.kernels_work.cache_clear()

    def does(code):
        note = f"open({str(tmp_path / 'runs')!r}, 'a').write('.')"
        monkeypatch.setattr(self_test, "COMMAND", (sys.executable, "-c", f"{note}; {code}"))
        forget()
        return lambda: len((tmp_path / "runs").read_text())

    yield does
    forget()


def test_kernels_that_pass_are_the_default_and_are_tried_only_once(child):
    for code in "pass", "exit(1)":
        n_trials = child(code)
        assert backend_for(GPU) == "triton" and n_trials() == 1


@pytest.mark.parametrize(
    "code, cause, n_trials",
    [
        ("exit('they are wrong')", "they are wrong", 1),
        ("import os; os.kill(os.getpid(), 9)", "ended with status", 1),
        ("raise RuntimeError('CUDA out of memory')", "out of memory", 2),
    ],
)
def test_wrong_or_crashing_kernels_fall_back_on_the_tensor_back_end(
    child, code, cause, n_trials, caplog, monkeypatch
):
    monkeypatch.setattr(logging.getLogger("seqmodels"), "propagate", True)
    child(code)
    assert [backend_for(GPU) for _ in range(2)] == ["tensor", "tensor"]
    assert caplog.text.count(cause) == 1
    count = child(code)
    with pytest.raises(SeqmodelsError, match=cause):
        backend_for(GPU, requested="triton")
    assert count() == n_trials


@pytest.mark.parametrize("error, backend", [(0.0, "triton"), (0.5, "tensor")])
def test_a_gpu_that_refuses_a_second_process_is_tested_in_this_one(
    child, error, backend, monkeypatch
):
    def differences(device, dtype):
        assert backend_for(device, dtype, "triton") == "triton" and torch.is_grad_enabled()
        yield "graphs", error

    monkeypatch.setattr(comparison, "differences", differences)
    for _ in range(2):
        n_trials = child("exit('CUDA error: CUDA-capable device(s) is/are busy or unavailable')")
        with torch.inference_mode():
            assert backend_for(GPU) == backend and n_trials() == 1
