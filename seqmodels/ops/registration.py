"""Registration of a recursion as a PyTorch custom operator, `torch.ops.seqmodels.NAME`.

The compiler and `torch.func` treat an operator as one step, and never look at the kernels inside
it. They need its output shapes, its derivative and a rule for `vmap`.

`torch.library.custom_op` is not used, because its first call imports the compiler.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Outputs = tuple[Tensor, ...]

_library = torch.library.Library("seqmodels", "DEF")


class Saved(NamedTuple):
    """An operator's inputs and outputs, and for each input whether it needs a gradient."""

    inputs: Sequence[Any]
    outputs: Outputs
    needs_gradient: Sequence[bool]


def register(
    schema: str,
    kernel: Callable[..., Outputs],
    fake: Callable[..., Outputs],
    derivative: Callable[..., dict[int, Tensor]],
    n_batched: int,
) -> Callable[..., Outputs]:
    """Define a custom operator for all devices, and return it.

    Args:
        schema: The name and signature, in PyTorch's schema language.
        kernel: Computes the outputs, each of which is contiguous and has the batch as first axis.
        fake: Returns empty tensors with the outputs' shapes and types.
        derivative: Maps a `Saved` and each output's gradient (None if the output is unused) to the
            gradients of the inputs, by position.
        n_batched: How many of the leading inputs have the batch as their first axis.
    """
    name = _library.define(schema)
    _library.impl(name, kernel, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.seqmodels, name).default

    class Rules(torch.autograd.Function):
        @staticmethod
        def forward(*inputs: Any) -> Outputs:
            return operator(*inputs)

        @staticmethod
        def setup_context(ctx: Any, inputs: Sequence[Any], output: Outputs) -> None:
            _save(ctx, inputs, output)

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
            is_used = any(gradient is not None for gradient in gradients)
            found = derivative(_restore(ctx), *gradients) if is_used else {}
            return tuple(map(found.get, range(len(ctx.needs_input_grad))))

        @staticmethod
        def vmap(info: Any, axes: Sequence[int | None], *inputs: Any) -> tuple[Outputs, Any]:
            outputs = _vmap(operator, n_batched, info.batch_size, axes, inputs)
            return outputs, (0,) * len(outputs)

    torch.library.register_fake(operator, fake, lib=_library)
    torch.library.register_autograd(
        operator, Rules.backward, setup_context=Rules.setup_context, lib=_library
    )
    # `torch.func.grad` cannot use what `register_autograd` installs, so all of `torch.func`,
    # including `vmap`, reaches the same rules through this dispatch key.
    _library.impl(name, Rules.apply, "FuncTorchDynamicLayerFrontMode")
    return operator


def _save(context: Any, inputs: Sequence[Any], outputs: Outputs) -> None:
    # `save_for_backward` refuses a graph built in inference mode, so it gets only the first input
    # and those with gradients.
    context.variables = [
        k for k, x in enumerate(inputs) if not k or getattr(x, "requires_grad", False)
    ]
    context.inputs = [None if k in context.variables else x for k, x in enumerate(inputs)]
    context.save_for_backward(*(inputs[k] for k in context.variables), *outputs)
    context.set_materialize_grads(False)


def _restore(context: Any) -> Saved:
    tensors, inputs = context.saved_tensors, list(context.inputs)
    for position, tensor in zip(context.variables, tensors, strict=False):
        inputs[position] = tensor
    return Saved(inputs, tensors[len(context.variables) :], context.needs_input_grad)


def _vmap(
    operator: Callable[..., Outputs],
    n_batched: int,
    size: int,
    axes: Sequence[int | None],
    inputs: Sequence[Any],
) -> Outputs:
    """Apply `operator` to `size` slices of the inputs along `axes`, and stack the outputs.

    The slices are joined into one batch, unless an input that the batch shares differs among them.
    """
    pairs = list(zip(inputs, axes, strict=True))
    if any(axis is not None for axis in axes[n_batched:]):
        slices = ([x if a is None else x.select(a, i) for x, a in pairs] for i in range(size))
        results = [operator(*one) for one in slices]
        return tuple(torch.stack(parts) for parts in zip(*results, strict=True))

    def joined(x: Tensor, axis: int | None) -> Tensor:
        return (x.expand(size, *x.shape) if axis is None else x.movedim(axis, 0)).flatten(0, 1)

    batched = [x if x is None else joined(x, axis) for x, axis in pairs[:n_batched]]
    return tuple(x.unflatten(0, (size, -1)) for x in operator(*batched, *inputs[n_batched:]))
