"""Sharing the processor's cores between PyTorch, compiled kernels and threads over clips.

`torch.get_num_threads()` is the one setting for all three.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_kernel_threads = ContextVar("kernel_threads", default=0)
_numpy_lock, _numpy_limits = threading.Lock(), list[Any]()


def thread_count() -> int:
    """Return the number of threads for kernels: PyTorch's, except inside `kernel_threads`."""
    return _kernel_threads.get() or torch.get_num_threads()


@contextmanager
def kernel_threads(count: int, for_torch: int = 1) -> Iterator[None]:
    """Run kernels on `count` threads, and PyTorch by default on one, inside a `with` block.

    PyTorch wakes its threads even for a softmax of nine numbers. They then spin for milliseconds,
    on the cores that the next kernel needs.
    """
    token = _kernel_threads.set(count)
    if (before := torch.get_num_threads()) != for_torch:
        torch.set_num_threads(for_torch)
    try:
        yield
    finally:
        _kernel_threads.reset(token)
        if before != for_torch:
            torch.set_num_threads(before)


def map_in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], most: int | None = None
) -> list[Result]:
    """Return `[function(item) for item in items]`, computed on every core, or on `most`.

    This pays if the function spends its time in NumPy, PyTorch or kernels, which release the GIL.
    A thread takes the next item when it is free, so a generator's items need not fit in memory
    together. The threads divide `thread_count()` among them, and have the caller's back end and
    gradient mode. Of several errors, the earliest item's is raised.
    """
    n_cores, items = thread_count(), iter(items)
    first = list(islice(items, min(n_cores, most or n_cores)))
    n_threads, items = len(first), chain(_drained(first), items)
    if n_threads < 2:
        return list(map(function, items))
    results: list = []
    errors: dict[int, BaseException] = {}
    lock, modes = threading.Lock(), (torch.is_inference_mode_enabled(), torch.is_grad_enabled())

    def work() -> None:
        index = 0
        try:
            with torch.inference_mode(modes[0]), torch.set_grad_enabled(modes[1]):
                while not errors:
                    with lock:
                        index = len(results)
                        if not (taken := list(islice(items, 1))):
                            return
                        results.append(None)
                    results[index] = function(taken.pop())
        except BaseException as error:
            errors[index if isinstance(error, Exception) else -1] = error  # Ctrl-C comes first

    share = n_cores // n_threads
    with kernel_threads(share, share), single_threaded_numpy():
        others = [
            threading.Thread(target=copy_context().run, args=[work]) for _ in range(n_threads - 1)
        ]
        for thread in others:
            thread.start()
        work()
        for thread in others:
            thread.join()
    if errors:
        raise errors[min(errors)]
    return results


def _drained(items: list[Item]) -> Iterator[Item]:
    """Yield a list's items, removing each so that it can be freed."""
    while items:
        yield items.pop(0)


@contextmanager
def single_threaded_numpy() -> Iterator[None]:
    """Keep NumPy's matrix products on one thread inside a `with` block.

    Ours are small, and OpenBLAS's other threads would spin after each. The limit is the whole
    process's, so of several overlapping blocks the last one to end lifts it.
    """
    with _numpy_lock:
        _numpy_limits.append(None if _numpy_limits else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _numpy_lock:
            if limit := _numpy_limits.pop():
                limit.restore_original_limits()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")
