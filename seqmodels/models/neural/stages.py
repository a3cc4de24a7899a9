"""The training step that replaces an HMM by a network and a lattice-free MMI or CTC topology."""

from collections import Counter
from itertools import pairwise
from typing import Literal

import numpy as np

from seqmodels.base.constraints import Positive, PositiveInt, Proportion, TargetConfig
from seqmodels.decoding.search.weights import Weights
from seqmodels.features.encoder import front_end_and_encoder
from seqmodels.features.npy import NpyFiles
from seqmodels.graphs.acceptor import FILLERS, SILENCE
from seqmodels.graphs.ctc import CTC
from seqmodels.graphs.grammar import is_large
from seqmodels.graphs.lf_mmi_topology import OneFrame
from seqmodels.graphs.topology import Topology
from seqmodels.graphs.tree import LEAF, ContextTree, grow_tree
from seqmodels.models.hmm.tying import context_moments, questions_and_floor
from seqmodels.models.neural.emission import OutputLayer
from seqmodels.models.neural.whisper import start_from_whisper
from seqmodels.stages.stage import Stage

MIN_FRAMES = 100  # the least number of the HMM's frames in a tied state
MIN_PAIRS = 50  # the least count of a biphone that gets its own columns
SMALL_GRAMMAR_WEIGHTS = Weights(lm_weight=1.0)  # where tuning of the decoding weights starts
LARGE_GRAMMAR_WEIGHTS = Weights(lm_weight=1.0, beam=11.0)


def add_network(
    stage: Stage,
    features: TargetConfig,
    encoder: TargetConfig | None,
    topology: Literal["tied_biphones", "common_biphones", "ctc"] = "tied_biphones",
    budget: Positive = 1.0,
    max_states: PositiveInt = 4000,
    speaker_share: Proportion = 0.0,
    whisper: str | None = None,
) -> None:
    """Replace the HMM by an untrained encoder and output layer, with a topology that suits them.

    The HMM is kept to supply this stage's alignments. Speaker adaptation by fMLLR is removed.

    Args:
        stage: The training stage: the model, the data, and the previous stage's model.
        features: The network's features, as a config like those in conf/features/. If the HMM
            uses features from .npy files, so does the network.
        encoder: The encoder's config, like those in conf/model/encoder/, or None for no encoder.
        topology: "tied_biphones", the default, ties left biphones by a decision tree on the
            HMM's alignments. "common_biphones" needs no alignments, and gives separate pdf-ids
            to the biphones that are most frequent in the text. "ctc" has a pdf-id for each unit,
            and a blank.
        budget: Biphones get at most `budget * sqrt(training frames)` pdf-ids. Default 1.
        max_states: The largest number of biphone pdf-ids. Default 4000.
        speaker_share: How far recognition moves the encoder's batch-norm statistics toward those of
            a known speaker, from 0 (the default) to 1.
        whisper: The name of a Whisper model whose encoder a `Transformer` starts from. By default
            the weights are random.
    """
    recogniser, model = stage.recogniser, stage.model
    old = stage.hmm_topology("a neural model")
    like, analysis = model.front_end.mean, model.front_end.analysis
    n_frames = stage.data.unadapted().n_frames(analysis)
    n_columns = int(min(max_states, budget * n_frames**0.5))
    new: Topology = CTC(old.units)
    if topology != "ctc":
        untied = OneFrame(old.units, old.silence, None, old.bases)
        grow = _tree_from_alignments if topology == "tied_biphones" else _tree_from_counts
        new = OneFrame(old.units, old.silence, grow(stage, untied, n_columns), old.bases)
    if isinstance(analysis, NpyFiles):  # the user's own features are for the network too
        features = {**features, "analysis": analysis}
    model.front_end, model.encoder = front_end_and_encoder(features, encoder, analysis.sample_rate)
    if model.encoder is not None:
        model.encoder.speaker_share = speaker_share
    model.to(like)
    stage.set_topology(new, OutputLayer(new.n_columns, model.n_features, topology == "ctc"))
    recogniser.adaptation, large = None, is_large(recogniser.grammar)
    recogniser.weights = LARGE_GRAMMAR_WEIGHTS if large else SMALL_GRAMMAR_WEIGHTS
    stage.data.unadapted().scan_distributed(model.front_end.analysis)
    stage.data.fit_front_end(model.front_end)
    if whisper:
        start_from_whisper(model, whisper)


def _tree_from_alignments(stage: Stage, untied: OneFrame, n_columns: int) -> ContextTree:
    """Grow a tree that ties left biphones into at most `n_columns` leaves, on the HMM's alignments.

    Each unit has one untied state for its first frame and one for the rest. The statistics of a
    unit's first HMM state are used for the former, and those of its other states for the latter.
    """
    old = stage.hmm_topology("a neural model")
    contexts, moments = context_moments(stage, old)
    questions, floor = questions_and_floor(old, contexts, moments)
    roots, left, _, position, unit = contexts.T
    is_later = (roots != old.first_roots[unit]) & (unit != SILENCE)
    rows = untied.roots[unit] + is_later, left, np.full_like(left, SILENCE), position, unit
    distinct, inverse = np.unique(np.stack(rows, 1), axis=0, return_inverse=True)
    sums = np.zeros((len(distinct), moments.shape[1]))
    np.add.at(sums, inverse.ravel(), moments)
    return grow_tree(distinct, sums, questions, untied.n_columns, n_columns, MIN_FRAMES, floor)


def _tree_from_counts(stage: Stage, untied: OneFrame, n_columns: int) -> ContextTree:
    """Build a tree that gives the most frequent left biphones in the text their own pdf-ids.

    A phone's remaining left contexts are tied together. No alignments are needed.
    """
    variants, pairs = stage.data.variants(stage.recogniser), Counter[tuple[int, int]]()
    for words in stage.data.sentences:
        units = [unit for word in words for unit in variants.get(word, [[SILENCE]])[0]]
        contexts = untied.context_units[[SILENCE, *units]].tolist()
        pairs.update(pair for pair in pairwise(contexts) if pair[1] >= len(FILLERS))
    nodes = [[LEAF, 0, 0, 0] for _ in range(untied.n_columns)]
    rest = list(range(untied.n_columns))  # for each root, the leaf of its remaining contexts
    for (left, unit), count in pairs.most_common(max(0, n_columns - untied.n_columns) // 2):
        for root in (untied.roots[unit], untied.roots[unit] + 1) if count >= MIN_PAIRS else ():
            nodes[rest[root]], rest[root] = [0, left, len(nodes), len(nodes) + 1], len(nodes) + 1
            nodes += [[LEAF, 0, 0, 0], [LEAF, 0, 0, 0]]
    return ContextTree.numbered(np.eye(len(untied.units), dtype=bool), nodes)
