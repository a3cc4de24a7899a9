"""One graph for each sequence of a batch, as flat tensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.base.devices import Device, to_device, widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.graph import NONE, Graph


@dataclass(eq=False)  # not frozen, or Lightning could not convert its precision
class GraphBatch:
    """G distinct graphs laid end to end, each with its own numbering of states, for B sequences.

    On a device that has no float64, the weights are float32.
    """

    source: Tensor  # [all arcs] int32
    destination: Tensor  # [all arcs] int32
    column: Tensor  # [all arcs] int32
    transition: Tensor  # [all arcs] int32
    weight: Tensor  # [all arcs] float64
    start: Tensor  # [all states] float64
    final: Tensor  # [all states] float64
    first_arc: Tensor  # [G+1] int64
    first_state: Tensor  # [G+1] int64
    graph_of: Tensor  # [B] int64
    # Plain numbers, so that shapes are known without reading from a device.
    max_arcs: int
    max_states: int
    n_columns: int
    n_transitions: int
    dense: bool  # whether all share one graph that is better run as a transition matrix
    _read: Tensor | None = field(default=None, kw_only=True, repr=False)  # see `read_columns`

    @classmethod
    def of(cls, graphs: Sequence[Graph]) -> GraphBatch:
        """One graph per sequence. The same object repeated is stored once."""
        distinct = {graph: place for place, graph in enumerate(dict.fromkeys(graphs))}

        def joined(name: str, dtype: type, sizes: np.ndarray) -> np.ndarray:
            parts = [getattr(graph, name) for graph in distinct]
            if [len(part) for part in parts] != sizes.tolist():
                raise SeqmodelsError(f"a graph's `{name}` does not have its other arrays' length")
            return np.concatenate([np.empty(0, dtype), *parts], dtype=dtype, casting="unsafe")

        arcs = np.array([graph.n_arcs for graph in distinct], np.int64)
        states = np.array([graph.n_states for graph in distinct], np.int64)
        arrays = {
            **{name: joined(name, np.int32, arcs) for name in _INDICES},
            **{name: joined(name, np.float64, states) for name in ("start", "final")},
            "weight": joined("weight", np.float64, arcs),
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

    def __len__(self) -> int:
        return len(self.graph_of)

    @property
    def n_graphs(self) -> int:
        return len(self.first_arc) - 1

    def for_all(self, n_sequences: int) -> GraphBatch:
        """Its first graph for so many sequences, in the same tensors."""
        return replace(self, graph_of=self.graph_of.new_zeros(n_sequences))

    def to(self, device: Device, **_: Any) -> GraphBatch:
        if self.weight.device == torch.device(device):
            return self
        there = self.with_tensors(lambda values: to_device(values, device))
        for name in ("weight", "start", "final"):
            setattr(there, name, getattr(there, name).to(widest_float(device)))
        return there

    def with_tensors(self, change: Callable[[Tensor], Tensor]) -> GraphBatch:
        self.read_columns()  # while they are on the host
        changed: dict[str, Any] = {
            name: change(value) for name, value in vars(self).items() if torch.is_tensor(value)
        }
        return replace(self, **changed)

    def read_columns(self) -> Tensor:
        """The columns that each distinct graph reads, then others to fill its row: int64 [G,C].

        No row holds a column twice.
        """
        if self._read is None:
            unread = np.ones((self.n_graphs, self.n_columns), bool)
            owners = np.arange(self.n_graphs).repeat(np.diff(self.first_arc.numpy()))
            unread[owners, self.column.numpy()] = False
            width = (~unread).sum(1).max(initial=1)
            with torch.inference_mode(False):  # a later call may need gradients
                self._read = torch.from_numpy(unread.argsort(1, kind="stable")[:, :width].copy())
        return self._read

    def active_columns(self, n_columns: int) -> Tensor:
        """Which score columns each sequence's graph reads: bool [B,U]."""
        active = self.column.new_zeros((self.n_graphs, n_columns + 1), dtype=torch.bool)
        active.scatter_(1, self.arc_table(self.column, n_columns).long(), True)
        return active[self.graph_of, :n_columns]

    def arc_table(self, values: Tensor, fill: float) -> Tensor:
        """A value for every arc, to a padded row for each distinct graph: [G,Amax]."""
        return _table(values, self.first_arc, self.max_arcs, fill)

    def state_table(self, values: Tensor, fill: float) -> Tensor:
        """A value for every state, to a padded row for each distinct graph: [G,Smax]."""
        return _table(values, self.first_state, self.max_states, fill)


_INDICES = ("source", "destination", "column", "transition")


def _table(values: Tensor, first: Tensor, width: int, fill: float) -> Tensor:
    if len(first) == 2 and len(values) == width:
        return values[None]
    index = first[:-1, None] + torch.arange(width, device=first.device)
    padded = torch.cat([values, values.new_full((width,), fill)])
    return padded[index].masked_fill(index >= first[1:, None], fill)


def _is_dense(arrays: dict[str, np.ndarray]) -> bool:
    """Many pairs of states have one arc, none has two, and a state's column is read on entry."""
    source, destination, column = arrays["source"], arrays["destination"], arrays["column"]
    n_states = len(arrays["start"])
    if 3 * len(source) <= n_states**2 or n_states > 2 * (column.max() + 1):
        return False
    column_of = np.zeros(n_states, np.int32)
    column_of[destination] = column
    single = np.bincount(source * n_states + destination).max() == 1
    return bool(single and (column_of[destination] == column).all())


def _check_indices(arrays: dict[str, np.ndarray], n_states: np.ndarray) -> None:
    """The kernels trust these, and would otherwise read outside their arrays."""
    for name in _INDICES:
        lowest = arrays[name].min(initial=0)
        if lowest < (NONE if name == "transition" else 0):
            raise SeqmodelsError(f"a graph has an arc whose {name} is {lowest}")
    for name in ("source", "destination"):
        outside = np.flatnonzero(arrays[name] >= n_states)
        if len(outside):
            state, count = arrays[name][outside[0]], n_states[outside[0]]
            raise SeqmodelsError(f"a graph of {count} states has an arc whose {name} is {state}")
