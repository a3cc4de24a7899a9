"""The change from context-independent states to tied triphone states."""

import numpy as np
import torch

from seqmodels.decoding.transcript import Alignment
from seqmodels.errors import SeqmodelsError
from seqmodels.features.moments import mean_and_variance, moment_rows
from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, GARBAGE, PAUSE, SILENCE
from seqmodels.graphs.topology import LeftToRight
from seqmodels.graphs.transitions import Transitions
from seqmodels.graphs.tree import cluster_units, grow_tree
from seqmodels.models.hmm import restart_gaussians
from seqmodels.ops.graph import NONE
from seqmodels.ops.ranks import add_into, sum_over_ranks
from seqmodels.settings import Count, NonNegative, Positive
from seqmodels.stages.stage import Stage


def tie_states(
    stage: Stage,
    frames_per_state: Positive = 500.0,
    min_frames: NonNegative = 50.0,
    max_states: Count = 4000,
) -> None:
    """Grow the trees from the present alignment. Each tied state restarts as one Gaussian."""
    old = stage.model.topology
    if not isinstance(old, LeftToRight):
        raise SeqmodelsError(f"cannot tie the states of {type(old).__name__}")
    contexts, moments = _context_moments(stage, old)
    owners = np.array(
        [unit for unit, roots in enumerate(old.untied) if unit != PAUSE for _ in roots]
    )
    floor = 0.01 * mean_and_variance(torch.from_numpy(moments.sum(0)))[1].numpy() + 1e-12

    # A neighbour is heard through its near edge, so cluster by first, middle and last states.
    positions = np.array([p for unit in np.unique(owners) for p in range(len(old.untied[unit]))])
    codes = np.arange(len(old.units))
    questions = [
        np.stack(
            [codes == flag for flag in range(4)]
            + [(codes < 4) & (codes & flag > 0) for flag in (BEGINS, ENDS)]
        )
    ]
    for position in {0, old.n_states // 2, old.n_states - 1}:
        by_unit, rows = (
            np.zeros((len(old.units), moments.shape[1])),
            positions[contexts[:, 0]] == position,
        )
        np.add.at(by_unit, owners[contexts[rows, 0]], moments[rows])
        questions.append(cluster_units(by_unit, floor))
    n_leaves = min(max_states, int(moments[:, 0].sum() / frames_per_state))
    distinct = np.unique(np.concatenate(questions), axis=0)
    tree = grow_tree(contexts, moments, distinct, len(owners), n_leaves, min_frames, floor)

    tied = np.zeros((tree.n_leaves, moments.shape[1]))
    np.add.at(tied, [tree.leaf(*context) for context in contexts.tolist()], moments)
    like = stage.model.front_end.mean
    restart_gaussians(stage.model, torch.from_numpy(tied).to(like.device))
    stage.model.topology = new = LeftToRight(old.units, old.n_states, old.silence, tree)
    stage.model.transitions = Transitions(new.transition_groups, stage.model.transitions.floor).to(
        like
    )


def _context_moments(stage: Stage, topology: LeftToRight) -> tuple[np.ndarray, np.ndarray]:
    """Each (root, left, right, position) seen [N,4], and its frames' moments [N,1+2D]."""
    total: dict = {}
    for frames, paths in stage.aligned_frames():
        contexts = np.concatenate([frame_contexts(path, topology) for path in paths])
        shape = (contexts[:, 0].max() + 2, len(topology.units), len(topology.units), 4)
        keys, index = np.unique(
            np.ravel_multi_index(contexts.T, shape, "wrap"), return_inverse=True
        )
        rows = moment_rows(frames).cpu()
        sums = rows.new_zeros(len(keys), rows.shape[1]).index_add_(0, torch.from_numpy(index), rows)
        example = np.empty(len(keys), np.int64)
        example[index] = np.arange(len(index))
        add_into(
            total, dict(zip(map(tuple, contexts[example].tolist()), sums.numpy(), strict=True))
        )
    pooled = sorted(item for item in sum_over_ranks(total).items() if item[0][0] != NONE)
    return np.array([context for context, _ in pooled]), np.array([row for _, row in pooled])


def frame_contexts(path: Alignment, topology: LeftToRight) -> np.ndarray:
    """Each frame's (root, left unit, right unit, position) [T,4]. Garbage has the root NONE."""
    labels, _, begins = topology.read_labels(path.labels)
    firsts = np.flatnonzero(labels != NONE)
    units, segment = labels[firsts], np.cumsum(labels != NONE) - 1
    # Within a unit, the column changes exactly when the state does.
    steps = np.cumsum(np.diff(path.columns, prepend=path.columns[0]) != 0)
    first_root = np.array([roots[0] if roots else NONE for roots in topology.untied])
    roots = first_root[units][segment] + steps - steps[firsts][segment]
    is_filler = units < len(FILLERS)
    heard = np.pad(np.where(is_filler, SILENCE, units), 1, constant_values=SILENCE)
    left, right = (np.where(is_filler, SILENCE, side)[segment] for side in (heard[:-2], heard[2:]))
    ends = np.append((begins[firsts] | is_filler)[1:], True)
    position = ((BEGINS * begins[firsts] + ENDS * ends) * ~is_filler)[segment]
    return np.stack([np.where(units[segment] == GARBAGE, NONE, roots), left, right, position], 1)
