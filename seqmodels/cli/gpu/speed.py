"""Timings on the GPU, compared with the CPU, torch's CTC loss and torchaudio's forced aligner."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.memory import HOST
from seqmodels.data.utterance import Corpus
from seqmodels.emissions.gaussian.mixture import GaussianMixture
from seqmodels.graphs.ctc import ctc_graph
from seqmodels.objectives.em import EM
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.dtw import all_pairs
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.recursion import best_path, log_likelihood, posteriors
from seqmodels.recogniser.loading import load
from seqmodels.training.data_module import SpeechDataModule

HEADER = ["Work", "GPU, ms", "CPU, ms", "Times as fast", "Peer", "Peer, ms", "Times as fast"]
N_SEQUENCES, N_FRAMES, N_COLUMNS = 64, 400, 40
REPEATS = 5
TOLERANCE = 1e-2  # mean absolute difference between two results, relative to their mean size
EM_BEAM = 80.0  # nats, as in the recipes; only the CPU prunes

Job = Callable[[], Tensor]
Row = tuple[Sequence[str], bool]  # a table row's cells, and whether its check passed


def rows(device: torch.device, checkpoint: Path, corpus: Corpus) -> Iterator[Row]:
    """Run each benchmark, and yield its table cells with whether the devices' results agree."""
    if isinstance(load(checkpoint).model.emission, GaussianMixture):
        yield _row(f"An EM epoch on {corpus.name}", partial(_epoch, checkpoint, corpus), device)
    random, size = np.random.default_rng(0), f"{N_SEQUENCES} x {N_FRAMES} frames"
    noise = torch.from_numpy(random.standard_normal((N_SEQUENCES, N_FRAMES, N_COLUMNS), np.float32))
    tokens = torch.from_numpy(random.integers(1, N_COLUMNS, (N_SEQUENCES, N_FRAMES // 6)))
    graphs = GraphBatch.of([ctc_graph(row) for row in tokens.numpy()])
    peer = _ctc_loss(tokens, noise, device) if device.type == "cuda" else None
    yield _row(f"CTC forward-backward, {size}", partial(_gradient, graphs, noise), device, peer)
    peer = _forced_align(tokens, noise, device) if device.type == "cuda" else None
    yield _row(f"CTC alignment, {size}", partial(_path, graphs, noise), device, peer)
    yield _row(f"A dense chain of {N_COLUMNS} states, {size}", partial(_chain, noise), device)
    clips = noise[:, : N_FRAMES // 4]
    name = f"All-pairs DTW, {N_SEQUENCES} x {clips.shape[1]} frames"
    yield _row(name, lambda place: partial(all_pairs, list(clips.to(place))), device)


def _row(
    name: str,
    job_on: Callable[[torch.device], Job],
    device: torch.device,
    peer: tuple[str, Job] | None = None,
) -> Row:
    """Time the function that `job_on(device)` returns, on `device` and on the CPU.

    `peer` is a label and a function for the same work in another library, which is timed too.
    Returns a table row's cells, and whether all the results agree.
    """
    (seconds, found), others = _timed(job_on(device)), [_timed(job_on(HOST))]
    others += [_timed(peer[1])] if peer else []
    cells = [name, f"{1000 * seconds:.2f}"]
    for other_seconds, _ in others:
        cells += [f"{1000 * other_seconds:.2f}", f"{other_seconds / seconds:.2f}"]
    if peer:
        cells.insert(HEADER.index("Peer"), peer[0])
    gaps = [(found - answer).abs().mean() / answer.abs().mean() for _, answer in others]
    return cells, all(gap <= TOLERANCE for gap in gaps)


def _timed(job: Job) -> tuple[float, Tensor]:
    """Return a function's best time in seconds, and the result of an untimed warm-up call."""
    answer, times = job().detach().cpu().double(), []
    for _ in range(REPEATS):
        began = time.perf_counter()
        job().flatten()[0].item()  # waits for the device
        times.append(time.perf_counter() - began)
    return min(times), answer


def _epoch(checkpoint: Path, corpus: Corpus, device: torch.device) -> Job:
    """Return a function to time, which runs one EM epoch on `device` and returns the total loss."""
    recogniser, objective = load(checkpoint, str(device)), EM(beam=EM_BEAM)
    data = SpeechDataModule(corpus, recogniser)
    data.objective = objective
    batches = data.batches("train")

    def epoch() -> Tensor:
        losses = [objective.step(recogniser.model, batch.to(device)) for batch in batches]
        objective.close_epoch(recogniser.model)
        return torch.stack([loss.total for loss in losses]).sum()

    return epoch


def _problem(graphs: GraphBatch, noise: Tensor, device: torch.device) -> tuple:
    """Return the graphs, log-softmax scores `[B, T, U]` and lengths `[B]`, all on `device`."""
    lengths = torch.full((len(noise),), noise.shape[1], device=device)
    return graphs.to(device), noise.log_softmax(2).to(device), lengths


def _gradient(graphs: GraphBatch, noise: Tensor, device: torch.device) -> Job:
    """Return a function to time: the gradient of `graphs`' negative log-likelihood of `noise`."""
    graphs, logits, lengths = _problem(graphs, noise, device)
    logits.requires_grad_()

    def gradient() -> Tensor:
        loss = -log_likelihood(graphs, logits.log_softmax(2), lengths).sum()
        return torch.autograd.grad(loss, logits)[0]

    return gradient


def _ctc_loss(tokens: Tensor, noise: Tensor, device: torch.device) -> tuple[str, Job]:
    """Return a label, and a function to time that computes the gradient of torch's CTC loss."""
    logits, tokens = noise.log_softmax(2).to(device).requires_grad_(), tokens.to(device)
    lengths = [noise.shape[1]] * len(noise), [tokens.shape[1]] * len(tokens)

    def gradient() -> Tensor:
        scores = logits.log_softmax(2).transpose(0, 1)
        loss = torch.nn.functional.ctc_loss(scores, tokens, *lengths, reduction="sum")  # type: ignore[arg-type]
        return torch.autograd.grad(loss, logits)[0]

    return "torch's CTC loss", gradient


def _path(graphs: GraphBatch, noise: Tensor, device: torch.device) -> Job:
    """Return a function to time: the Viterbi paths through `graphs` for the logits `noise`."""
    problem = _problem(graphs, noise, device)
    return lambda: best_path(*problem).columns


def _forced_align(tokens: Tensor, noise: Tensor, device: torch.device) -> tuple[str, Job] | None:
    """Return a label and a function that runs torchaudio's CTC aligner, or None if it has none."""
    from torchaudio import functional

    sides = noise.log_softmax(2).to(device).split(1), tokens.int().to(device).split(1)

    def paths() -> Tensor:
        return torch.cat([functional.forced_align(*pair)[0] for pair in zip(*sides, strict=True)])

    try:
        functional.forced_align(sides[0][0], sides[1][0])
    except (AttributeError, RuntimeError):  # some builds of torchaudio leave it out
        return None
    return "torchaudio's forced_align", paths


def _chain(noise: Tensor, device: torch.device) -> Job:
    """Return a function to time: forward-backward on a fully connected HMM, with logits `noise`."""
    n = noise.shape[2]
    (source, destination), none = np.indices((n, n)).reshape(2, -1), np.full(n * n, NONE)
    weight = np.where(source == destination, 0.0, -np.log(n))
    graph = Graph(source, destination, destination, weight, none, none, *np.zeros((2, n)))
    problem = _problem(GraphBatch.of([graph] * len(noise)), noise, device)
    return lambda: posteriors(*problem).columns
