"""Compiled graphs kept compactly on disk, so that each is made once and memory stays flat."""

import hashlib
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from seqmodels.data.files import cache_folder
from seqmodels.ops.graph import Graph


class GraphStore:
    """`make(*key)` gives a graph. A key is plain values. The last `n_recent` stay in memory too."""

    def __init__(self, make: Callable[..., Graph], n_recent: int) -> None:
        self._make, self._places = make, dict[bytes, tuple[int, int]]()
        self._file = tempfile.TemporaryFile(dir=cache_folder(), buffering=0)  # noqa: SIM115
        self.graph = lru_cache(n_recent)(self._graph)

    def _graph(self, *key: object) -> Graph:
        name = hashlib.blake2b(repr(key).encode(), digest_size=12).digest()
        if name in self._places:
            position, size = self._places[name]
            self._file.seek(position)
            return unpacked(self._file.read(size))
        graph = self._make(*key)
        data, position = packed(graph), self._file.seek(0, 2)
        with suppress(OSError):  # on a full disk, the graph is made again each time
            if self._file.write(data) == len(data):
                self._places[name] = position, len(data)
        return graph

    def __del__(self) -> None:
        self._file.close()


def packed(graph: Graph) -> bytes:
    """Whole numbers in the fewest bytes, and weights as places among the few distinct ones."""
    fields = []
    for values in vars(graph).values():
        distinct = None
        if values.dtype.kind == "f":
            distinct, values = np.unique(values, return_inverse=True)
        narrow = np.min_scalar_type(-1 - int(values.max(initial=0)))
        fields.append((values.astype(narrow), values.dtype, distinct))
    return pickle.dumps(fields, pickle.HIGHEST_PROTOCOL)


def unpacked(data: bytes) -> Graph:
    return Graph(
        *(
            values.astype(kind) if distinct is None else distinct[values]
            for values, kind, distinct in pickle.loads(data)
        )
    )
