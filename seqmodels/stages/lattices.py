"""Competitors for MMI on a large vocabulary: the word sequences that the teacher confuses.

Each clip is decoded once, with a unigram of the training text, so that the acoustics must do the
work. Its transcript keeps one alignment, which joins the lattice in case the search has lost it.
"""

from dataclasses import replace

import numpy as np
import torch

from seqmodels.decoding.search.beam import lattice_of
from seqmodels.decoding.search.graph_search import LexiconTree, beam_problem
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import pronunciations_of
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.stages.stage import Stage

SCALE, BEAM, WIDTH = 1 / 20, 11.0, 9.0  # of the search; the last two are in nats after scaling


class Lattices:
    """A supervision. A competitor gains `boost` for each frame in another unit than the truth's."""

    def __init__(self, stage: Stage, boost: float) -> None:
        self._stage, self._boost, self._model = stage, boost, stage.teacher.model
        self._variants, topology = stage.data.variants(stage.recogniser), self._model.topology
        lm = NGram.estimate(stage.data.sentences, 1, None, stage.recogniser.spellings)
        known = [self._variants.get(word, ()) for word in lm.words]
        tree = LexiconTree.of(topology, lm, pronunciations_of(lm.words, known, None), SCALE)
        problem = beam_problem(self._model, tree.graph, topology.read_labels(tree.graph.label)[1])
        self._problem = problem._replace(lm=lm, look=tree.look, sketch=tree.sketch, scale=SCALE)
        self._word_weights = np.append(lm.arc_weight[: len(lm.words)], 0.0)  # NONE weighs nothing
        self._numbers = {word: number for number, word in enumerate(lm.words)}
        self._unit_of = topology.unit_of_column

    @torch.no_grad()
    def __call__(self, split: str, items: list[int]) -> Batch:
        stage, model = self._stage, self._model
        said = [stage.speech(split).clips[item].utterance.words for item in items]
        graphs = [model.transcript_graph(words, self._variants, SCALE) for words in said]
        scores = model(*stage.teacher.speech(split).features(items, model.front_end))
        best = model.best_path(scores, GraphBatch.of(graphs).to(scores.values.device), SCALE, BEAM)
        truths, rivals = [], []
        for row, length in enumerate(scores.lengths.tolist()):
            arcs = best.arcs[row, :length].cpu().numpy()
            truths.append(_chain(graphs[row], arcs[arcs != NONE], self._weight_of(said[row])))
            rivals.append(self._rivals(truths[-1], scores.values[row, :length].cpu().numpy()))
        features, lengths = stage.speech(split).features(items, stage.model.front_end)
        numerators, denominators = GraphBatch.of(truths), GraphBatch.of(rivals)
        return Batch(features, lengths, numerators, denominators, items=tuple(items), lattices=True)

    def _weight_of(self, words: tuple[str, ...]) -> float:
        """A word that is not in the training text counts as its rarest."""
        weights, rarest = self._word_weights, int(self._word_weights.argmin())
        return float(sum(weights[self._numbers.get(word, rarest)] for word in words))

    def _rivals(self, truth: Graph, scores: np.ndarray) -> Graph:
        """The search is boosted too, or it would lose the rivals that the boost brings forward."""
        if not truth.n_arcs:
            return truth
        is_right = self._unit_of == self._unit_of[truth.column][:, None]
        boosted = scores - np.float32(self._boost / SCALE) * is_right
        if not (found := lattice_of(self._problem, [boosted], BEAM, WIDTH)):
            return truth
        graph = found.graph
        is_wrong = self._unit_of[graph.column] != self._unit_of[truth.column[found.frames]]
        weight = graph.weight + self._word_weights[found.arc_words] + self._boost * is_wrong
        return _either(replace(graph, weight=weight), truth)


def _chain(graph: Graph, arcs: np.ndarray, weight: float) -> Graph:
    """Only the path along `arcs` [T], with `weight` added. Without arcs, no path."""
    states = np.arange(len(arcs) + 1, dtype=np.int32)
    start, final = np.full((2, len(states)), -np.inf)
    if len(arcs):
        start[0] = graph.start[graph.source[arcs[0]]] + weight
        final[-1] = graph.final[graph.destination[arcs[-1]]]
    along = (graph.column[arcs], graph.weight[arcs], graph.transition[arcs], graph.label[arcs])
    return Graph(states[:-1], states[1:], *along, start, final)


def _either(one: Graph, other: Graph) -> Graph:
    first = one.n_states
    other = replace(other, source=other.source + first, destination=other.destination + first)
    return Graph(*map(np.concatenate, zip(vars(one).values(), vars(other).values(), strict=True)))
