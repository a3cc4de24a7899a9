"""Context managers that undo the process-wide changes that a run, or Lightning, has to make."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Lightning sets the first two, and `processes.py` the others.
VARIABLES = "CUBLAS_WORKSPACE_CONFIG CUDA_DEVICE_ORDER GLOO_SOCKET_IFNAME MASTER_ADDR MASTER_PORT"


@contextmanager
def restoring_environment(*names: str) -> Iterator[None]:
    """Restore the named environment variables on exit, unsetting those that were not set."""
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in set(names) - before.keys():
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def restoring_process_state() -> Iterator[None]:
    """Restore on exit the global state that training changes.

    That is torch's CPU random generator, thread count, determinism and cuDNN benchmark flags, and
    the environment variables for CUDA and `torch.distributed`.
    """
    n_threads, benchmark = torch.get_num_threads(), torch.backends.cudnn.benchmark
    deterministic = torch.get_deterministic_debug_mode()
    try:
        with restoring_environment(*VARIABLES.split()), torch.random.fork_rng([]):
            yield
    finally:
        if torch.get_num_threads() != n_threads:
            torch.set_num_threads(n_threads)
        torch.backends.cudnn.benchmark = benchmark
        torch.set_deterministic_debug_mode(deterministic)
