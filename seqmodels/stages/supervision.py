"""What a stage's batches hold: the transcripts' graphs, or a target for each frame."""

from collections.abc import Mapping

import numpy as np
import torch

from seqmodels.objectives.base import Batch, Targets
from seqmodels.ops.batch import GraphBatch
from seqmodels.stages.stage import Stage, Supervision

SOFT_TARGETS = 6  # the likeliest states of a frame that are kept

ClipTargets = tuple[np.ndarray, np.ndarray]  # columns [T,K] and their weights [T,K]


def transcripts(stage: Stage) -> Supervision:
    """Each clip's transcript as a graph."""
    model, variants = stage.model, stage.data.variants(stage.recogniser)

    def supervise(split: str, items: list[int]) -> Batch:
        speech = stage.speech(split)
        said = (speech.clips[item].utterance.words for item in items)
        graphs = GraphBatch.of([model.transcript_graph(words, variants) for words in said])
        return Batch(*speech.features(items, model.front_end), graphs, items=tuple(items))

    return supervise


def state_targets(stage: Stage, soft: bool = False) -> Supervision:
    """The teacher's state at the middle of each frame, or with `soft` its posteriors there."""

    def supervise(split: str, items: list[int]) -> Batch:
        if soft:
            found = stage.teacher.likeliest_states(items, SOFT_TARGETS, split)
        else:
            paths = stage.teacher.alignments(items, split).items()
            found = {i: (p.columns[:, None], np.ones((len(p.columns), 1))) for i, p in paths}
        targets = {}
        for item, (columns, weights) in found.items():
            frames = stage.teacher.frames_under(stage.model, item, split)
            targets[item] = columns[frames], weights[frames]
        return with_targets(stage, split, items, targets)

    return supervise


def with_targets(
    stage: Stage, split: str, items: list[int], targets: Mapping[int, ClipTargets]
) -> Batch:
    """A batch of the clips, in which those without `targets` teach nothing."""
    features, lengths = stage.speech(split).features(items, stage.model.front_end)
    width = max((columns.shape[1] for columns, _ in targets.values()), default=1)
    shape = len(items), max(1, stage.model.n_frames(features.shape[1])), width
    columns, weights = np.zeros(shape, np.int64), np.zeros(shape, np.float32)
    for row, item in enumerate(items):
        if item in targets:
            n_frames = len(targets[item][0])
            columns[row, :n_frames], weights[row, :n_frames] = targets[item]
    padded = Targets(torch.from_numpy(columns), torch.from_numpy(weights).to(features.dtype))
    return Batch(features, lengths, targets=padded.to(features.device), items=tuple(items))
