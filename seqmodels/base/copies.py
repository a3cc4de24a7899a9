"""Copies of modules that share their parameters with the original."""

import copy
from typing import TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def shallow_copy(module: Module) -> Module:
    """A copy whose parameters and children can be replaced without touching the original's."""
    other = copy.copy(module)
    other._parameters, other._modules = dict(module._parameters), dict(module._modules)
    return other
