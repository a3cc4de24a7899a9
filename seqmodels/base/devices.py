"""Moving values between the host and a device with few waits, and the precision that it has.

A plain copy, in either direction, makes the host wait until the device has finished all its work.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import TypeVar

import torch
from torch import Tensor, nn

Device = torch.device | str
Module = TypeVar("Module", bound=nn.Module)

WITHOUT_FLOAT64 = {"mps"}


def widest_float(device: Device) -> torch.dtype:
    """The type for long sums: float64 wherever there is one."""
    return torch.float32 if torch.device(device).type in WITHOUT_FLOAT64 else torch.float64


def is_faster_in_bf16(device: torch.device) -> bool:
    """Where matrix units take it: NVIDIA's since Ampere, and Intel's AMX. AVX-512's instruction for
    it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).major >= 8
    return device.type == "cpu" and torch.cpu._is_amx_tile_supported()


def to_widest_float(values: Tensor) -> Tensor:
    return values.to(widest_float(values.device))


def to_device(values: Tensor, device: Device) -> Tensor:
    """`values.to(device)`, in a type that the device has. A copy to CUDA does not wait."""
    if values.dtype == torch.float64:
        values = values.to(widest_float(device))
    if values.is_cpu and torch.device(device).type == "cuda":
        return values.contiguous().pin_memory().to(device, non_blocking=True)
    return values.to(device)


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors on the host, after one wait. CUDA copies in order, so the last waits for all."""
    last = max((place for place, x in enumerate(tensors) if x.is_cuda and x.numel()), default=0)
    return [x.to("cpu", non_blocking=x.is_cuda and place < last) for place, x in enumerate(tensors)]


@contextmanager
def on_host(modules: Sequence[nn.Module], sums: dict[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    """Inside, the modules are on the host, for small serial work. Yields the sums there."""

    def stored() -> list[Tensor]:
        return [x for module in modules for x in (*module.parameters(), *module.buffers())]

    own = stored()
    if all(x.is_cpu for x in own):
        yield sums
        return
    with torch.inference_mode(False):  # or the parameters could never have gradients again
        device, copies = own[0].device, to_host([*(x.data for x in own), *sums.values()])
        for x, copy in zip(own, copies, strict=False):
            x.data = copy
    try:
        yield {
            name: x.double() if x.is_floating_point() else x
            for name, x in zip(sums, copies[len(own) :], strict=True)
        }
    finally:
        with torch.inference_mode(False):
            for x in stored():
                x.data = to_device(x.data, device)


def host_copy(module: Module, shared: Sequence[object] = ()) -> Module:
    """A copy on the host, for work without gradients. It shares the `shared` parts."""
    own = [*module.parameters(), *module.buffers()]
    copies = zip(own, to_host([x.detach() for x in own]), strict=True)
    known = {id(x): nn.Parameter(y, False) if isinstance(x, nn.Parameter) else y for x, y in copies}
    return deepcopy(module, {id(part): part for part in shared} | known)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Without autocast or TF32, which keep too few digits for products whose terms cancel."""
    matmul = torch.backends.cuda.matmul
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if device.type == "cuda" and matmul.fp32_precision == "tf32":
            # torch has two switches, and raises an error where they are mixed.
            try:
                before = torch.get_float32_matmul_precision()
            except RuntimeError:
                stack.callback(setattr, matmul, "fp32_precision", "tf32")
                matmul.fp32_precision = "ieee"
            else:
                stack.callback(torch.set_float32_matmul_precision, before)
                torch.set_float32_matmul_precision("highest")
        yield
