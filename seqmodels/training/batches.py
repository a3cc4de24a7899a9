"""Batches, made once and kept on the device or on disk, and each rank's share of them."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from seqmodels.base.distributed import rank_and_size
from seqmodels.base.memory import HOST, device_bytes
from seqmodels.core.graph_cache import ScratchFile
from seqmodels.objectives.base import Batch
from seqmodels.ops.batch import GraphBatch

DEVICE_SHARE = 1 / 8  # of its memory, for one split's batches


class StoredBatches(Dataset):
    """An item is the batch of one group of clips. Those past the end are empty.

    Batches stay on a `device` while they fit its share. The others go to disk, so that memory stays
    flat, and a thread reads each into pinned memory before it is needed.
    """

    def __init__(
        self,
        groups: Iterable[list[int]],
        make: Callable[[list[int]], Batch],
        device: torch.device = HOST,
    ) -> None:
        self._groups, self._make, self._device = list(groups), make, device
        self._disk, self._reader = ScratchFile(), ThreadPoolExecutor(1)
        self._kept: dict[int, Batch] = {}
        # A graph of competitors that batches share is kept once, as it came and on the device.
        self._shared: tuple[Tensor, GraphBatch] | None = None
        self._sharing: set[int] = set()
        self._room = 0 if device == HOST else DEVICE_SHARE * device_bytes(device)
        self._coming: dict[int, Future[Batch]] = {}

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Batch | tuple[()]:
        if index >= len(self):
            return ()
        batch = self._stored(index)
        if index in self._sharing and self._shared:
            return batch._replace(competitors=self._shared[1].for_all(len(batch.lengths)))
        return batch

    def _stored(self, index: int) -> Batch:
        if index in self._kept:
            return self._kept[index]
        if index in self._disk:
            return self._coming.pop(index).result() if index in self._coming else self._read(index)
        batch = self._make(self._groups[index])
        if (rivals := batch.competitors) and rivals.n_graphs == 1 and not batch.lattices:
            self._shared = self._shared or (rivals.source, rivals.to(self._device))
            if rivals.source is self._shared[0]:
                self._sharing.add(index)
                batch = batch._replace(competitors=None)
        if self._room and (size := _bytes_of(batch)) <= self._room:
            self._kept[index], self._room = batch.to(self._device), self._room - size
            return self._kept[index]
        self._disk.write(index, pickle.dumps(batch.to("cpu"), pickle.HIGHEST_PROTOCOL))
        return batch

    def read_ahead(self, index: int) -> None:
        """Start reading a batch from disk, unless the step runs on the host and needs its cores."""
        if self._device != HOST and index in self._disk and index not in self._coming:
            self._coming[index] = self._reader.submit(self._read, index)

    def _read(self, index: int) -> Batch:
        data = self._disk.read(index)
        if self._device.type != "cuda":
            return pickle.loads(data)
        torch.cuda.set_device(self._device)  # a new thread would start a context on the first GPU
        return pickle.loads(data).with_tensors(Tensor.pin_memory)


class RankSampler(DistributedSampler):
    """Each rank keeps its batches from epoch to epoch, and no batch is repeated to even out ranks.

    `seed_of(epoch)` shuffles them. It can go on from the middle of an epoch.
    """

    def __init__(self, batches: StoredBatches, seed_of: Callable[[int], int] | None = None) -> None:
        rank, size = rank_and_size()
        super().__init__(batches, size, rank)
        self._batches = batches
        self._seed_of, self.position, self.resume_at = seed_of, 0, (-1, 0)

    def __iter__(self) -> Iterator[int]:
        order = np.arange(len(self))
        if self._seed_of:
            np.random.default_rng(self._seed_of(self.epoch)).shuffle(order)
        (epoch, position), self.resume_at = self.resume_at, (-1, 0)
        self.position = position if epoch == self.epoch else 0
        indices = (self.rank + self.num_replicas * order).tolist()
        for index in indices[self.position :]:
            self.position += 1
            for following in indices[self.position : self.position + 1]:
                self._batches.read_ahead(following)
            yield index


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


def _bytes_of(batch: Batch) -> int:
    sizes = []

    def note(values: Tensor) -> Tensor:
        sizes.append(values.nbytes)
        return values

    batch.with_tensors(note)
    return sum(sizes)


def _whole(batch: Any) -> Any:
    return batch
