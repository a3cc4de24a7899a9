"""Tying of SPAM's avents (phone onsets) by phonetic decision trees, as an HMM's states are tied.

There is a tree for each phone. It asks about the previous phone, the position in the word and the
stress, so an onset that training never saw still has an avent.
"""

import numpy as np

from seqmodels.graphs.acceptor import FILLERS, N_POSITIONS, SILENCE
from seqmodels.graphs.tree import grow_tree
from seqmodels.models.hmm.tying import context_moments, questions_and_floor
from seqmodels.stages.stage import Stage

MIN_FRAMES = 50  # the least number of the HMM's frames from which an avent is formed


def tie_avents(stage: Stage, budget: float) -> tuple[list[tuple[int, int]], np.ndarray]:
    """Cluster the onsets in the HMM's alignments into at most `budget * sqrt(frames)` avents.

    An onset is described by the frames of its phone's first state. That of silence is described by
    the last state of the phone before it. Every phone gets at least one avent.

    Returns:
        The `pairs` and `ties` of `Avents`. Each avent is named after its most common pair.
    """
    hmm = stage.hmm_topology("tying avents")
    contexts, moments = context_moments(stage, hmm)
    questions, floor = questions_and_floor(hmm, contexts, moments)
    states, left, right, position, unit = contexts.T
    state, is_phone = states - hmm.first_roots[unit], unit >= len(FILLERS)
    begins = is_phone & (state == 0)
    ends = is_phone & (state == hmm.n_states - 1) & (right == SILENCE)
    shape = len(hmm.units), len(hmm.units), N_POSITIONS
    sums: np.ndarray = np.zeros((*shape, moments.shape[1]))
    np.add.at(sums, (left[begins], unit[begins], position[begins]), moments[begins])
    np.add.at(sums, (hmm.context_units[unit[ends]], SILENCE, 0), moments[ends])
    sums = sums.reshape(-1, moments.shape[1])

    left, unit, position = np.indices(shape).reshape(3, -1)
    phones, roots = np.unique(hmm.context_units, return_inverse=True)
    rows = np.stack([roots[unit], hmm.context_units[left], 0 * unit, position, unit], 1)
    seen, n_leaves = sums[:, 0] > 0, int(budget * moments[:, 0].sum() ** 0.5)
    tree = grow_tree(rows[seen], sums[seen], questions, len(phones), n_leaves, MIN_FRAMES, floor)
    leaves = tree.leaves(rows[:, 0], rows[:, 1:])
    by_count = np.argsort(-sums[:, 0], kind="stable")
    commonest = by_count[np.unique(leaves[by_count], return_index=True)[1]]
    pairs = zip(left[commonest].tolist(), unit[commonest].tolist(), strict=True)
    return list(pairs), (1 + leaves).reshape(shape).astype(np.int32)
