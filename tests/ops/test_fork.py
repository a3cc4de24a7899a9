import multiprocessing
import os

import pytest
import torch

from seqmodels.ops.cpu.compiled import in_threads


def work():
    in_threads(lambda *_: torch.zeros(1 << 18).exp(), 2)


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
