"""The recursions as PyTorch operators: `opcheck`, and the public losses under each transform."""

import numpy as np
import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import seqmodels
from seqmodels.ops import dtw, operators
from seqmodels.ops.backends import use_backend
from seqmodels.ops.recursion import operator_arguments
from tests.ops.problems import chain, dense_graph, normal
from tests.runs import ROOT

STORED = ROOT / "tests/checkpoints/format2"
LENGTHS, TEXTS = torch.tensor([20, 16]), ["two", "eight"]
ONE_GRAPH = [
    *("log_likelihood", "log_likelihood_of_one_graph", "posteriors", "best_path", "path_entropy"),
    *("soft_dtw", "soft_dtw_divergence", "ctc_loss_of_tensors"),
]
# These build graphs in Python, at a break in the compiled graph.
BUILD_GRAPHS = ["ctc_loss", "LatticeFreeLoss"]
BUILD_GRAPHS += ["recogniser-hmm-mmi"]
BUILD_GRAPHS += [
    pytest.param(f"recogniser-{name}", marks=pytest.mark.slow)
    for name in ("ar_hmm-em", "hmm-smbr", "neural-lfmmi")
]


@pytest.fixture
def case(request):
    """A scalar function of a tensor `[2, 20, width]`, that width, and if it compiles whole."""
    random, name, width = np.random.default_rng(0), request.param, 5
    graphs = seqmodels.GraphBatch.of([chain(3), dense_graph(random)])
    one, y = dense_graph(random), normal(random, 2, 7, width).float()
    if name.startswith("recogniser"):
        _, model, objective = name.split("-")
        recogniser = seqmodels.load(STORED / f"{model}.ckpt")
        width = recogniser.model.front_end.n_features
        return lambda x: recogniser.loss(x, LENGTHS, TEXTS, objective), width, False
    if name == "LatticeFreeLoss":
        recogniser = seqmodels.load(STORED / "hmm.ckpt")
        lattice_free = seqmodels.LatticeFreeLoss(recogniser, TEXTS)
        width = recogniser.model.topology.n_columns
    loss = {
        "log_likelihood": lambda x: seqmodels.log_likelihood(graphs, x, LENGTHS, x[0, 0]),
        "log_likelihood_of_one_graph": lambda x: seqmodels.log_likelihood(one, x, LENGTHS),
        "posteriors": lambda x: seqmodels.posteriors(graphs, x, LENGTHS).columns,
        "best_path": lambda x: seqmodels.best_path(graphs, x, LENGTHS, x[0, 0]).score,
        "path_entropy": lambda x: seqmodels.path_entropy(graphs, x, LENGTHS, x[0, 0]),
        "soft_dtw": lambda x: seqmodels.soft_dtw(x, y, LENGTHS, band=2),
        "soft_dtw_divergence": lambda x: seqmodels.soft_dtw_divergence(x[0], list(y)),
        "ctc_loss": lambda x: seqmodels.ctc_loss(x.log_softmax(2), LENGTHS, [[1, 1, 2], [3]]),
        "ctc_loss_of_tensors": lambda x: seqmodels.ctc_loss(x, LENGTHS, torch.eye(2).long() + 1),
        "LatticeFreeLoss": lambda x: lattice_free(x, LENGTHS, TEXTS),
    }[name]
    return lambda x: loss(x).square().sum(), width, name in ONE_GRAPH


def with_gradients(loss, inputs):
    """Return the losses of several inputs and their gradients, by plain autograd."""
    inputs = inputs.clone().requires_grad_()
    losses = torch.stack([loss(x) for x in inputs])
    return losses, torch.autograd.grad(losses.sum(), inputs)[0]


def transformed(transform, loss, inputs, fullgraph):
    if transform in ("aot_eager", "inductor"):
        torch.compiler.reset()
        return with_gradients(torch.compile(loss, backend=transform, fullgraph=fullgraph), inputs)
    if transform == "autocast":
        return with_gradients(torch.autocast("cpu", torch.bfloat16)(loss), inputs)
    if transform == "vmap":
        return [x[0] for x in with_gradients(torch.vmap(loss), inputs[None])]
    if transform == "grad":
        pairs = map(torch.func.grad_and_value(loss), inputs)
        return [torch.stack(parts) for parts in zip(*pairs, strict=True)][::-1]
    return torch.vmap(torch.func.grad_and_value(loss))(inputs)[::-1]


