"""How CPU kernels are compiled, cached, spread over threads and given memory.

Kernels release the GIL and run on Python threads. Numba's own pool compiles several times more
slowly, fights torch's for the cores, and hangs after a fork.
"""

import math
import os
import sys
import threading
import weakref
import zlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from numba.extending import register_jitable

from seqmodels.ops.cpu.lanes import aligned_empty

Result = TypeVar("Result")

# Everything that lets loops vectorise, but not the assumption that there are no infinities.
# Under these flags math.isfinite(x), which tests x - x, is always true: compare with infinity.
FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": FAST_MATH,
    "error_model": "numpy",
}
KEPT_BYTES = 1 << 26  # the largest scratch array that outlives its call
RECYCLED_BYTES = range(1 << 17, (1 << 25) + 1)

_kept = threading.local()

if hasattr(os, "register_at_fork"):  # torch would wait for ever for its parent's OpenMP threads
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and keep the result on disk where a folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes no arrays. With no references to count it compiles in half the time."""
    function.__qualname__ += _shared_sources()  # this names the file in the cache
    return kernel(function, _nrt=False)


@cache
def _shared_sources() -> str:
    """Numba notices a change in a kernel's own file, but not in the parts that it imports."""
    folder = Path(__file__).parent
    files = sorted(
        [*folder.glob("lanes.py"), *folder.glob("tiles.py"), *folder.glob("*_kernels.py")]
    )
    return f"_{zlib.crc32(b''.join(file.read_bytes() for file in files)):08x}"


def subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """A part of a lean kernel, which Python cannot call."""
    return register_jitable(**_OPTIONS, _nrt=False, no_cfunc_wrapper=True, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine of an inner loop."""
    return subroutine(function, forceinline=True)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count())


def in_threads(work: Callable[[int, int], Result], n_items: int, most: int = 0) -> list[Result]:
    """Call `work(thread, n_threads)` once on each of torch's number of threads, or of `most`."""
    if n_items < 2 or (n_threads := min(most or torch.get_num_threads(), n_items)) < 2:
        return [work(0, 1)]
    others = [_pool(os.getpid()).submit(work, thread, n_threads) for thread in range(1, n_threads)]
    return [work(0, n_threads), *(other.result() for other in others)]


class denormals_flushed(ContextDecorator):  # a class, since a generator costs three times as much
    """Round this thread's denormal numbers to 0. Some processors are 100 times slower on them."""

    def __enter__(self) -> None:
        self.before = sys.float_info.min / 2 == 0
        torch.set_flush_denormal(True)

    def __exit__(self, *_: object) -> None:
        torch.set_flush_denormal(self.before)

    def _recreate_cm(self) -> "denormals_flushed":
        return denormals_flushed()  # each call of a decorated function has its own state


def recycled(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An aligned array for a result, in the memory of an earlier one that nothing uses any more.

    The allocator would hand such large blocks back to the system after each iteration of EM.
    """
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    if n_bytes not in RECYCLED_BYTES:
        return np.empty(shape, dtype)
    blocks = vars(_kept).setdefault("results", deque(maxlen=3))
    for place, (memory, user) in enumerate(blocks):
        if n_bytes <= len(memory) < 2 * n_bytes and user() is None:
            del blocks[place]
            break
    else:
        memory = aligned_empty((n_bytes,), np.uint8)
    # Behind a memoryview, this array is the base of all its views, and so outlives them.
    flat = np.frombuffer(memory.data, dtype, math.prod(shape))
    blocks.append((memory, weakref.ref(flat)))
    return flat.reshape(shape)


def scratch(name: str, shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An aligned array that is this thread's until it next asks for `name`.

    Fresh memory would cost more in page faults than the arithmetic done in it.
    """
    memory, last = getattr(_kept, name, (None, None))
    if last is not None and last.shape == shape and last.dtype == dtype:
        return last
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    if memory is None or len(memory) < n_bytes:
        memory = aligned_empty((n_bytes,), np.uint8)
    array = np.ndarray(shape, dtype, memory)
    if n_bytes <= KEPT_BYTES:
        setattr(_kept, name, (memory, array))
    return array
