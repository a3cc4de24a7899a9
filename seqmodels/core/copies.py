"""Copies of modules: those that share their weights, and those that come from old pickles."""

import copy
from typing import Any, TypeVar

from torch import nn

Module = TypeVar("Module", bound=nn.Module)


def shallow_copy(module: Module) -> Module:
    """A copy whose parameters and children can be replaced without touching the original's."""
    other = copy.copy(module)
    other._parameters, other._modules = dict(module._parameters), dict(module._modules)
    return other


def with_optional_child(state: dict[str, Any], name: str) -> dict[str, Any]:
    """A module's pickled state, with None for a child that pickles of format 1 lack.

    A default on the class would not do, since it would hide the child of every other instance.
    """
    return state if name in state["_modules"] else {name: None} | state
