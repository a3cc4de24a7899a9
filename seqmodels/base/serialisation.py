"""How a model's present shape is written as plain values, and built again from them."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.migration import current_path


class Serialisable:
    """Something that a checkpoint can rebuild.

    A part keeps each constructor argument as an attribute of the same name, and keeps it current
    when its shape changes. Learned values live in `state_dict`, not in the arguments.
    """

    def settings(self) -> dict[str, Any]:
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names}


def describe(value: Any) -> Any:
    """Nested parts as dicts, lists, tensors and scalars, which `weights_only=True` can load."""
    if type(value) is str:  # a large lexicon is half a million of these
        return value
    if isinstance(value, Serialisable):
        return {"_part_": dotted_name(type(value)), **describe(value.settings())}
    if isinstance(value, dict | torch.nn.ModuleDict):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(describe(item) for item in value)
    if isinstance(value, list | torch.nn.ModuleList):
        return [describe(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"_array_": torch.from_numpy(value.copy())}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    return value


def build(description: Any, trust: bool = False) -> Any:
    """The inverse of `describe`. Only our own parts are built unless `trust` is set."""
    if isinstance(description, list | tuple):
        return type(description)(build(item, trust) for item in description)
    if not isinstance(description, dict):
        return description
    if isinstance(description.get("_array_"), torch.Tensor):
        return description["_array_"].cpu().numpy()
    if "_target_" in description:
        # A config entry that a part instantiates itself, such as a hybrid's network.
        locate(description["_target_"], trust)
    values = {key: build(item, trust) for key, item in description.items()}
    if isinstance(values.get("_part_"), str):
        return locate(values.pop("_part_"), trust)(**values)
    return values


def dotted_name(kind: type) -> str:
    """What `locate` finds this class by."""
    return f"{kind.__module__}.{kind.__qualname__}"


def locate(target: str, trust: bool = True) -> Any:
    """The class or function with this dotted name."""
    refusal = SeqmodelsError(
        f'"{target}" is not a part of seqmodels, and building it could run foreign code; '
        "if you trust this file, pass trust=True or --trust"
    )
    if not trust and not str(target).startswith("seqmodels."):
        raise refusal
    module, _, name = current_path(str(target)).rpartition(".")
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise SeqmodelsError(f'cannot import "{target}": {error}') from error
    if not trust and not (isinstance(found, type) and issubclass(found, Serialisable)):
        raise refusal
    return found


def instantiate(entry: Mapping[str, Any], *arguments: Any) -> Any:
    """Call a config entry's `_target_` with `arguments`, then its other keys. Nested ones stay."""
    settings = dict(entry)
    name = settings.pop("_target_", None)
    target = locate(name)
    try:
        inspect.signature(target).bind(*arguments, **settings)
    except TypeError as error:
        raise SeqmodelsError(f"in the config of {name}: {error}") from error
    return target(*arguments, **settings)


def build_module(entry: Mapping[str, Any], *sizes: int) -> torch.nn.Module:
    if not isinstance(module := instantiate(entry, *sizes), torch.nn.Module):
        raise SeqmodelsError(f"{entry['_target_']} is a {type(module).__name__}, not an nn.Module")
    return module
