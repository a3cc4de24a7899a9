"""Batches, made once and kept on disk so that memory stays flat, and each rank's share of them."""

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from seqmodels.data.files import cache_folder
from seqmodels.objectives.base import Batch
from seqmodels.ops.ranks import rank_and_size


class StoredBatches(Dataset):
    """An item is the batch of one group of clips. Those past the end are empty."""

    def __init__(self, groups: Iterable[list[int]], make: Callable[[list[int]], Batch]) -> None:
        self._groups, self._make = list(groups), make
        self._file = tempfile.TemporaryFile(dir=cache_folder(), buffering=0)  # noqa: SIM115
        self._places: dict[int, tuple[int, int]] = {}

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Batch | tuple[()]:
        if index >= len(self):
            return ()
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


class RankSampler(DistributedSampler):
    """Each rank keeps its batches from epoch to epoch, and no batch is repeated to even out ranks.

    `seed_of(epoch)` shuffles them. It can go on from the middle of an epoch.
    """

    def __init__(self, batches: StoredBatches, seed_of: Callable[[int], int] | None = None) -> None:
        rank, size = rank_and_size()
        super().__init__(batches, size, rank)
        self._seed_of, self.position, self.resume_at = seed_of, 0, (-1, 0)

    def __iter__(self) -> Iterator[int]:
        order = np.arange(len(self))
        if self._seed_of:
            np.random.default_rng(self._seed_of(self.epoch)).shuffle(order)
        (epoch, position), self.resume_at = self.resume_at, (-1, 0)
        self.position = position if epoch == self.epoch else 0
        for step in order[self.position :].tolist():
            self.position += 1
            yield self.rank + self.num_replicas * step


class BatchLoader(DataLoader):
    """Lightning stores its place in checkpoints."""

    def state_dict(self) -> dict[str, int]:
        return {key: getattr(self.sampler, key, 0) for key in ("epoch", "position")}

    def load_state_dict(self, state: dict[str, int]) -> None:
        if isinstance(self.sampler, RankSampler):
            self.sampler.resume_at = state["epoch"], state["position"]


def loader_of(batches: StoredBatches, seed_of: Callable[[int], int] | None = None) -> BatchLoader:
    # With a generator of its own, it leaves the global one alone.
    sampler, generator = RankSampler(batches, seed_of), torch.Generator()
    return BatchLoader(batches, None, sampler=sampler, collate_fn=_whole, generator=generator)


def _whole(batch: Any) -> Any:
    return batch
