"""The config as plain values: entries that name a class or function, and the stages of a recipe."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from seqmodels.errors import SeqmodelsError
from seqmodels.parts import locate

Entry = dict[str, Any]
TRAITS = ("words", "phones", "connected", "few_words", "never")


def instantiate(entry: Entry, *arguments: Any) -> Any:
    """Call the entry's `_target_` with `arguments`, then its other keys. Nested entries stay."""
    return _bound(entry, *arguments)()


def _bound(entry: Entry, *arguments: Any) -> Callable[[], Any]:
    if not isinstance(entry, dict) or "_target_" not in entry:
        raise SeqmodelsError(f"expected a config entry with a _target_, got {entry!r}")
    settings = dict(entry)
    target = settings.pop("_target_")
    return _checked(locate(target), target, *arguments, **settings)


def _checked(function: Callable, place: str, /, *arguments: Any, **settings: Any) -> Callable:
    try:
        inspect.signature(function).bind(*arguments, **settings)
    except TypeError as error:
        raise SeqmodelsError(f"in the config of {place}: {error}") from error
    return partial(function, *arguments, **settings)


@dataclass(frozen=True)
class Stage:
    """One change of the model, then one `Trainer.fit`. docs/configuration.md explains each key."""

    name: str
    change: Entry | None = None
    supervision: Entry | None = None
    objective: Entry = field(default_factory=lambda: {"_target_": "seqmodels.objectives.em.EM"})
    epochs: int = 0
    repeat: int = 1
    when: str | Sequence[str] = ()
    batch_frames: int | None = None
    pool: int = 1  # this many batches' clips are sorted by length together, to save padding
    min_batches: int = 1  # in an epoch; a small corpus gets smaller batches
    augment: tuple[Entry, ...] = ()
    keep: str = "last"
    patience: int | None = None
    closes: bool = True  # False for all but the last of its repeats

    def __post_init__(self) -> None:
        if self.keep not in ("last", "loss", "wer"):
            raise SeqmodelsError(f'stage {self.name}: keep is last, loss or wer, not "{self.keep}"')
        if unknown := self.needs - set(TRAITS):
            choices = ", ".join(TRAITS)
            raise SeqmodelsError(f'stage {self.name}: when takes {choices}, not "{unknown.pop()}"')
        # A misspelt key should not wait for its stage.
        for entry, n_arguments in ((self.change, 1), (self.supervision, 1), (self.objective, 0)):
            if entry:
                _bound(entry, *[None] * n_arguments)

    @property
    def needs(self) -> set[str]:
        return {self.when} if isinstance(self.when, str) else set(self.when or ())


def recipe(config: Entry, traits: set[str], done: list[str]) -> list[Stage]:
    """The stages to run, repeats spelled out, less the first ones that a checkpoint has `done`."""
    entries = config["model"]["stages"].items()
    stages = [_checked(Stage, f"stage {name}", name, **entry)() for name, entry in entries if entry]
    names = [stage.name for stage in stages]
    for name in [*config["report"], config["stop_after"]]:
        if name is not None and name not in config["model"]["stages"]:
            raise SeqmodelsError(f'there is no stage "{name}"; the stages are {", ".join(names)}')
    if config["stop_after"] in names:
        stages = stages[: names.index(config["stop_after"]) + 1]
    stages = [s for s in stages if s.repeat and s.needs <= traits]
    first = next((place for place, s in enumerate(stages) if s.name not in done), len(stages))
    if stages and first == len(stages):
        return [replace(stages[-1], change=None)]  # nothing is left, so train further
    return [
        replace(stage, closes=turn == stage.repeat - 1)
        for stage in stages[first:]
        for turn in range(stage.repeat)
    ]
