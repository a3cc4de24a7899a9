"""Validation of a Hydra config's `_target_` entries against the signatures of what they name."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from pydantic import ConfigDict, TypeAdapter, ValidationError

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.migration import current_path
from seqmodels.base.serialisation import locate
from seqmodels.features.analysis import Analysis
from seqmodels.features.front_end import FrontEnd

_LENIENT = ConfigDict(arbitrary_types_allowed=True, coerce_numbers_to_str=True)
_SWITCH = TypeAdapter(bool)


class Problems:
    """A collector of config errors, which are raised together as one.

    An error in an entry that several keys share by interpolation is reported once.
    """

    def __init__(self) -> None:
        self._places: dict[tuple[str, str], str] = {}

    def add(self, place: str, problem: str) -> None:
        """Record a problem at the dotted key `place`. Of duplicates, the shortest key is kept."""
        fault = place.rpartition(".")[2], problem
        self._places[fault] = min(self._places.get(fault, place), place, key=len)

    def add_invalid(self, place: str, error: ValidationError) -> None:
        """Record pydantic's errors under the dotted key `place`, at most one for each value."""
        seen = set()
        for item in error.errors():
            # Pydantic puts the names of a union's members among the keys.
            keys = [k for k in map(str, item["loc"]) if "[" not in k and "-" not in k]
            where = ".".join(filter(None, [place, *(k for k in keys if k not in ("int", "str"))]))
            if item["type"] == "extra_forbidden":
                problem = "there is no such key"
            elif item["type"] == "missing":
                problem = "is missing"
            elif item["type"] == "value_error":
                problem = str(item["ctx"]["error"])
            else:
                problem = f"{item['msg'].removeprefix('Input ')}, not {item['input']!r:.60}"
            if where not in seen:
                seen.add(where)
                self.add(where, problem)

    def raise_any(self) -> None:
        """Raise a `SeqmodelsError` that lists the recorded problems, if there are any."""
        if lines := [f"{place}: {problem}" for (_, problem), place in self._places.items()]:
            raise SeqmodelsError("\n  ".join(["the config cannot be used:", *lines]))


def checked_entries(value: Any, place: str, problems: Problems) -> Any:
    """Return a copy of a config value in which each Hydra `_target_` entry has been validated.

    Import paths of old releases are updated, and arguments are converted to their annotated types.
    Errors are added to `problems`, under dotted keys that start with `place`.
    """
    if isinstance(value, list):
        return [checked_entries(item, f"{place}.{n}", problems) for n, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    entry = {k: checked_entries(v, f"{place}.{k}".lstrip("."), problems) for k, v in value.items()}
    if "_target_" not in entry:
        is_front_end = isinstance(entry.get("analysis"), dict)
        return checked_arguments(FrontEnd, entry, place, problems) if is_front_end else entry
    try:
        target = locate(entry["_target_"])
    except SeqmodelsError as error:
        problems.add(f"{place}._target_", str(error))
        return entry
    entry["_target_"] = current_path(entry["_target_"])
    return checked_arguments(target, entry, place, problems)


def checked_arguments(
    target: Any, values: dict[str, Any], place: str, problems: Problems
) -> dict[str, Any]:
    """Return the keyword arguments `values` for `target`, converted to its annotated types.

    Unknown names and invalid values are added to `problems`. This package's annotations are
    enforced in full; those of other packages only convert strings to booleans and numbers.
    """
    try:
        parameters = inspect.signature(target).parameters
    except (TypeError, ValueError):
        return values
    is_open = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    is_ours, checked = target.__module__.startswith("seqmodels."), dict(values)
    is_analysis = isinstance(target, type) and issubclass(target, Analysis)
    for key, value in values.items():
        if str(key).startswith("_") or (isinstance(value, dict) and "_target_" in value):
            continue
        if key not in parameters:
            if not is_open:
                # The run itself passes `stage` to a set-up step or a supervision.
                keys = ", ".join(name for name in parameters if name != "stage")
                cure = f"choose from {keys}" if keys else "it takes no keys"
                problems.add(f"{place}.{key}", f"{target.__name__} has no such argument; {cure}")
            continue
        if key == "sample_rate" and value is None and is_analysis:
            continue  # it is set later from the corpus
        annotation = _resolved(parameters[key].annotation, target)
        is_switch = bool in (annotation, *get_args(annotation), type(parameters[key].default))
        try:
            if is_ours:
                checked[key] = TypeAdapter(annotation, config=_LENIENT).validate_python(value)
            elif is_switch and isinstance(value, str):
                # Unless only a bool will do, a string that is not "yes", "off", etc. is passed on.
                with nullcontext() if annotation is bool else suppress(ValidationError):
                    checked[key] = _SWITCH.validate_python(value)
            elif isinstance(value, str) and _is_number(annotation):
                checked[key] = TypeAdapter(annotation).validate_python(value)
        except ValidationError as error:
            problems.add_invalid(f"{place}.{key}", error)
    return checked


def normalised(config: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a config for comparison, with `_target_` paths of old releases updated."""
    return checked_entries(config, "", Problems())


def named_classes(value: Any) -> Iterator[str]:
    """Yield the dotted path of each class or function named in a config or a stored description."""
    if isinstance(value, dict):
        yield from (current_path(str(value[k])) for k in ("_target_", "_part_") if k in value)
        value = list(value.values())
    for item in value if isinstance(value, list | tuple) else ():
        yield from named_classes(item)


def _is_number(annotation: Any) -> bool:
    """Return whether an annotation allows only int, float and None."""
    is_union = get_origin(annotation) in (Union, UnionType)
    kinds = get_args(annotation) if is_union else [annotation]
    return all(kind in (int, float, NoneType) for kind in kinds)


def _resolved(annotation: Any, target: Any) -> Any:
    """Evaluate a parameter's annotation in `target`'s module. Return `Any` if that fails."""
    if annotation is inspect.Parameter.empty:
        return Any
    if isinstance(annotation, str):
        with suppress(Exception):  # it may name what only a type checker imports
            return eval(annotation, vars(sys.modules[target.__module__]))
        return Any
    return annotation
