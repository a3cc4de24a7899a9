"""The change from context-independent states to tied triphone states."""

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt
from seqmodels.base.distributed import all_gather
from seqmodels.decoding.transcript import Alignment
from seqmodels.features.moments import mean_and_variance, moment_rows
from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, GARBAGE, N_POSITIONS, SILENCE
from seqmodels.graphs.lexicon_expansion import unstressed
from seqmodels.graphs.topology import SILENCE_STATES, LeftToRight
from seqmodels.graphs.transitions import Transitions
from seqmodels.graphs.tree import cluster_units, grow_tree
from seqmodels.models.hmm.stages import restart_gaussians
from seqmodels.ops.graph import NONE
from seqmodels.stages.stage import Stage

BLOCK = 4096  # frames whose moments are held at a time


def tie_states(
    stage: Stage,
    frames_per_state: Positive = 500.0,
    min_frames: NonNegative = 50.0,
    max_states: PositiveInt = 4000,
    budget: Positive | None = None,
) -> None:
    """Grow the trees from the present alignment. Each tied state restarts as one Gaussian.

    There are at most `budget` times the square root of the frames.
    """
    old = stage.hmm_topology("tying")
    contexts, moments = context_moments(stage, old)
    old = LeftToRight(old.units, old.n_states, old.silence, None, old.bases)
    floor = tree_floor(moments)

    n_frames = moments[:, 0].sum()
    n_leaves = int(min(max_states, n_frames / frames_per_state, (budget or np.inf) * n_frames**0.5))
    questions = questions_about(old, contexts, moments, floor)
    tree = grow_tree(contexts, moments, questions, old.n_columns, n_leaves, min_frames, floor)

    tied = np.zeros((tree.n_leaves, moments.shape[1]))
    np.add.at(tied, tree.leaves(contexts[:, 0], contexts[:, 1:]), moments)
    like = stage.model.front_end.mean
    restart_gaussians(stage.model, torch.from_numpy(tied).to(like.device))
    stage.model.topology = new = LeftToRight(old.units, old.n_states, old.silence, tree, old.bases)
    transitions = Transitions(new.transition_groups, stage.model.transitions.floor)
    stage.model.transitions = transitions.to(like)


def tree_floor(moments: np.ndarray) -> np.ndarray:
    """The least variance [D] of a tree's node, from all the contexts' moments."""
    return 0.01 * mean_and_variance(torch.from_numpy(moments.sum(0)))[1].numpy() + 1e-12


def questions_about(
    topology: LeftToRight, contexts: np.ndarray, moments: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """The sets [Q, units] that a tree may ask about, from what `context_moments` gives."""
    owners = LeftToRight(topology.units, topology.n_states, bases=topology.bases).unit_of_column
    states = [place for unit in np.unique(owners) for place in range(len(topology.untied[unit]))]
    place_in_unit = np.array(states)[contexts[:, 0]]
    questions = [_about_positions(len(topology.units)), *_about_stress(topology)]
    # A neighbour is heard through its near edge, so cluster by first, middle and last states.
    for place in {0, topology.n_states // 2, topology.n_states - 1}:
        by_unit = np.zeros((len(topology.units), moments.shape[1]))
        rows = place_in_unit == place
        np.add.at(by_unit, owners[contexts[rows, 0]], moments[rows])
        questions.append(cluster_units(by_unit, floor)[:, topology.bases])
    return np.unique(np.concatenate(questions), axis=0)


def _about_positions(n_units: int) -> np.ndarray:
    """Each position in a word, then all that begin one, then all that end one: [6, units]."""
    codes = np.arange(n_units)
    edges = [(codes < N_POSITIONS) & (codes & flag > 0) for flag in (BEGINS, ENDS)]
    return np.stack([codes == position for position in range(N_POSITIONS)] + edges)


def _about_stress(topology: LeftToRight) -> list[np.ndarray]:
    """The vowels [1, units] with each mark of stress, if such vowels share their states."""
    if len(set(topology.bases)) == len(topology.units):
        return []
    marks = np.array([unit.removeprefix(unstressed(unit)) for unit in topology.units])
    return [(marks == mark)[None] for mark in sorted(set(marks) - {""})]


def context_moments(stage: Stage, topology: LeftToRight) -> tuple[np.ndarray, np.ndarray]:
    """Each (root, left, right, position, unit) seen [N,5], and its frames' moments [N,1+2D]."""
    n_units = len(topology.units)
    max_roots = n_units * max(topology.n_states, SILENCE_STATES)
    shape = (max_roots, n_units, n_units, N_POSITIONS, n_units)
    total = _Sums(1 + 2 * stage.model.n_features)
    for frames, paths in stage.aligned_frames():
        contexts = np.concatenate([frame_contexts(path, topology) for path in paths])
        known = contexts[:, 0] != NONE
        keys, frames = np.ravel_multi_index(tuple(contexts[known].T), shape), frames.cpu()[known]
        for first in range(0, len(keys), BLOCK):
            total.add(keys[first : first + BLOCK], moment_rows(frames[first : first + BLOCK]))
    shares = all_gather(total.sorted())
    if len(shares) > 1:  # in one order on every rank, or rounding could grow different trees
        total = _Sums(shares[0][1].shape[1])
        for share in shares:
            total.add(*share)
        shares = [total.sorted()]
    keys, sums = shares[0]
    return np.stack(np.unravel_index(keys, shape), 1), sums.numpy()


class _Sums:
    """Rows summed by their keys, in a table that grows."""

    def __init__(self, width: int) -> None:
        self._places: dict[int, int] = {}
        self._table = torch.zeros(BLOCK, width, dtype=torch.float64)

    def add(self, keys: np.ndarray, rows: Tensor) -> None:
        distinct, own = np.unique(keys, return_inverse=True)
        places = [self._places.setdefault(key, len(self._places)) for key in distinct.tolist()]
        while len(self._places) > len(self._table):
            self._table = torch.cat([self._table, torch.zeros_like(self._table)])
        self._table.index_add_(0, torch.tensor(places, dtype=torch.int64)[own], rows)

    def sorted(self) -> tuple[np.ndarray, Tensor]:
        keys = np.array(list(self._places), np.int64)
        return np.sort(keys), self._table[np.argsort(keys)]


def frame_contexts(path: Alignment, topology: LeftToRight) -> np.ndarray:
    """Each frame's (root, left, right, position, unit) [T,5]. Garbage has the root NONE."""
    labels, _, begins = topology.read_labels(path.labels)
    firsts = np.flatnonzero(labels != NONE)
    units, segment = labels[firsts], np.cumsum(labels != NONE) - 1
    # Within a unit, the column changes exactly when the state does.
    steps = np.cumsum(np.diff(path.columns, prepend=path.columns[0]) != 0)
    roots = topology.first_roots[units][segment] + steps - steps[firsts][segment]
    is_filler = units < len(FILLERS)
    heard = np.pad(topology.heard_as[units], 1, constant_values=SILENCE)
    left, right = (np.where(is_filler, SILENCE, side)[segment] for side in (heard[:-2], heard[2:]))
    ends = np.append((begins[firsts] | is_filler)[1:], True)
    position = ((BEGINS * begins[firsts] + ENDS * ends) * ~is_filler)[segment]
    roots, own = np.where(units[segment] == GARBAGE, NONE, roots), (units * ~is_filler)[segment]
    return np.stack([roots, left, right, position, own], 1)
