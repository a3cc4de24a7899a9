"""A stage's batches, made once and kept on disk, so that memory does not grow with the corpus."""

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from seqmodels.data.files import cache_folder
from seqmodels.objectives.base import Batch
from seqmodels.ops.ranks import rank_and_size


class StoredBatches:
    """This rank's share of the groups of clips. No clip is in two ranks' shares."""

    def __init__(self, groups: Iterable[list[int]], make: Callable[[list[int]], Batch]) -> None:
        rank, size = rank_and_size()
        everyone = list(groups)
        self._groups, self._make = everyone[rank::size], make
        self.steps = -(-len(everyone) // size)  # the same on every rank
        self._file = tempfile.TemporaryFile(dir=cache_folder(), buffering=0)  # noqa: SIM115
        self._places: dict[int, tuple[int, int]] = {}

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Batch:
        if index in self._places:
            position, size = self._places[index]
            self._file.seek(position)
            return pickle.loads(self._file.read(size))
        batch = self._make(self._groups[index]).to("cpu")
        data, position = pickle.dumps(batch, pickle.HIGHEST_PROTOCOL), self._file.seek(0, 2)
        with suppress(OSError):  # on a full disk, the batch is made again each time
            if self._file.write(data) == len(data):
                self._places[index] = position, len(data)
        return batch

    def __del__(self) -> None:
        self._file.close()


class Epochs:
    """What Lightning iterates. A rank that runs out of batches gets empty ones, not duplicates."""

    def __init__(self, batches: StoredBatches, seed: Callable[[], int] | None = None) -> None:
        self._batches, self._seed = batches, seed

    def __len__(self) -> int:
        return self._batches.steps

    def __iter__(self) -> Iterator[Batch | tuple[()]]:
        order = np.arange(len(self))
        if self._seed:
            np.random.default_rng(self._seed()).shuffle(order)
        for index in order.tolist():
            yield self._batches[index] if index < len(self._batches) else ()
