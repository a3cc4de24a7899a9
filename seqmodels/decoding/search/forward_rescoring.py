"""Choosing words by their forward probability, the sum over all their paths."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.model import Scores
from seqmodels.decoding.search.graph_search import Paths, Weights
from seqmodels.decoding.transcript import Alignment, word_spans
from seqmodels.graphs.grammar import Grammar
from seqmodels.graphs.lexicon_expansion import Variants

CANDIDATES = 10  # the word sequences with the best paths, whose sums are then compared


class ForwardChoice(NamedTuple):
    names: Sequence[str]  # the words that the paths' labels number
    grammar: Grammar
    pronounce: Callable[[Iterable[str]], Mapping[str, Variants]]
    settings: Sequence[Weights]
    n_best: int

    def among(self, found: Paths, model: AcousticModel, features: Tensor, lengths: Tensor) -> Paths:
        """The likeliest of each clip's paths, each with the total of its words as its score."""
        chosen: Paths = [[] for _ in found]
        for row, length in enumerate(lengths.tolist()):
            scores = model(features[row : row + 1, :length], lengths[row : row + 1])
            for best, paths, weights in zip(chosen, found, self.settings, strict=True):
                summed = (self._summed(model, scores, path, weights) for path in paths[row])
                best.append(sorted(summed, key=lambda path: -path.score)[: self.n_best])
        return chosen

    def _summed(
        self, model: AcousticModel, scores: Scores, path: Alignment, weights: Weights
    ) -> Alignment:
        words = [self.names[word] for word, _, _ in word_spans(path.labels, model.topology)]
        scale = 1 / weights.lm_weight
        graph = model.transcript_graph(words, self.pronounce(words), scale)
        language = self.grammar.log_probability(words) - weights.penalty * len(words)
        return path._replace(score=float(model.log_prob(scores, graph, scale)) + language)
