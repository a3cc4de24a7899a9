"""How an HMM on arrays is started, and trained by the same EM objective as a recogniser."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.data.arrays import Sequences
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.errors import SeqmodelsError
from seqmodels.models import starts
from seqmodels.models.evidence import Evidence
from seqmodels.objectives.base import Batch
from seqmodels.objectives.em import EM
from seqmodels.ops.ranks import add_into

logger = logging.getLogger(__name__)

SMALL = 2**18  # frames times features times states, below which threads only cost time
EXCERPT = 2**13  # frames on which starts are compared
# Rounds of a race between starts: EM iterations, then how far behind one may be, in nats a frame.
ROUNDS = ((2, 0.25), (5, 0.05), (20, 0.0))
CLEAR = 0.97  # if two guesses agree and frames are this sure of their state, the search ends
SETTLED = 1e-4  # a start that gains less a frame in an iteration has shown what it can do

Restore = Callable[[], None]


@dataclass(frozen=True)
class FitReport:
    history: tuple[float, ...]  # the log-likelihood that each iteration began with
    converged: bool

    def __str__(self) -> str:
        outcome = "converged" if self.converged else "not converged"
        last = f", log-likelihood {self.history[-1]:.2f}" if self.history else ""
        return f"{outcome} after {len(self.history)} iterations{last}"


class _LabelledEM(EM):
    def scores(self, model: Any, batch: Batch) -> Tensor:
        return model.scores(batch)


@contextmanager
def threads_for(evidence: Evidence) -> Iterator[None]:
    """One thread for a small problem: torch wakes its pool even for a softmax of nine numbers."""
    n_threads = torch.get_num_threads()
    if evidence.data.frames.numel() * evidence.transitions.n_states < SMALL:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if torch.get_num_threads() != n_threads:
            torch.set_num_threads(n_threads)


@torch.inference_mode()
def run_em(
    evidence: Evidence,
    max_iter: int,
    tol: float,
    prior: Callable[[], Statistics] = dict,
    viterbi: bool = False,
) -> FitReport:
    """EM until the log-likelihood changes by less than `tol` a frame."""
    groups, objective, history = list(evidence.groups()), _LabelledEM(viterbi), list[float]()
    while len(history) < max_iter:
        losses = [objective.step(evidence, group.batch) for group in groups]
        if not history:
            failed = [g.places[loss.failed.cpu()] for g, loss in zip(groups, losses, strict=True)]
            _report_impossible(torch.cat(failed).tolist(), len(evidence.data))
        history.append(-sum(float(loss.total) for loss in losses))
        add_into(objective.statistics, prior())
        objective.close_epoch(evidence)
        if len(history) > 1 and abs(history[-1] - history[-2]) < tol * len(evidence.data.frames):
            return FitReport(tuple(history), True)
    return FitReport(tuple(history), False)


@torch.no_grad()
def start_flat(mixture: GaussianMixture, data: Sequences, kept: list[Tensor]) -> None:
    """Take the centre and floor from the data, and make what is not kept the data's Gaussian."""
    frames = data.frames[:, : mixture.n_features].double()
    average = torch.nanmean if data.has_gaps else torch.mean
    mean = average(frames, 0).nan_to_num()
    variance = average((frames - mean).square_(), 0).nan_to_num()
    if mixture.lags and any(tensor is mixture.means for tensor in kept):
        kept = [*kept, mixture.centre]  # the lags are measured from it
    restore = _snapshot([*kept, mixture.weight_logits])
    mixture.start_flat(mean, variance)
    restore()


