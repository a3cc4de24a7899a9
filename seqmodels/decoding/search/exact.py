"""Viterbi decoding of a small graph without pruning, with word confidences by forward-backward."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.model import Scores
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Alignment, word_spans
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph


class ExactSearch:
    """Unpruned Viterbi decoding of a batch of clips on one decoding graph.

    `arc_words` `[A]` has a word id on one arc of each word, and NONE on all other arcs.
    """

    def __init__(self, topology: Topology, graph: Graph, arc_words: np.ndarray) -> None:
        self.topology, self.graph, self.arc_words = topology, graph, arc_words
        self._penalised = {0.0: graph}

    def penalised(self, penalty: float) -> Graph:
        """Return the graph with a word insertion penalty subtracted from each word's arc."""
        if (graph := self._penalised.get(penalty)) is None:
            weight = self.graph.weight - penalty * (self.arc_words != NONE)
            self._penalised = {penalty: (graph := replace(self.graph, weight=weight))}
        return graph

    def paths(
        self, model: AcousticModel, scores: Scores, weights: Weights, confidences: bool
    ) -> list[list[Alignment]]:
        """Run Viterbi on a batch, and return for each clip a list of its best path, or `[]`."""
        graph, scale = self.penalised(weights.penalty), 1 / weights.lm_weight
        best = model.best_path(scores, graph, scale)
        alignments = Alignment.of_batch(best, [graph] * len(best.score), scores.lengths)
        found = [[alignment] if alignment else [] for alignment in alignments]
        if confidences:
            arc_columns, (originals, words) = self._word_columns
            copies = scores.values[..., torch.from_numpy(originals).to(scores.values.device)]
            extended = replace(scores, values=torch.cat([scores.values, copies], 2))
            posteriors = model.posteriors(extended, replace(graph, column=arc_columns), scale)
            word_starts = posteriors.columns[..., scores.values.shape[2] :].cpu().numpy()
            for paths, starts in zip(found, word_starts, strict=True):
                paths[:] = [self._with_confidences(path, starts, words) for path in paths]
        return found

    @cached_property
    def _word_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the arcs that carry word ids their own copies of columns of the score matrix.

        The forward-backward occupancy of such a copy is the posterior that the word starts there.
        Returns each arc's new column `[A]`, and each copy's (original column, word id) `[2, N]`.
        """
        has_word = self.arc_words != NONE
        both = np.stack([self.graph.column[has_word], self.arc_words[has_word]])
        pairs, index = np.unique(both, axis=1, return_inverse=True)
        columns = self.graph.column.copy()
        columns[has_word] = self.topology.n_columns + index
        return columns, pairs

    def _with_confidences(
        self, path: Alignment, starts: np.ndarray, words: np.ndarray
    ) -> Alignment:
        """Set each word's confidence to the posterior that it starts near its start on the path.

        `starts` `[T, N]` is the posterior that word `words[n]` starts at each frame. It is summed
        from the middle of the previous word to the middle of this one, or to the clip's ends.
        """
        spans = word_spans(path.labels, self.topology)
        edges = [0, *((first + end) // 2 for _, first, end in spans[:-1]), len(path.labels)]
        confidences = [
            min(1.0, starts[edges[index] : edges[index + 1], words == word].sum())
            for index, (word, _, _) in enumerate(spans)
        ]
        return path._replace(confidences=confidences)
