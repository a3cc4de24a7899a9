"""Weighted acceptors of words or of units (phones, letters), before expansion into HMM states."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from seqmodels.ops.graph import NONE

FILLERS = ("<sil>", "<sp>", "<garbage>")
"""The names of the three non-speech units with which every topology's `units` must begin.

They are silence, a short pause between words, and the garbage model, which matches any speech.
The phones, letters or whole words follow, from index `len(FILLERS)`.
"""
SILENCE, PAUSE, GARBAGE = range(len(FILLERS))

BEGINS, ENDS = 1, 2  # bit flags for a unit's position in its word
N_POSITIONS = 4

State = Any  # any hashable value


class Arc(NamedTuple):
    """An arc of an `Acceptor`, which accepts one word or one unit.

    Attributes:
        source: The state that the arc leaves: any hashable value.
        destination: The state that the arc enters.
        symbol: The index of the word or unit.
        weight: The natural-log weight.
        word: In an acceptor of units, the word's index on exactly one arc of each word, and
            `NONE` (-1) on all other arcs.
        position: The unit's position in its word: `BEGINS` (1), `ENDS` (2), their sum for a word
            of one unit, or 0 for a word-internal unit or silence.
    """

    source: State
    destination: State
    symbol: int
    weight: float = 0.0
    word: int = NONE
    position: int = 0


@dataclass
class Acceptor:
    """A weighted finite-state acceptor without epsilon arcs, whose states are any hashable values.

    Attributes:
        arcs: The arcs, in any order.
        start: The natural-log initial weight of each start state.
        final: The natural-log final weight of each final state.
    """

    arcs: list[Arc] = field(default_factory=list)
    start: dict[State, float] = field(default_factory=dict)
    final: dict[State, float] = field(default_factory=dict)


def context_of(unit: int) -> int:
    """Return the id that a phone has as a triphone context: silence for any non-speech unit."""
    return SILENCE if unit < len(FILLERS) else unit


def contexts_of(bases: Sequence[int]) -> np.ndarray:
    """Return, for every unit (phone), the unit that represents it as a triphone context.

    Silence, pause and garbage map to silence. Any other unit `u` maps to `bases[u]`, such as a
    stressed vowel to the form whose HMM states it shares.
    """
    return np.where(np.arange(len(bases)) < len(FILLERS), SILENCE, bases)
