"""The weighted graph that says which sequences of states are allowed."""

from dataclasses import dataclass

import numpy as np

NONE = -1


@dataclass(frozen=True, eq=False)
class Graph:
    """S states and A arcs, in any order. Every arc consumes one frame.

    Taking arc `a` at frame `t` adds
    `scores[t, column[a]] + weight[a] + transitions[transition[a]]` to a path's log weight.
    """

    source: np.ndarray  # [A] int32
    destination: np.ndarray  # [A] int32
    column: np.ndarray  # [A] int32
    weight: np.ndarray  # [A] float64, fixed
    transition: np.ndarray  # [A] int32, the index of a learned log weight, or NONE
    label: np.ndarray  # [A] int64, or NONE
    start: np.ndarray  # [S] float64, minus infinity where no path starts
    final: np.ndarray  # [S] float64, minus infinity where no path ends

    @property
    def n_states(self) -> int:
        return len(self.start)

    @property
    def n_arcs(self) -> int:
        return len(self.source)
