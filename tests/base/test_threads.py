"""Threads over clips, and the sharing of cores."""

import threading

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from seqmodels.base.threads import (
    kernel_threads,
    map_in_threads,
    single_threaded_numpy,
    thread_count,
)
from seqmodels.ops.backends import backend_for, use_backend


def test_items_run_at_once_with_the_callers_modes_and_a_share_of_the_cores():
    together, before = threading.Barrier(2, timeout=30), torch.get_num_threads()

    def work(item):
        together.wait()
        modes = torch.is_grad_enabled(), backend_for("cpu")
        return item, thread_count(), torch.get_num_threads(), *modes

    with kernel_threads(4), torch.no_grad(), use_backend("tensor"):
        assert map_in_threads(work, range(6), 2) == [(n, 2, 2, False, "tensor") for n in range(6)]
        assert map_in_threads(lambda _: thread_count(), [0]) == [4]
    assert torch.get_num_threads() == before


def test_a_generator_is_read_only_as_threads_become_free():
    taken = []

    def items():
        for item in range(50):
            taken.append(item)
            yield item

    finished = []

    def work(item):
        waiting = len(taken) - len(finished)
        finished.append(item)
        return waiting

    with kernel_threads(3):
        assert max(map_in_threads(work, items())) <= 3


def test_the_earliest_items_error_is_raised_and_later_items_are_not_started():
    second_failed, started = threading.Event(), []

    def work(item):
        started.append(item)
        if item == 0:
            second_failed.wait(30)
        second_failed.set()
        raise ValueError(f"item {item}")

    with kernel_threads(2), pytest.raises(ValueError, match="item 0"):
        map_in_threads(work, range(10))
    assert sorted(started) == [0, 1]


def test_the_last_of_overlapping_blocks_restores_numpys_threads():
    def counts():
        return {x["num_threads"] for x in threadpool_info() if "numpy" in x["filepath"]}

    with threadpool_limits(2, "blas"):
        if counts() != {2}:
            pytest.skip("this NumPy has no OpenBLAS of its own")
        first, second = single_threaded_numpy(), single_threaded_numpy()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}
