"""The graph of a typed transcript, which a path may leave and join again.

Beside each gap between two tokens stands a state that is off the text. It takes any sound, by
reading one more column of scores, the filler. From it a path may jump over tokens, or join the text
again. So leaving the text costs once, however much was not typed or not spoken.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from seqmodels.aligner.text_normalisation import Token, is_marker
from seqmodels.graphs.acceptor import SILENCE, Acceptor, Arc
from seqmodels.graphs.builder import Arcs, graph_of
from seqmodels.graphs.lexicon_expansion import ANY_SPEECH, Variants, spell, stand_in
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph

# Costs, in frames of the filler.
JUMP = 0.4  # over a token
GETTING_LOST = 8.0  # after which a path may join the text anywhere
UNSAID = 5.0  # of a note without a sound, or of a speaker's label that is read out
SILENCE_BONUS = 0.1  # on each scaled frame score, or a short pause goes to the words around it
GARBAGE_SHARE = 0.9  # of the filler's cost, so that a note such as "(inaudible)" takes its sound
STRIDE, N_STRIDES = 4, 3  # jumps are over 1, 4 and 16 tokens
SLACK = 64  # tokens before the end of a run in `skips` at which its jump may land
LANDINGS = 500  # places where a path that is lost may join the text
LONGEST_UNSAID = 3  # notes in a row that may all be without a sound

# Where a path may go: only along the text, also past any of it, or also back to what it has passed.
Freedom = Literal["strict", "forward", "anywhere"]
LEAVING = {"forward": 22.0, "anywhere": 13.0}  # the cost of leaving it, in frames of the filler


class TextGraph(NamedTuple):
    """Labels name places in `words`, and `tokens` [W] says which token each is a part of."""

    graph: Graph
    words: list[str]
    tokens: np.ndarray


def text_graph(
    topology: Topology,
    tokens: Sequence[Token],
    variants: Mapping[str, Variants],
    filler_cost: float,
    freedom: Freedom,
    skips: Sequence[tuple[int, int]] = (),
) -> TextGraph:
    """`filler_cost` is that of one frame, in the units of the graph's weights.

    `skips` are long runs of tokens that were probably not spoken. Each gets a jump of its own.
    """
    acceptor, words, owners, opens = _readings(tokens, UNSAID * filler_cost)
    spellings = [
        variants.get(word) or (ANY_SPEECH if is_marker(word) else stand_in(word, topology.units))
        for word in words
    ]
    garbage_scale = GARBAGE_SHARE * filler_cost / math.log(max(topology.n_columns, 2))
    graph = topology.compile(spell(acceptor, spellings, topology.silence), garbage_scale)
    is_silence = np.isin(graph.column, topology.silence_columns)
    graph = replace(graph, weight=graph.weight + SILENCE_BONUS * is_silence)
    if freedom != "strict":
        opened = np.append(np.where(opens, owners, NONE), NONE).astype(np.int64)
        _, word, begins = topology.read_labels(graph.label)
        entered = np.where(begins, opened[word], NONE)
        graph = _loosened(graph, topology, entered, len(tokens), filler_cost, freedom, skips)
    return TextGraph(graph, words, np.array(owners, np.int64))


def _readings(
    tokens: Sequence[Token], unsaid_cost: float
) -> tuple[Acceptor, list[str], list[int], list[bool]]:
    """The graph of words; and each word, its token, and whether it is the first of a reading."""
    acceptor, words, owners, opens = Acceptor(start={0: 0.0}), list[str](), [], []
    sources = {0: 0.0}
    for place, token in enumerate(tokens):
        for rank, reading in enumerate(filter(None, token.readings)):
            ways: Mapping = {state: weight - math.log1p(rank) for state, weight in sources.items()}
            for number, word in enumerate(reading, 1):
                end = place + 1 if number == len(reading) else (place, rank, number)
                acceptor.arcs += [Arc(s, end, len(words), weight) for s, weight in ways.items()]
                words.append(word)
                owners.append(place)
                opens.append(number == 1)
                ways = {end: 0.0}
        passed = list(sources.items())[-LONGEST_UNSAID:] if () in token.readings else []
        # A note probably has a sound, and a label was probably not read out.
        cost = unsaid_cost if is_marker(token.readings[0][0]) else -unsaid_cost
        sources = {state: weight - cost for state, weight in passed} | {place + 1: 0.0}
    acceptor.final = sources
    return acceptor, words, owners, opens


def _loosened(
    graph: Graph,
    topology: Topology,
    entered: np.ndarray,
    n_tokens: int,
    cost: float,
    freedom: Freedom,
    skips: Sequence[tuple[int, int]],
) -> Graph:
    """`entered` [A] is the token that each arc begins, or NONE."""
    off, filler = graph.n_states + np.arange(n_tokens + 1), topology.n_columns
    lost, entries = off[-1] + 1, np.flatnonzero(entered != NONE)

    def joining(source: np.ndarray, arcs: np.ndarray) -> Arcs:
        fields = graph.destination, graph.column, graph.weight, graph.transition, graph.label
        return Arcs(source, *(field[arcs] for field in fields))

    last = np.flatnonzero(graph.final > -np.inf)
    gaps = [graph.source[entries], entered[entries]], [last, np.full(len(last), n_tokens)]
    states, places = np.unique(np.concatenate(gaps, 1), axis=1)
    pause = topology.label(Arc(0, 0, SILENCE))  # which ends the word before it
    pieces = [
        joining(graph.source, np.arange(graph.n_arcs)),
        Arcs(states, off[places], filler, -LEAVING[freedom] * cost, NONE, pause),
        Arcs(off, off, filler),
        joining(off[entered[entries]], entries),
    ]
    for power in range(N_STRIDES):
        jump = STRIDE**power
        pieces.append(Arcs(off[:-jump], off[jump:], filler, -JUMP * jump**0.8 * cost))
    for first, end in skips:  # a lost path joins the text late, so the true end may be earlier
        starts, stops = np.mgrid[first - STRIDE : first + 2 * STRIDE, end : end - SLACK : -STRIDE]
        usable = (starts >= 0) & (starts < stops)
        pieces.append(Arcs(off[starts[usable]], off[stops[usable]], filler, -JUMP * cost))
    if freedom == "anywhere":
        landings = entries[entered[entries] % (1 + n_tokens // LANDINGS) == 0]
        pieces += [
            Arcs(off, lost, filler, -GETTING_LOST * cost),
            Arcs(np.array([lost]), lost, filler),
            joining(np.full(len(landings), lost), landings),
        ]
    loose = graph_of(pieces, graph.start, graph.final, lost + 1)
    final = loose.final.copy()
    final[off[0] :], final[off[-1]] = -JUMP * cost, 0.0  # a recording may stop anywhere
    return replace(loose, final=final)
