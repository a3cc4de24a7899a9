"""Completion of a lexicon with pronunciations for the words of a grammar."""

import logging
from collections.abc import Sequence

from seqmodels.base.errors import format_list
from seqmodels.graphs.lexicon import Lexicon
from seqmodels.graphs.lexicon_entries import probabilities_of, with_probabilities
from seqmodels.graphs.lexicon_expansion import UNKNOWN, pronounce

log = logging.getLogger(__name__)


def complete_lexicon(words: Sequence[str], lexicon: Lexicon, units: Sequence[str]) -> Lexicon:
    """Return the lexicon with pronunciations added for `words`, and without `<unk>`.

    Missing words are looked up in CMUdict or spelled out. A warning lists those that cannot be
    pronounced with `units`.
    """
    found = pronounce([word for word in words if word != UNKNOWN], lexicon, units)
    if missing := [word for word in words if word not in found and word != UNKNOWN]:
        shown = format_list(missing)
        log.warning("%d words have no pronunciation in the model's units: %s", len(missing), shown)
    completed = dict(lexicon)
    for word, variants in found.items():
        names = (tuple(units[unit] for unit in variant) for variant in variants)
        completed[word] = with_probabilities(zip(names, probabilities_of(variants), strict=True))
    completed.pop(UNKNOWN, None)
    return completed
