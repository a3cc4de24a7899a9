"""Decision-tree tying of triphone states (Young, Odell and Woodland, 1994)."""

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.constraints import NonNegative, Positive, PositiveInt
from seqmodels.base.distributed import all_gather
from seqmodels.decoding.transcript import Alignment
from seqmodels.features.moments import mean_and_variance, moment_rows
from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, GARBAGE, N_POSITIONS, SILENCE
from seqmodels.graphs.ipa import natural_classes
from seqmodels.graphs.lexicon_expansion import unstressed
from seqmodels.graphs.topology import SILENCE_STATES, LeftToRight
from seqmodels.graphs.transitions import Transitions
from seqmodels.graphs.tree import cluster_units, grow_tree
from seqmodels.models.hmm.stages import restart_gaussians
from seqmodels.ops.graph import NONE
from seqmodels.stages.stage import Stage

BLOCK_SIZE = 4096  # frames whose moments are computed at a time


def tie_states(
    stage: Stage,
    frames_per_state: Positive = 500.0,
    min_frames: NonNegative = 50.0,
    max_states: PositiveInt = 4000,
    budget: Positive | None = None,
    articulatory: bool = False,
) -> None:
    """Replace the HMM's states by tied triphone states, with trees grown on the current alignment.

    Each tied state restarts as one Gaussian, and the transition probabilities are reset. The number
    of tied states is limited by `frames_per_state`, `max_states` and `budget` together.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        frames_per_state: There is at most one tied state for this many training frames. Default
            500.
        min_frames: The least number of frames on each side of a split. Default 50.
        max_states: The largest number of tied states. Default 4000.
        budget: There are at most `budget * sqrt(training frames)` tied states. Default None, for no
            such limit.
        articulatory: Whether the trees ask about articulatory features, and not about acoustic
            clusters of units. The units must then be IPA segments. Default False.
    """
    old, like = stage.hmm_topology("tying"), stage.model.front_end.mean
    contexts, moments = context_moments(stage, old)
    old = LeftToRight(old.units, old.n_states, old.silence, None, old.bases)

    n_frames = moments[:, 0].sum()
    n_leaves = int(min(max_states, n_frames / frames_per_state, (budget or np.inf) * n_frames**0.5))
    questions, floor = questions_and_floor(old, contexts, moments)
    if articulatory:
        questions = _articulatory_questions(old.units)
    tree = grow_tree(contexts, moments, questions, old.n_columns, n_leaves, min_frames, floor)

    tied = np.zeros((tree.n_leaves, moments.shape[1]))
    np.add.at(tied, tree.leaves(contexts[:, 0], contexts[:, 1:]), moments)
    restart_gaussians(stage.model, torch.from_numpy(tied).to(like.device))
    stage.model.topology = new = LeftToRight(old.units, old.n_states, old.silence, tree, old.bases)
    transitions = Transitions(new.transition_groups, stage.model.transitions.floor)
    stage.model.transitions = transitions.to(like)


