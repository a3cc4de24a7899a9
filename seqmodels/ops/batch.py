"""A batch of weighted HMM state graphs, one for each sequence, stored as flat tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import Device, to_device, widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.tracing import is_tracing, not_compiled
from seqmodels.ops.graph import NONE, Graph

UNKNOWN = -1  # a size that depends on values which the compiler cannot read


@dataclass(eq=False)  # not frozen, or Lightning could not convert its precision
class GraphBatch:
    """The graphs of a batch of B sequences, as flat tensors. Build one with `GraphBatch.of`.

    The G distinct graphs are concatenated, and each keeps its own state numbers. On a device that
    lacks float64, the weights are float32. `len` gives B.

    Args:
        source: The state that each arc leaves, int32 `[all arcs]`.
        destination: The state that each arc enters, int32 `[all arcs]`.
        column: The score column (pdf-id) of each arc, int32 `[all arcs]`.
        transition: The index of each arc's learned log weight, or -1, int32 `[all arcs]`.
        weight: The fixed log weight of each arc, float64 `[all arcs]`.
        start: The initial log weight of each state, float64 `[all states]`.
        final: The final log weight of each state, float64 `[all states]`.
        first_arc: The offset of each graph's arcs, int64 `[G + 1]`.
        first_state: The offset of each graph's states, int64 `[G + 1]`.
        graph_of: The index of each sequence's graph, int64 `[B]`.
        max_arcs: The largest number of arcs in a graph. This and the next three sizes are Python
            integers, so that shapes are known without synchronising with a device.
        max_states: The largest number of states in a graph.
        n_columns: The number of score columns that the graphs require.
        n_transitions: The number of learned log weights that the graphs require.
        dense: Whether all sequences share one graph, so well connected that it is best run as a
            transition matrix.
        _used_columns: An internal cache. Leave it at the default, None.
    """

    source: Tensor
    destination: Tensor
    column: Tensor
    transition: Tensor
    weight: Tensor
    start: Tensor
    final: Tensor
    first_arc: Tensor
    first_state: Tensor
    graph_of: Tensor
    max_arcs: int
    max_states: int
    n_columns: int
    n_transitions: int
    dense: bool
    _used_columns: Tensor | None = field(default=None, kw_only=True, repr=False)

    @classmethod
    @not_compiled
    def of(cls, graphs: Sequence[Graph]) -> "GraphBatch":
        """Build a batch, on the CPU, from one graph for each sequence.

        Args:
            graphs: The B graphs. A `Graph` object that appears several times is stored once.

        Returns:
            The batch. Its method `to(device)` returns it on another device.

        Raises:
            SeqmodelsError: If a graph's arrays differ in length, or an index is out of range.
        """
        distinct = {graph: index for index, graph in enumerate(dict.fromkeys(graphs))}

        def concatenated(name: str, dtype: type, sizes: np.ndarray) -> np.ndarray:
            parts = [getattr(graph, name) for graph in distinct]
            if [len(part) for part in parts] != sizes.tolist():
                raise SeqmodelsError(f"a graph's `{name}` does not have its other arrays' length")
            return np.concatenate([np.empty(0, dtype), *parts], dtype=dtype, casting="unsafe")

        arcs = np.array([graph.n_arcs for graph in distinct], np.int64)
        states = np.array([graph.n_states for graph in distinct], np.int64)
        arrays = {
            **{name: concatenated(name, np.int32, arcs) for name in _INDEX_FIELDS},
            **{name: concatenated(name, np.float64, states) for name in ("start", "final")},
            "weight": concatenated("weight", np.float64, arcs),
            "first_arc": np.append(0, arcs.cumsum()),
            "first_state": np.append(0, states.cumsum()),
            "graph_of": np.array([distinct[graph] for graph in graphs], np.int64),
        }
        _check_indices(arrays, states.astype(np.int32).repeat(arcs))
        return cls(
            **{name: torch.from_numpy(array) for name, array in arrays.items()},
            max_arcs=int(arcs.max(initial=1)),
            max_states=int(states.max(initial=1)),
            n_columns=int(arrays["column"].max(initial=0)) + 1,
            n_transitions=int(arrays["transition"].max(initial=NONE)) + 1,
            dense=len(distinct) == 1 and _is_dense(arrays),
        )

    @classmethod
    def of_shared(cls, graph: Graph, n_sequences: int) -> "GraphBatch":
        """Build a batch in which all sequences use one graph, without a break in compilation.

        While compiling, the sizes that depend on the arcs are left for `measured` to fill in.
        """
        if not torch.compiler.is_compiling():
            return cls.of([graph] * n_sequences)
        indices = [torch.as_tensor(getattr(graph, name)).int() for name in _INDEX_FIELDS]
        weights = [torch.as_tensor(x).double() for x in (graph.weight, graph.start, graph.final)]
        n_arcs, n_states = indices[0].shape[0], weights[1].shape[0]
        values: list[Any] = [x.contiguous() for x in (*indices, *weights)]
        values += [torch.arange(2) * n_arcs, torch.arange(2) * n_states]
        values += [torch.zeros(n_sequences, dtype=torch.int64), max(1, n_arcs), max(1, n_states)]
        values += [UNKNOWN, UNKNOWN, False]
        return cls(*values)

    def measured(self) -> "GraphBatch":
        """Return the batch with no `UNKNOWN` sizes, after checking its graph if there were any."""
        if self.n_columns != UNKNOWN:
            return self
        arcs = [x.numpy(force=True) for x in (self.source, self.destination, self.column)]
        others = self.weight, self.transition, self.transition, self.start, self.final
        one = GraphBatch.of([Graph(*arcs, *(x.numpy(force=True) for x in others))])
        sizes = {"n_columns": one.n_columns, "n_transitions": one.n_transitions}
        return replace(self, **sizes, dense=one.dense)  # type: ignore[arg-type]

    def check_sizes(self, scores: Tensor, lengths: Tensor, transitions: Tensor | None) -> None:
        """Raise a `SeqmodelsError` unless scores, lengths and transitions fit these graphs."""
        n_sequences, n_frames, n_columns = scores.shape
        if lengths.shape != (n_sequences,):
            raise SeqmodelsError(f"expected {n_sequences} lengths, got shape {list(lengths.shape)}")
        if len(self) != n_sequences:
            raise SeqmodelsError(f"expected {n_sequences} graphs, got {len(self)}")
        if self.n_columns > n_columns:
            raise SeqmodelsError(f"the graphs read {self.n_columns} score columns, got {n_columns}")
        if transitions is not None:
            needed, shape = self.n_transitions, list(transitions.shape)
            if len(shape) != 1 or shape[0] < needed:
                raise SeqmodelsError(f"the graphs name {needed} transitions, got shape {shape}")
        # Lengths on a GPU are clamped instead, since reading them would make the host wait.
        if lengths.device.type == "cpu" and n_sequences:
            for length in map(int, lengths.aminmax()):
                if not 0 <= length <= n_frames:
                    raise SeqmodelsError(f"expected lengths from 0 to {n_frames}, got {length}")

    def __len__(self) -> int:
        return len(self.graph_of)

    @property
    def n_graphs(self) -> int:
        """The number of distinct graphs."""
        return self.first_arc.shape[0] - 1  # `len` would make the compiler fix the size

    def repeat_first_graph(self, n_sequences: int) -> "GraphBatch":
        """Return a batch of `n_sequences` that all use the first graph, sharing its tensors."""
        return replace(self, graph_of=self.graph_of.new_zeros(n_sequences))

    def to(self, device: Device, **_: Any) -> "GraphBatch":
        """Return the batch on `device`, with float64 weights if the device supports them."""
        if self.weight.device == torch.device(device):
            return self
        moved = self.with_tensors(lambda values: to_device(values, device))
        for name in ("weight", "start", "final"):
            setattr(moved, name, getattr(moved, name).to(widest_float(device)))
        return moved

    def with_tensors(self, function: Callable[[Tensor], Tensor]) -> "GraphBatch":
        """Return a copy of the batch in which each tensor `x` is replaced by `function(x)`."""
        if self.column.is_cpu and not is_tracing():
            self.used_columns()  # fill the cache while the tensors are still on the CPU
        changed: dict[str, Any] = {
            name: function(value) for name, value in vars(self).items() if torch.is_tensor(value)
        }
        return replace(self, **changed)

    @not_compiled
    def used_columns(self) -> Tensor:
        """Return the score columns (pdf-ids) on the arcs of each distinct graph, int64 `[G, C]`.

        Shorter rows are padded with unused columns, so that no row contains a column twice.
        """
        if self._used_columns is None:
            unused = np.ones((self.n_graphs, self.n_columns), bool)
            first_arc, column = (x.numpy(force=True) for x in (self.first_arc, self.column))
            unused[np.arange(self.n_graphs).repeat(np.diff(first_arc)), column] = False
            width = (~unused).sum(1).max(initial=1)
            used_first = unused.argsort(1, kind="stable")[:, :width].copy()
            with torch.inference_mode(False):  # a later call may need gradients
                self._used_columns = torch.from_numpy(used_first)
        return self._used_columns

    def active_columns(self, n_columns: int) -> Tensor:
        """Return a mask `[B, n_columns]` of the pdf-ids on the arcs of each sequence's graph."""
        active = self.column.new_zeros((self.n_graphs, n_columns + 1), dtype=torch.bool)
        active.scatter_(1, self.arc_table(self.column, n_columns).long(), True)
        return active[self.graph_of, :n_columns]

    def arc_weights(self, transitions: Tensor | None) -> Tensor:
        """Return each arc's fixed log weight plus its learned one from `transitions` `[K]`."""
        if transitions is None:
            return self.weight
        learned = torch.cat([self.weight.new_zeros(1), transitions.to(self.weight)])
        return self.weight + learned.index_select(0, self.transition + 1)

    def transition_counts(self, arcs: Tensor, transitions: Tensor | None) -> Tensor:
        """Sum arc counts `[B, A]` into one count for each of the learned `transitions`, `[K]`."""
        counts = arcs.new_zeros(1 if transitions is None else 1 + transitions.shape[0])
        if counts.shape[0] > 1 and arcs.shape[0]:
            slots = self.arc_table(self.transition, NONE).long() + 1
            if self.n_graphs == 1:
                counts.scatter_add_(0, slots[0], arcs.sum(0))
            else:
                counts.scatter_add_(0, slots[self.graph_of].flatten(), arcs.flatten())
        return counts[1:]

    def along(self, arcs: Tensor, values: Tensor, fill: float = NONE) -> Tensor:
        """Look up per-arc `values` along paths of `arcs` `[..., B, T]`, with `fill` for no arc."""
        # Indices are shifted by one, so that NONE selects the `fill` that is prepended below.
        positions = (arcs + self.first_arc[self.graph_of, None] + 1) * (arcs != NONE)
        dtype = torch.promote_types(values.dtype, torch.int64)
        return torch.cat([values.new_full((1,), fill, dtype=dtype), values])[positions]

    def arc_table(self, values: Tensor, fill: float) -> Tensor:
        """Reshape per-arc `values` to a row per graph, `[G, max_arcs]`, padded with `fill`."""
        return _padded_table(values, self.first_arc, self.max_arcs, fill)

    def state_table(self, values: Tensor, fill: float) -> Tensor:
        """Reshape per-state `values` to a row per graph, `[G, max_states]`, padded with `fill`."""
        return _padded_table(values, self.first_state, self.max_states, fill)


