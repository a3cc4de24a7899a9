"""Checks for checkpoints that can be read but whose content is corrupt."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from seqmodels.base.errors import SeqmodelsError
from seqmodels.core.acoustic import AcousticModel
from seqmodels.data.audio.reader import SAMPLE_RATES
from seqmodels.decoding.decoder import Decoder

HARMLESS_COUNT, HARMLESS_ELEMENTS = 1 << 12, 1 << 25
# Constructor arguments that size arrays. None can exceed the number of stored values.
_COUNT = re.compile(r"n_\w+|context|order|lags|stride|lengths|groups|back_offs")
_LIMITS = {"sample_rate": SAMPLE_RATES[1], "window": 10, "hop": 10}
_SHAPED = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.full, torch.eye)


class Damaged(SeqmodelsError):
    """The error for a checkpoint whose content is implausible. `sign` describes the evidence."""

    def __init__(self, sign: str) -> None:
        super().__init__(f"is damaged ({sign})")


class SizeGuard(TorchFunctionMode):
    """A context manager that stops a corrupt checkpoint from causing huge allocations.

    It raises `Damaged` if a size in the model's description is implausible, or if building the
    model would create a tensor far larger than all of the stored values together.
    """

    def __init__(self, description: Any, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.n_stored = sum(v.untyped_storage().nbytes() // v.itemsize for v in values.values())
        for name, value in _numeric_settings(description, ""):
            counted = max(HARMLESS_COUNT, self.n_stored) if _COUNT.fullmatch(name) else math.inf
            if not value <= _LIMITS.get(name, counted):
                raise Damaged(f"its {name} is {value}")

    def __torch_function__(
        self, function: Callable, types: Any, arguments: tuple = (), options: dict | None = None
    ) -> Any:
        if function in _SHAPED:
            size = function(*arguments, **{**(options or {}), "device": "meta"}).numel()
            if size > max(HARMLESS_ELEMENTS, 4 * self.n_stored):
                raise Damaged(f"it describes {size:,} values, but contains {self.n_stored:,}")
        return function(*arguments, **(options or {}))


def _numeric_settings(description: Any, name: str) -> Iterator[tuple[str, float]]:
    """Yield (name, value) for each numeric constructor argument that a checkpoint records.

    `description` is the nested dict of classes and arguments. Only seqmodels' own classes are
    inspected. An array of counts yields its largest value.
    """
    if isinstance(description, int | float):
        yield name, description
    elif isinstance(description, list | tuple):
        for item in description:
            if not isinstance(item, str | tuple):  # those are words, and there may be millions
                yield from _numeric_settings(item, name)
    elif isinstance(description, dict) and str(description.get("_part_")).startswith("seqmodels."):
        for key, value in description.items():
            yield from _numeric_settings(value, key)
    elif isinstance(description, dict) and _COUNT.fullmatch(name) and "_array_" in description:
        yield name, description["_array_"].numpy().max(initial=0).item()


def check_restored(recogniser: nn.Module) -> None:
    """Raise `Damaged` if a model has NaN or +inf values, mismatched sizes or missing parts."""
    for name, module in recogniser.named_modules():
        if not type(module).__module__.startswith(("seqmodels.", "torch.")):
            continue
        tensors = *module.named_parameters(name, False), *module.named_buffers(name, False)
        for key, value in tensors:
            if value.isnan().any() or value.isposinf().any():
                raise Damaged(f"{key} contains NaN or infinity")
        if isinstance(module, AcousticModel):
            n_states = module.topology.n_columns
            if (n_scored := getattr(module.emission, "n_columns", n_states)) != n_states:
                raise Damaged(f"it has {n_states} states, but scores {n_scored}")
        if isinstance(module, Decoder):
            if not hasattr(module.grammar, "words"):
                raise Damaged("it has no grammar")
            if not isinstance(module.lexicon, dict) or module.weights is None:
                raise Damaged("it has no lexicon, or no decoding weights")
