"""Split-and-merge moves, which repair a common local optimum of EM: two states share one regime
while another state covers two.

The Viterbi path is cut into short segments. A state is cheap to remove if other states explain its
segments nearly as well, and worth splitting if two emissions explain them much better than one.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.arrays.initialisation.assignments import InitialAssignments
from seqmodels.arrays.input.observations import Observations
from seqmodels.base.clustering import k_means

SEGMENT_FRAMES = 16  # the maximum length of a segment
N_PASSES = 3  # of reassigning the segments between a state's two halves


class SplitMerge:
    """Estimates of the log-likelihood lost by removing each HMM state and gained by splitting it.

    `estimate(states)` must run one M-step of the emission on a state assignment `[F]`, ignoring
    frames with the value `n_states`. The constructor calls it, and so overwrites the model's
    parameters.
    """

    def __init__(self, assignments: InitialAssignments, estimate: Callable[[Array], None]) -> None:
        self.obs, self.n_states = assignments.obs, assignments.n_states
        path = self.obs.best_states().numpy(force=True).clip(0)
        changes = np.diff(path, prepend=-1) != 0
        changes[assignments.lengths.cumsum()[:-1]] = True
        times = np.arange(len(path))
        elapsed = times - np.maximum.accumulate(times * changes)
        self.starts = np.flatnonzero(elapsed % SEGMENT_FRAMES == 0)
        self.sizes, self.states = np.diff(self.starts, append=len(path)), path[self.starts]

        self.scores, segments = self._segment_scores(), np.arange(len(self.starts))
        current = self.scores[segments, self.states]
        self.scores[segments, self.states] = -np.inf
        self.losses = np.bincount(self.states, current - self.scores.max(1), self.n_states)

        moments = assignments.best_moments
        moments = np.add.reduceat(moments, self.starts) / self.sizes[:, None].astype(moments.dtype)
        self.second_half = np.zeros(len(segments), bool)
        for state in np.unique(self.states):
            mask = self.states == state
            self.second_half[mask] = _bisect(moments[mask], self.sizes[mask], assignments.rng)
        for _ in range(N_PASSES):
            halves = []
            for half in ~self.second_half, self.second_half:
                estimate(np.where(half, self.states, self.n_states).repeat(self.sizes))
                halves.append(self._segment_scores()[segments, self.states])
            self.second_half = halves[1] > halves[0]
        self.gains = np.bincount(self.states, np.maximum(*halves) - current, self.n_states)

    def propose(self, max_moves: int) -> tuple[Array, int]:
        """Return a new state assignment `[F]` and the number of moves that produced it.

        Each of up to `max_moves` moves removes one state and splits another. The first move is
        always tried, and later ones only if their estimated gain covers their loss.
        """
        moves, used = list[tuple[int, int]](), set[int]()
        # Any split improves the fit, so discount each gain by half of the median gain.
        gains = self.gains - np.median(self.gains) / 2
        for removed in np.argsort(self.losses):
            if removed in used:
                continue
            split = next((s for s in np.argsort(-gains) if s not in used | {removed}), None)
            if len(moves) == max_moves or split is None:
                break
            if moves and gains[split] < self.losses[removed]:
                break
            targets = self.scores[self.states == removed].argmax(1)
            moves.append((removed, split))
            # The state that absorbs the removed one is as cheap to remove, but it must stay.
            used |= {removed, split, *np.bincount(targets).argsort()[-1:]}
        states, scores = self.states.copy(), self.scores.copy()
        scores[:, [removed for removed, _ in moves]] = -np.inf
        for removed, split in moves:
            states[self.states == removed] = scores[self.states == removed].argmax(1)
            states[(self.states == split) & self.second_half] = removed
        return states.repeat(self.sizes), len(moves)

    def _segment_scores(self) -> Array:
        """Return the log-likelihood `[P, N]` of P segments of the Viterbi path under each state."""
        return np.add.reduceat(state_scores(self.obs).numpy(force=True), self.starts)


def state_scores(obs: Observations) -> Tensor:
    """Return the finite float64 log-likelihood `[F, N]` of each frame under each state's emission.

    If a state has several output distributions, the best one is used at each frame.
    """

    def scores(batch: tuple) -> Tensor:
        found = obs.emission(*batch[:2])
        return found.unflatten(2, (obs.transitions.n_states, -1)).amax(3).clamp_min(-1e30)

    return obs.per_frame(scores).double()


def _bisect(points: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """Split P points into two clusters along their first principal component, and return a mask
    `[P]` of one cluster. Each point is a mean over `sizes` frames, which weight that component.
    """
    centred = (points - np.average(points, 0, sizes)) * np.sqrt(sizes)[:, None]
    direction = rng.normal(size=points.shape[1])
    for _ in range(10):
        direction = centred.T @ (centred @ direction)
        direction /= np.abs(direction).max() + 1e-300
    return k_means((centred @ direction)[:, None], 2, rng) == 1
