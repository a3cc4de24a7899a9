"""The check, made before training, that a checkpoint could rebuild a model from what it stores."""

import io
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from seqmodels.base.compiled_modules import uncompiled, with_plain_keys
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import Serialisable, build, describe, dotted_name, locate
from seqmodels.core.acoustic import AcousticModel

PROBE_FRAMES = 120  # the length of the random features on which two models are compared
SCALARS = (str, bool, int, float, type(None))


class Unsaveable(SeqmodelsError):
    """The error for a `part` of a model that breaks a `rule` of checkpoints."""

    def __init__(self, part: Any, rule: str) -> None:
        super().__init__(f"{type(uncompiled(part)).__name__} cannot be saved, because {rule}")


def check_round_trip(model: AcousticModel) -> None:
    """Describe and rebuild a model as a checkpoint would, and compare the copy with the original.

    Neither the model nor torch's random generator is changed.

    Raises:
        SeqmodelsError: With the part that could not be restored, and the rule that it breaks.
    """
    with torch.random.fork_rng([]):
        copies = {name: rebuilt(part) for name, part in uncompiled(model).settings().items()}
        own = ("seqmodels.", "torch.")
        if not all(type(part).__module__.startswith(own) for part in model.modules()):
            _check_outputs(model, copies)


def rebuilt(part: Any) -> Any:
    """Return the copy of a part, such as an emission, that a checkpoint would give.

    Raises:
        SeqmodelsError: If there would be none, or its settings or tensors would differ.
    """
    if (part := uncompiled(part)) is None:
        return None
    if not isinstance(part, Serialisable):
        bases = "Emission, Topology or seqmodels.base.serialisation.Serialisable"
        raise Unsaveable(part, f"a part of a model must be a subclass of {bases}")
    _check_description(part)
    try:
        copy = build(describe(part), trust=True)
    except Exception as error:  # a user's constructor can raise anything
        rule = "its constructor must accept the attributes that are named after its arguments"
        raise Unsaveable(part, f"{rule}, and that raises {error!r}") from error
    for name, value in part.settings().items():
        if not _are_equal(describe(value), describe(copy.settings()[name])):
            rule = f"its attribute `{name}` must be the constructor's argument, unchanged"
            raise Unsaveable(part, rule)
    if isinstance(part, nn.Module):
        _load_values(part, copy)
    return copy


def are_identical(one: nn.Module | None, other: nn.Module | None) -> bool:
    """Return whether checkpoints would store the same structure and values for two parts."""
    stored = (part and (describe(part), dict(part.state_dict())) for part in (one, other))
    return _are_equal(*stored)


def _check_description(part: Serialisable) -> None:
    """Check that a part and those in it can be imported, and have only plain arguments."""
    kind, found = type(part), None
    with suppress(SeqmodelsError):
        found = locate(dotted_name(kind))
    if found is None:
        rule = "its class must be defined at the top level of a module"
        raise Unsaveable(part, f'{rule}, and "{dotted_name(kind)}" cannot be imported')
    for name, argument in part.settings().items():
        for value in _leaves(argument):
            if isinstance(value, Serialisable):
                _check_description(value)
            elif not _is_plain(describe(value)):
                raise Unsaveable(
                    part,
                    f"its argument `{name}` contains a {type(value).__name__}; arguments must be "
                    "numbers, strings, arrays, Serialisable objects, or lists or dicts of those",
                )


def _leaves(value: Any) -> Iterator[Any]:
    """Yield the values in nested lists, tuples and dicts."""
    if isinstance(value := uncompiled(value), Serialisable):
        yield value
    elif isinstance(value, dict | nn.ModuleDict):
        yield from _leaves([*value.keys(), *value.values()])
    elif isinstance(value, list | tuple | nn.ModuleList):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _is_plain(value: Any) -> bool:
    """Return whether a value can be saved, and then loaded without running pickled code."""
    if type(value) in (*SCALARS, Tensor):
        return True
    try:
        torch.save(value, file := io.BytesIO())
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    except Exception:  # pickling an unknown object can raise anything
        return False
    return True


def _are_equal(one: Any, other: Any) -> bool:
    """Return whether two descriptions are equal, counting NaN as equal to itself."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_are_equal(one[k], other[k]) for k in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(_are_equal, one, other))
    if isinstance(one, Tensor | float) and isinstance(other, Tensor | float):
        return _are_close(torch.as_tensor(one), torch.as_tensor(other), 1e-6)
    return type(one) is type(other) and one == other


def _are_close(one: Tensor, other: Tensor, tolerance: float) -> bool:
    same_shape = one.shape == other.shape
    return same_shape and torch.allclose(one, other.to(one), tolerance, tolerance, equal_nan=True)


def _load_values(part: nn.Module, copy: nn.Module) -> None:
    try:
        copy.load_state_dict({k: v.cpu() for k, v in with_plain_keys(part.state_dict()).items()})
    except (AttributeError, RuntimeError) as error:
        rule = "its constructor must create all its parameters and buffers, in their present shapes"
        raise Unsaveable(part, f"{rule}. {' '.join(str(error).split()):.400}") from error


@torch.no_grad()
def _check_outputs(model: AcousticModel, copies: Mapping[str, Any]) -> None:
    """Check that the copies of the encoder, emission and transitions give the same outputs."""
    like = model.front_end.mean
    x = torch.randn(1, PROBE_FRAMES, model.front_end.n_features).to(like)
    inputs = x, torch.tensor([PROBE_FRAMES], device=like.device)
    modes = {part: part.training for part in model.modules()}
    try:
        with torch.compiler.set_stance("force_eager"):
            model.eval()
            if model.encoder is not None:
                encoder = copies["encoder"].to(like).module
                _compare_outputs(model.encoder.module, encoder, inputs)
            _compare_outputs(model.emission, copies["emission"].to(like), model.encode(*inputs))
            _compare_outputs(model.transitions, copies["transitions"].to(like), ())
    finally:
        for part, is_training in modes.items():
            part.training = is_training


def _compare_outputs(part: nn.Module, copy: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    outputs = []
    for module in part, copy.eval():
        with torch.random.fork_rng([]):  # both get the same random numbers
            output = module(*(value.clone() for value in inputs))
        outputs.append(output if isinstance(output, Tensor) else output[0])
    if not _are_close(outputs[0], outputs[1], 1e-3):
        raise Unsaveable(
            part,
            "a rebuilt copy gives other outputs; every value that it uses must be a constructor "
            "argument, an nn.Parameter, or a buffer (see `register_buffer`)",
        )
