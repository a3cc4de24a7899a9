"""What is costly to make, kept compactly on disk, so that it is made once and memory stays flat."""

import hashlib
import pickle
import tempfile
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from seqmodels.base.files import cache_folder
from seqmodels.ops.graph import Graph


class ScratchFile:
    """Bytes by key, in a temporary file that threads may share. On a full disk, none are kept."""

    def __init__(self) -> None:
        self._places, self._lock = dict[Hashable, tuple[int, int]](), threading.Lock()
        self._file = tempfile.TemporaryFile(dir=cache_folder(), buffering=0)  # noqa: SIM115

    def __contains__(self, key: Hashable) -> bool:
        return key in self._places

    def read(self, key: Hashable) -> bytes:
        position, size = self._places[key]
        with self._lock:
            self._file.seek(position)
            return self._file.read(size)

    def write(self, key: Hashable, data: bytes) -> None:
        with self._lock, suppress(OSError):
            position = self._file.seek(0, 2)
            if self._file.write(data) == len(data):
                self._places[key] = position, len(data)

    def __del__(self) -> None:
        self._file.close()


class GraphStore:
    """`make(*key)` gives a graph. A key is plain values. The last `n_recent` stay in memory too."""

    def __init__(self, make: Callable[..., Graph], n_recent: int) -> None:
        self._make, self._disk = make, ScratchFile()
        self.graph = lru_cache(n_recent)(self._graph)

    def _graph(self, *key: object) -> Graph:
        name = hashlib.blake2b(repr(key).encode(), digest_size=12).digest()
        if name in self._disk:
            return unpacked(self._disk.read(name))
        graph = self._make(*key)
        self._disk.write(name, packed(graph))
        return graph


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
