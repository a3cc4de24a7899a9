"""How much is held at once. A host goes by its caches, and a device by its memory."""

import ctypes
import math
import platform
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import torch

TRELLIS_BYTES = 1 << 27  # on the host
HOST_BLOCK = 1 << 18  # elements
UNKNOWN_DEVICE_BYTES = 1 << 32
MAX_DEVICE_FRAMES = 1 << 18  # by now launches cost nothing, and larger batches only add padding
OTHER_VALUES = 2048  # of a frame beside its scores: its features, and its states in the trellis
MALLOC_OPTIONS = {-1: (1 << 31) - 1, -3: 1 << 27}  # M_TRIM_THRESHOLD and M_MMAP_THRESHOLD

HOST = torch.device("cpu")

Item = TypeVar("Item")
Result = TypeVar("Result")


def device_bytes(device: torch.device) -> int:
    """All of its memory. What is free would differ between runs, and so would their batches."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return torch.mps.recommended_max_memory() if device.type == "mps" else UNKNOWN_DEVICE_BYTES


def trellis_bytes(device: torch.device) -> int:
    return TRELLIS_BYTES if device.type == "cpu" else device_bytes(device) // 6


def block_elements(device: torch.device) -> int:
    """The size of the largest temporary."""
    return HOST_BLOCK if device.type == "cpu" else device_bytes(device) // 256


def batch_frames(device: torch.device, n_columns: int, on_host: int) -> int:
    """The padded frames of a batch. On a device, four float32 copies of its scores and all else
    take a quarter of the memory."""
    if device.type == "cpu":
        return on_host
    fitting = device_bytes(device) // 4 // (4 * (4 * n_columns + OTHER_VALUES))
    return max(1, min(MAX_DEVICE_FRAMES, fitting))


def keep_freed_memory() -> None:
    """From now on, glibc keeps what is freed for the next step of a network.

    Handing it back, and faulting it in again, would take a sixth of the time.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, size in MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


def segment_length(n_frames: int, frame_bytes: int, device: torch.device = HOST) -> int:
    """All frames where they fit. Otherwise only each segment's first frame is kept, and the rest
    is computed again when needed, so memory grows with the square root of the length."""
    fitting = trellis_bytes(device) // max(frame_bytes, 1)
    return max(1, min(n_frames, max(fitting, math.isqrt(n_frames))))


def split_on_out_of_memory(
    work: Callable[[list[Item]], Result], groups: Iterable[list[Item]]
) -> Iterator[tuple[list[Item], Result]]:
    """Each group with its result. One that runs out of memory is done in halves."""
    for group in groups:
        try:
            results = [work(group)]
        except torch.OutOfMemoryError:
            if len(group) == 1:
                raise
            results = []  # the error holds the work's tensors until this block ends
        if results:
            yield group, results.pop()
        else:
            yield from split_on_out_of_memory(
                work, (group[: len(group) // 2], group[len(group) // 2 :])
            )
