"""The one loop that drives an objective on arrays, and EM for an HMM through it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from seqmodels.arrays.input.observations import Observations
from seqmodels.base.distributed import accumulate
from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.model import SequenceModel
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.frames import fixed_batches
from seqmodels.objectives.base import Batch, Loss, Objective
from seqmodels.objectives.em import EM
from seqmodels.ops.cpu.compiled import in_threads

log = logging.getLogger(__name__)

SMALL = 2**18  # frames times features times states, below which threads only cost time


@dataclass(frozen=True)
class FitReport:
    history: tuple[float, ...]  # the log-likelihood that each iteration began with
    converged: bool

    def __str__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        last = f", log-likelihood {self.history[-1]:.2f}" if self.history else ""
        return f"{outcome} after {len(self.history)} iterations{last}"


def train(
    model: SequenceModel,
    objective: Objective,
    batches: Sequence[Batch],
    max_iter: int,
    least_gain: float = 0.0,
    *,
    seed: int = 0,
    progress: bool = False,
    n_threads: int = 1,
    check: Callable[[list[Loss]], None] | None = None,
) -> FitReport:
    """Pass over the batches until minus the loss changes by less than `least_gain`.

    `check` sees the first pass's losses before anything is learned from them by EM, whose
    batches are shared out to `n_threads`.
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

    with progress_bar("fitting", max_iter, progress) as bar:
        while len(history) < max_iter and not converged:
            if objective.by_gradient:
                losses = [gradient_step(batches[place]) for place in rng.permutation(len(batches))]
            else:
                losses = _e_steps(model, objective, batches, n_threads)
            if check and not history:
                check(losses)
            objective.close_epoch(model)
            if objective.by_gradient:
                scheduler.step()
            history.append(-sum(loss.total.item() for loss in losses))
            converged = len(history) > 1 and abs(history[-1] - history[-2]) < least_gain
            if bar is not None:
                bar.set_postfix_str(f"log-likelihood {history[-1]:.2f}", refresh=False)
                bar.update()
    return FitReport(tuple(history), converged)


def _e_steps(model: SequenceModel, em: Any, batches: Sequence[Batch], n_threads: int) -> list[Loss]:
    """Threads that take whole batches meet once an iteration, not after every kernel, and each
    keeps its frames in its own cache. The sums are added in order, so that results repeat."""
    if n_threads == 1:
        return [em.step(model, batch) for batch in batches]
    waiting, context, found = iter(range(len(batches))), copy_context(), {}

    @torch.inference_mode()
    def work(thread: int, _: int) -> None:
        if torch.get_num_threads() > 1:
            torch.set_num_threads(1)
        for place in waiting:
            (own := copy(em)).open_epoch()
            found[place] = context.copy().run(own.step, model, batches[place]), own.statistics

    in_threads(work, len(batches), n_threads)
    for place in range(len(batches)):
        accumulate(em.statistics, found[place][1])
    return [found[place][0] for place in range(len(batches))]


def progress_bar(what: str, total: int | None, shown: bool) -> Any:
    """A context that gives a bar on standard error, or None."""
    if not shown:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc=what, total=total, unit=" iterations")


class EMWithPrior(EM):
    """EM whose statistics begin with a prior's."""

    def __init__(self, prior: Callable[[], Statistics], viterbi: bool) -> None:
        super().__init__(viterbi)
        self.prior = prior

    def close_epoch(self, model: SequenceModel) -> None:
        accumulate(self.statistics, self.prior())
        super().close_epoch(model)


@torch.inference_mode()
def run_em(
    seen: Observations,
    max_iter: int,
    tol: float,
    objective: EM | None = None,
    progress: bool = False,
) -> FitReport:
    """EM until the log-likelihood changes by less than `tol` a frame."""

    def check(losses: list[Loss]) -> None:
        if sum(loss.frames.item() for loss in losses) == len(seen.data.frames):
            return
        pairs = zip(seen.groups, losses, strict=True)
        places = [p for g, loss in pairs if loss.failed.any() for p in g.places[loss.failed.cpu()]]
        cause = "the labels, or probabilities that are zero, leave no path"
        if len(places) == len(seen.data):
            raise SeqmodelsError(f"no sequence is possible under this model: {cause}")
        if places:
            log.warning(
                "left out %d sequences, such as number %d: %s", len(places), places[0], cause
            )

    batches, least_gain = [group.batch for group in seen.groups], tol * len(seen.data.frames)
    objective = objective or EM()
    with _torch_threads(1) if seen.n_threads > 1 else nullcontext():
        return train(
            seen.model, objective, batches, max_iter, least_gain,
            progress=progress, n_threads=seen.n_threads, check=check,
        )  # fmt: skip


@contextmanager
def fitting_to(seen: Observations, is_thread_safe: bool) -> Iterator[None]:
    """Batches stay fixed, and threads are used as suits the problem.

    A small one gets one, since torch would wake its pool even for a softmax of nine numbers.
    """
    frames, n_threads = seen.data.frames, torch.get_num_threads()
    if frames.numel() * seen.transitions.n_states < SMALL:
        n_threads = 1
    elif (
        is_thread_safe and frames.is_cpu and len(frames) >= 2 * n_threads * seen.data.lengths.max()
    ):
        seen.n_threads = n_threads
    with _torch_threads(n_threads), fixed_batches():
        yield


@contextmanager
def _torch_threads(count: int) -> Iterator[None]:
    if (before := torch.get_num_threads()) != count:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if before != count:
            torch.set_num_threads(before)
