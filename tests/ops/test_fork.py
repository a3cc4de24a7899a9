import multiprocessing
import os

import pytest
import torch

from seqmodels.ops.cpu.compiled import run_in_threads
from tests.runs import python


def work():
    torch.zeros(1 << 18).exp()  # uses OpenMP before any kernel can notice the fork
    run_in_threads(lambda *_: torch.zeros(1 << 18).exp(), 2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_fork_after_use_with_two_threads_does_not_hang():
    before, child = (
        torch.get_num_threads(),
        multiprocessing.get_context("fork").Process(target=work),
    )
    torch.set_num_threads(2)
    try:
        work()
        child.start()
        child.join(30)
        child.kill()
    finally:
        torch.set_num_threads(before)
    assert child.exitcode == 0


def test_the_fork_hook_is_registered_once_on_first_use_and_not_on_import():
    program = """
import os, numba, torch
import concurrent.futures.thread, numba.extending
hooks = []
os.register_at_fork = lambda **hook: hooks.append(hook)
from seqmodels.ops.cpu.compiled import run_in_threads
assert not hooks
for _ in range(2):
    run_in_threads(lambda *_: None, 1)
assert len(hooks) == 1
"""
    result = python("-c", program)
    assert result.returncode == 0, result.stderr
