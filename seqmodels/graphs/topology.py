"""HMM topologies, which expand an acceptor of units into a graph of states (Kaldi's H)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain
from typing import Any

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable
from seqmodels.graphs.acceptor import (
    BEGINS,
    ENDS,
    FILLERS,
    GARBAGE,
    PAUSE,
    SILENCE,
    Acceptor,
    Arc,
    contexts_of,
)
from seqmodels.graphs.builder import Arcs, assemble_graph, check_size, garbage_arcs
from seqmodels.graphs.context import UnitArcs
from seqmodels.graphs.tree import ContextTree
from seqmodels.ops.graph import NONE, Graph

SILENCE_STATES = 3


class Topology(Serialisable, ABC):
    """The abstract base class of HMM topologies, which define the states and arcs of each unit.

    A unit is a phone, a letter or a whole word. A subclass sets `units` and `n_columns`, and
    implements `compile`. For left-to-right HMMs, with or without skips, `compile` is one call of
    `compile_left_to_right`. Any other structure can be built arc by arc with a `GraphBuilder`.

    A topology must not change after construction, because its graphs are cached. To be stored in
    a checkpoint, it keeps each constructor argument as an attribute of the same name.

    Attributes:
        units: Required. The names of the units. The first three must be `FILLERS`: silence
            (unit 0), short pause (unit 1) and garbage (unit 2).
        n_columns: Required. The number U of columns (pdf-ids) in the emission's scores
            `[B, T, U]`. By convention, column 0 models silence.
        transition_groups: Integers `[K]`, one for each learned transition. Transitions with the
            same integer leave the same state, so their probabilities sum to one. The model's
            `Transitions(topology.transition_groups)` stores the K log probabilities, and an arc
            refers to one by its index. By default there are none.
        silence: Whether optional silence is allowed before, between and after words. Default True.
        silence_columns: The columns that model only silence. By default there are none.
        has_right_context: Set it to False if no column depends on the next unit, which lets the
            search use a smaller lexicon tree. Default True.
        is_peaky: Set it to True if most frames have a blank column, as in CTC, so that a mean score
            for each frame says little about a word's fit. Default False.
        is_graftable: Set it to True if the arcs that start a word depend on nothing but the
            previous unit, so that hot words can join a compiled lexicon tree. Default False.
        tree: The decision tree that ties context-dependent states. Default None.
        context_units: Needed only with a `tree`: for each unit, the unit that represents it in a
            neighbour's context.

    Examples:
        Three states for each unit, where a state may loop, advance, or skip the next state:

        >>> import numpy as np
        >>> import torch
        >>> from seqmodels import Topology
        >>> from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, Acceptor, Arc
        >>> from seqmodels.graphs.transitions import Transitions
        >>> from seqmodels.ops.recursion import best_path
        >>> class SkipTopology(Topology):
        ...     def __init__(self, units):
        ...         self.units = tuple(units)
        ...         n_phones = len(units) - len(FILLERS)
        ...         phones = [range(1 + 3 * p, 4 + 3 * p) for p in range(n_phones)]
        ...         self.unit_columns = [[0], [0], [], *phones]  # silence, pause, garbage first
        ...         self.n_columns, self.silence_columns = 1 + 3 * n_phones, (0,)
        ...         self.transition_groups = np.arange(self.n_columns).repeat(3)
        ...
        ...     def compile(self, graph, scale=1.0):
        ...         return self.compile_left_to_right(graph, self.unit_columns, scale, max_step=2)
        >>> topology = SkipTopology([*FILLERS, "T", "UW"])
        >>> arcs = [Arc(0, 1, 3, word=0, position=BEGINS), Arc(1, 2, 4, position=ENDS)]
        >>> graph = topology.compile(Acceptor(arcs, start={0: 0.0}, final={2: 0.0}))

        Align five frames, whose scores favour a path that skips column 2:

        >>> scores = 10 * torch.eye(topology.n_columns)[None, [1, 3, 4, 5, 6]]
        >>> transitions = Transitions(topology.transition_groups)
        >>> path = best_path(graph, scores, torch.tensor([5]), transitions()).arcs[0].numpy()
        >>> graph.column[path].tolist()
        [1, 3, 4, 5, 6]
        >>> [topology.units[unit] for unit in topology.units_along(graph.label[path])]
        ['T', 'T', 'UW', 'UW', 'UW']
    """

    units: tuple[str, ...]
    n_columns: int
    silence: bool = True
    transition_groups: np.ndarray = np.zeros(0, np.int64)
    silence_columns: tuple[int, ...] = ()
    has_right_context = True
    is_peaky = False
    is_graftable = False
    tree: ContextTree | None = None
    context_units: np.ndarray

    @abstractmethod
    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        """Expand an acceptor of units into a graph of HMM states, where every arc consumes a frame.

        Each `Arc` of the acceptor is one occurrence of the unit `arc.symbol`. The acceptor may have
        cycles and parallel arcs. Optional silence is already in it, as arcs of unit 0 (silence) and
        unit 1 (short pause), unless the `silence` attribute is False. An arc of unit 2 (garbage) is
        speech with no known pronunciation, and should match any frames at a penalty.

        Replace each arc by paths of one or more frames from `arc.source` to `arc.destination`, and
        keep the start and final weights. On each arc of the result:

        - `column` is the column of the scores that is added for the arc's frame.
        - `label` is `self.label(arc)` on the first frame of a unit, and `NONE` (-1) on its later
          frames. The labels are the only record of which words and units a path contains.
        - `weight` is a fixed log weight. Add `arc.weight` on the first frame of a unit.
        - `transition` is the index of a learned log probability in `transition_groups`, or `NONE`.

        Args:
            graph: The acceptor of units: a transcript, a grammar or a lexicon tree.
            scale: The acoustic scale by which the caller will multiply scores and learned
                transitions. Multiply fixed acoustic penalties, such as that of garbage, by it too.

        Returns:
            The `Graph` for the forward-backward algorithm, Viterbi alignment or the search.
        """

    def check(self) -> None:
        """Compile every unit once, and raise `SeqmodelsError` if the graph breaks the contract."""
        units = range(len(FILLERS), len(self.units))
        arcs = [Arc(0, 1, unit, word=0, position=BEGINS | ENDS) for unit in units]
        graph, name = self.compile(Acceptor(arcs, {0: 0.0}, {1: 0.0})), type(self).__name__
        if (graph.label == NONE).all():
            raise SeqmodelsError(f"{name}.compile must put self.label(arc) on a unit's first frame")
        if (column := graph.column.max()) >= self.n_columns:
            raise SeqmodelsError(f"{name} uses column {column}, but n_columns is {self.n_columns}")

    def compile_left_to_right(
        self,
        graph: Acceptor,
        unit_columns: Sequence[Sequence[int]],
        scale: float = 1.0,
        max_step: int = 1,
    ) -> Graph:
        """Expand an acceptor of units into a graph in which each unit is a left-to-right HMM.

        A unit starts in its first state. After each frame it advances by 0 to `max_step` states,
        and it ends by advancing to just past its last state. A step of `k` from a state with column
        `c` has the learned transition `(max_step + 1) * c + k`. So `transition_groups` should be
        `np.arange(n_columns).repeat(max_step + 1)`. A skip that would go further has no arc.

        The garbage unit matches three or more frames: one in column 0 and the rest in any columns,
        at a penalty of `scale * log(n_columns)` a frame.

        Args:
            graph: The acceptor of units, as in `compile`.
            unit_columns: For each unit, the columns of its states in order, all below `n_columns`.
                Units may share columns. The entry for garbage is empty. If the topology has a
                `tree`, these are its roots, and the phonetic context selects the columns.
            scale: The acoustic scale, as in `compile`.
            max_step: The most states that one frame may advance. The default, 1, allows no skips.

        Returns:
            The labelled graph of states.

        Raises:
            SeqmodelsError: If garbage has columns, another unit has none, or the graph would have
                more than ten million arcs.
        """
        check_size(len(graph.arcs))
        arcs = (
            UnitArcs.of(graph).to_triphones(self.context_units) if self.tree else UnitArcs.of(graph)
        )
        labels, pieces = self.label(arcs), list[Arcs]()
        # HMMs are built from their last state backwards, so that equal suffixes share states.
        following, next_state = arcs.destination.copy(), np.arange(len(arcs.start))
        for depth, (rows, columns, is_first) in enumerate(self._layers(arcs, unit_columns), 1):
            keys, index = np.unique(following[rows] * self.n_columns + columns, return_inverse=True)
            states = len(next_state) + np.arange(len(keys))
            following[rows] = states[index]
            next_state = np.append(next_state, keys // self.n_columns)
            first = rows[is_first]
            ends = arcs.source[first], following[first]
            entering = Arcs(*ends, columns[is_first], arcs.weight[first], label=labels[first])
            for piece in (Arcs(states, states, keys % self.n_columns), entering):
                for step in range(min(max_step, depth) + 1):
                    target = next_state[pieces[-1].destination] if step else piece.destination
                    transition = (max_step + 1) * piece.column + step
                    pieces.append(piece._replace(destination=target, transition=transition))
        n_states = len(next_state)
        if len(rows := np.flatnonzero(arcs.symbol == GARBAGE)):
            ends = arcs.source[rows], arcs.destination[rows]
            garbage = Arcs(*ends, 0, arcs.weight[rows], label=labels[rows])
            more, n_added = garbage_arcs(garbage, self.n_columns, scale, n_states)
            pieces, n_states = pieces + more, n_states + n_added
        return assemble_graph(pieces, arcs.start, arcs.final, n_states)

    def _layers(
        self, arcs: UnitArcs, unit_columns: Sequence[Sequence[int]]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the units' last HMM states, then their second-last states, and so on.

        Each item is the indices `[N]` of the arcs whose unit has such a state, that state's columns
        `[N]`, and whether it is the unit's first state `[N]`.
        """
        sizes = np.array([len(columns) for columns in unit_columns])
        if len(sizes) != len(self.units) or np.flatnonzero(sizes == 0).tolist() != [GARBAGE]:
            raise SeqmodelsError("expected one or more columns for each unit, and none for garbage")
        sizes, ends = sizes[arcs.symbol], sizes.cumsum()[arcs.symbol]
        if not (layers := [np.flatnonzero(sizes > d) for d in range(sizes.max(initial=0))]):
            return
        places = np.concatenate([ends[rows] - depth for depth, rows in enumerate(layers, 1)])
        columns = np.fromiter(chain.from_iterable(unit_columns), np.int64)[places]
        if self.tree:
            columns = self.tree.leaves(columns, arcs.contexts[np.concatenate(layers)])
        for depth, rows in enumerate(layers, 1):
            yield rows, columns[: len(rows)], sizes[rows] == depth
            columns = columns[len(rows) :]

    @property
    def unit_of_column(self) -> np.ndarray:
        """The unit `[U]` that each score column models. By default each column is its own class."""
        return np.arange(self.n_columns)

    @property
    def root_of_column(self) -> np.ndarray:
        """The untied state (tree root) `[U]` of each score column, or the column if no tree."""
        return self.tree.roots_of_leaves if self.tree else np.arange(self.n_columns)

    def has_same_states(self, other: "Topology") -> bool:
        """Return whether `other` is known to have the same states and score columns as this one."""
        return other is self

    def __deepcopy__(self, memo: dict) -> "Topology":
        """Return this immutable topology, so that model copies share it and its cached graphs."""
        return self

    def label(self, arc: Any) -> Any:
        """Encode an arc's unit, its word and whether it begins a word as one integer label.

            label = (2 * (word + 1) + begins_word) * len(units) + unit

        `compile` puts the label on the arcs that consume the unit's first frame, and `read_labels`
        decodes it.

        Args:
            arc: An `Arc` of an acceptor of units, or any object whose `symbol`, `word` and
                `position` are arrays `[A]`.

        Returns:
            The non-negative label, or an array `[A]` of labels.
        """
        return ((arc.word + 1) * 2 + (arc.position & BEGINS)) * len(self.units) + arc.symbol

    def units_along(self, labels: np.ndarray) -> np.ndarray:
        """Return the index of the unit `[T]` that each frame of a path belongs to.

        Args:
            labels: The labels `[T]` of the path's arcs, such as an `Alignment`'s `labels`.
        """
        entered = self.read_labels(labels)[0]
        return np.append(SILENCE, entered[entered != NONE])[np.cumsum(entered != NONE)]

    def with_words(self, labels: np.ndarray, words: np.ndarray) -> np.ndarray:
        """Return the arc labels with their word indices replaced by `words`, of the same shape."""
        return labels + (words - self.read_labels(labels)[1]) * 2 * len(self.units)

    def read_labels(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Decode arc labels into arrays of the unit, the word index, and whether a word begins.

        An unlabelled arc gives `NONE`, `NONE` and False.
        """
        marks, unit = np.divmod(labels, len(self.units))
        labelled = labels != NONE
        word = np.where(labelled, marks // 2 - 1, NONE)
        return np.where(labelled, unit, NONE), word, labelled & (marks % 2 == 1)


class LeftToRight(Topology):
    """The standard HMM topology: each unit is a chain of states with self-loops and no skips.

    Column `c` has the learned transitions `2c` (self-loop) and `2c + 1` (advance). Silence has
    three states, and the short pause shares the middle one.

    Args:
        units: The names of the units, starting with `FILLERS`.
        n_states: The number of states of each unit that is not a filler.
        silence: Whether optional silence is allowed around words.
        tree: A decision tree that selects each state's column from the neighbouring units and the
            position in the word. None gives context-independent states.
        bases: For each unit, the unit whose untied states it shares, as the stressed forms of a
            vowel do. Only the tree distinguishes such units, and they are equal as contexts. By
            default each unit has its own states.
    """

    is_graftable = True

    def __init__(
        self,
        units: Sequence[str],
        n_states: int,
        silence: bool = True,
        tree: ContextTree | None = None,
        bases: Sequence[int] | None = None,
    ) -> None:
        self.units, self.n_states, self.silence, self.tree = tuple(units), n_states, silence, tree
        self.bases = tuple(range(len(units)) if bases is None else bases)
        sizes = [SILENCE_STATES, 0, 0] + [n_states] * (len(units) - len(FILLERS))
        sizes = [
            size * (base == unit)
            for unit, (size, base) in enumerate(zip(sizes, self.bases, strict=True))
        ]
        ranges = [
            tuple(range(end - n, end)) for n, end in zip(sizes, accumulate(sizes), strict=True)
        ]
        self.untied_states = [ranges[base] for base in self.bases]
        self.untied_states[PAUSE] = (self.untied_states[SILENCE][1],)
        self.n_columns = tree.n_leaves if tree else sum(sizes)
        self.transition_groups = np.arange(2 * self.n_columns) // 2
        self.context_units = contexts_of(self.bases)
        self.silence_columns = self.columns(SILENCE, SILENCE, SILENCE, 0)

    def has_same_states(self, other: Topology) -> bool:
        if not (isinstance(other, LeftToRight) and type(other) is type(self)):
            return False
        return all(map(np.array_equal, self._layout(), other._layout()))

    def _layout(self) -> list[Any]:
        tree = (self.tree.nodes, self.tree.questions) if self.tree else (None, None)
        return [self.units, self.n_states, self.silence, self.bases, *tree]

    @property
    def first_roots(self) -> np.ndarray:
        """The index of each unit's first untied state, or `NONE` for garbage, which has none."""
        return np.array([roots[0] if roots else NONE for roots in self.untied_states])

    @property
    def unit_of_column(self) -> np.ndarray:
        """The base unit `[U]` whose HMM state each score column models."""
        bases = (unit for unit, base in enumerate(self.bases) if unit == base != PAUSE)
        of_roots = np.array([unit for unit in bases for _ in self.untied_states[unit]])
        return of_roots[self.root_of_column]

    @property
    def state_of_column(self) -> np.ndarray:
        """The position `[U]`, from 0, of each score column's HMM state within its unit."""
        return self.root_of_column - self.first_roots[self.unit_of_column]

    def columns(self, left: int, unit: int, right: int, position: int) -> tuple[int, ...]:
        """Return the score columns of a unit's states, given its neighbours and word position."""
        roots = np.array(self.untied_states[unit], np.int64)
        context = [self.context_units[left], self.context_units[right], position, unit]
        found = self.tree.leaves(roots, np.tile(context, (len(roots), 1))) if self.tree else roots
        return tuple(found.tolist())

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        return self.compile_left_to_right(graph, self.untied_states, scale)
