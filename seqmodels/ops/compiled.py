"""How CPU kernels are compiled, cached and spread over threads.

Kernels release the GIL and run on Python threads. Numba's own pool compiles several times more
slowly, fights torch's for the cores, and hangs after a fork.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numba
import torch

Result = TypeVar("Result")

# Everything that lets loops vectorise, but not the assumption that there are no infinities.
FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result on disk where a folder is writable."""
    options = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count())


def in_threads(work: Callable[[int, int], Result], n_items: int) -> list[Result]:
    """Call `work(thread, n_threads)` once on each of torch's number of threads."""
    n_threads = max(1, min(torch.get_num_threads(), n_items))
    others = [_pool(os.getpid()).submit(work, thread, n_threads) for thread in range(1, n_threads)]
    return [work(0, n_threads), *(other.result() for other in others)]
