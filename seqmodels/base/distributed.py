"""Collective operations among the processes (ranks) of a distributed run.

All of them also work in a single process, without a process group.
"""

from collections.abc import Iterable
from functools import reduce
from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

from seqmodels.base.devices import to_device, to_host

Item = TypeVar("Item")


def rank_and_size() -> tuple[int, int]:
    """Return this process's rank and the number of processes, or (0, 1) without a process group."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def all_gather(item: Item) -> list[Item]:
    """Return a list of the picklable `item` that each process passes, in rank order."""
    items = [item] * rank_and_size()[1]
    if len(items) > 1:
        dist.all_gather_object(items, item)
    return items


def rank_slice() -> slice:
    """Return the slice of a list that this process handles in a distributed run, `[rank::size]`."""
    rank, size = rank_and_size()
    return slice(rank, None, size)


def gather_slices(local: list[Item]) -> list[Item]:
    """Reassemble a list that was divided among distributed processes as `items[rank::size]`.

    Each process passes its own part as `local`, and receives the whole list.
    """
    shares = all_gather(local)
    return [shares[i % len(shares)][i // len(shares)] for i in range(sum(map(len, shares)))]


def broadcast_from_first_rank(tensors: Iterable[Tensor]) -> None:
    """Overwrite the tensors in place, in every process, with their values on rank 0."""
    rank, size = rank_and_size()
    if size > 1 and (local := [values.data for values in tensors]):
        first = [None if rank else to_host(local)]
        dist.broadcast_object_list(first)
        for values, received in zip(local, first[0] or (), strict=True):
            values.copy_(received)


def accumulate(total: dict, statistics: dict) -> dict:
    """Add `statistics` into the dict `total`, key by key, and return `total`.

    A missing key counts as zero. No tensor is modified in place.
    """
    for key, value in statistics.items():
        if key in total and isinstance(value, Tensor):
            value = to_device(value, total[key].device)
        total[key] = total[key] + value if key in total else value
    return total


def sum_over_ranks(statistics: dict, device: object = None) -> dict:
    """Return the sum, key by key, of the statistics of every process in distributed training.

    With one process, `statistics` is returned unchanged.

    Args:
        statistics: This process's sums, by name. A process without data passes `{}`.
        device: The device for the summed tensors, by default the CPU.
    """
    if rank_and_size()[1] == 1:
        return statistics
    total: dict = reduce(accumulate, all_gather(_statistics_on(statistics, "cpu")), {})
    return _statistics_on(total, device or "cpu")


def _statistics_on(statistics: dict, device: object) -> dict:
    return {
        key: to_device(value, str(device)) if isinstance(value, Tensor) else value
        for key, value in statistics.items()
    }
