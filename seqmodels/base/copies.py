"""Copies of modules that share their parameters with the original."""

import copy
from typing import TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def shallow_copy(module: Module) -> Module:
    """Return a copy of `module` that shares its parameters, buffers and submodules.

    Assigning a new parameter or submodule to the copy leaves the original unchanged.
    """
    other = copy.copy(module)
    other._parameters, other._modules = dict(module._parameters), dict(module._modules)
    return other
