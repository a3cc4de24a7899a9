"""Forced alignment: the best path through a known transcript, and a measure of how well it fits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, zip_longest

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.memory import split_on_out_of_memory
from seqmodels.base.threads import map_in_threads
from seqmodels.core.acoustic import AcousticModel
from seqmodels.decoding.search.graph_search import MAX_EXACT_FRAMES, frames_per_batch
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.search.widening import beam_problem, widening_search
from seqmodels.decoding.transcript import Alignment
from seqmodels.features.clip_set import BATCH_FRAMES, ClipSet
from seqmodels.graphs.lexicon_expansion import Variants
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import Graph

Words = tuple[str, ...]

FIT_WINDOW, FIT_STRETCH = 50, 1000  # frames: about one word, and one long sentence
# Added to each scaled silence score. Without it, a word's faint last sound extends into the pause.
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
) -> list[tuple[int, Words, Alignment]]:
    """Force-align each clip to each of its candidate transcripts.

    Args:
        model: The acoustic model.
        speech: The clips.
        candidates: The word sequences to align, by clip index.
        variants: The pronunciations of the words.
        weights: The decoding weights. Frame scores are divided by their `lm_weight`.
        measure_fit: Whether the alignments are for a user and not for training. Silence then gets a
            small bonus, and each path's score becomes a goodness of fit: how far the aligned states
            score below the best states, per frame in the worst 50 frames (0 or negative).
        pruned: Whether to prune with a beam, which is faster. It cannot be used with `measure_fit`.

    Returns:
        The clip's index, the words and the best path, for each candidate that has a path.
    """
    scale = 1 / weights.lm_weight

    def graph_of(words: Words) -> Graph:
        graph = model.transcript_graph(words, variants, scale)
        return _add_bonus(graph, model.topology.silence_columns) if measure_fit else graph

    wanted = [item for item, sentences in candidates.items() if sentences]
    beam = ALIGNMENT_BEAM * scale if pruned else None
    limit = 2 * BATCH_FRAMES if pruned and model.scores_on_demand else frames_per_batch(model)

    def paths_of(items: list[int]) -> Iterator[tuple[int, Words, Alignment]]:
        features, lengths = speech.features(items, model.front_end)
        if features.shape[1] > MAX_EXACT_FRAMES:  # a single clip, too long to score at once
            chunks = partial(model.chunked_scores, features[0])
            for words in candidates[items[0]]:
                graph = graph_of(words)
                arc_words = model.topology.read_labels(graph.label)[1]
                problem = beam_problem(model, graph, arc_words)
                for found in widening_search(problem, chunks, replace(weights, penalty=0.0)):
                    yield items[0], words, _with_fit(found, chunks()) if measure_fit else found
            return
        rounds, scores = list(zip_longest(*(candidates[item] for item in items))), None
        for sentences in rounds:
            graphs = [graph_of(words or ()) for words in sentences]
            batch = GraphBatch.of(graphs).to(features.device)
            every_column = measure_fit or len(rounds) > 1
            scores = scores or model(features, lengths, None if every_column else batch, pruned)
            best = model.best_path(scores, batch, scale, beam)
            paths = Alignment.of_batch(best, graphs, scores.lengths)
            for row, (item, words, path) in enumerate(zip(items, sentences, paths, strict=True)):
                if path and words is not None and measure_fit:
                    yield item, words, _with_fit(path, [scores.values[row, : len(path.columns)]])
                elif path and words is not None:
                    yield item, words, path

    groups = speech.groups(model.front_end.analysis, wanted, limit, longest=MAX_EXACT_FRAMES)

    def align(group: list[int]) -> list[tuple[int, Words, Alignment]]:
        parts = split_on_out_of_memory(lambda items: list(paths_of(items)), [group])
        return [path for _, found in parts for path in found]

    return list(chain(*map_in_threads(align, groups, model.batches_at_once)))


def transcript_paths(
    model: AcousticModel,
    speech: ClipSet,
    transcripts: Mapping[int, Sequence[str]],
    variants: Mapping[str, Variants],
    weights: Weights,
    measure_fit: bool = False,
    pruned: bool = False,
) -> dict[int, Alignment]:
    """Force-align each clip to one transcript, and return the paths by clip index.

    A clip that has no path is omitted. `forced_paths` describes the options.
    """
    candidates = {item: [tuple(words)] for item, words in transcripts.items()}
    found = forced_paths(model, speech, candidates, variants, weights, measure_fit, pruned)
    return {item: path for item, _, path in found}


def worst_window_gap(gaps: np.ndarray) -> float:
    """Measure how badly an alignment fits, as the mean score gap in its worst window of 50 frames.

    `gaps` `[T]` is each frame's best score minus its score on the path. A mean over the whole clip
    would hide one wrong word among correct ones. Every long recording has a bad window somewhere,
    so it is split into stretches of up to 1,000 frames, and the upper quartile of their worst
    windows is used.
    """
    width = min(FIT_WINDOW, len(gaps))
    windows = np.convolve(gaps, np.full(width, 1 / width), "valid")
    worst = [part.max() for part in np.array_split(windows, 1 + len(windows) // FIT_STRETCH)]
    return float(np.quantile(worst, 0.75, method="higher"))


def _add_bonus(graph: Graph, columns: tuple[int, ...]) -> Graph:
    """Return the graph with the log weight `SILENCE_BONUS` added to arcs with these pdf-ids."""
    return replace(graph, weight=graph.weight + SILENCE_BONUS * np.isin(graph.column, columns))


def _with_fit(path: Alignment, chunks: Iterable[Tensor]) -> Alignment:
    """Replace a path's score by minus its `worst_window_gap` from each frame's best state.

    `chunks` are the clip's acoustic log scores, in consecutive blocks `[t, U]`.
    """
    gaps, first = [], 0
    for chunk in chunks:
        columns = path.columns[first : first + len(chunk)]
        scores = chunk.cpu().numpy()
        gaps.append(scores.max(1) - scores[np.arange(len(scores)), columns])
        first += len(chunk)
    return path._replace(score=-worst_window_gap(np.concatenate(gaps)))
