"""How an HMM on arrays is started, and trained by the same EM objective as a recogniser."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays import fused, starts
from seqmodels.arrays.evidence import Evidence
from seqmodels.arrays.fused_kernels import add_column_moments
from seqmodels.data.arrays import Sequences
from seqmodels.emissions.base import Statistics
from seqmodels.emissions.gaussian import GaussianMixture
from seqmodels.errors import SeqmodelsError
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
    history = list[float]()
    for level in islice(_iterations(evidence, prior, viterbi), max(max_iter, 0)):
        history.append(level)
        if len(history) > 1 and abs(level - history[-2]) < tol * len(evidence.data.frames):
            return FitReport(tuple(history), True)
    return FitReport(tuple(history), False)


def _iterations(
    evidence: Evidence, prior: Callable[[], Statistics], viterbi: bool
) -> Iterator[float]:
    """Run one EM iteration after another, and give the log-likelihood that each began with."""
    if fused.applies_to(evidence) and not viterbi and not prior():
        yield from iter(fused.Fused(evidence).iterate, None)
    groups, objective = list(evidence.groups()), EM(viterbi)
    for iteration in count():
        losses = [objective.step(evidence.model, group.batch) for group in groups]
        if iteration == 0:
            failed = [g.places[loss.failed.cpu()] for g, loss in zip(groups, losses, strict=True)]
            _report_impossible(torch.cat(failed).tolist(), len(evidence.data))
        add_into(objective.statistics, prior())
        objective.close_epoch(evidence.model)
        yield -sum(float(loss.total) for loss in losses)


@torch.no_grad()
def start_flat(mixture: GaussianMixture, data: Sequences, kept: list[Tensor]) -> None:
    """Take the centre and floor from the data, and make what is not kept the data's Gaussian."""
    mean, variance = _mean_and_variance(data.frames[:, : mixture.n_features], data.has_gaps)
    if mixture.lags and any(tensor is mixture.means for tensor in kept):
        kept = [*kept, mixture.centre]  # the lags are measured from it
    restore = _snapshot([*kept, mixture.weight_logits])
    mixture.start_flat(mean, variance)
    restore()


def _mean_and_variance(frames: Tensor, has_gaps: bool) -> tuple[Tensor, Tensor]:
    """In float64, without a float64 copy of all the frames where that can be avoided."""
    if frames.is_cpu and frames.dtype in (torch.float32, torch.float64) and not has_gaps:
        moments = torch.zeros(2, frames.shape[1], dtype=torch.float64)
        add_column_moments(frames.contiguous().numpy(force=True), *moments.numpy())
        shift, square = moments / len(frames)
        return frames[0] + shift, (square - shift * shift).clamp_min(0)
    mean = frames.double().nanmean(0).nan_to_num()
    return mean, (frames - mean).square_().nanmean(0).nan_to_num()


@torch.no_grad()
def start_from_guesses(
    evidence: Evidence, emission: Any, kept: list[Tensor], n_starts: int, rng: np.random.Generator
) -> None:
    """Give every parameter outside `kept` a value, from the guess that does best under EM."""
    if evidence.labels is None:
        evidence = replace(evidence, data=_excerpt(evidence.data, rng))
    tensors = [*evidence.model.parameters(), *emission.buffers()]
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
