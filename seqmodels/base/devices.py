"""Transfers between the host (CPU) and a device with few synchronisations, and device precision.

A plain copy, in either direction, blocks the host until the device has finished all queued work.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import TypeVar

import torch
from torch import Tensor, nn

Device = torch.device | str
Module = TypeVar("Module", bound=nn.Module)

WITHOUT_FLOAT64 = {"mps"}  # device types


def widest_float(device: Device) -> torch.dtype:
    """Return the dtype for long sums: float64, or float32 if the device lacks float64."""
    return torch.float32 if torch.device(device).type in WITHOUT_FLOAT64 else torch.float64


def is_faster_in_bf16(device: torch.device) -> bool:
    """Return whether the device multiplies matrices faster in bfloat16 than in float32.

    That is true of NVIDIA GPUs since Ampere, and of CPUs with Intel AMX. AVX-512's bfloat16
    instruction is slower than float32.
    """
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).major >= 8
    return device.type == "cpu" and torch.cpu._is_amx_tile_supported()


def to_widest_float(values: Tensor) -> Tensor:
    """Convert `values` to float64, or to float32 if their device lacks float64."""
    return values.to(widest_float(values.device))


def to_device(values: Tensor, device: Device) -> Tensor:
    """Move `values` to `device`, converting float64 to float32 if the device lacks float64.

    A copy from the CPU to CUDA goes through pinned memory, and does not block the host.
    """
    if values.dtype == torch.float64:
        values = values.to(widest_float(device))
    if values.is_cpu and torch.device(device).type == "cuda":
        return values.contiguous().pin_memory().to(device, non_blocking=True)
    return values.to(device)


def to_host(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Copy the tensors to the CPU with a single synchronisation.

    CUDA runs copies in order, so only the last one needs to block.
    """
    copied = [index for index, x in enumerate(tensors) if x.is_cuda and x.numel()]
    last = max(copied, default=len(tensors) - 1)
    return [x.to("cpu", non_blocking=x.is_cuda and index < last) for index, x in enumerate(tensors)]


@contextmanager
def on_host(modules: Sequence[nn.Module], sums: dict[str, Tensor]) -> Iterator[dict[str, Tensor]]:
    """Move `modules` to the CPU inside a `with` block, for small serial work such as an M-step.

    Yields the dict of sufficient statistics `sums`, on the CPU. If they are copied from a device,
    the floating-point ones become float64, and lists of per-frame statistics stay as they are. The
    modules return to their device afterwards.
    """

    def module_tensors() -> list[Tensor]:
        return [x for module in modules for x in (*module.parameters(), *module.buffers())]

    originals = module_tensors()
    if all(x.is_cpu for x in originals):
        yield sums
        return
    lists = {name: x for name, x in sums.items() if isinstance(x, list)}
    sums = {name: x for name, x in sums.items() if name not in lists}
    with torch.inference_mode(False):  # inference tensors could never require gradients again
        copies = to_host([*(x.data for x in originals), *sums.values()])
        device = originals[0].device
        for x, copy in zip(originals, copies, strict=False):
            x.data = copy
    try:
        yield lists | {
            name: x.double() if x.is_floating_point() else x
            for name, x in zip(sums, copies[len(originals) :], strict=True)
        }
    finally:
        with torch.inference_mode(False):
            for x in module_tensors():
                x.data = to_device(x.data, device)


def host_copy(module: Module, shared: Sequence[object] = ()) -> Module:
    """Return a deep copy of `module` on the CPU, whose parameters do not require gradients.

    The objects listed in `shared` are not copied: the result refers to the originals.
    """
    originals = [*module.parameters(), *module.buffers()]
    copies = zip(originals, to_host([x.detach() for x in originals]), strict=True)
    memo = {id(x): nn.Parameter(y, False) if isinstance(x, nn.Parameter) else y for x, y in copies}
    return deepcopy(module, {id(part): part for part in shared} | memo)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Disable autocast and TF32 on `device` inside a `with` block.

    Both keep too few digits for matrix products and convolutions whose terms cancel.
    """
    matmul = torch.backends.cuda.matmul
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if device.type == "cuda" and matmul.fp32_precision == "tf32":
            # torch has an old and a new TF32 setting, and raises an error if both are used.
            try:
                before = torch.get_float32_matmul_precision()
            except RuntimeError:
                stack.callback(setattr, matmul, "fp32_precision", "tf32")
                matmul.fp32_precision = "ieee"
            else:
                stack.callback(torch.set_float32_matmul_precision, before)
                torch.set_float32_matmul_precision("highest")
        if device.type == "cuda" and not torch.compiler.is_compiling():
            convolutions = torch.backends.cudnn.conv  # type: ignore[attr-defined]
            if convolutions.fp32_precision == "tf32":  # as it is by default
                stack.callback(setattr, convolutions, "fp32_precision", "tf32")
                convolutions.fp32_precision = "ieee"
        yield
