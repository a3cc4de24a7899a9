"""Saving and loading modules as if `torch.compile` had not wrapped any of them.

`torch.compile(module)` returns a wrapper that keeps the module in its attribute `_orig_mod`, and so
adds that name to the keys of every enclosing state dict. Checkpoints store neither.
"""

from collections.abc import Mapping
from typing import Any

from torch import nn

WRAPPED = "_orig_mod"


def uncompiled(value: Any) -> Any:
    """Return the module that `torch.compile` wrapped, or any other value unchanged."""
    return getattr(value, WRAPPED, value) if isinstance(value, nn.Module) else value


def with_plain_keys(state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a state dict with the keys that it would have if no part were compiled."""
    return {_plain_key(key): value for key, value in state.items()}


def with_keys_of(module: nn.Module, state: Mapping[str, Any]) -> dict[str, Any]:
    """Return a state dict with the keys that `module` expects, whichever parts are compiled."""
    own_keys = {_plain_key(key): key for key in module.state_dict()}
    return {own_keys.get(key, key): value for key, value in with_plain_keys(state).items()}


def _plain_key(key: str) -> str:
    return ".".join(name for name in key.split(".") if name != WRAPPED)
