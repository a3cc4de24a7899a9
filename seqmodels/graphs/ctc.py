"""The CTC topology: a unit lasts one frame or more, and blanks may occur between any units.

Two equal units in a row must have a blank between them. After Graves, Fernández, Gomez and
Schmidhuber, "Connectionist temporal classification" (2006).
"""

from collections.abc import Sequence

import numpy as np

from seqmodels.graphs.acceptor import ENDS, FILLERS, GARBAGE, PAUSE, SILENCE, Acceptor, Arc
from seqmodels.graphs.builder import Arcs, check_size
from seqmodels.graphs.context import UnitArcs
from seqmodels.graphs.lf_mmi_topology import SelfLoopStates
from seqmodels.graphs.topology import Topology
from seqmodels.ops.graph import NONE, Graph


class CTC(Topology):
    """The topology of connectionist temporal classification: an output for each unit, and a blank.

    A unit is a phone or a letter. A column is the index of an output in the score matrix `[T, U]`.

    Args:
        units: The names of the units, starting with the three non-speech units in `FILLERS`.
        columns: The column of each unit after those three. By default 1, 2 and so on.
        n_columns: The number of columns. By default, one more than the highest in use.
        blank: The column of the blank.
        separator: The column of a token that is required between words, if there is one.
        loose: Whether the separator may also repeat, precede the first word and follow the last.
    """

    silence = False  # blanks model silence
    is_peaky = True
    is_graftable = True

    def __init__(
        self,
        units: Sequence[str],
        columns: Sequence[int] | None = None,
        n_columns: int | None = None,
        blank: int = 0,
        separator: int | None = None,
        loose: bool = False,
    ) -> None:
        self.units, self.blank, self.separator, self.loose = tuple(units), blank, separator, loose
        in_order = range(1, len(units) - len(FILLERS) + 1)
        self.columns = tuple(in_order if columns is None else columns)
        self.n_columns = n_columns or 1 + max(blank, separator or 0, *self.columns)
        self.silence_columns = (blank,)
        pause = blank if separator is None else separator
        self._column_of = np.array([blank, pause, blank, *self.columns])

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        """Expand an acceptor of phones or letters into a CTC graph, whose arcs consume one frame.

        Each state records the last token, which may repeat, or none after a blank.
        """
        check_size(len(graph.arcs))
        arcs = UnitArcs.of(graph if self.separator is None else self._separated(graph))
        columns, labels = self._column_of[arcs.symbol], self.label(arcs)
        held = np.where(columns == self.blank, NONE, columns)
        states = SelfLoopStates(arcs, held, self.n_columns, np.arange(len(arcs.start)))
        rows, sources = states.before()
        is_new = (states.held[sources] != held[rows]) | (held[rows] == NONE)

        # The first blank after a word is labelled as silence, to mark the end of the word.
        after_word = np.zeros(len(arcs.start), bool)
        after_word[arcs.destination[(arcs.position & ENDS) > 0]] = True
        ends_word = after_word[states.junction] & (states.held != NONE)
        empty = np.flatnonzero(states.held == NONE)[states.junction]
        label = np.where(ends_word, self.label(Arc(0, 0, SILENCE)), NONE)
        blanks = Arcs(np.arange(len(empty)), empty, self.blank, label=label)
        compiled = states.graph(rows[is_new], sources[is_new], columns, labels, scale, [blanks])
        # `garbage_arcs` scores its first frame with column 0, which may not be the blank.
        compiled.column[self.read_labels(compiled.label)[0] == GARBAGE] = self.blank
        return compiled

    def _separated(self, graph: Acceptor) -> Acceptor:
        """Return the acceptor with a word-separator token (as the unit `PAUSE`) after each word."""
        separated, ends = Acceptor([], graph.start), dict[object, None]()
        for arc in graph.arcs:
            if arc.position & ENDS or arc.symbol == GARBAGE:
                ends[arc.destination] = None
                arc = arc._replace(destination=("word end", arc.destination))
            separated.arcs.append(arc)
        separated.arcs += [Arc(("word end", state), state, PAUSE) for state in ends]
        if self.loose:
            separated.arcs += [Arc(state, state, PAUSE) for state in {**graph.start, **ends}]
        for state, weight in graph.final.items():
            if state in ends:
                separated.final["word end", state] = weight
            if self.loose or state not in ends or state in graph.start:
                separated.final[state] = weight
        return separated


def ctc_graph(tokens: np.ndarray, blank: int = 0) -> Graph:
    """Return the unlabelled graph of all CTC alignments of the token sequence `tokens` `[N]`."""
    columns = np.full(2 * len(tokens) + 1, blank, np.int32)
    columns[1::2] = tokens
    states = np.arange(len(columns), dtype=np.int32)
    skips = states[2:][columns[2:] != columns[:-2]]
    source = np.concatenate([states, states[:-1], skips - 2])
    destination = np.concatenate([states, states[1:], skips])
    start, final = np.full((2, len(columns)), -np.inf)
    start[0] = final[-2:] = 0
    weight, none = np.zeros(len(source)), np.full(len(source), NONE, np.int32)
    return Graph(source, destination, columns[destination], weight, none, none, start, final)
