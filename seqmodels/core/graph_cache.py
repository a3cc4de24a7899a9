"""A cache of compiled training graphs in a temporary file, which keeps memory use bounded."""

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
    """A thread-safe mapping from keys to bytes, stored in a temporary file.

    If the disk is full, a write is silently skipped and its key stays absent.
    """

    def __init__(self) -> None:
        self._extents, self._lock = dict[Hashable, tuple[int, int]](), threading.Lock()
        self._file = tempfile.TemporaryFile(dir=cache_folder(), buffering=0)  # noqa: SIM115

    def __contains__(self, key: Hashable) -> bool:
        return key in self._extents

    def read(self, key: Hashable) -> bytes:
        position, size = self._extents[key]
        with self._lock:
            self._file.seek(position)
            return self._file.read(size)

    def write(self, key: Hashable, data: bytes) -> None:
        with self._lock, suppress(OSError):
            position = self._file.seek(0, 2)
            if self._file.write(data) == len(data):
                self._extents[key] = position, len(data)

    def __del__(self) -> None:
        self._file.close()


class GraphStore:
    """A cache of compiled graphs: all of them on disk, and the `n_recent` last used in memory too.

    `store.graph(*key)` returns `make(*key)`, and calls `make` only the first time. A key must be
    hashable, and identified by its `repr`.
    """

    def __init__(self, make: Callable[..., Graph], n_recent: int) -> None:
        self._make, self._disk = make, ScratchFile()
        self.graph = lru_cache(n_recent)(self._graph)

    def _graph(self, *key: object) -> Graph:
        digest = hashlib.blake2b(repr(key).encode(), digest_size=12).digest()
        if digest in self._disk:
            return unpacked(self._disk.read(digest))
        graph = self._make(*key)
        self._disk.write(digest, packed(graph))
        return graph


def packed(graph: Graph) -> bytes:
    """Serialise a graph compactly and without loss.

    Integers use the narrowest type that fits. Weights become indices into a table of their distinct
    values, which are few.
    """
    fields = []
    for values in vars(graph).values():
        distinct = None
        if values.dtype.kind == "f":
            distinct, values = np.unique(values, return_inverse=True)
        narrow = np.min_scalar_type(-1 - int(values.max(initial=0)))
        fields.append((values.astype(narrow), values.dtype, distinct))
    return pickle.dumps(fields, pickle.HIGHEST_PROTOCOL)


def unpacked(data: bytes) -> Graph:
    """Rebuild a graph from the bytes that `packed` returned."""
    fields = pickle.loads(data)
    return Graph(*(x.astype(dtype) if table is None else table[x] for x, dtype, table in fields))