def questions_and_floor(
    topology: LeftToRight, contexts: np.ndarray, moments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return phonetic decision trees' questions, as masks [questions, units], and variance floor.

    The questions are sets of word positions, sets of vowels with the same stress, and clusters of
    acoustically similar units. The floor [D] is 1% of the variance of all frames. `contexts` and
    `moments` come from `context_moments`.
    """
    floor = 0.01 * mean_and_variance(torch.from_numpy(moments.sum(0)))[1].numpy() + 1e-12
    owners = LeftToRight(topology.units, topology.n_states, bases=topology.bases).unit_of_column
    state_in_unit = contexts[:, 0] - topology.first_roots[owners[contexts[:, 0]]]
    questions = [_position_questions(len(topology.units)), *_stress_questions(topology)]
    # Coarticulation depends on a neighbour's near edge, so cluster by each part of a unit.
    for state in {0, topology.n_states // 2, topology.n_states - 1}:
        by_unit = np.zeros((len(topology.units), moments.shape[1]))
        rows = state_in_unit == state
        np.add.at(by_unit, owners[contexts[rows, 0]], moments[rows])
        questions.append(cluster_units(by_unit, floor)[:, topology.bases])
    return np.unique(np.concatenate(questions), axis=0), floor


def _articulatory_questions(units: tuple[str, ...]) -> np.ndarray:
    """Return masks [questions, units] of word positions, silence, and classes of IPA segments."""
    classes = np.pad(natural_classes(units[len(FILLERS) :]), ((0, 0), (len(FILLERS), 0)))
    silence = np.arange(len(units))[None] == SILENCE
    return np.concatenate([_position_questions(len(units)), silence, classes])


def _position_questions(n_units: int) -> np.ndarray:
    """Return six decision-tree questions [6, units] about the position of a phone in its word.

    There is one each for initial, internal, final and only phone, one for "begins a word" and one
    for "ends a word". The positions are numbered, and indexed like units.
    """
    codes = np.arange(n_units)
    edges = [(codes < N_POSITIONS) & (codes & flag > 0) for flag in (BEGINS, ENDS)]
    return np.stack([codes == position for position in range(N_POSITIONS)] + edges)


def _stress_questions(topology: LeftToRight) -> list[np.ndarray]:
    """Return a mask [1, units] of the vowels with each stress mark.

    The list is empty unless vowels that differ only in stress share their untied states.
    """
    if len(set(topology.bases)) == len(topology.units):
        return []
    marks = np.array([unit.removeprefix(unstressed(unit)) for unit in topology.units])
    return [(marks == mark)[None] for mark in sorted(set(marks) - {""})]


def context_moments(stage: Stage, topology: LeftToRight) -> tuple[np.ndarray, np.ndarray]:
    """Accumulate the statistics for tree building from the HMM's alignments.

    Return the distinct contexts [N,5], as rows of (untied state, left unit, right unit, position in
    the word, unit), and the count, sum and sum of squares of each one's frames [N,1+2D].
    """
    n_units = len(topology.units)
    max_roots = n_units * max(topology.n_states, SILENCE_STATES)
    shape = (max_roots, n_units, n_units, N_POSITIONS, n_units)
    total = _KeyedSums(1 + 2 * stage.model.n_features)
    for frames, paths in stage.aligned_frames():
        contexts = np.concatenate([frame_contexts(path, topology) for path in paths])
        known = contexts[:, 0] != NONE
        keys, frames = np.ravel_multi_index(tuple(contexts[known].T), shape), frames.cpu()[known]
        for n in range(0, len(keys), BLOCK_SIZE):
            total.add(keys[n : n + BLOCK_SIZE], moment_rows(frames[n : n + BLOCK_SIZE]))
    by_rank = all_gather(total.sorted())
    if len(by_rank) > 1:  # sum in one order on all ranks, or rounding could change the trees
        total = _KeyedSums(by_rank[0][1].shape[1])
        for part in by_rank:
            total.add(*part)
        by_rank = [total.sorted()]
    keys, sums = by_rank[0]
    return np.stack(np.unravel_index(keys, shape), 1), sums.numpy()


class _KeyedSums:
    """An accumulator that sums rows by integer key, in a table that grows as keys are added."""

    def __init__(self, width: int) -> None:
        self._row_of: dict[int, int] = {}
        self._table = torch.zeros(BLOCK_SIZE, width, dtype=torch.float64)

    def add(self, keys: np.ndarray, rows: Tensor) -> None:
        """Add each of the rows [N,W] to the sum for its key [N]."""
        distinct, inverse = np.unique(keys, return_inverse=True)
        indices = [self._row_of.setdefault(key, len(self._row_of)) for key in distinct.tolist()]
        while len(self._row_of) > len(self._table):
            self._table = torch.cat([self._table, torch.zeros_like(self._table)])
        self._table.index_add_(0, torch.tensor(indices, dtype=torch.int64)[inverse], rows)

    def sorted(self) -> tuple[np.ndarray, Tensor]:
        """Return the keys [K] in ascending order, and their sums [K,W]."""
        keys = np.array(list(self._row_of), np.int64)
        return np.sort(keys), self._table[np.argsort(keys)]


def frame_contexts(path: Alignment, topology: LeftToRight) -> np.ndarray:
    """Return the phonetic context [T,5] of each frame of an alignment.

    A row is (untied state, left unit, right unit, position in the word, unit). The untied state is
    NONE for frames of the garbage model.
    """
    labels, _, begins = topology.read_labels(path.labels)
    firsts = np.flatnonzero(labels != NONE)
    units, segment = labels[firsts], np.cumsum(labels != NONE) - 1
    # Within a unit, the column changes exactly when the state does.
    steps = np.cumsum(np.diff(path.columns, prepend=path.columns[0]) != 0)
    roots = topology.first_roots[units][segment] + steps - steps[firsts][segment]
    is_filler = units < len(FILLERS)
    padded = np.pad(topology.context_units[units], 1, constant_values=SILENCE)
    left, right = np.where(is_filler, SILENCE, [padded[:-2], padded[2:]])[:, segment]
    ends = np.append((begins[firsts] | is_filler)[1:], True)
    position = ((BEGINS * begins[firsts] + ENDS * ends) * ~is_filler)[segment]
    roots, centre = np.where(units[segment] == GARBAGE, NONE, roots), (units * ~is_filler)[segment]
    return np.stack([roots, left, right, position, centre], 1)
