"""Multi-start initialisation of an HMM: short EM runs from several starts, keeping the best."""

import zlib
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.fitting import Snapshot, progress_bar, run_em
from seqmodels.arrays.initialisation.assignments import InitialAssignments
from seqmodels.arrays.initialisation.split_merge import SplitMerge, state_scores
from seqmodels.arrays.input.observations import Observations
from seqmodels.base.distributed import accumulate
from seqmodels.emissions.base import Emission, Statistics

SUBSAMPLE_FRAMES = (2**13, 2**17)  # the fewest and most frames on which to compare starts
FRAMES_PER_PARAMETER = 10
CHUNK = 256  # consecutive frames in each piece of the subsample
LARGE_PROBLEM = 10**8  # frames * parameters, above which fewer starts are tried
# Series with fewer frames have many optima and misleading early scores, so runs last longer.
SHORT, SHORT_REGRESSION = 600, 3000
SMALL_MODEL = 100  # parameters; a larger model cannot afford those longer runs
EXTRA_SEARCHES = 2  # further sets of starts for a short series that shows many optima
HORIZON = 30  # iterations over which a run's last gain is extrapolated
SPLIT_MERGE_ITERATIONS = 6
MARKOV_ITERATIONS = 10  # for the Markov chain whose best path initialises explicit durations
MIN_OCCUPANCY = 0.15  # of an equal share of the frames; a collapsed state with less is spurious
OUTLIER_GAIN = 50.0  # nats per frame over the other states, beyond which it is one of outliers
CONFIDENT = 0.97  # mean top posterior at which two agreeing starts end the search
TOLERANCE = 1e-4  # nats per frame; a run that gains less in an iteration has converged


class Round(NamedTuple):
    """One round of a multi-start search: how long each EM run trains, and which runs survive."""

    n_iterations: int
    share: float  # the most runs that survive besides the best, as a fraction of the initial number
    margin: float  # how far a survivor may trail the best run, in nats per frame


ROUNDS = Round(2, 0.5, 0.25), Round(5, 0.25, 0.05), Round(20, 0, 0)
SHORT_ROUNDS = Round(7, 1, 0.3), Round(12, 1, 0.2), Round(25, 0, 0)
LARGE_ROUNDS = (Round(4, 0, 0),)


class Run(NamedTuple):
    """The state of one EM run in a multi-start search."""

    parameters: Snapshot
    score: float = -np.inf  # log-likelihood per frame
    gain: float = np.inf  # the score's change in the last iteration


@torch.no_grad()
def initialise(
    obs: Observations,
    emission: Emission,
    kept: list[Tensor],
    n_starts: int,
    seed: int,
    progress: bool,
) -> None:
    """Initialise an HMM's parameters in place by a multi-start search, except for those in `kept`.

    The search is skipped if the kept parameters already distinguish all the states. `emission` is
    the model's own, without the wrappers that `obs.emission` may have.
    """
    before = Snapshot(kept)
    emission.initialise_from_frames(obs.data.frames, kept)
    before.restore()
    chain, known = obs.transitions, set(map(id, kept))
    markov = obs
    obs.adapt_graph()
    if chain.max_duration and not known >= set(map(id, chain.durations.parameters())):
        # Free durations can fit noise as bursts of short visits, so they start from a Markov chain.
        markov = replace(obs, transitions=chain.without_durations(), inputs=None)
    if needs_search(emission, kept, chain.n_states):
        searched = obs if known & set(map(id, chain.parameters())) else markov
        _search(searched, emission, kept, n_starts, seed, progress)
    if markov is not obs:
        emitting = Snapshot([*emission.parameters()])
        run_em(markov, MARKOV_ITERATIONS, TOLERANCE, check=False)
        chain.start_from(markov.best_states().numpy(force=True).clip(0))
        emitting.restore()
        before.restore()
        obs.adapt_graph()


def _search(
    obs: Observations, emission: Emission, kept: list[Tensor], n_starts: int, seed: int, shown: bool
) -> None:
    rng, size = np.random.default_rng(seed), sum(map(Tensor.numel, obs.model.parameters()))
    subsample = _subsample(obs, int(np.clip(FRAMES_PER_PARAMETER * size, *SUBSAMPLE_FRAMES)), rng)
    with ExitStack() as on_exit, progress_bar("starting", None, shown) as bar:
        for parameter in kept:  # frozen during the search
            on_exit.callback(parameter.requires_grad_, parameter.requires_grad)
            parameter.requires_grad_(False)
        _MultiStart(subsample, emission, rng, size, bar).search(n_starts)


