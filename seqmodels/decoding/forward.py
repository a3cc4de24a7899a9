"""Choosing words by their forward probability, the sum over all their paths."""

from collections.abc import Mapping, Sequence

from seqmodels.core.acoustic import AcousticModel
from seqmodels.core.model import Scores
from seqmodels.decoding.search import Weights
from seqmodels.decoding.transcript import Alignment, word_spans
from seqmodels.graphs.grammar import Grammar
from seqmodels.graphs.spelling import Variants

CANDIDATES = 10  # the word sequences with the best paths, whose sums are then compared


def by_forward_probability(
    model: AcousticModel,
    scores: Scores,
    paths: Sequence[Alignment],
    names: Sequence[str],
    grammar: Grammar,
    variants: Mapping[str, Variants],
    weights: Weights,
) -> list[Alignment]:
    """One clip's best paths, each with the total of its words as its score, the likeliest first.

    `names` are the words that the paths' labels number.
    """
    scale, found = 1 / weights.lm_weight, []
    for path in paths:
        words = [names[word] for word, _, _ in word_spans(path.labels, model.topology)]
        total = model.log_prob(scores, model.transcript_graph(words, variants, scale), scale)
        language = grammar.log_probability(words) - weights.penalty * len(words)
        found.append(path._replace(score=float(total) + language))
    return sorted(found, key=lambda path: -path.score)
