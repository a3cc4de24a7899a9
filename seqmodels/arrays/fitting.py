"""The EM and gradient-descent loop behind `fit`, for models of NumPy arrays or DataFrames."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.observations import Observations
from seqmodels.base.distributed import accumulate, sum_over_ranks
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.threads import kernel_threads, thread_count
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.batch_cache import fixed_batches
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.objectives.em import EM
from seqmodels.ops.cpu.compiled import run_in_threads

log = logging.getLogger(__name__)

MIN_THREADED_SIZE = 2**18  # frames * features * states; threads slow down a smaller problem


@dataclass(frozen=True)
class FitReport:
    """The outcome of fitting a model.

    Attributes:
        history: The log-likelihood at the start of each iteration.
        converged: Whether the log-likelihood stopped rising, to within the tolerance.
    """

    history: tuple[float, ...]
    converged: bool

    def __str__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        last = f", log-likelihood {self.history[-1]:.2f}" if self.history else ""
        return f"{outcome} after {len(self.history)} iterations{last}"


class Snapshot:
    """A copy of some tensors' values, which `restore` writes back in place."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self.tensors, self.values = tensors, [tensor.clone() for tensor in tensors]

    def restore(self) -> None:
        for tensor, value in zip(self.tensors, self.values, strict=True):
            tensor.copy_(value)


def train(
    model: SequenceModel,
    objective: Objective,
    batches: Sequence[Batch],
    max_iter: int,
    min_change: float = 0.0,
    *,
    seed: int = 0,
    progress: bool = False,
    n_threads: int = 1,
    check: Callable[[list[Loss]], None] | None = None,
    constrain: Callable[[], None] = lambda: None,
) -> FitReport:
    """Train a model in place, by EM or gradient descent, until the total loss stops changing.

    Args:
        model: The model to update.
        objective: Computes the loss, and either the M-step or the optimiser.
        batches: The training data, which every iteration passes over once.
        max_iter: The maximum number of iterations.
        min_change: Stop when the total loss changes by less than this between iterations.
        seed: Seeds the order of the batches in gradient descent.
        progress: Whether to show a progress bar.
        n_threads: The number of threads among which EM divides the batches.
        check: Called with each batch's loss after the first pass, before EM's first M-step.
        constrain: Called at the start and after each iteration, to restore frozen values.

    Returns:
        The negated total loss of each iteration, and whether it converged.
    """
    history, converged = list[float](), False
    if objective.by_gradient:
        optimizer, rng = objective.optimizer(model), np.random.default_rng(seed)
        scheduler = objective.scheduler(optimizer, lambda: max(max_iter, 1))

    def gradient_step(batch: Batch) -> Loss:
        with torch.enable_grad():
            (loss := objective.step(model, batch)).total.backward()
        optimizer.step()
        optimizer.zero_grad()
        return loss

    constrain()
    with progress_bar("fitting", max_iter, progress) as bar:
        while len(history) < max_iter and not converged:
            if objective.by_gradient:
                losses = [gradient_step(batches[i]) for i in rng.permutation(len(batches))]
            else:
                losses = _e_steps(model, objective, batches, n_threads)
            if check and not history:
                check(losses)
            objective.close_epoch(model)
            constrain()
            if objective.by_gradient:
                scheduler.step()
            history.append(-sum(loss.total.item() for loss in losses))
            converged = len(history) > 1 and abs(history[-1] - history[-2]) < min_change
            if bar is not None:
                bar.set_postfix_str(f"log-likelihood {history[-1]:.2f}", refresh=False)
                bar.update()
    return FitReport(tuple(history), converged)


def _e_steps(model: SequenceModel, em: Any, batches: Sequence[Batch], n_threads: int) -> list[Loss]:
    """Run the E-step on every batch, add the statistics to `em`, and return each batch's loss.

    Each thread takes whole batches, so threads synchronise once per iteration rather than after
    every kernel, and each keeps its frames in its own cache. Statistics are added in batch order,
    so that results are reproducible.
    """
    if n_threads == 1:
        return [em.step(model, batch) for batch in batches]
    pending, context, results = iter(range(len(batches))), copy_context(), {}

    @torch.inference_mode()
    def work(thread: int, _: int) -> None:
        if torch.get_num_threads() > 1:
            torch.set_num_threads(1)
        for i in pending:
            (local := copy(em)).open_epoch()
            results[i] = context.copy().run(local.step, model, batches[i]), local.statistics

    run_in_threads(work, len(batches), n_threads)
    for i in range(len(batches)):
        accumulate(em.statistics, results[i][1])
    return [results[i][0] for i in range(len(batches))]