_INDEX_FIELDS = ("source", "destination", "column", "transition")


def _padded_table(values: Tensor, first: Tensor, width: int, fill: float) -> Tensor:
    if first.shape[0] == 2 and values.shape[0] == width:
        return values[None]
    index = first[:-1, None] + torch.arange(width, device=first.device)
    padded = torch.cat([values, values.new_full((width,), fill)])
    table = padded.index_select(0, index.flatten()).view(index.shape)
    return table.masked_fill(index >= first[1:, None], fill)


def _is_dense(arrays: dict[str, np.ndarray]) -> bool:
    """Return whether a graph is so well connected that it is best run as a transition matrix.

    Over a third of all pairs of states must be joined, none by two arcs, and all arcs into a state
    must have the same pdf-id. There may be at most twice as many states as pdf-ids.
    """
    source, destination, column = arrays["source"], arrays["destination"], arrays["column"]
    n_states = len(arrays["start"])
    if 3 * len(source) <= n_states**2 or n_states > 2 * (column.max() + 1):
        return False
    column_of = np.zeros(n_states, np.int32)
    column_of[destination] = column
    single = np.bincount(source * n_states + destination).max() == 1
    return bool(single and (column_of[destination] == column).all())


def _check_indices(arrays: dict[str, np.ndarray], n_states: np.ndarray) -> None:
    """Raise a `SeqmodelsError` if an arc has an index out of range, since kernels do not check.

    `n_states` gives, for each arc, the number of states in its graph.
    """
    for name in _INDEX_FIELDS:
        lowest = arrays[name].min(initial=0)
        if lowest < (NONE if name == "transition" else 0):
            raise SeqmodelsError(f"a graph has an arc whose {name} is {lowest}")
    for name in ("source", "destination"):
        outside = np.flatnonzero(arrays[name] >= n_states)
        if len(outside):
            state, count = arrays[name][outside[0]], n_states[outside[0]]
            raise SeqmodelsError(f"a graph of {count} states has an arc whose {name} is {state}")
