"""The choice of implementation (back end) for forward-backward, Viterbi, DTW and emission scores.

- "cpu": Numba kernels, in `ops/cpu/`. The default on a CPU.
- "triton": fused GPU kernels, in `ops/triton/`. The default on CUDA, if they pass a self-test.
- "tensor": plain PyTorch operations, in `ops/tensor/`. The reference, and the default elsewhere.

`backend_for` makes every choice. Numba and Triton are imported only when their back end is used.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from seqmodels.base.devices import Device
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.tracing import is_tracing
from seqmodels.ops.triton import self_test

BACKENDS = ("cpu", "tensor", "triton")
_default: ContextVar[str | None] = ContextVar("backend", default=None)


@contextmanager
def use_backend(name: str | None) -> Iterator[None]:
    """Select the implementation of forward-backward, Viterbi and DTW inside a `with` block.

    `name` is "cpu" (Numba), "tensor" (PyTorch), "triton" (GPU), or None to choose by device.
    """
    token = _default.set(name and _checked(name))
    try:
        yield
    finally:
        _default.reset(token)


def backend_for(
    device: Device, dtype: torch.dtype = torch.float32, requested: str | None = None
) -> str:
    """Return which implementation to run on this device and dtype: "cpu", "tensor" or "triton".

    `requested` takes precedence, then an enclosing `use_backend`, then the device's default. On
    CUDA, Triton kernels that fail their self-test are replaced by "tensor", with a warning.

    Raises:
        SeqmodelsError: If the name is unknown, or "triton" was requested and fails its self-test.
    """
    device, name = torch.device(device), _checked(requested) if requested else _default.get()
    if name in (None, "triton") and device.type == "cuda" and torch.cuda.is_available():
        if self_test.is_running.get():
            return "triton"
        dtype = torch.promote_types(dtype, torch.float32)
        if device.index is None:
            device = torch.device("cuda", torch.cuda.current_device())
        if name and (fault := self_test.kernel_fault(device, dtype)):
            raise SeqmodelsError(
                f'the fused kernels fail on {device}: {fault}; use the "tensor" back end'
            )
        return "triton" if self_test.kernels_work(device, dtype) else "tensor"
    return name or ("cpu" if device.type == "cpu" else "tensor")


def uses_cpu_kernels(values: Tensor) -> bool:
    """Return whether Numba kernels should process this tensor, in place of PyTorch operations.

    That requires a float32 or float64 tensor on the CPU, and the "cpu" back end. The compiler and
    `torch.func` cannot follow such kernels, unless they are inside a custom operator.
    """
    is_supported = values.is_cpu and values.dtype in (torch.float32, torch.float64)
    return is_supported and not is_tracing() and _default.get() in (None, "cpu")


def backend_module(backend: str, name: str) -> ModuleType:
    """Import one of a back end's modules, such as "backend" (forward-backward) or "dtw"."""
    return import_module(f"seqmodels.ops.{backend}.{name}")


def _checked(name: str) -> str:
    if name not in BACKENDS:
        raise SeqmodelsError(f'unknown back end "{name}"; choose from {", ".join(BACKENDS)}')
    return name