class _MultiStart:
    """A search for good initial HMM parameters, by short EM runs from several state assignments.

    `size` is the approximate number of parameters, and `bar` is a progress bar or None.
    """

    def __init__(
        self, obs: Observations, emission: Emission, rng: np.random.Generator, size: int, bar: Any
    ) -> None:
        self.obs, self.emission, self.rng, self.bar = obs, emission, rng, bar
        self.n_frames = n_frames = len(obs.data.frames)
        is_regression = emission.n_past_frames() or emission.n_regressors
        is_plain = obs.transitions.is_simple and not is_regression
        short = min(SHORT, 3 * FRAMES_PER_PARAMETER * size) if is_plain else SHORT_REGRESSION
        self.is_large = n_frames * size > LARGE_PROBLEM
        self.is_short = n_frames < short and size < SMALL_MODEL
        self.tol = TOLERANCE / 10 if self.is_short else TOLERANCE
        self.final_scores: list[float] = []  # each run's score when it won or was eliminated
        self.tensors = [*obs.model.parameters(), *emission.buffers()]
        self.defaults = Snapshot(self.tensors)
        self.assignments = InitialAssignments(obs, emission, rng, self.is_large)

    def search(self, n_starts: int) -> None:
        """Run EM from about `n_starts` initial alignments, then try split-and-merge moves.

        The model is left with the best parameters found.
        """
        tried, runs = list[np.ndarray](), list[Run]()
        for states in islice(self.assignments, (n_starts + 3) // 4 if self.is_large else n_starts):
            if not any(self.assignments.are_similar(states, other) for other in tried):
                tried.append(states)
                runs.append(self.new_run(states))
            elif len(tried) == 1 and self.obs.posteriors().amax(1).mean() > CONFIDENT:
                return
        best, n_states = self.select_best(runs), self.obs.transitions.n_states
        for _ in range(EXTRA_SEARCHES if self.is_short and n_starts >= 3 else 0):
            if not self.has_many_optima():
                break
            more = islice(self.assignments.random_assignments(), n_starts)
            best = self.select_best([best, *map(self.new_run, more)])
        if n_starts < 3 or n_states < 3 or not self.assignments.are_exchangeable:
            return
        if not self.is_large:
            more = islice(self.assignments.split_merge_proposals(), n_starts // 3)
            best = self.select_best([best, *map(self.new_run, more)])
        if n_states > 3:
            self.split_and_merge(best, n_starts)

    def split_and_merge(self, best: Run, n_rounds: int) -> None:
        """Repeatedly remove redundant states and split others, for up to `n_rounds` rounds or until
        the likelihood stops rising. The model is left at the best parameters.
        """
        best = self.train(best, SPLIT_MERGE_ITERATIONS)
        for _ in range(n_rounds):
            moves = SplitMerge(self.assignments, self.estimate)
            states, n_moves = moves.propose(self.obs.transitions.n_states // 3)
            trial = self.train(self.new_run(states), SPLIT_MERGE_ITERATIONS)
            if trial.score < best.score and n_moves > 1:
                trial = self.train(self.new_run(moves.propose(1)[0]), SPLIT_MERGE_ITERATIONS)
            gain, best = trial.score - best.score, max(best, trial, key=lambda r: r.score)
            if gain < 10 * TOLERANCE:
                break
        best.parameters.restore()

    def new_run(self, states: np.ndarray) -> Run:
        """Start an EM run, with parameters estimated from each frame's assigned state `[F]`."""
        self.estimate(states)
        self.obs.transitions.start_from(states)
        return Run(Snapshot(self.tensors))

    def estimate(self, states: np.ndarray) -> None:
        """Reset the model, and run one M-step of the emission on a hard state assignment `[F]`.

        Frames that are assigned the value `n_states` are ignored.
        """
        self.defaults.restore()
        obs, total, n = self.obs, Statistics(), self.obs.transitions.n_states
        counted = torch.from_numpy(states < n).to(obs.data.frames.device)[:, None]
        columns = torch.from_numpy(obs.transitions.columns_of(states % n)).to(counted.device)
        for _, rows, data, batch in obs.groups:
            weights = self.emission.initial_posteriors(columns[rows]).mul_(counted[rows])
            weights = data.pad(weights.to(data.frames))
            accumulate(total, obs.emission.statistics(batch.features, batch.lengths, weights))
        self.emission.update(total)
        self.emission.finish_initialisation(self.assignments.frames, states % n, self.rng)

    def select_best(self, runs: list[Run]) -> Run:
        """Train the EM runs in rounds, dropping those far behind, and return the best.

        The model is left with that run's parameters.
        """
        known = [run.score for run in runs]
        rounds = LARGE_ROUNDS if self.is_large else SHORT_ROUNDS if self.is_short else ROUNDS
        for n_iterations, share, margin in rounds:
            if len(runs) == 1:
                break
            trained = [r if r.gain < self.tol else self.train(r, n_iterations) for r in runs]
            best, *others = sorted(trained, key=lambda run: -run.score)
            rising = (run for run in others if run.gain > self.tol)
            near = [r for r in rising if best.score - r.score < min(margin, HORIZON * r.gain)]
            runs = [best, *near[: int(share * len(known))]]
            self.final_scores += [r.score for r in others if r not in runs and r.score not in known]
        self.final_scores += [] if runs[0].score in known else [runs[0].score]
        runs[0].parameters.restore()
        return runs[0]

    def has_many_optima(self) -> bool:
        """Return whether few EM runs ended near the best likelihood, and most far below it."""
        if len(self.final_scores) < 3 or max(self.final_scores) == -np.inf:
            return False
        behind = (max(self.final_scores) - np.array(self.final_scores)) * self.n_frames  # nats
        return bool(np.mean(behind < 0.3) < 0.4 and np.median(behind) > 2)

    def train(self, run: Run, n_iterations: int) -> Run:
        """Continue an EM run for up to `n_iterations`. A degenerate run scores minus infinity."""
        run.parameters.restore()
        history = run_em(self.obs, n_iterations, self.tol).history
        if self.bar is not None:
            self.bar.update(len(history))
        before, score = (total / self.n_frames for total in history[-2:])
        gain = abs(score - before)
        return Run(Snapshot(self.tensors), -np.inf if self.is_spurious() else score, gain)

    def is_spurious(self) -> bool:
        """Return whether a state's variance has collapsed onto a few frames.

        The likelihood is unbounded there. Outliers that no other state can explain are a real
        state. To save time, a problem that `is_large` is not checked.
        """
        if self.is_large or not (states := self.emission.collapsed_states()):
            return False
        probs, n = self.obs.posteriors(), self.obs.transitions.n_states
        rare = [state for state in states if probs[:, state].mean() < MIN_OCCUPANCY / n]
        if not rare:
            return False
        scores = state_scores(self.obs)
        gains = scores[:, rare] - scores[:, np.setdiff1d(range(n), rare)].amax(1, keepdim=True)
        return bool(((gains - OUTLIER_GAIN) * probs[:, rare]).sum(0).min() < 0)


def needs_search(emission: Emission, kept: list[Tensor], n_states: int) -> bool:
    """Return whether the states should be initialised by clustering.

    They should not if the user's parameters, `kept`, already distinguish them all, since clusters
    would not match their numbering, or if the emission has nothing to initialise.
    """
    known, locations = {id(value) for value in kept}, emission.location_parameters()
    parameters = list(emission.parameters())
    if all(id(value) in known for value in parameters) or not locations:
        return False
    if not any(id(value) in known for value in locations):
        return True
    return has_equal_states([v for v in parameters if id(v) in known], n_states)


def has_equal_states(parameters: list[Tensor], n_states: int, dtype: type = np.float64) -> bool:
    """Return whether two states agree, as `dtype`, in all the parameters that have a row each."""
    arrays = [value.numpy(force=True) for value in parameters if len(value) == n_states]
    rows = np.concatenate([array.reshape(n_states, -1) for array in arrays], 1)
    with np.errstate(over="ignore"):
        return len({row.tobytes() for row in rows.astype(dtype)}) < n_states


def _subsample(obs: Observations, n_frames: int, rng: np.random.Generator) -> Observations:
    """Return about `n_frames` frames, in random chunks of the data; all frames if any has a label.

    Sequences are first sorted by length and checksum, so that their order in the input cannot
    change the initialisation.
    """
    lengths = obs.data.lengths.numpy()
    if len(lengths) == 1 and lengths[0] <= n_frames:
        return obs
    frames, starts = obs.data.frames.numpy(force=True), lengths.cumsum() - lengths
    keys = np.array([zlib.crc32(part.tobytes()) for part in np.split(frames, starts[1:])])
    order = np.lexsort((keys, lengths))
    starts, lengths = starts[order], lengths[order]
    if obs.labels is None and len(frames) > n_frames:
        times = np.concatenate([np.arange(0, size, CHUNK) for size in lengths])
        starts, lengths = (values.repeat(-(-lengths // CHUNK)) for values in (starts, lengths))
        starts, lengths = starts + times, np.minimum(lengths - times, CHUNK)
        order = rng.permutation(len(starts))
        chosen = order[lengths[order].cumsum() <= n_frames]
        starts, lengths = starts[chosen], lengths[chosen]
    shifts = (starts - (lengths.cumsum() - lengths)).repeat(lengths)
    return obs.subset(shifts + np.arange(len(shifts)), lengths)
