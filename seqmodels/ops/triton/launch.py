"""A decorator and a launcher for Triton kernels."""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from seqmodels.base.errors import SeqmodelsError

try:
    import triton
except ImportError as error:
    raise SeqmodelsError('the "triton" back end needs the triton package') from error


def kernel(function: Callable[..., None]) -> Any:
    """Apply `triton.jit` without specialising on argument values, so new shapes need no compiling.

    By default Triton recompiles when a size or an address is a multiple of 16, or a size is 1.
    """
    parameters = inspect.signature(function).parameters.values()
    variables = [p.name for p in parameters if p.annotation is p.empty]
    return triton.jit(
        function, do_not_specialize=variables, do_not_specialize_on_alignment=variables
    )


def launch(
    function: Any, grid: tuple[int, ...], first: Tensor, *others: Any, **options: int
) -> None:
    """Launch a Triton kernel over `grid`, on the GPU of its first argument.

    `options` are for the compiler, such as `num_warps`.
    """
    if not (first.is_cuda or triton.knobs.runtime.interpret):
        raise SeqmodelsError(
            f'the "triton" back end needs a GPU, but the values are on {first.device}'
        )
    with torch.cuda.device(first.device) if first.is_cuda else nullcontext():
        function[grid](first, *others, **options)
