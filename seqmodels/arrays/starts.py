"""First values for an HMM's parameters: those of the guess that does best under EM."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.fitting import ChainEM, progress_bar, run_em
from seqmodels.arrays.guesses import Guesses
from seqmodels.arrays.observations import Observations
from seqmodels.emissions.base import Emission, Statistics
from seqmodels.ops.ranks import add_into

EXCERPT = 2**13  # frames on which starts are compared
# Rounds of a race between starts: EM iterations, then how far behind one may be, in nats a frame.
ROUNDS = ((2, 0.25), (5, 0.05), (20, 0.0))
CLEAR = 0.97  # if two guesses agree and frames are this sure of their state, the search ends
SETTLED = 1e-4  # a start that gains less a frame in an iteration has shown what it can do


class Snapshot:
    """Some tensors' values at one time."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self.tensors, self.values = tensors, [tensor.clone() for tensor in tensors]

    def restore(self) -> None:
        for tensor, value in zip(self.tensors, self.values, strict=True):
            tensor.copy_(value)


class Runner(NamedTuple):
    parameters: Snapshot
    level: float = -np.inf  # its log-likelihood a frame
    settled: bool = False


@torch.no_grad()
def start(
    seen: Observations,
    emission: Emission,
    kept: list[Tensor],
    n_starts: int,
    seed: int,
    progress: bool,
) -> None:
    """Give every parameter outside `kept` a value. `emission` is the model's own, unwrapped."""
    before = Snapshot(kept)
    emission.start_for(seen.data.frames, kept)
    before.restore()
    if _states_are_placed(emission, kept, seen.transitions.n_states):
        return
    rng = np.random.default_rng(seed)
    with _held(kept), progress_bar("starting", None, progress) as bar:
        _Search(_excerpt(seen, EXCERPT, rng), emission, rng, bar).run(n_starts)


class _Search:
    def __init__(
        self, seen: Observations, emission: Emission, rng: np.random.Generator, bar: object
    ) -> None:
        self.seen, self.emission, self.rng, self.bar = seen, emission, rng, bar
        self.tensors = [*seen.model.parameters(), *emission.buffers()]
        self.blank, self.guesses = Snapshot(self.tensors), Guesses(seen, emission, rng)

    def run(self, n_starts: int) -> None:
        tried, runners = list[np.ndarray](), list[Runner]()
        for guess in islice(self.guesses, n_starts):
            if not any(self.guesses.alike(guess, other) for other in tried):
                tried.append(guess)
                runners.append(self.enter(guess))
            elif len(tried) == 1 and self.seen.posteriors().amax(1).mean() > CLEAR:
                return
        leader = self.race(runners)
        rivals = [self.enter(guess) for guess in islice(self.guesses.reshuffled(), n_starts // 3)]
        self.race([leader, *rivals])

    def enter(self, states: np.ndarray) -> Runner:
        """One M-step on a guess."""
        self.blank.restore()
        seen, total = self.seen, Statistics()
        columns = torch.from_numpy(seen.transitions.columns_of(states)).to(seen.data.frames.device)
        for _, rows, data, batch in seen.groups:
            weights = data.pad(self.emission.posteriors_of_guess(columns[rows]).to(data.frames))
            add_into(total, seen.emission.statistics(batch.features, batch.lengths, weights))
        self.emission.update(total)
        self.emission.finish_start(self.guesses.frames, states, self.rng)
        seen.transitions.start_from(states)
        return Runner(Snapshot(self.tensors))

    def race(self, runners: list[Runner]) -> Runner:
        """Train in rounds, dropping the runners far behind. Leaves the model as the winner."""
        for n_iterations, margin in ROUNDS:
            if len(runners) == 1:
                break
            trained = [self.train(runner, n_iterations) for runner in runners]
            leader, *others = sorted(trained, key=lambda runner: -runner.level)
            runners = [
                leader,
                *(r for r in others if r.level > leader.level - margin and not r.settled),
            ]
        runners[0].parameters.restore()
        return runners[0]

    def train(self, runner: Runner, n_iterations: int) -> Runner:
        runner.parameters.restore()
        report = run_em(self.seen, n_iterations, SETTLED, ChainEM())
        level = report.history[-1] / len(self.seen.data.frames)
        return Runner(Snapshot(self.tensors), level, report.converged)


def _states_are_placed(emission: Emission, kept: list[Tensor], n_states: int) -> bool:
    """Whether what was set tells all states apart. Clusters would not line up with them."""
    known, locations = {id(value) for value in kept}, emission.location_parameters()
    if all(id(value) in known for value in emission.parameters()) or not locations:
        return True
    if not any(id(value) in known for value in locations):
        return False
    own = [v.flatten(1) for v in emission.parameters() if id(v) in known and len(v) == n_states]
    return len(torch.cat(own, 1).unique(dim=0)) == n_states


def _excerpt(seen: Observations, n_frames: int, rng: np.random.Generator) -> Observations:
    """About that many frames, in pieces from all over the data, or all if some have labels.

    Sequences go in an order that depends on their values alone, so that the order given cannot
    change the start.
    """
    lengths = seen.data.lengths.numpy()
    if len(lengths) == 1 and lengths[0] <= n_frames:
        return seen
    frames, firsts = seen.data.frames.numpy(force=True), lengths.cumsum() - lengths
    keys = np.array([zlib.crc32(own.tobytes()) for own in np.split(frames, firsts[1:])])
    order = np.lexsort((keys, lengths))
    firsts, lengths = firsts[order], lengths[order]
    if seen.labels is None and len(frames) > n_frames:
        piece = EXCERPT // 32
        times = np.concatenate([np.arange(0, size, piece) for size in lengths])
        firsts, lengths = (values.repeat(-(-lengths // piece)) for values in (firsts, lengths))
        firsts, lengths = firsts + times, np.minimum(lengths - times, piece)
        order = rng.permutation(len(firsts))
        chosen = order[lengths[order].cumsum() <= n_frames]
        firsts, lengths = firsts[chosen], lengths[chosen]
    shifts = (firsts - (lengths.cumsum() - lengths)).repeat(lengths)
    return seen.taken(shifts + np.arange(len(shifts)), lengths)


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
