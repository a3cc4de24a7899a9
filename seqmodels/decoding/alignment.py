"""Forced alignment: the best path through a known transcript, and how well it fits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.search import MAX_EXACT_FRAMES, Weights, frames_per_batch, widening_search
from seqmodels.decoding.transcript import Path
from seqmodels.features.speech import Speech
from seqmodels.graphs.spelling import Variants
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import Graph
from seqmodels.ops.recursion import best_path

FIT_WINDOW, FIT_STRETCH = 50, 1000  # frames: about one word, and one long sentence
# On each scaled frame score. Without it a word's faint last sound runs on into the pause.
SILENCE_BONUS = 0.25


@torch.no_grad()
def forced_paths(
    model: AcousticModel,
    speech: Speech,
    transcripts: Mapping[int, Sequence[str]],
    variants: Mapping[str, Variants],
    weights: Weights,
    measure_fit: bool = False,
) -> Iterator[tuple[int, Path]]:
    """(clip, path) for each clip in `transcripts` that has a path.

    With `measure_fit` the paths are for a reader, not for training: silence is favoured, and a
    path's score is its fit (see `shortfall`).
    """
    scale = 1 / weights.lm_weight
    transitions = model.transitions() * scale
    for items in speech.groups(model.front_end.analysis, transcripts, frames_per_batch(model)):
        features, lengths = speech.features(items, model.front_end)
        graphs = [model.transcript_graph(transcripts[item], variants, scale) for item in items]
        if measure_fit:
            graphs = [_favouring(graph, model.topology.silence_columns) for graph in graphs]
        if features.shape[1] > MAX_EXACT_FRAMES:
            chunks = partial(model.chunked_scores, features[0])
            words = model.topology.read_labels(graphs[0].label)[1]
            for path in widening_search(graphs[0], words, chunks, transitions, weights):
                yield items[0], _with_fit(path, chunks()) if measure_fit else path
            continue
        batch = GraphBatch.of(graphs).to(features.device)
        active = None if measure_fit else batch.active_columns(model.topology.n_columns)
        scores = model.emission(features, lengths, active)
        best = best_path(batch, scores * scale, lengths, transitions)
        arcs, totals = best.arcs.cpu().numpy(), best.score.tolist()
        for row, length in enumerate(lengths.tolist()):
            if totals[row] > -np.inf:
                path = Path.along(graphs[row], arcs[row, :length], totals[row])
                yield items[row], _with_fit(path, [scores[row, :length]]) if measure_fit else path


def shortfall(gaps: np.ndarray) -> float:
    """How far the path falls below each frame's best state [T], in its worst window.

    A mean over the clip would hide one wrong word among right ones. Every long recording has a bad
    window somewhere, so there it is the upper quartile of the stretches' worst windows.
    """
    width = min(FIT_WINDOW, len(gaps))
    windows = np.convolve(gaps, np.full(width, 1 / width), "valid")
    worst = [part.max() for part in np.array_split(windows, 1 + len(windows) // FIT_STRETCH)]
    return float(np.quantile(worst, 0.75, method="higher"))


def _favouring(graph: Graph, columns: tuple[int, ...]) -> Graph:
    return replace(graph, weight=graph.weight + SILENCE_BONUS * np.isin(graph.column, columns))


def _with_fit(path: Path, chunks: Iterable[Tensor]) -> Path:
    gaps, first = [], 0
    for chunk in chunks:
        columns = path.columns[first : first + len(chunk)]
        scores = chunk.cpu().numpy()
        gaps.append(scores.max(1) - scores[np.arange(len(scores)), columns])
        first += len(chunk)
    return path._replace(score=-shortfall(np.concatenate(gaps)))
