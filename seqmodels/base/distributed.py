"""Sums and exchanges among the processes of a run. With one process they change nothing."""

from collections.abc import Iterable
from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

from seqmodels.base.devices import to_device, to_host

Item = TypeVar("Item")


def rank_and_size() -> tuple[int, int]:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def all_gather(item: Item) -> list[Item]:
    """Every rank's item, in rank order."""
    items = [item] * rank_and_size()[1]
    if len(items) > 1:
        dist.all_gather_object(items, item)
    return items


def rank_slice() -> slice:
    """This rank's part of any list."""
    rank, size = rank_and_size()
    return slice(rank, None, size)


def gather_slices(mine: list[Item]) -> list[Item]:
    """The whole list, from each rank's `rank_slice` of it."""
    shares = all_gather(mine)
    return [
        shares[place % len(shares)][place // len(shares)] for place in range(sum(map(len, shares)))
    ]


def broadcast_from_first_rank(tensors: Iterable[Tensor]) -> None:
    rank, size = rank_and_size()
    if size > 1 and (own := [values.data for values in tensors]):
        first = [None if rank else to_host(own)]
        dist.broadcast_object_list(first)
        for values, wanted in zip(own, first[0] or (), strict=True):
            values.copy_(wanted)


def accumulate(total: dict, statistics: dict) -> dict:
    """Add statistics key by key. A missing key counts as zero. No tensor is changed in place."""
    for key, value in statistics.items():
        if key in total and isinstance(value, Tensor):
            value = to_device(value, total[key].device)
        total[key] = total[key] + value if key in total else value
    return total


def sum_over_ranks(statistics: dict, device: object = None) -> dict:
    """Add all ranks' statistics, with tensors on `device`. A rank without data passes `{}`."""
    if rank_and_size()[1] == 1:
        return statistics
    total: dict = {}
    for share in all_gather(_moved(statistics, "cpu")):
        accumulate(total, share)
    return _moved(total, device or "cpu")


def _moved(statistics: dict, device: object) -> dict:
    return {
        key: to_device(value, str(device)) if isinstance(value, Tensor) else value
        for key, value in statistics.items()
    }
