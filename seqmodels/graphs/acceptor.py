"""Graphs of words or of units, before states and frames come in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from seqmodels.ops.graph import NONE

# Every unit inventory starts with these three.
SILENCE, PAUSE, GARBAGE = range(3)
FILLERS = ("<sil>", "<sp>", "<garbage>")

BEGINS, ENDS = 1, 2  # flags that add up to a unit's position in its word
N_POSITIONS = 4

State = Any  # anything hashable


class Arc(NamedTuple):
    source: State
    destination: State
    symbol: int
    weight: float = 0.0
    word: int = NONE  # in a graph of units, one arc of each word names it
    position: int = 0  # in its word: BEGINS, ENDS, both or neither


@dataclass
class Acceptor:
    """Arcs over any hashable states, with log weights and no empty arcs."""

    arcs: list[Arc] = field(default_factory=list)
    start: dict[State, float] = field(default_factory=dict)
    final: dict[State, float] = field(default_factory=dict)


def context_of(unit: int) -> int:
    """To its neighbours, every filler is silence."""
    return SILENCE if unit < len(FILLERS) else unit


def contexts_of(bases: Sequence[int]) -> np.ndarray:
    """What each unit is to its neighbours: silence for a filler, and otherwise its base unit."""
    return np.where(np.arange(len(bases)) < len(FILLERS), SILENCE, bases)
