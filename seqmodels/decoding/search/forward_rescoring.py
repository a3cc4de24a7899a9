"""Rescoring of n-best lists by forward probability, the sum over all paths of a word sequence."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.model import Scores
from seqmodels.decoding.search.weights import Weights
from seqmodels.decoding.transcript import Alignment, Paths, word_spans
from seqmodels.graphs.grammar import Grammar
from seqmodels.graphs.lexicon_expansion import Variants

CANDIDATES = 10  # the size of the Viterbi n-best list that is rescored


class ForwardRescorer(NamedTuple):
    """A re-ranker of n-best lists that scores each word sequence by the sum over all its paths.

    Attributes:
        words_by_id: The words that the paths' word ids refer to.
        grammar: The source of language-model probabilities.
        pronounce: Returns the pronunciations of the given words.
        settings: The decoding weights with which each set of n-best lists was found.
        n_best: The number of paths to keep for each clip.
    """

    words_by_id: Sequence[str]
    grammar: Grammar
    pronounce: Callable[[Iterable[str]], Mapping[str, Variants]]
    settings: Sequence[Weights]
    n_best: int

    def rerank(self, found: Paths, model: AcousticModel, frames: Tensor, lengths: Tensor) -> Paths:
        """Rescore n-best lists by forward probability, and keep each list's `n_best` best paths.

        `found` is indexed by decoding setting, clip and rank. `frames` are features `[B, T, D]`.
        """
        chosen: Paths = [[] for _ in found]
        for row, length in enumerate(lengths.tolist()):
            scores = model(frames[row : row + 1, :length], lengths[row : row + 1])
            for best, paths, weights in zip(chosen, found, self.settings, strict=True):
                summed = (self._with_total(model, scores, path, weights) for path in paths[row])
                best.append(sorted(summed, key=lambda path: -path.score)[: self.n_best])
        return chosen

    def _with_total(
        self, model: AcousticModel, scores: Scores, path: Alignment, weights: Weights
    ) -> Alignment:
        """Replace a path's score by its words' forward log probability plus their LM score."""
        words = [self.words_by_id[word] for word, _, _ in word_spans(path.labels, model.topology)]
        scale = 1 / weights.lm_weight
        graph = model.transcript_graph(words, self.pronounce(words), scale)
        language = self.grammar.log_probability(words) - weights.penalty * len(words)
        return path._replace(score=float(model.log_prob(scores, graph, scale)) + language)
