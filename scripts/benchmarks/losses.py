"""Benchmarks of the CTC loss against PyTorch's, and of the recursion within a training step."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from lightning import Callback
from torch import Tensor

import seqmodels
from benchmarks import report
from benchmarks.report import agreement, milliseconds
from benchmarks.timing import best_time
from seqmodels.data import corpora
from seqmodels.features.encoder import Encoder
from seqmodels.models.neural.emission import OutputLayer
from seqmodels.objectives.base import Batch
from seqmodels.objectives.lattice_free import LatticeFreeMMI
from seqmodels.ops import operators
from seqmodels.stages.denominators import compile_denominator, estimate_unit_denominator

WARM_UP, STEPS = 5, 30  # training steps that are discarded, and then timed


def ctc(_: Namespace) -> None:
    """Time the CTC loss against PyTorch's, from the logits to their gradient.

    The time of seqmodels includes building the graphs.
    """
    random, rows = np.random.default_rng(0), []
    for sizes in (32, 100, 20, 30), (8, 500, 150, 70), (32, 700, 250, 32), (16, 400, 60, 500):
        n_sequences, n_frames, n_tokens, n_columns = sizes
        targets = torch.from_numpy(random.integers(1, n_columns, (n_sequences, n_tokens)))
        logits = random.standard_normal((n_sequences, n_frames, n_columns), np.float32)
        lengths = torch.full((n_sequences,), n_frames)
        jobs = [
            partial(_gradient, loss, torch.from_numpy(logits), lengths, targets)
            for loss in (seqmodels.ctc_loss, _torch_ctc)
        ]
        difference = agreement("ctc", float((jobs[0]() - jobs[1]()).abs().max()), 1e-2)
        ours, theirs = map(best_time, jobs)
        size = f"{n_sequences} x {n_frames} frames, {n_tokens} of {n_columns} tokens"
        rows.append([size, *map(milliseconds, (ours, theirs)), f"{theirs / ours:.1f}", difference])
    header = ["", "seqmodels, ms", "torch, ms", "Ratio", "Gradients differ by"]
    report.table("CTC, forward and backward", header, rows)


def _torch_ctc(log_probs: Tensor, lengths: Tensor, targets: Tensor) -> Tensor:
    sizes = torch.full_like(lengths, targets.shape[1])
    return torch.nn.functional.ctc_loss(
        log_probs.transpose(0, 1), targets, lengths, sizes, 0, "none"
    )


def _gradient(loss: Callable[..., Tensor], logits: Tensor, *others: Tensor) -> Tensor:
    """Return the gradient of a summed loss with respect to the logits `[B, T, U]`."""
    total = loss(logits.requires_grad_().log_softmax(2), *others).sum()
    return torch.autograd.grad(total, logits)[0]


class _StepTimer(Callback):
    """A callback that records the seconds of each training step, and of its graph recursions."""

    def __init__(self) -> None:
        self.seconds: list[tuple[float, float]] = []
        self._began = self._recursion = 0.0

    def timed(self, run: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap `run` so that its wall time is added to the current step's recursion time."""

        def timing(*arguments: Any, **options: Any) -> Any:
            began, result = time.perf_counter(), run(*arguments, **options)
            self._recursion += time.perf_counter() - began
            return result

        return timing

    def on_train_batch_start(self, *_: Any) -> None:
        self._began, self._recursion = time.perf_counter(), 0.0

    def on_train_batch_end(self, *_: Any) -> None:
        self.seconds.append((time.perf_counter() - self._began, self._recursion))


def neural(_: Namespace) -> None:
    """Measure the graph recursion's share of a TDNN training step, for LF-MMI and for CTC."""
    try:
        corpora.mini_librispeech()
    except seqmodels.SeqmodelsError as error:
        raise report.Absent(str(error)) from error
    rows = []
    for objective in "flat_mmi", "ctc":
        steps = _StepTimer()
        with (
            tempfile.TemporaryDirectory() as out,
            patch.object(operators, "forward_backward", steps.timed(operators.forward_backward)),
        ):
            seqmodels.train(
                *("model=neural", "data=mini_librispeech", f"objective={objective}", f"out={out}"),
                *("+model.decode=false", "train_on_valid=false"),
                callbacks=[steps],
                max_steps=WARM_UP + STEPS,
                limit_val_batches=0,
            )
        whole, part = np.mean(steps.seconds[WARM_UP:], 0)
        rows.append([objective, milliseconds(whole), milliseconds(part), f"{part / whole:.0%}"])
    header = ["Objective", "Step, ms", "Recursion, ms", "Share"]
    report.table("A step of the default TDNN on Mini LibriSpeech", header, rows)


def compiled(_: Namespace) -> None:
    """Time the loss and gradients of a lattice-free MMI step, with and without `torch.compile`.

    The model is an untrained default TDNN, and the batch has 8 clips of 400 random frames.
    """
    recogniser, words = seqmodels.load("english"), ("she", "had", "your", "dark", "suit")
    model, sentences = recogniser.model, [words[k:] + words[:k] for k in range(8)]
    model.encoder = Encoder.measured({"_target_": "seqmodels.models.neural.tdnn.TDNN"}, 40)
    model.emission = OutputLayer(model.topology.n_columns, model.n_features)
    model.train()
    graphs = estimate_unit_denominator(recogniser, sentences, recogniser.variants(words), 3)
    batch = Batch(
        torch.randn(8, 400, 40),
        torch.full((8,), 400),
        seqmodels.GraphBatch.of([model.topology.compile(graphs.numerator(s)) for s in sentences]),
        compile_denominator(model.topology, graphs).repeat_first_graph(8),
    )

    def step(loss: Callable[..., Any]) -> None:
        model.zero_grad()
        loss(model, batch).per_frame.backward()

    eager = LatticeFreeMMI().step
    jobs = [partial(step, loss) for loss in (eager, torch.compile(eager, fullgraph=True))]
    for job in jobs:
        job()
    before, after = (best_time(job, seconds=5) for job in jobs)
    row = ["LF-MMI", milliseconds(before), milliseconds(after), f"{before / after:.2f}"]
    report.table("A compiled training step", ["", "Eager, ms", "Compiled, ms", "Ratio"], [row])