@pytest.mark.parametrize("case", ONE_GRAPH + BUILD_GRAPHS, indirect=True)
@pytest.mark.parametrize(
    "transform",
    [
        *("aot_eager", "grad", "vmap", "vmap_of_grad", "autocast"),
        pytest.param("inductor", marks=pytest.mark.slow),
    ],
)
def test_a_transformed_loss_gives_the_eager_result(case, transform, request):
    if "autocast-recogniser-neural" in request.node.name:
        pytest.skip("autocast is meant to change a network's result")
    loss, width, fullgraph = case
    inputs = normal(np.random.default_rng(1), 2, 2, 20, width).float()
    expected = with_gradients(loss, inputs)
    assert expected[0].isfinite().all() and expected[1].any()
    for found, eager in zip(transformed(transform, loss, inputs, fullgraph), expected, strict=True):
        torch.testing.assert_close(found, eager, rtol=0, atol=1e-4 * eager.abs().max().item())


@pytest.mark.parametrize("backend", ["cpu", pytest.param("tensor", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["forward_backward", "viterbi", "second_order", "warp"])
def test_the_operator_passes_opcheck(name, backend):
    random = np.random.default_rng(0)
    scores, costs, transitions = (
        normal(random, *shape).requires_grad_() for shape in ((2, 3, 4), (2, 3, 4), (5,))
    )
    graph, lengths = dense_graph(random), torch.tensor([3, 2])
    _, batched, shared = operator_arguments(graph, scores, lengths, transitions, backend)
    operator, arguments = {
        "forward_backward": (operators.forward_backward, (*batched, operators.STATES, *shared)),
        "viterbi": (operators.viterbi, (*batched, *shared)),
        "second_order": (operators.second_order, (*batched, costs, None, None, True, *shared)),
        "warp": (dtw.warp, (costs, torch.tensor([[3, 4], [2, 2]]), "symmetric1", 0.0, 1.0, False)),
    }[name]
    with use_backend(backend):
        torch.library.opcheck(operator, arguments)
        if name == "warp":  # its second output is a gradient, which has no derivative
            torch.library.opcheck(operator, (costs.detach(), *arguments[1:-1], True))


def test_new_batch_sizes_and_graphs_do_not_recompile_without_end():
    counter = CompileCounterWithBackend("aot_eager")
    torch.compiler.reset()
    compiled = torch.compile(seqmodels.log_likelihood, backend=counter, fullgraph=True)
    for n in range(3, 8):
        graphs = seqmodels.GraphBatch.of([chain(2 + k) for k in range(n)])
        scores, transitions = torch.zeros(n, 20 + n, 9), torch.zeros(2, requires_grad=True)
        compiled(graphs, scores, torch.full((n,), 10), transitions).sum().backward()
    assert counter.frame_count == 2  # once for the first shapes, and once for any


def test_a_compiled_loss_still_checks_its_graph_and_lengths():
    compiled = torch.compile(seqmodels.log_likelihood, backend="eager", fullgraph=True)
    with pytest.raises(seqmodels.SeqmodelsError, match="read 3 score columns, got 2"):
        compiled(chain(3), torch.zeros(1, 5, 2), torch.tensor([5]))
    with pytest.raises(seqmodels.SeqmodelsError, match="from 0 to 5, got 6"):
        compiled(chain(3), torch.zeros(1, 5, 3), torch.tensor([6]))


def test_graphs_built_in_inference_mode_can_be_trained_on():
    with torch.inference_mode():
        graphs = seqmodels.GraphBatch.of([chain(2)])
    scores, transitions = torch.zeros(1, 3, 2, requires_grad=True), torch.zeros(2)
    seqmodels.log_likelihood(graphs, scores, [3], transitions).backward()
    assert scores.grad.sum() == pytest.approx(3)
