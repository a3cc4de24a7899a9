"""Support for `torch.compile` and `torch.func`, under which a tensor's values cannot be read."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_tracing() -> bool:
    """Return whether the caller is being compiled, exported or transformed by `torch.func`."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def not_compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that `torch.compile` runs it as plain Python, with a graph break.

    Decorating with `torch.compiler.disable` would import the compiler, which takes a second.
    """

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **options)
        return function(*arguments, **options)

    return wrapper