@torch.no_grad()
def start_from_guesses(
    evidence: Evidence, emission: Any, kept: list[Tensor], n_starts: int, rng: np.random.Generator
) -> None:
    """Give every parameter outside `kept` a value, from the guess that does best under EM."""
    if evidence.labels is None:
        evidence = replace(evidence, data=_excerpt(evidence.data, rng))
    tensors = [*evidence.parameters(), *emission.buffers()]
    blank, tried, runners = _snapshot(tensors), list[np.ndarray](), list[Restore]()

    def enter(guess: np.ndarray) -> Restore:
        blank()
        _start_from(guess, evidence, emission, rng)
        return _snapshot(tensors)

    with _held(kept):
        for guess in islice(starts.guesses(evidence, emission, rng), n_starts):
            if not any(starts.alike(guess, other, evidence) for other in tried):
                tried.append(guess)
                runners.append(enter(guess))
            elif len(tried) == 1 and evidence.posteriors().amax(1).mean() > CLEAR:
                return
        leader = _race(evidence, runners, tensors)
        rivals = [
            enter(guess)
            for guess in islice(starts.reshuffled(evidence, emission, rng), n_starts // 3)
        ]
        _race(evidence, [leader, *rivals], tensors)


def _race(evidence: Evidence, runners: list[Restore], tensors: list[Tensor]) -> Restore:
    """Train the runners in rounds, dropping those far behind. Leaves the model as the winner."""
    for n_iterations, margin in ROUNDS:
        if len(runners) == 1:
            break
        results = []
        for restore in runners:
            restore()
            report = run_em(evidence, n_iterations, SETTLED)
            level = report.history[-1] / len(evidence.data.frames)
            results.append((level, report.converged, _snapshot(tensors)))
        (top, _, leader), *others = sorted(results, key=lambda result: -result[0])
        runners = [leader, *(r for level, done, r in others if level > top - margin and not done)]
    runners[0]()
    return runners[0]


def _start_from(
    states: np.ndarray, evidence: Evidence, emission: Any, rng: np.random.Generator
) -> None:
    """One M-step on a guess. A mixture's components are copies until they are spread."""
    frames, n = evidence.data.frames, emission.n_columns
    shares, total = starts.shares_of(states, emission).to(frames), Statistics()
    for _, rows, data, batch in evidence.groups():
        add_into(
            total,
            evidence.emission.statistics(batch.features, batch.lengths, data.pad(shares[rows])),
        )
    emission.update(total)
    if isinstance(emission, GaussianMixture) and emission.n_components > 1:
        starts.spread_components(emission, frames.numpy(force=True), states, rng)
    if not evidence.transitions.max_duration:
        moves = np.bincount(n + states[:-1] * n + states[1:], minlength=(n + 1) * n)
        evidence.transitions.update(
            torch.from_numpy(moves + 0.1 * len(states) / n**2).to(frames.device)
        )


def _snapshot(tensors: list[Tensor]) -> Restore:
    """A function that puts the tensors' present values back."""
    values = [tensor.clone() for tensor in tensors]

    def restore() -> None:
        for tensor, value in zip(tensors, values, strict=True):
            tensor.copy_(value)

    return restore


@contextmanager
def _held(parameters: list[Tensor]) -> Iterator[None]:
    free = [parameter for parameter in parameters if parameter.requires_grad]
    try:
        for parameter in free:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in free:
            parameter.requires_grad_(True)


def _excerpt(data: Sequences, rng: np.random.Generator) -> Sequences:
    """About EXCERPT frames, in pieces from all over the data."""
    if len(data.frames) <= EXCERPT:
        return data
    lengths = data.lengths.numpy()
    places = np.arange(len(data.frames)) - (lengths.cumsum() - lengths).repeat(lengths)
    begins = np.flatnonzero(places % (EXCERPT // 32) == 0)
    sizes, order = np.diff(begins, append=len(places)), rng.permutation(len(begins))
    chosen = order[sizes[order].cumsum() <= EXCERPT]
    rows = np.concatenate([begins[piece] + np.arange(sizes[piece]) for piece in chosen])
    return replace(data, frames=data.frames[rows], lengths=torch.from_numpy(sizes[chosen]))


def _report_impossible(places: list[int], n_sequences: int) -> None:
    cause = "the labels, or probabilities that are zero, leave no path"
    if len(places) == n_sequences:
        raise SeqmodelsError(f"no sequence is possible under this model: {cause}")
    if places:
        logger.warning(
            "left out %d sequences, such as number %d: %s", len(places), places[0], cause
        )
