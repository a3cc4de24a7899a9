"""A topology that gives any IPA phone the states of the nearest segments that a model has."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from seqmodels.base.errors import SeqmodelsError
from seqmodels.graphs.acceptor import BEGINS, ENDS, FILLERS, Acceptor, Arc
from seqmodels.graphs.ipa import nearest, segments
from seqmodels.graphs.topology import LeftToRight, Topology
from seqmodels.ops.graph import NONE, Graph


class IpaTopology(Topology):
    """A trained topology of IPA segments, with further phones that borrow its states.

    A further phone has the HMM of the trained segment with the nearest articulatory features. A
    diphthong or a prenasalised stop has several HMMs in a row. Paths are labelled with the phone.

    Args:
        trained: The topology whose units are IPA segments, the most frequent first.
        phones: The further phones, as they are to be labelled.
        language: The code of the one language that the model has been adapted to, if any.
    """

    def __init__(
        self, trained: LeftToRight, phones: Sequence[str] = (), language: str | None = None
    ) -> None:
        self.trained, self.phones, self.language = trained, tuple(phones), language
        self.units = (*trained.units, *self.phones)
        self.n_columns, self.silence = trained.n_columns, trained.silence
        self.transition_groups = trained.transition_groups
        self.silence_columns = trained.silence_columns
        self._parts: list[tuple[int, ...]] = [(unit,) for unit in range(len(trained.units))]
        self._parts += [tuple(map(trained.units.index, self.stand_ins(p))) for p in self.phones]

    def stand_ins(self, phone: str) -> tuple[str, ...]:
        """Return the trained segments that score a phone, in order."""
        if not (parts := segments(phone)):
            raise SeqmodelsError(f'"{phone}" is not an IPA phone')
        inventory = self.trained.units[len(FILLERS) :]
        return tuple(unit for part in parts for unit in nearest(part, inventory))

    def with_phones(self, phones: Iterable[str]) -> "IpaTopology":
        """Return a topology that also has these phones. The present units keep their indices."""
        known = set(self.units)
        new = [phone for phone in dict.fromkeys(phones) if phone not in known]
        return IpaTopology(self.trained, (*self.phones, *new), self.language) if new else self

    @property
    def unit_of_column(self) -> np.ndarray:
        return self.trained.unit_of_column

    @property
    def root_of_column(self) -> np.ndarray:
        return self.trained.root_of_column

    def has_same_states(self, other: Topology) -> bool:
        is_alike = isinstance(other, IpaTopology) and other.phones == self.phones
        return is_alike and self.trained.has_same_states(other.trained)  # type: ignore[attr-defined]

    def compile(self, graph: Acceptor, scale: float = 1.0) -> Graph:
        # The first arc of each phone carries the original arc's index in place of a word.
        arcs = []
        for index, (source, end, phone, weight, _, position) in enumerate(graph.arcs):
            *leading, last = self._parts[phone]
            word = index
            for place, unit in enumerate(leading):
                inside = "inside phone", index, place
                arcs.append(Arc(source, inside, unit, weight, word, position & BEGINS))
                source, weight, word, position = inside, 0.0, NONE, position & ENDS
            arcs.append(Arc(source, end, last, weight, word, position))
        states = self.trained.compile(Acceptor(arcs, graph.start, graph.final), scale)
        labels = np.array([*map(self.label, graph.arcs), NONE], states.label.dtype)
        return replace(states, label=labels[self.trained.read_labels(states.label)[1]])
