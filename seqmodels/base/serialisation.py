"""Conversion of a model's structure to plain values and back, and instantiation from configs."""

import importlib
import inspect
import json
from collections.abc import Collection, Mapping
from itertools import chain
from sys import intern
from typing import Any

import numpy as np
import torch

from seqmodels.base.compiled_modules import uncompiled
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.migration import current_path

MANY_ITEMS = 1000
_SCALARS = {str, int, float}


class Serialisable:
    """A base class for objects that a checkpoint rebuilds from their constructor arguments.

    A subclass stores each constructor argument in an attribute of that name, and updates it when
    the structure changes, as when a mixture grows. Learned values belong in `state_dict`.
    """

    def settings(self) -> dict[str, Any]:
        """Return the constructor arguments, by name, that would rebuild this object's structure."""
        names = inspect.signature(type(self)).parameters
        if missing := [name for name in names if not hasattr(self, name)]:
            raise SeqmodelsError(
                f"{type(self).__name__} cannot be saved, because it does not keep its constructor "
                f"argument `{missing[0]}` as an attribute of the same name"
            )
        return {name: getattr(self, name) for name in names}


def describe(value: Any) -> Any:
    """Convert `value` to nested dicts, lists, tensors and scalars that load with `weights_only`.

    A `Serialisable` becomes a dict of its constructor arguments, with its class under "_part_".
    A module from `torch.compile` is described as the module that it wraps. A large tuple or dict of
    plain values, such as a lexicon, becomes JSON, which loads many times faster than its pickle.
    """
    if type(value) is str:  # a fast path: a large lexicon has half a million strings
        return value
    if isinstance(value, torch.nn.Module):
        value = uncompiled(value)
    if isinstance(value, Serialisable):
        return {"_part_": dotted_name(type(value)), **describe(value.settings())}
    if type(value) in (dict, tuple) and len(value) >= MANY_ITEMS:
        items = tuple(value.items()) if isinstance(value, dict) else value
        if _are_plain(items):
            # In lines, so that parsing needs little memory.
            starts = range(0, len(items), MANY_ITEMS)
            lines = "\n".join(json.dumps(items[n : n + MANY_ITEMS]) for n in starts)
            return {"_json_": lines, "is_dict": isinstance(value, dict)}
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
    """Reconstruct the objects in a checkpoint's nested `description`; the inverse of `describe`.

    Unless `trust` is set, only `Serialisable` classes of this package may be constructed.
    """
    if isinstance(description, list | tuple):
        items = description if _are_plain(description) else (build(x, trust) for x in description)
        return type(description)(items)
    if not isinstance(description, dict):
        return description
    if isinstance(description.get("_array_"), torch.Tensor):
        return description["_array_"].cpu().numpy()
    if isinstance(description.get("_json_"), str):
        parts = (_as_tuples(json.loads(line)) for line in description["_json_"].split("\n"))
        return (dict if description["is_dict"] else tuple)(chain.from_iterable(parts))
    if "_target_" in description:
        # Check a config that its owner instantiates later, such as a hybrid model's network.
        locate(description["_target_"], trust)
    values = dict(description)
    if not _are_plain(values.values()):
        values = {key: build(item, trust) for key, item in values.items()}
    if isinstance(values.get("_part_"), str):
        return locate(values.pop("_part_"), trust)(**values)
    return values


def _are_plain(items: Collection[Any]) -> bool:
    """Return whether the items are all scalars or tuples of such items, as in a lexicon.

    This is many times faster than building each of them.
    """
    while tuple in (kinds := set(map(type, items))) and kinds <= {tuple, *_SCALARS}:
        items = list(chain.from_iterable(item for item in items if type(item) is tuple))
    return kinds <= _SCALARS


def _as_tuples(values: list[Any]) -> tuple[Any, ...]:
    """Convert nested lists to nested tuples, in which equal strings are one object."""
    return tuple(
        [intern(v) if type(v) is str else _as_tuples(v) if type(v) is list else v for v in values]
    )


def dotted_name(kind: type) -> str:
    """Return the importable name of a class, such as "package.module.Class"."""
    return f"{kind.__module__}.{kind.__qualname__}"


def locate(target: str, trust: bool = True) -> Any:
    """Import and return the class or function with the dotted name `target`.

    Names from earlier releases are translated. With `trust=False`, anything but a `Serialisable`
    class of this package raises a `SeqmodelsError`, as does a name that cannot be imported.
    """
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
    """Call the class or function that `entry["_target_"]` names, and return the result.

    It receives `arguments` by position and the entry's other keys as keywords. Nested config
    entries are passed as they are, and are not instantiated.
    """
    settings = dict(entry)
    name = settings.pop("_target_", None)
    target = locate(name)
    try:
        inspect.signature(target).bind(*arguments, **settings)
    except TypeError as error:
        raise SeqmodelsError(f"in the config of {name}: {error}") from error
    return target(*arguments, **settings)


def build_module(entry: Mapping[str, Any], *sizes: int) -> torch.nn.Module:
    """Build the `nn.Module` that a config entry names, with `sizes` as its first arguments."""
    if not isinstance(module := instantiate(entry, *sizes), torch.nn.Module):
        raise SeqmodelsError(f"{entry['_target_']} is a {type(module).__name__}, not an nn.Module")
    return module
