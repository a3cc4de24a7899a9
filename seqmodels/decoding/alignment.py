"""Forced alignment: the best path through a known transcript, and how well it fits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.memory import split_on_out_of_memory
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.search.graph_search import (
    MAX_EXACT_FRAMES,
    Weights,
    beam_problem,
    frames_per_batch,
    widening_search,
)
from seqmodels.decoding.transcript import Alignment
from seqmodels.features.clips import PRUNED_BATCH_FRAMES, ClipSet
from seqmodels.graphs.lexicon_expansion import Variants
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import Graph

Words = tuple[str, ...]

FIT_WINDOW, FIT_STRETCH = 50, 1000  # frames: about one word, and one long sentence
# On each scaled frame score. Without it a word's faint last sound runs on into the pause.
SILENCE_BONUS = 0.25
ALIGNMENT_BEAM = 120.0  # nats


@torch.no_grad()
def forced_paths(
    model: AcousticModel,
    speech: ClipSet,
    candidates: Mapping[int, Sequence[Words]],
    variants: Mapping[str, Variants],
    weights: Weights,
    measure_fit: bool = False,
    pruned: bool = False,
) -> Iterator[tuple[int, Words, Alignment]]:
    """(clip, words, path) for each of a clip's `candidates` that has a path.

    With `measure_fit` the paths are for a reader, not for training: silence is favoured, and a
    path's score is its fit (see `shortfall`). Those for training may be `pruned` instead.
    """
    scale = 1 / weights.lm_weight

    def graph_of(words: Words) -> Graph:
        graph = model.transcript_graph(words, variants, scale)
        return _favouring(graph, model.topology.silence_columns) if measure_fit else graph

    wanted = [item for item, sentences in candidates.items() if sentences]
    beam = ALIGNMENT_BEAM * scale if pruned else None
    limit = PRUNED_BATCH_FRAMES if pruned and model.defers else frames_per_batch(model)

    def paths_of(items: list[int]) -> Iterator[tuple[int, Words, Alignment]]:
        features, lengths = speech.features(items, model.front_end)
        if features.shape[1] > MAX_EXACT_FRAMES:  # one clip, too long to hold its scores
            chunks = partial(model.chunked_scores, features[0])
            for words in candidates[items[0]]:
                graph = graph_of(words)
                arc_words = model.topology.read_labels(graph.label)[1]
                problem = beam_problem(model, graph, arc_words)
                for found in widening_search(problem, chunks, replace(weights, penalty=0.0)):
                    yield items[0], words, _with_fit(found, chunks()) if measure_fit else found
            return
        turns, scores = list(zip_longest(*(candidates[item] for item in items))), None
        for turn in turns:
            graphs = [graph_of(words or ()) for words in turn]
            batch = GraphBatch.of(graphs).to(features.device)
            every_column = measure_fit or len(turns) > 1
            scores = scores or model(features, lengths, None if every_column else batch, pruned)
            paths = Alignment.of_batch(
                model.best_path(scores, batch, scale, beam), graphs, scores.lengths
            )
            for row, (item, words, path) in enumerate(zip(items, turn, paths, strict=True)):
                if path and words is not None and measure_fit:
                    yield item, words, _with_fit(path, [scores.values[row, : len(path.columns)]])
                elif path and words is not None:
                    yield item, words, path

    groups = speech.groups(model.front_end.analysis, wanted, limit, longest=MAX_EXACT_FRAMES)
    for _, found in split_on_out_of_memory(lambda items: list(paths_of(items)), groups):
        yield from found


def transcript_paths(
    model: AcousticModel,
    speech: ClipSet,
    transcripts: Mapping[int, Sequence[str]],
    variants: Mapping[str, Variants],
    weights: Weights,
    measure_fit: bool = False,
    pruned: bool = False,
) -> dict[int, Alignment]:
    """`forced_paths` with one candidate a clip."""
    candidates = {item: [tuple(words)] for item, words in transcripts.items()}
    found = forced_paths(model, speech, candidates, variants, weights, measure_fit, pruned)
    return {item: path for item, _, path in found}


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


def _with_fit(path: Alignment, chunks: Iterable[Tensor]) -> Alignment:
    gaps, first = [], 0
    for chunk in chunks:
        columns = path.columns[first : first + len(chunk)]
        scores = chunk.cpu().numpy()
        gaps.append(scores.max(1) - scores[np.arange(len(scores)), columns])
        first += len(chunk)
    return path._replace(score=-shortfall(np.concatenate(gaps)))
