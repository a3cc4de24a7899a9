"""Support for Numba kernels: decorators, the compilation cache, threads and reusable memory.

Kernels release the GIL and run on Python threads. Numba's own thread pool compiles several times
more slowly, competes with torch's for the cores, and hangs after a fork.
"""

import math
import os
import re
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

from seqmodels.base.threads import thread_count
from seqmodels.ops.cpu.simd import aligned_empty

Result = TypeVar("Result")

# LLVM's fast-math flags that let loops vectorise, without those that rule out infinities. Even so,
# math.isfinite(x), which tests x - x, is always true: compare with infinity instead.
FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
_COMPILED_CODE = re.compile(rb"\n(from numba|import numba|@\w*(kernel|subroutine|inlined)\b)")
MAX_SCRATCH_BYTES = 1 << 26  # a larger scratch array is not kept for reuse
POOLED_BYTES = range(1 << 17, (1 << 25) + 1)  # the sizes of array that `pooled_empty` pools

_thread_buffers = threading.local()


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Decorate a function so that Numba compiles it on first use, and caches it on disk.

    The cache is skipped where no folder is writable.
    """
    function.__qualname__ += f"_{_source_checksum():08x}"  # Numba names the cache file after this
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS, **options)(function)


def noalloc_kernel(function: Callable[..., Any]) -> Any:
    """Decorate a function as a cached Numba kernel that may not allocate arrays.

    Numba's reference counting is turned off, which halves the time to compile.
    """
    return kernel(function, _nrt=False)


def kernel_sources() -> dict[Path, bytes]:
    """Return the path and content of every file in the package that defines compiled code."""
    sources = {path: path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py"))}
    return {path: text for path, text in sources.items() if _COMPILED_CODE.search(text)}


@cache
def _source_checksum() -> int:
    """Return a checksum of all the package's compiled code, for use in each kernel's cache key.

    Numba notices a change in a kernel's own file, but not in functions that the kernel inlines
    from other files. Files are found on disk, since an overload may be imported after the kernel
    that calls it. A constant imported from a file with no compiled code is not covered.
    """
    return zlib.crc32(b"".join(kernel_sources().values()))


def subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """Decorate a non-allocating function so that Numba kernels can call it."""
    return register_jitable(**_OPTIONS, _nrt=False, no_cfunc_wrapper=True, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Decorate a non-allocating function so that it is always inlined into Numba kernels."""
    return subroutine(function, forceinline=True)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the thread pool for this process id. Threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count())


@cache
def limit_threads_after_fork() -> None:
    """Make any process that is later forked from this one run PyTorch on a single thread.

    OpenMP threads do not survive a fork, so a child that used several would wait for ever. The
    package never forks, but a caller may, as `multiprocessing.Pool` does. A check of the process
    id in the kernels would come too late, since the child hangs in its first large tensor
    operation. The hook is registered once, and has no effect on this process.
    """
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def run_in_threads(work: Callable[[int, int], Result], n_items: int, most: int = 0) -> list[Result]:
    """Call `work(thread, n_threads)` on several threads, and return the results in thread order.

    The number of threads is `most`, by default `thread_count()`, but at most `n_items`.
    """
    limit_threads_after_fork()
    if n_items < 2 or (n_threads := min(most or thread_count(), n_items)) < 2:
        return [work(0, 1)]
    others = [_pool(os.getpid()).submit(work, thread, n_threads) for thread in range(1, n_threads)]
    return [work(0, n_threads), *(other.result() for other in others)]


def run_on_ranges(work: Callable[[int, int], Result], size: int, n_items: int) -> list[Result]:
    """Call `work(begin, end)` on equal parts of `range(size)`, as `run_in_threads` would."""
    return run_in_threads(lambda i, n: work(size * i // n, size * (i + 1) // n), n_items)


class denormals_flushed(ContextDecorator):
    """A context manager or decorator that makes the current thread flush denormal floats to zero.

    Some processors are 100 times slower on denormals. This is a class because a generator-based
    context manager has three times the overhead.
    """

    def __enter__(self) -> None:
        self.before = sys.float_info.min / 2 == 0
        torch.set_flush_denormal(True)

    def __exit__(self, *_: object) -> None:
        torch.set_flush_denormal(self.before)

    def _recreate_cm(self) -> "denormals_flushed":
        return denormals_flushed()  # each call of a decorated function has its own state


def pooled_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an uninitialised array, reusing the memory of an earlier one that has been released.

    The allocator would otherwise return such large blocks to the system after each EM iteration.
    Only arrays of 128 KiB to 32 MiB are pooled, and those are aligned to a cache line.
    """
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    if n_bytes not in POOLED_BYTES:
        return np.empty(shape, dtype)
    blocks = vars(_thread_buffers).setdefault("results", deque(maxlen=3))
    for index, (memory, array_ref) in enumerate(blocks):
        if n_bytes <= len(memory) < 2 * n_bytes and array_ref() is None:
            del blocks[index]
            break
    else:
        memory = aligned_empty((n_bytes,), np.uint8)
    # Built on a memoryview, this array is the base of all its views, and so outlives them.
    flat = np.frombuffer(memory.data, dtype, math.prod(shape))
    blocks.append((memory, weakref.ref(flat)))
    return flat.reshape(shape)


def scratch(name: str, shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Return an aligned, uninitialised work array, valid until this thread next asks for `name`.

    The memory is reused, since page faults on fresh memory would cost more than the arithmetic.
    """
    memory, last = getattr(_thread_buffers, name, (None, None))
    if last is not None and last.shape == shape and last.dtype == dtype:
        return last
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    if memory is None or len(memory) < n_bytes:
        memory = aligned_empty((n_bytes,), np.uint8)
    array = np.ndarray(shape, dtype, memory)
    if n_bytes <= MAX_SCRATCH_BYTES:
        setattr(_thread_buffers, name, (memory, array))
    return array