def progress_bar(what: str, total: int | None, shown: bool) -> Any:
    """Return a context manager that yields a tqdm bar titled `what`, or None unless `shown`."""
    if not shown:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc=what, total=total, unit=" iterations")


class ChainEM(EM):
    """EM for a `ChainModel`. It adds the pseudo-counts `prior()` before each M-step."""

    def __init__(self, prior: Callable[[], Statistics] = dict, viterbi: bool = False) -> None:
        super().__init__(viterbi)
        self.prior = prior

    def step(self, model: Any, batch: Batch) -> Loss:
        if self.viterbi or (found := model.compiled_e_step(batch)) is None:
            return super().step(model, batch)
        (total, statistics), lengths = found, batch.lengths.numpy()
        accumulate(self.statistics, statistics)
        parts = -total, np.add.reduce(lengths), np.zeros(len(lengths), bool)
        return Loss(*map(torch.from_numpy, map(np.asarray, parts)))

    def close_epoch(self, model: SequenceModel) -> None:
        accumulate(self.statistics, self.prior())
        if not model.transitions.logits.is_cpu:
            return super().close_epoch(model)  # which moves the model to the CPU and back
        statistics, self.statistics = sum_over_ranks(self.statistics), {}
        model.transitions.update(statistics.pop("transitions"))
        model.emission.update(statistics)


@torch.inference_mode()
def run_em(
    obs: Observations, max_iter: int, tol: float, em: EM | None = None,
    progress: bool = False, check: bool = True,
) -> FitReport:  # fmt: skip
    """Run Baum-Welch on `obs.model` until the log-likelihood per frame changes by under `tol`.

    `em` replaces the plain objective, for Viterbi training or a prior. Sequences of zero
    probability are left out; with `check` that logs a warning, or raises if there are no others.
    """

    def check_possible(losses: list[Loss]) -> None:
        if sum(loss.frames.item() for loss in losses) == len(obs.data.frames):
            return
        obs.check_values()
        pairs = zip(obs.groups, losses, strict=True)
        failed = [i for g, loss in pairs if loss.failed.any() for i in g.indices[loss.failed.cpu()]]
        cause = "the labels, or probabilities that are zero, leave no path"
        if (count := len(failed)) == len(obs.data):
            raise SeqmodelsError(f"no sequence is possible under this model: {cause}")
        if failed:
            log.warning("left out %d sequences, such as number %d: %s", count, failed[0], cause)

    batches, min_change = [group.batch for group in obs.groups], tol * len(obs.data.frames)
    with kernel_threads(1) if obs.n_threads > 1 else nullcontext():
        return train(
            obs.model, em or ChainEM(), batches, max_iter, min_change,
            progress=progress, n_threads=obs.n_threads, check=check_possible if check else None,
            constrain=obs.frozen.restore,
        )  # fmt: skip


@contextmanager
def fitting_context(obs: Observations, is_thread_safe: bool) -> Iterator[None]:
    """Choose the number of threads for fitting to `obs`, and let emissions cache per-batch work.

    A small problem gets one thread, and compiled kernels divide each batch among the threads.
    Otherwise, if the emission `is_thread_safe` and there are enough sequences, `obs.n_threads` is
    set so that batches are processed in parallel.
    """
    frames, n_threads = obs.data.frames, thread_count()
    threads: Any = nullcontext()
    if frames.numel() * obs.transitions.n_states < MIN_THREADED_SIZE:
        threads = kernel_threads(1)
    elif obs.is_compiled:
        threads = kernel_threads(n_threads)
    elif is_thread_safe and frames.is_cpu and len(frames) >= 2 * n_threads * obs.data.lengths.max():
        obs.n_threads = n_threads
    with threads, fixed_batches():
        yield
