"""Memory budgets for batches, trellises and temporary tensors, and out-of-memory recovery.

Budgets are fixed on the CPU, to suit its caches, and proportional to total memory on a GPU.
"""

import ctypes
import math
import platform
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import torch

TRELLIS_BYTES = 1 << 27  # the budget for a forward-backward trellis on the CPU
HOST_BLOCK = 1 << 18  # the budget for a temporary tensor on the CPU, in elements
UNKNOWN_DEVICE_BYTES = 1 << 32
MAX_DEVICE_FRAMES = 1 << 18  # per batch; launch overhead is then negligible, and padding grows
OTHER_VALUES = 2048  # values stored per frame besides its scores: features and trellis states
# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX; threads' own arenas would be trimmed
MALLOC_OPTIONS = {-1: (1 << 31) - 1, -3: 1 << 27, -8: 1}

HOST = torch.device("cpu")

Item = TypeVar("Item")
Result = TypeVar("Result")


def device_bytes(device: torch.device) -> int:
    """Return the total memory of a GPU in bytes, or 4 GiB for an unknown kind of device.

    Free memory is not used, since it varies between runs and would make their batches differ.
    """
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return torch.mps.recommended_max_memory() if device.type == "mps" else UNKNOWN_DEVICE_BYTES


def trellis_bytes(device: torch.device) -> int:
    """Return how many bytes a forward-backward trellis may occupy on `device`."""
    return TRELLIS_BYTES if device.type == "cpu" else device_bytes(device) // 6


def block_elements(device: torch.device) -> int:
    """Return how many elements the largest temporary tensor may have on `device`."""
    return HOST_BLOCK if device.type == "cpu" else device_bytes(device) // 256


def batch_frames(device: torch.device, n_columns: int, on_host: int) -> int:
    """Return the maximum number of frames in a batch on `device`, including padding.

    On the CPU, `on_host` is returned. On a GPU the batch may fill a quarter of the memory, counting
    for each frame its features, its trellis and four copies of its `n_columns` emission scores.
    """
    if device.type == "cpu":
        return on_host
    fitting = device_bytes(device) // 4 // (4 * (4 * n_columns + OTHER_VALUES))
    return max(1, min(MAX_DEVICE_FRAMES, fitting))


def keep_freed_memory() -> None:
    """Make glibc's allocator keep freed memory, instead of returning it to the operating system.

    Faulting the pages in again at every step would take a sixth of a network's training time. The
    setting affects the whole process and is never undone, so only our own processes call this.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, size in MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


def segment_length(n_frames: int, frame_bytes: int, device: torch.device = HOST) -> int:
    """Return how many frames of a trellis to keep in memory at once, at `frame_bytes` per frame.

    This is `n_frames` if they fit the device's budget. Otherwise the caller stores one checkpoint
    per segment and recomputes the rest, so memory grows with the square root of the length.
    """
    fitting = trellis_bytes(device) // max(frame_bytes, 1)
    return max(1, min(n_frames, max(fitting, math.isqrt(n_frames))))


def split_on_out_of_memory(
    work: Callable[[list[Item]], Result], groups: Iterable[list[Item]]
) -> Iterator[tuple[list[Item], Result]]:
    """Yield `(group, work(group))` for each group, halving any group that runs out of memory.

    The halves are yielded separately. If a single item does not fit, the error is raised.
    """
    for group in groups:
        try:
            results = [work(group)]
        except torch.OutOfMemoryError:
            if len(group) == 1:
                raise
            results = []  # retry outside this block, where the traceback frees its tensors
        if results:
            yield group, results.pop()
        else:
            half = len(group) // 2
            yield from split_on_out_of_memory(work, (group[:half], group[half:]))
