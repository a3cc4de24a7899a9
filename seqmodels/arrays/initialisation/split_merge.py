"""Mends the commonest bad optimum: two states on one regime, and one state on two.

The best path is cut into short pieces. A state is cheap to remove if others explain its pieces
nearly as well, and worth splitting if two emissions explain them much better than one.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from seqmodels.arrays.initialisation.assignments import Guesses
from seqmodels.arrays.input.observations import Observations
from seqmodels.base.clustering import k_means

PIECE = 16  # frames, at most
PASSES = 3  # of reassigning the pieces between a state's two halves


class Mending:
    """Of the model as it stands. `estimate(states)` is to give the emission one M-step on a guess
    [N], in which the state N stands for none. The model is left in any state."""

    def __init__(
        self, seen: Observations, guesses: Guesses, estimate: Callable[[Array], None]
    ) -> None:
        self.seen, self.n_states = seen, seen.transitions.n_states
        path = seen.best_states().numpy(force=True).clip(0)
        changes = np.diff(path, prepend=-1) != 0
        changes[guesses.lengths.cumsum()[:-1]] = True
        times = np.arange(len(path))
        self.firsts = np.flatnonzero((times - np.maximum.accumulate(times * changes)) % PIECE == 0)
        self.sizes, self.states = np.diff(self.firsts, append=len(path)), path[self.firsts]

        self.scores, pieces = self._piece_scores(), np.arange(len(self.firsts))
        own = self.scores[pieces, self.states]
        self.scores[pieces, self.states] = -np.inf
        self.losses = self._by_state(own - self.scores.max(1))

        moments = guesses.moments if guesses.own_moments is None else guesses.own_moments
        moments = np.add.reduceat(moments, self.firsts) / self.sizes[:, None].astype(moments.dtype)
        self.second_half = np.zeros(len(pieces), bool)
        for state in np.unique(self.states):
            mine = self.states == state
            self.second_half[mine] = _halves(moments[mine], self.sizes[mine], guesses.rng)
        for _ in range(PASSES):
            each = []
            for half in ~self.second_half, self.second_half:
                estimate(np.where(half, self.states, self.n_states).repeat(self.sizes))
                each.append(self._piece_scores()[pieces, self.states])
            self.second_half = each[1] > each[0]
        self.gains = self._by_state(np.maximum(*each) - own)

    def guess(self, most: int) -> tuple[Array, int]:
        """States [N] after up to `most` moves that each remove a state and split another, and the
        number of moves. Those after the first must look like gains."""
        moves, used = list[tuple[int, int]](), set[int]()
        # Halves always fit better, by what the typical state gains.
        gains = self.gains - np.median(self.gains) / 2
        for removed in np.argsort(self.losses):
            split = next((s for s in np.argsort(-gains) if s not in used | {removed}), None)
            if removed in used:
                continue
            if (
                len(moves) == most
                or split is None
                or (moves and gains[split] < self.losses[removed])
            ):
                break
            heirs = self.scores[self.states == removed].argmax(1)
            moves.append((removed, split))
            # Its twin is as cheap to remove, but one of them must stay.
            used |= {removed, split, *np.bincount(heirs, minlength=1).argsort()[-1:][: len(heirs)]}
        states, scores = self.states.copy(), self.scores.copy()
        scores[:, [removed for removed, _ in moves]] = -np.inf
        for removed, split in moves:
            states[self.states == removed] = scores[self.states == removed].argmax(1)
            states[(self.states == split) & self.second_half] = removed
        return states.repeat(self.sizes), len(moves)

    def _piece_scores(self) -> Array:
        """[P,N]; a state with several columns counts by its best."""

        def scores(batch: tuple) -> Tensor:
            found = self.seen.emission(*batch[:2])
            return found.unflatten(2, (self.n_states, -1)).amax(3).clamp_min(-1e30)

        return np.add.reduceat(self.seen.per_frame(scores).double().numpy(force=True), self.firsts)

    def _by_state(self, values: Array) -> Array:
        return np.bincount(self.states, values, self.n_states)


def _halves(points: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """Two clusters [P] of points that are means over `sizes` frames, along their main direction."""
    centred = (points - np.average(points, 0, sizes)) * np.sqrt(sizes)[:, None]
    direction = rng.normal(size=points.shape[1])
    for _ in range(10):
        direction = centred.T @ (centred @ direction)
        direction /= np.abs(direction).max() + 1e-300
    return k_means((centred @ direction)[:, None], 2, rng) == 1
