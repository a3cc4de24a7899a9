"""The best words for frame scores: exactly on a small grammar's graph, by beam search otherwise.

A path scores (frame scores + learned transitions) / lm_weight + log P(words) - penalty per word.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.model import Scores
from seqmodels.decoding.transcript import Alignment, word_spans
from seqmodels.errors import SeqmodelsError
from seqmodels.graphs.builder import minimise
from seqmodels.graphs.grammar import Grammar
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.spelling import ANY_SPEECH, Variants
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph
from seqmodels.parts import Part

MAX_EXACT_UNIT_ARCS = 5000
MAX_EXACT_ARCS = 200_000  # templates make a large graph of a small grammar
MAX_EXACT_FRAMES = 6000
MAX_SCORES = 8_000_000  # frames times columns in one batch


@dataclass(frozen=True)
class Weights(Part):
    lm_weight: float = 12.0
    penalty: float = 0.0
    beam: float = 16.0

    def __post_init__(self) -> None:
        numbers = all(isinstance(value, int | float) for value in vars(self).values())
        if not (numbers and 0 < self.lm_weight < np.inf and self.beam > 0):
            raise SeqmodelsError(f"expected numbers, with lm_weight and beam above 0, got {self}")


class Search:
    """A grammar compiled for a topology. `variants` has an entry for each of its words."""

    def __init__(
        self, topology: Topology, grammar: Grammar, variants: Sequence[Variants], scale: float
    ) -> None:
        units, self.lm = grammar.compile(variants, topology.silence)
        self.exact = self.lm is None and len(units.arcs) <= MAX_EXACT_UNIT_ARCS
        graph = topology.compile(units, scale)
        self.topology, self.graph = topology, minimise(graph) if self.exact else graph
        self.exact &= self.graph.n_arcs <= MAX_EXACT_ARCS
        self.arc_words = topology.read_labels(self.graph.label)[1]
        self._penalised = {0.0: self.graph}

    def penalised(self, penalty: float) -> Graph:
        if penalty not in self._penalised:
            weight = self.graph.weight - penalty * (self.arc_words != NONE)
            self._penalised = {penalty: replace(self.graph, weight=weight)}
        return self._penalised[penalty]

    def paths(
        self,
        model: AcousticModel,
        features: Tensor,
        lengths: Tensor,
        settings: Sequence[Weights],
        n_best: int = 1,
        confidences: bool = False,
    ) -> list[list[list[Alignment]]]:
        """For each of the settings and each clip, up to `n_best` paths, the best first."""
        short = features.shape[1] <= MAX_EXACT_FRAMES
        scores = model(features, lengths) if short else None
        found = []
        for weights in settings:
            graph = self.penalised(weights.penalty)
            if scores is not None and self.exact and n_best == 1:
                found.append(self._exactly(model, scores, graph, weights, confidences))
                continue
            if self.exact:  # a small graph can afford a beam that seldom loses the exact result
                weights = replace(weights, beam=2 * weights.beam)
            found.append([])
            for row, length in enumerate(lengths.tolist()):

                def chunks(row: int = row, length: int = length) -> Iterable[Tensor]:
                    if scores is None:
                        return model.chunked_scores(features[row, :length])
                    return [scores.values[row, : int(scores.lengths[row])]]

                problem = (model, graph, self.arc_words, chunks, weights, self.lm)
                found[-1].append(widening_search(*problem, n_best, confidences))
        return found

    def _exactly(
        self,
        model: AcousticModel,
        scores: Scores,
        graph: Graph,
        weights: Weights,
        confidences: bool,
    ) -> list[list[Alignment]]:
        scale = 1 / weights.lm_weight
        best = model.best_path(scores, graph, scale)
        alignments = Alignment.of_batch(best, [graph] * len(best.score), scores.lengths)
        found = [[alignment] if alignment else [] for alignment in alignments]
        if confidences:
            marked, pairs = self._word_columns
            copies = scores.values[..., torch.from_numpy(pairs[0]).to(scores.values.device)]
            widened = replace(scores, values=torch.cat([scores.values, copies], 2))
            shares = model.posteriors(widened, replace(graph, column=marked), scale).columns
            beginnings = shares[..., scores.values.shape[2] :].cpu().numpy()
            for paths, clip in zip(found, beginnings, strict=True):
                paths[:] = [self._with_confidences(path, clip, pairs[1]) for path in paths]
        return found

    @cached_property
    def _word_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Give word arcs columns of their own, so that column posteriors say when a word begins.

        Returns each arc's new column [A], and each added column's (old column, word) [2,N].
        """
        named = self.arc_words != NONE
        both = np.stack([self.graph.column[named], self.arc_words[named]])
        pairs, index = np.unique(both, axis=1, return_inverse=True)
        columns = self.graph.column.copy()
        columns[named] = self.topology.n_columns + index
        return columns, pairs

    def _with_confidences(
        self, path: Alignment, beginnings: np.ndarray, words: np.ndarray
    ) -> Alignment:
        """A word's confidence is the chance that it begins near where the path has it begin."""
        spans = word_spans(path.labels, self.topology)
        edges = [0, *((first + end) // 2 for _, first, end in spans[:-1]), len(path.labels)]
        chances = [
            min(1.0, beginnings[edges[place] : edges[place + 1], words == word].sum())
            for place, (word, _, _) in enumerate(spans)
        ]
        return path._replace(confidences=chances)


def compiled_search(
    topology: Topology, grammar: Grammar, variants: tuple[Variants, ...], lm_weight: float
) -> Search:
    """Only the garbage model's cost ties a compiled graph to a language-model weight."""
    return _remembered(topology, grammar, variants, 1 / lm_weight if ANY_SPEECH in variants else 1)


_remembered = lru_cache(maxsize=2)(Search)


def widening_search(
    model: AcousticModel,
    graph: Graph,
    arc_words: np.ndarray,
    chunks: Callable[[], Iterable[Tensor]],
    weights: Weights,
    lm: NGram | None = None,
    n_best: int = 1,
    confidences: bool = False,
) -> list[Alignment]:
    """Beam search over unscaled scores, tried again with wider beams if it loses the clip."""
    from seqmodels.decoding.beam import beam_search

    transitions = model.transitions() / weights.lm_weight
    # The last try is limited only by the number of tokens, so it cannot keep every alternative.
    for beam, wanted in ((weights.beam, n_best), (4 * weights.beam, n_best), (np.inf, 1)):
        scores = ((chunk / weights.lm_weight).cpu().numpy() for chunk in chunks())
        problem = (graph, arc_words, scores, transitions.cpu().numpy(), lm)
        if found := beam_search(*problem, beam=beam, n_best=wanted, confidences=confidences):
            return [Alignment.along(graph, h.arcs, h.score, h.confidences) for h in found]
    return []


def frames_per_batch(model: AcousticModel) -> int:
    return min(MAX_EXACT_FRAMES, MAX_SCORES // model.topology.n_columns)
