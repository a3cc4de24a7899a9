"""The decoding graph for a large vocabulary: a looped prefix tree of its pronunciations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmodels.decoding.search.acoustic_lookahead import LookaheadGraph
from seqmodels.decoding.search.lm_lookahead import LookAhead
from seqmodels.graphs.lexicon_expansion import UNKNOWN, Pronunciation, build_lexicon_tree
from seqmodels.graphs.minimisation import merge_prefixes
from seqmodels.graphs.ngram import NGram
from seqmodels.graphs.open_vocabulary import add_letter_loop
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph

SHARED_STATES = 3  # how many of a unit's first states may be shared among its right contexts


class LexiconTree(NamedTuple):
    """A looped prefix tree of pronunciations, with the look-ahead tables that help to prune it.

    The graph has no language-model weights. The beam search adds them from an n-gram on the fly.

    Attributes:
        graph: The tree, expanded into HMM states.
        lm_lookahead: The language-model look-ahead tables.
        acoustic_lookahead: The reduced graph for acoustic look-ahead.
    """

    graph: Graph
    lm_lookahead: LookAhead
    acoustic_lookahead: LookaheadGraph

    @classmethod
    def of(
        cls,
        topology: Topology,
        lm: NGram,
        pronunciations: list[Pronunciation],
        scale: float,
        open_vocabulary: bool = False,
    ) -> "LexiconTree":
        """Compile the pronunciations of an n-gram's words into a prefix tree of HMM states.

        `scale` is the acoustic scale, which sets the cost of arcs that match unknown speech. With
        `open_vocabulary`, a loop over letters is added, which stands for the n-gram's `<unk>`.
        """
        words = np.array([entry.word for entry in pronunciations], np.int64)
        tree = build_lexicon_tree(pronunciations, topology.silence, 1 + topology.has_right_context)
        if open_vocabulary:
            add_letter_loop(tree, topology.units, (p.units for p in pronunciations), len(words))
            words = np.append(words, lm.words.index(UNKNOWN))
        graph = merge_prefixes(topology.compile(tree, scale), SHARED_STATES)
        ranks = topology.read_labels(graph.label)[1]
        labels = topology.with_words(graph.label, np.append(words, NONE)[ranks])
        lm_lookahead = LookAhead.of(graph, ranks, words, lm)
        acoustic_lookahead = LookaheadGraph.of(graph, topology.unit_of_column)
        return cls(replace(graph, label=labels), lm_lookahead, acoustic_lookahead)
