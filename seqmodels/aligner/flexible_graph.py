"""The alignment graph of an imperfect transcript, which a path may leave and re-enter.

At each boundary between written words (tokens) there is a filler (garbage) state, which matches any
sound through one extra pdf-id. From it, a path may skip tokens or re-enter the transcript. The
penalty for leaving is therefore paid once, however much speech is untranscribed or text unspoken.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from seqmodels.aligner.text_normalisation import Token, is_marker
from seqmodels.decoding.pronunciation import Vocabulary
from seqmodels.graphs.acceptor import SILENCE, Acceptor, Arc
from seqmodels.graphs.builder import Arcs, assemble_graph
from seqmodels.graphs.lexicon_expansion import GARBAGE_WORD, expand_words, oov_pronunciation
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph

# Costs, as multiples of the filler's cost for one frame.
JUMP = 0.4  # for skipping a token
FREE_JUMP = 8.0  # for the state from which a path may re-enter the transcript anywhere
OPTIONAL_TOKEN = 5.0  # for omitting an annotation, or pronouncing a possible speaker label
RIVAL = 6.0  # for saying one of the `rivals` in place of another
SILENCE_BONUS = 0.1  # per scaled frame score, so that words do not absorb short pauses
GARBAGE_SHARE = 0.9  # of the filler's cost, so that "(inaudible)" matches before the filler does
STRIDE, JUMPS = 4, (1, 4, 16)  # in tokens: the spacing of the arcs for `skips`; other skips' sizes
SLACK = 64  # how many tokens before the end of a range in `skips` its skip arcs may land
MAX_REENTRY_POINTS = 500  # for a jump to anywhere in the transcript
MAX_OPTIONAL_RUN = 3  # consecutive optional tokens that may all be omitted

Freedom = Literal["strict", "forward", "anywhere"]
EXIT_COSTS = {"forward": 22.0, "anywhere": 13.0}  # for leaving the transcript, in filler frames


class TextGraph(NamedTuple):
    """The state-level alignment graph of a transcript, with the words that its labels index.

    Attributes:
        graph: The graph of HMM states.
        words: Every word of every way to say the transcript's tokens, such as "twenty" and "one"
            for the written token "21".
        tokens: The index of the token that each word belongs to, `[W]`.
        n_written: How many of `words` come from the transcript. The rest are rivals of those.
    """

    graph: Graph
    words: list[str]
    tokens: np.ndarray
    n_written: int


def build_text_graph(
    topology: Topology,
    tokens: Sequence[Token],
    vocabulary: Vocabulary,
    filler_cost: float,
    freedom: Freedom,
    skips: Sequence[tuple[int, int]] = (),
    rivals: Sequence[str] = (),
) -> TextGraph:
    """Compile a transcript into an alignment graph, optionally with filler states and skip arcs.

    Args:
        topology: The acoustic model's HMM topology.
        tokens: The transcript.
        vocabulary: The pronunciations of each word.
        filler_cost: The filler's cost for one frame, in the units of the graph's weights.
        freedom: "strict" follows the transcript exactly. "forward" also allows unmatched audio
            and skipped tokens. "anywhere" also allows jumps to any point, including backward.
        skips: Long ranges of tokens that were probably not spoken. Each gets its own skip arcs.
        rivals: Words that may each be spoken in place of another of them, at a cost.
    """
    acceptor, words, owners, opens = _word_acceptor(tokens, OPTIONAL_TOKEN * filler_cost)
    n_written = len(words)
    for arc in [arc for arc in acceptor.arcs if words[arc.symbol] in rivals]:
        for word in rivals:
            weight = arc.weight - RIVAL * filler_cost
            acceptor.arcs.append(Arc(arc.source, arc.destination, len(words), weight))
            words.append(word)
            owners.append(owners[arc.symbol])
            opens.append(opens[arc.symbol])
    spellings = [
        vocabulary.variants.get(word)
        or (GARBAGE_WORD if is_marker(word) else oov_pronunciation(word, topology.units))
        for word in words
    ]
    garbage_scale = GARBAGE_SHARE * filler_cost / math.log(max(topology.n_columns, 2))
    graph = topology.compile(expand_words(acceptor, spellings, topology.silence), garbage_scale)
    is_silence = np.isin(graph.column, topology.silence_columns)
    graph = replace(graph, weight=graph.weight + SILENCE_BONUS * is_silence)
    if freedom != "strict":
        opened = np.append(np.where(opens, owners, NONE), NONE).astype(np.int64)
        _, word_ids, begins = topology.read_labels(graph.label)
        entered = np.where(begins, opened[word_ids], NONE)
        graph = _add_fillers(graph, topology, entered, len(tokens), filler_cost, freedom, skips)
    return TextGraph(graph, words, np.array(owners, np.int64), n_written)


def _word_acceptor(
    tokens: Sequence[Token], omission_cost: float
) -> tuple[Acceptor, list[str], list[int], list[bool]]:
    """Build a word-level acceptor with a parallel branch for each spoken form of each token.

    `omission_cost` is the penalty for omitting an annotation such as `{cough}`, and the reward for
    omitting a possible speaker label.

    Returns:
        The acceptor, and three lists indexed by its labels: the word, the index of its token, and
        whether it is the first word of its branch.
    """
    acceptor, words, owners, opens = Acceptor(start={0: 0.0}), list[str](), [], []
    sources = {0: 0.0}
    for index, token in enumerate(tokens):
        for rank, reading in enumerate(filter(None, token.readings)):
            incoming: Mapping = {s: weight - math.log1p(rank) for s, weight in sources.items()}
            for number, word in enumerate(reading, 1):
                end = index + 1 if number == len(reading) else (index, rank, number)
                acceptor.arcs += [Arc(s, end, len(words), weight) for s, weight in incoming.items()]
                words.append(word)
                owners.append(index)
                opens.append(number == 1)
                incoming = {end: 0.0}
        passed = list(sources.items())[-MAX_OPTIONAL_RUN:] if () in token.readings else []
        cost = omission_cost if is_marker(token.readings[0][0]) else -omission_cost
        sources = {state: weight - cost for state, weight in passed} | {index + 1: 0.0}
    acceptor.final = sources
    return acceptor, words, owners, opens


def _add_fillers(
    graph: Graph,
    topology: Topology,
    entered: np.ndarray,
    n_tokens: int,
    cost: float,
    freedom: Freedom,
    skips: Sequence[tuple[int, int]],
) -> Graph:
    """Add filler (garbage) states and skip arcs, so that a path can leave a transcript's graph.

    `entered` `[A]` is the index of the transcript token that each arc starts, or `NONE`. `cost` is
    a filler's penalty for one frame. `freedom` is "forward", or "anywhere" to allow backward jumps
    too. Each range of tokens in `skips` gets cheap arcs that pass over it.
    """
    fillers, filler = graph.n_states + np.arange(n_tokens + 1), topology.n_columns
    hub, entries = fillers[-1] + 1, np.flatnonzero(entered != NONE)

    def joining(source: np.ndarray, arcs: np.ndarray) -> Arcs:
        fields = graph.destination, graph.column, graph.weight, graph.transition, graph.label
        return Arcs(source, *(field[arcs] for field in fields))

    last = np.flatnonzero(graph.final > -np.inf)
    gaps = [graph.source[entries], entered[entries]], [last, np.full(len(last), n_tokens)]
    states, indices = np.unique(np.concatenate(gaps, 1), axis=1)
    pause = topology.label(Arc(0, 0, SILENCE))  # this label ends the preceding word
    pieces = [
        joining(graph.source, np.arange(graph.n_arcs)),
        Arcs(states, fillers[indices], filler, -EXIT_COSTS[freedom] * cost, NONE, pause),
        Arcs(fillers, fillers, filler),
        joining(fillers[entered[entries]], entries),
    ]
    for jump in JUMPS:
        pieces.append(Arcs(fillers[:-jump], fillers[jump:], filler, -JUMP * jump**0.8 * cost))
    for first, end in skips:  # the first pass re-enters late, so the true end may be earlier
        starts, stops = np.mgrid[first - STRIDE : first + 2 * STRIDE, end : end - SLACK : -STRIDE]
        usable = (starts >= 0) & (starts < stops)
        pieces.append(Arcs(fillers[starts[usable]], fillers[stops[usable]], filler, -JUMP * cost))
    if freedom == "anywhere":
        landings = entries[entered[entries] % (1 + n_tokens // MAX_REENTRY_POINTS) == 0]
        pieces += [
            Arcs(fillers, hub, filler, -FREE_JUMP * cost),
            Arcs(np.array([hub]), hub, filler),
            joining(np.full(len(landings), hub), landings),
        ]
    flexible = assemble_graph(pieces, graph.start, graph.final, hub + 1)
    final = flexible.final.copy()
    final[fillers[0] :], final[fillers[-1]] = -JUMP * cost, 0.0  # a recording may stop anywhere
    return replace(flexible, final=final)
