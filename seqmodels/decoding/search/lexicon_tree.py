"""The decoding graph for a large vocabulary: a looped prefix tree of its pronunciations."""

from bisect import bisect
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqmodels.decoding.search.acoustic_lookahead import LookaheadGraph
from seqmodels.decoding.search.grafting import EdgeUnits, graft
from seqmodels.decoding.search.lm_lookahead import LookAhead
from seqmodels.graphs.acceptor import Acceptor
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
        pronunciations: The pronunciations in sorted order. An index into them is a rank.
        words: The word id of each rank, and then that of `<unk>` if the vocabulary is open.
        ranks: A rank on one arc of each pronunciation, and NONE on other arcs, `[A]`.
        edges: The units that begin and end words.
    """

    graph: Graph
    lm_lookahead: LookAhead
    acoustic_lookahead: LookaheadGraph
    pronunciations: list[Pronunciation]
    words: np.ndarray
    ranks: np.ndarray
    edges: EdgeUnits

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
        tree = _prefix_tree(topology, pronunciations)
        if open_vocabulary:
            spellings = (p.units for p in pronunciations) if lm.order else None
            add_letter_loop(tree, topology.units, spellings, len(pronunciations))
        graph = merge_prefixes(topology.compile(tree, scale), SHARED_STATES)
        words = [entry.word for entry in pronunciations]
        words += [lm.words.index(UNKNOWN)] if open_vocabulary else []
        return cls._indexed(
            topology, lm, graph, pronunciations, np.array(words, np.int64), EdgeUnits.of(tree)
        )

    def extended(
        self, topology: Topology, lm: NGram, added: list[Pronunciation], scale: float
    ) -> "LexiconTree | None":
        """Return the tree with more pronunciations, for an n-gram that keeps the old word ids.

        This is much faster than `of`. Return None if it is impossible: the topology does not allow
        it, or a new word begins or ends with a unit that no old word has there.
        """
        added = sorted(added)
        tree = _prefix_tree(topology, added)
        if not (topology.is_graftable and self.edges.cover(EdgeUnits.of(tree), topology)):
            return None
        # Look-ahead needs all the pronunciations ranked in one sorted order.
        places = np.array([bisect(self.pronunciations, entry) for entry in added], np.int64)
        old_ranks, new_ranks = np.arange(len(self.words)), places + np.arange(len(added))
        old_ranks += places.searchsorted(old_ranks, "right")
        labels = topology.with_words(self.graph.label, np.append(old_ranks, NONE)[self.ranks])
        graph = replace(self.graph, label=labels)
        if added:
            ranks = np.append(new_ranks, NONE).tolist()
            tree.arcs = [arc._replace(word=ranks[arc.word]) for arc in tree.arcs]
            graph = graft(graph, self.edges, tree, topology, scale)
        words = np.insert(self.words, places, [entry.word for entry in added])
        return self._indexed(
            topology, lm, graph, sorted(self.pronunciations + added), words, self.edges
        )

    @classmethod
    def _indexed(
        cls,
        topology: Topology,
        lm: NGram,
        graph: Graph,
        pronunciations: list[Pronunciation],
        words: np.ndarray,
        edges: EdgeUnits,
    ) -> "LexiconTree":
        """Build the look-ahead tables of a graph whose labels have ranks, and label it by word."""
        ranks = topology.read_labels(graph.label)[1]
        labels = topology.with_words(graph.label, np.append(words, NONE)[ranks])
        tables = (
            LookAhead.of(graph, ranks, words, lm),
            LookaheadGraph.of(graph, topology.unit_of_column),
        )
        return cls(replace(graph, label=labels), *tables, pronunciations, words, ranks, edges)


def _prefix_tree(topology: Topology, pronunciations: list[Pronunciation]) -> Acceptor:
    return build_lexicon_tree(pronunciations, topology.silence, 1 + topology.has_right_context)
