"""Training batches that are built once and cached, and their division among processes."""

import io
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

DEVICE_SHARE = 1 / 8  # the fraction of device memory that one split's batches may use
HOST_BYTES = 1 << 27  # the memory that they may use on the CPU


class StoredBatches(Dataset):
    """A dataset whose items are whole batches, each built from a group of clips on first use.

    Batches are cached on `device` until they fill an eighth of its memory, or 128 MB on the CPU.
    The rest are cached on disk, so that memory use is bounded. An index past the end gives an empty
    tuple. With `builds_ahead`, `make` may be called in another thread.
    """

    def __init__(
        self,
        groups: Iterable[list[int]],
        make: Callable[[list[int]], Batch],
        device: torch.device = HOST,
        builds_ahead: bool = False,
    ) -> None:
        self._builds_ahead = builds_ahead
        self._groups, self._make, self._device = list(groups), make, device
        self._disk, self._reader = ScratchFile(), ThreadPoolExecutor(1)
        self._on_device: dict[int, Batch] = {}
        # A denominator graph that batches share is stored once. Its original `source` tensor
        # identifies it.
        self._shared: tuple[Tensor, GraphBatch] | None = None
        self._uses_shared: set[int] = set()
        self._free_bytes = HOST_BYTES if device == HOST else DEVICE_SHARE * device_bytes(device)
        self._prefetched: dict[int, Future[Batch]] = {}

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Batch | tuple[()]:
        if index >= len(self):
            return ()
        coming = self._prefetched.pop(index, None)
        batch = coming.result() if coming else self._stored(index)
        if not (self._shared and index in self._uses_shared):
            return batch
        return batch._replace(denominators=self._shared[1].repeat_first_graph(len(batch.lengths)))

    def _stored(self, index: int) -> Batch:
        """Return a batch, cached on first use, without any MMI denominator that batches share."""
        if index in self._on_device:
            return self._on_device[index]
        if index in self._disk:
            return self._read(index)
        batch = self._make(self._groups[index])
        if (denominator := batch.denominators) and denominator.n_graphs == 1 and not batch.lattices:
            self._shared = self._shared or (denominator.source, denominator.to(self._device))
            if denominator.source is self._shared[0]:
                self._uses_shared.add(index)
                batch = batch._replace(denominators=None)
        if (size := _bytes_of(batch)) <= self._free_bytes:
            self._on_device[index] = batch.to(self._device)
            self._free_bytes -= size
            return self._on_device[index]
        _ArrayPickler(data := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(batch.to("cpu"))
        self._disk.write(index, data.getvalue())
        return batch

    def prefetch(self, index: int) -> None:
        """Start reading a cached batch from disk, or building one, in a thread."""
        is_ready = index in self._prefetched or index in self._on_device
        if index < len(self) and not is_ready and (index in self._disk or self._builds_ahead):
            self._prefetched[index] = self._reader.submit(self._stored, index)

    def _read(self, index: int) -> Batch:
        """Load a batch from the disk cache, into pinned memory if the device is CUDA."""
        data = self._disk.read(index)
        if self._device.type != "cuda":
            return pickle.loads(data)
        torch.cuda.set_device(self._device)  # or this thread would create a context on GPU 0
        return pickle.loads(data).with_tensors(Tensor.pin_memory)


class _ArrayPickler(pickle.Pickler):
    """A pickler that stores tensors as NumPy arrays, which load several times faster."""

    def reducer_override(self, value: Any) -> Any:
        is_plain = type(value) is Tensor and value.layout == torch.strided
        if is_plain and value.dtype != torch.bfloat16:  # which NumPy lacks
            return torch.from_numpy, (value.numpy(force=True),)
        return NotImplemented


class RankSampler(DistributedSampler):
    """A sampler that gives each process the same subset of the batches in every epoch.

    No batch is repeated to even out the processes; one that runs short gets an index past the end.
    `seed_of(epoch)`, if given, is the seed for shuffling. Setting `resume_at` to
    `(epoch, position)` continues from the middle of that epoch.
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
                self._batches.prefetch(following)
            yield index


class BatchLoader(DataLoader):
    """A DataLoader whose position in the epoch Lightning can save in a checkpoint and restore."""

    def state_dict(self) -> dict[str, int]:
        return {key: getattr(self.sampler, key, 0) for key in ("epoch", "position")}

    def load_state_dict(self, state: dict[str, int]) -> None:
        if isinstance(self.sampler, RankSampler):
            self.sampler.resume_at = state["epoch"], state["position"]


def loader_of(batches: StoredBatches, seed_of: Callable[[int], int] | None = None) -> BatchLoader:
    """Return a DataLoader of this distributed process's share of `batches`.

    `seed_of`, if given, maps an epoch's number to the seed with which that epoch is shuffled.
    """
    # With its own generator, the loader does not advance torch's global one.
    sampler, generator = RankSampler(batches, seed_of), torch.Generator()
    return BatchLoader(batches, None, sampler=sampler, collate_fn=lambda b: b, generator=generator)


def _bytes_of(part: Any) -> int:
    """Return the size of all the tensors in a batch, or in a part of one."""
    if isinstance(part, GraphBatch | tuple):
        return sum(map(_bytes_of, part if isinstance(part, tuple) else vars(part).values()))
    return part.nbytes if isinstance(part, Tensor) else 0
