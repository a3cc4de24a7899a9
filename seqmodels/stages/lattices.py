"""Denominator lattices for boosted MMI (Povey et al., 2008) on a large vocabulary.

The previous stage's model decodes each clip once. The language model is a unigram of the training
text, so that the lattice contains many acoustic confusions. The numerator is the transcript's
single best alignment, which is also added to the lattice in case the search pruned it.
"""

from dataclasses import replace

import numpy as np
import torch

from seqmodels.base.devices import to_device
from seqmodels.base.threads import map_in_threads
from seqmodels.decoding.search.beam import Problem, lattice_of
from seqmodels.decoding.search.lexicon_tree import LexiconTree
from seqmodels.decoding.search.on_device import device_lattices
from seqmodels.decoding.search.widening import beam_problem
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.pronunciation_probs import pronunciations_of
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch
from seqmodels.ops.graph import NONE, Graph
from seqmodels.ops.lattice_batch import LatticeBatch
from seqmodels.stages.stage import Stage

# The search's acoustic scale, and its two beams in nats after scaling.
SCALE, BEAM, LATTICE_BEAM = 1 / 20, 11.0, 9.0


class Lattices:
    """A builder of lattice MMI batches: called with a split and clip indices, it returns a `Batch`.

    A denominator path's log weight gains `boost` for each frame whose phone (or other unit) differs
    from the reference alignment's.
    """

    def __init__(self, stage: Stage, boost: float) -> None:
        self._stage, self._boost, self._model = stage, boost, stage.teacher.model
        self._variants, topology = stage.data.variants(stage.recogniser), self._model.topology
        lm = NGram.estimate(stage.data.sentences, 1, None, stage.recogniser.spellings)
        known = [self._variants.get(word, ()) for word in lm.words]
        tree = LexiconTree.of(topology, lm, pronunciations_of(lm.words, known, None), SCALE)
        problem = beam_problem(self._model, tree.graph, topology.read_labels(tree.graph.label)[1])
        self._problem = problem._replace(
            lm=lm,
            lm_lookahead=tree.lm_lookahead,
            acoustic_lookahead=tree.acoustic_lookahead,
            scale=SCALE,
        )
        self._word_weights = np.append(lm.arc_weight[: len(lm.words)], 0.0)  # 0 at index NONE
        self._word_ids = {word: number for number, word in enumerate(lm.words)}
        self._unit_of = topology.unit_of_column

    @torch.no_grad()
    def __call__(self, split: str, items: list[int]) -> Batch:
        stage, model = self._stage, self._model
        transcripts = [stage.speech(split).clips[item].utterance.words for item in items]
        graphs = [model.transcript_graph(words, self._variants, SCALE) for words in transcripts]
        scores = model(*stage.teacher.speech(split).features(items, model.front_end))
        best = model.best_path(scores, GraphBatch.of(graphs).to(scores.values.device), SCALE, BEAM)
        references = [
            _linear_graph(graph, arcs[arcs != NONE], self._weight_of(words))
            for graph, arcs, words in zip(graphs, best.arcs.cpu().numpy(), transcripts, strict=True)
        ]
        # The search also uses the boost, or it would prune the paths that boosting favours.
        unit_of = to_device(torch.from_numpy(self._unit_of), scores.values.device)
        is_right = unit_of == unit_of[best.columns][..., None]
        boosted = scores.values.add(is_right, alpha=-self._boost / SCALE)
        searched = device_lattices(self._problem, boosted, scores.lengths, BEAM, LATTICE_BEAM)
        sizes = scores.lengths.tolist()

        def lattice(row: int) -> tuple[Graph, np.ndarray]:
            found = None
            if row in searched:
                found = searched[row].lattice_problem()
            elif references[row].n_arcs:
                clip_scores = boosted[row, : sizes[row]].cpu().numpy()
                found = lattice_of(self._problem, [clip_scores], BEAM, LATTICE_BEAM)
            return self._denominator(references[row], found)

        lattices = map_in_threads(lattice, range(len(items)))
        features, lengths = stage.speech(split).features(items, stage.model.front_end)
        numerators = LatticeBatch.of_lattices(
            references, [np.arange(g.n_states) for g in references]
        )
        denominators = LatticeBatch.of_lattices(*zip(*lattices, strict=True))
        return Batch(features, lengths, numerators, denominators, items=tuple(items), lattices=True)

    def _weight_of(self, words: tuple[str, ...]) -> float:
        """Return the unigram log probability of `words`. An unseen word counts as the rarest."""
        weights, rarest = self._word_weights, int(self._word_weights.argmin())
        return float(sum(weights[self._word_ids.get(word, rarest)] for word in words))

    def _denominator(self, reference: Graph, found: Problem | None) -> tuple[Graph, np.ndarray]:
        """Boost a clip's lattice, and join it with `reference`, the transcript's best path.

        Also returns the number of frames before each state.
        """
        if not (reference.n_arcs and found and found.frames is not None):
            return reference, np.arange(reference.n_states)
        graph, times = found.graph, np.zeros(found.graph.n_states, np.int64)
        times[graph.destination] = found.frames + 1
        is_wrong = self._unit_of[graph.column] != self._unit_of[reference.column[found.frames]]
        weight = graph.weight + self._word_weights[found.arc_words] + self._boost * is_wrong
        times = np.append(times, np.arange(reference.n_states))
        return _union(replace(graph, weight=weight), reference), times


def _linear_graph(graph: Graph, arcs: np.ndarray, weight: float) -> Graph:
    """Return a graph of only the path along `arcs` `[T]` in `graph`, with log `weight` added.

    If `arcs` is empty, the result has no path.
    """
    states = np.arange(len(arcs) + 1, dtype=np.int32)
    start, final = np.full((2, len(states)), -np.inf)
    if len(arcs):
        start[0] = graph.start[graph.source[arcs[0]]] + weight
        final[-1] = graph.final[graph.destination[arcs[-1]]]
    along = (graph.column[arcs], graph.weight[arcs], graph.transition[arcs], graph.label[arcs])
    return Graph(states[:-1], states[1:], *along, start, final)


def _union(one: Graph, other: Graph) -> Graph:
    """Return a graph that contains the paths of both graphs."""
    first = one.n_states
    other = replace(other, source=other.source + first, destination=other.destination + first)
    return Graph(*map(np.concatenate, zip(vars(one).values(), vars(other).values(), strict=True)))
