"""The change that gives a model its network and its topology. The Gaussians stay as the teacher."""

from collections import Counter
from itertools import pairwise
from typing import Literal

import numpy as np

from seqmodels.base.constraints import Positive, PositiveInt, Proportion, TargetConfig
from seqmodels.decoding.search.graph_search import Weights
from seqmodels.features.encoder import front_end_and_encoder
from seqmodels.features.npy import NpyFiles
from seqmodels.graphs.acceptor import FILLERS, SILENCE
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.grammar import is_large
from seqmodels.graphs.one_frame import OneFrame
from seqmodels.graphs.topology import Topology
from seqmodels.graphs.transitions import Transitions
from seqmodels.graphs.tree import LEAF, ContextTree, grow_tree
from seqmodels.models.hmm.tying import context_moments, questions_about, tree_floor
from seqmodels.models.neural.emission import Outputs
from seqmodels.stages.stage import Stage

MIN_FRAMES = 100  # of the teacher's, in a tied state
MIN_PAIRS = 50  # occurrences, for a pair of units to have columns of its own
# Where tuning starts, for small and for large grammars.
FOR_SMALL, FOR_LARGE = Weights(lm_weight=1.0), Weights(lm_weight=1.0, beam=11.0)

Kind = Literal["tied_biphones", "common_biphones", "ctc"]


def add_network(
    stage: Stage,
    features: TargetConfig,
    encoder: TargetConfig | None,
    topology: Kind = "tied_biphones",
    budget: Positive = 1.0,
    max_states: PositiveInt = 4000,
    speaker_share: Proportion = 0.0,
) -> None:
    """Biphones are tied by the teacher's alignments, or for a flat start are those that are common
    in the text. They have at most `budget` times the square root of the frames as columns.
    `speaker_share` is the `Encoder`'s."""
    recogniser, model = stage.recogniser, stage.model
    old = stage.hmm_topology("a neural model")
    like, analysis = model.front_end.mean, model.front_end.analysis
    n_frames = stage.data.unadapted().n_frames(analysis)
    n_columns = int(min(max_states, budget * n_frames**0.5))
    new: Topology = CTC(old.units)
    if topology != "ctc":
        plain = OneFrame(old.units, old.silence, None, old.bases)
        grow = _tree_by_sound if topology == "tied_biphones" else _tree_by_counts
        new = OneFrame(old.units, old.silence, grow(stage, plain, n_columns), old.bases)
    if isinstance(analysis, NpyFiles):  # the user's own features are for the network too
        features = {**features, "analysis": analysis}
    front_end, network = front_end_and_encoder(features, encoder, analysis.sample_rate)
    if network:
        network.speaker_share = speaker_share
    model.front_end, model.encoder, model.topology = front_end, network, new
    model.emission = Outputs(new.n_columns, model.n_features, normalised=topology == "ctc")
    model.transitions = Transitions(np.zeros(0, np.int64))
    model.to(like)
    recogniser.adaptation = None
    recogniser.weights = FOR_LARGE if is_large(recogniser.grammar) else FOR_SMALL
    stage.data.unadapted().scan_distributed(front_end.analysis)
    stage.data.fit_front_end(front_end)


def _tree_by_sound(stage: Stage, plain: OneFrame, n_columns: int) -> ContextTree:
    """The teacher's first state of a unit stands for its first frame; the others for the rest."""
    old = stage.hmm_topology("a neural model")
    contexts, moments = context_moments(stage, old)
    floor = tree_floor(moments)
    questions = questions_about(old, contexts, moments, floor)
    roots, left, _, position, unit = contexts.T
    is_later = (roots != old.first_roots[unit]) & (unit != SILENCE)
    rows = plain.roots[unit] + is_later, left, np.full_like(left, SILENCE), position, unit
    distinct, places = np.unique(np.stack(rows, 1), axis=0, return_inverse=True)
    sums = np.zeros((len(distinct), moments.shape[1]))
    np.add.at(sums, places.ravel(), moments)
    return grow_tree(distinct, sums, questions, plain.n_columns, n_columns, MIN_FRAMES, floor)


def _tree_by_counts(stage: Stage, plain: OneFrame, n_columns: int) -> ContextTree:
    """Each common pair is split off from its unit's other contexts, which go on sharing columns."""
    variants, pairs = stage.data.variants(stage.recogniser), Counter[tuple[int, int]]()
    for words in stage.data.sentences:
        units = [unit for word in words for unit in variants.get(word, [[SILENCE]])[0]]
        heard = plain.heard_as[[SILENCE, *units]].tolist()
        pairs.update(pair for pair in pairwise(heard) if pair[1] >= len(FILLERS))
    nodes = [[LEAF, 0, 0, 0] for _ in range(plain.n_columns)]
    rest = list(range(plain.n_columns))  # for each root, the leaf of its remaining contexts
    for (left, unit), count in pairs.most_common(max(0, n_columns - plain.n_columns) // 2):
        for root in (plain.roots[unit], plain.roots[unit] + 1) if count >= MIN_PAIRS else ():
            nodes[rest[root]], rest[root] = [0, left, len(nodes), len(nodes) + 1], len(nodes) + 1
            nodes += [[LEAF, 0, 0, 0], [LEAF, 0, 0, 0]]
    return ContextTree.numbered(np.eye(len(plain.units), dtype=bool), nodes)
