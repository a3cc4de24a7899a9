"""Sums over the processes of a distributed run. With one process they change nothing."""

from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

Item = TypeVar("Item")


def rank_and_size() -> tuple[int, int]:
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def from_all_ranks(item: Item) -> list[Item]:
    """Every rank's item, in rank order."""
    items = [item] * rank_and_size()[1]
    if len(items) > 1:
        dist.all_gather_object(items, item)
    return items


def add_into(total: dict, statistics: dict) -> dict:
    """Add statistics key by key. A missing key counts as zero."""
    for key, value in statistics.items():
        if key in total and isinstance(value, Tensor):
            value = value.to(total[key].device)
        total[key] = total[key] + value if key in total else value
    return total


def sum_over_ranks(statistics: dict, device: object = None) -> dict:
    """Add all ranks' statistics, with tensors on `device`. A rank without data passes `{}`."""
    if rank_and_size()[1] == 1:
        return statistics
    total: dict = {}
    for share in from_all_ranks(_moved(statistics, "cpu")):
        add_into(total, share)
    return _moved(total, device or "cpu")


def _moved(statistics: dict, device: object) -> dict:
    return {
        key: value.to(str(device)) if isinstance(value, Tensor) else value
        for key, value in statistics.items()
    }
