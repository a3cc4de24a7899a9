"""Builders of training batches, with a transcript graph per clip or a state target per frame."""

from collections.abc import Mapping

import numpy as np
import torch

from seqmodels.objectives.base import Batch, Targets
from seqmodels.ops.batch import GraphBatch
from seqmodels.stages.stage import Stage, Supervision

SOFT_TARGETS = 6  # the number of most probable states kept for each frame

ClipTargets = tuple[np.ndarray, np.ndarray]  # columns [T,K] and their weights [T,K]


def transcripts(stage: Stage) -> Supervision:
    """Return a function that builds batches with the HMM state graph of each clip's transcript."""
    model, variants = stage.model, stage.data.variants(stage.recogniser)

    def supervise(split: str, items: list[int]) -> Batch:
        speech = stage.speech(split)
        texts = (speech.clips[item].utterance.words for item in items)
        graphs = GraphBatch.of([model.transcript_graph(words, variants) for words in texts])
        return Batch(*speech.features(items, model.front_end), graphs, items=tuple(items))

    return supervise


def state_targets(stage: Stage, soft: bool = False) -> Supervision:
    """Return a function that builds batches with an HMM state as the target of each frame.

    The targets come from forced alignment by the previous stage's model. If the frame rates differ,
    a frame gets the label of that model's frame at its middle.

    Args:
        stage: The training stage, with its recogniser and data.
        soft: Whether the targets are the six highest state posteriors given the transcript,
            renormalised, rather than the best path. Default False.

    Returns:
        A function from a split's name and a list of clip indices to a `Batch`.
    """

    def supervise(split: str, items: list[int]) -> Batch:
        if soft:
            found = stage.teacher.top_posteriors(items, SOFT_TARGETS, split)
        else:
            paths = stage.teacher.alignments(items, split).items()
            found = {i: (p.columns[:, None], np.ones((len(p.columns), 1))) for i, p in paths}
        targets = {}
        for item, (columns, weights) in found.items():
            frames = stage.teacher.frames_matching(stage.model, item, split)
            targets[item] = columns[frames], weights[frames]
        return batch_with_targets(stage, split, items, targets)

    return supervise


def batch_with_targets(
    stage: Stage, split: str, items: list[int], targets: Mapping[int, ClipTargets]
) -> Batch:
    """Return a batch of the clips `items`, with K targets per frame, padded to `[B, T, K]`.

    `targets` maps a clip's index to its target states (pdf-ids) `[T, K]` and their weights
    `[T, K]`. A clip that is missing from it gets zero weights.
    """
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
