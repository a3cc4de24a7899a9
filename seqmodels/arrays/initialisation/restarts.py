"""First values for an HMM's parameters: those of the guess that does best under EM."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.fitting import progress_bar, run_em
from seqmodels.arrays.initialisation.assignments import Guesses
from seqmodels.arrays.initialisation.split_merge import Mending
from seqmodels.arrays.input.observations import Observations
from seqmodels.base.distributed import accumulate
from seqmodels.emissions.base import Emission, Statistics

EXCERPT = (2**13, 2**17)  # the range of the frames on which starts are compared
FRAMES_PER_PARAMETER = 10
PIECE = 256  # frames of an excerpt that stay together
COSTLY = 10**8  # frames times parameters, above which few guesses are tried, and mending does more
# Below these numbers of frames, optima are many and early leads mean little, so the race is long.
SHORT, SHORT_REGRESSION = 600, 3000
SMALL = 100  # parameters; a larger model cannot afford that race
MORE_RACES = 2  # for such a series, if it does show many optima
HORIZON = 30  # iterations for which a runner's last gain is hoped to go on
MENDING_ITERATIONS = 6
FEW = 0.15  # of an equal share of the frames
CLEAR = 0.97  # if two guesses agree and frames are this sure of their state, the search ends
SETTLED = 1e-4  # a start that gains less a frame in an iteration has shown what it can do


class Round(NamedTuple):
    """Of a race between starts."""

    n_iterations: int
    share: float  # of the first runners, that may go on
    margin: float  # how far behind they may be, in nats a frame


ROUNDS = Round(2, 0.5, 0.25), Round(5, 0.25, 0.05), Round(20, 0, 0)
SHORT_ROUNDS = Round(7, 1, 0.3), Round(12, 1, 0.2), Round(25, 0, 0)
COSTLY_ROUNDS = (Round(4, 0, 0),)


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
    gain: float = np.inf  # in its last iteration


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
    rng, size = np.random.default_rng(seed), sum(map(Tensor.numel, seen.model.parameters()))
    excerpt = _excerpt(seen, int(np.clip(FRAMES_PER_PARAMETER * size, *EXCERPT)), rng)
    with _held(kept), progress_bar("starting", None, progress) as bar:
        _Search(excerpt, emission, rng, size, bar).run(n_starts)


class _Search:
    def __init__(
        self, seen: Observations, emission: Emission, rng: np.random.Generator, size: int, bar: Any
    ) -> None:
        """`size` is about the number of parameters."""
        self.seen, self.emission, self.rng, self.bar = seen, emission, rng, bar
        self.n_frames = n_frames = len(seen.data.frames)
        is_plain = seen.transitions.is_matrix and not (
            emission.n_past_frames() or emission.n_regressors
        )
        short = min(SHORT, 3 * FRAMES_PER_PARAMETER * size) if is_plain else SHORT_REGRESSION
        self.is_costly, self.is_short = n_frames * size > COSTLY, n_frames < short and size < SMALL
        self.settled = SETTLED / 10 if self.is_short else SETTLED
        self.reached: list[float] = []  # the level at which each runner left its race
        self.tensors = [*seen.model.parameters(), *emission.buffers()]
        self.blank = Snapshot(self.tensors)
        self.guesses = Guesses(seen, emission, rng, self.is_costly)

    def run(self, n_starts: int) -> None:
        """Leaves the model as the best that was found."""
        tried, runners = list[np.ndarray](), list[Runner]()
        for guess in islice(self.guesses, (n_starts + 3) // 4 if self.is_costly else n_starts):
            if not any(self.guesses.alike(guess, other) for other in tried):
                tried.append(guess)
                runners.append(self.enter(guess))
            elif len(tried) == 1 and self.seen.posteriors().amax(1).mean() > CLEAR:
                return
        leader, n_states = self.race(runners), self.seen.transitions.n_states
        for _ in range(MORE_RACES if self.is_short and n_starts >= 3 else 0):
            if not self.has_many_optima():
                break
            more = [self.enter(guess) for guess in islice(self.guesses.rough(), n_starts)]
            leader = self.race([leader, *more])
        if n_starts < 3 or n_states < 3 or not self.guesses.can_rename:
            return
        if not self.is_costly:
            rivals = [
                self.enter(guess) for guess in islice(self.guesses.reshuffled(), n_starts // 3)
            ]
            leader = self.race([leader, *rivals])
        if n_states > 3:
            self.mend(leader, n_starts)

    def mend(self, leader: Runner, n_rounds: int) -> None:
        """Move states from where they are spare to where they are needed, while that gains."""
        leader = self.train(leader, MENDING_ITERATIONS)
        for _ in range(n_rounds):
            mending = Mending(self.seen, self.guesses, self.estimate)
            guess, n_moves = mending.guess(most=self.seen.transitions.n_states // 3)
            rival = self.train(self.enter(guess), MENDING_ITERATIONS)
            if rival.level < leader.level and n_moves > 1:
                rival = self.train(self.enter(mending.guess(most=1)[0]), MENDING_ITERATIONS)
            gain, leader = rival.level - leader.level, max(leader, rival, key=lambda r: r.level)
            if gain < 10 * SETTLED:
                break
        leader.parameters.restore()

    def enter(self, states: np.ndarray) -> Runner:
        self.estimate(states)
        self.seen.transitions.start_from(states)
        return Runner(Snapshot(self.tensors))

    def estimate(self, states: np.ndarray) -> None:
        """One M-step of the emission, on a guess in which the state N stands for none."""
        self.blank.restore()
        seen, total, n = self.seen, Statistics(), self.seen.transitions.n_states
        columns = torch.from_numpy(seen.transitions.columns_of(states % n)).to(
            seen.data.frames.device
        )
        counted = torch.from_numpy(states < n).to(columns.device)[:, None]
        for _, rows, data, batch in seen.groups:
            weights = self.emission.posteriors_of_guess(columns[rows]).mul_(counted[rows])
            sums = seen.emission.statistics(
                batch.features, batch.lengths, data.pad(weights.to(data.frames))
            )
            accumulate(total, sums)
        self.emission.update(total)
        self.emission.finish_start(self.guesses.frames, states % n, self.rng)

    def race(self, runners: list[Runner]) -> Runner:
        """Train in rounds, dropping the runners far behind. Leaves the model as the winner."""
        known = [runner.level for runner in runners]
        rounds = COSTLY_ROUNDS if self.is_costly else SHORT_ROUNDS if self.is_short else ROUNDS
        for n_iterations, share, margin in rounds:
            if len(runners) == 1:
                break
            trained = [r if r.gain < self.settled else self.train(r, n_iterations) for r in runners]
            leader, *others = sorted(trained, key=lambda runner: -runner.level)
            rising = (runner for runner in others if runner.gain > self.settled)
            near = [r for r in rising if leader.level - r.level < min(margin, HORIZON * r.gain)]
            runners = [leader, *near[: int(share * len(known))]]
            self.reached += [r.level for r in others if r not in runners and r.level not in known]
        self.reached += [] if runners[0].level in known else [runners[0].level]
        runners[0].parameters.restore()
        return runners[0]

    def has_many_optima(self) -> bool:
        """Whether few runners have come near the best one, and most have ended far below it."""
        if len(self.reached) < 3 or max(self.reached) == -np.inf:
            return False
        behind = (max(self.reached) - np.array(self.reached)) * self.n_frames
        return bool(np.mean(behind < 0.3) < 0.4 and np.median(behind) > 2)

    def train(self, runner: Runner, n_iterations: int) -> Runner:
        runner.parameters.restore()
        history = run_em(self.seen, n_iterations, self.settled).history
        if self.bar is not None:
            self.bar.update(len(history))
        before, level = (total / self.n_frames for total in history[-2:])
        gain = abs(level - before)
        return Runner(Snapshot(self.tensors), -np.inf if self.is_spurious() else level, gain)

    def is_spurious(self) -> bool:
        """Whether a state has closed in on a few frames, where the likelihood has no bound."""
        if self.is_costly or not (states := self.emission.collapsed_states()):
            return False
        return bool(
            self.seen.posteriors()[:, states].mean(0).min() < FEW / self.seen.transitions.n_states
        )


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
        times = np.concatenate([np.arange(0, size, PIECE) for size in lengths])
        firsts, lengths = (values.repeat(-(-lengths // PIECE)) for values in (firsts, lengths))
        firsts, lengths = firsts + times, np.minimum(lengths - times, PIECE)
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
