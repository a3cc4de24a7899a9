"""Which of a recipe's stages a run goes through, and which it has been through."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.base.serialisation import instantiate, locate
from seqmodels.objectives.em import EM
from seqmodels.training.config.schema import Config, StageConfig

log = logging.getLogger(__name__)

WITH_VALID = "with_valid"
MAP_EPOCH = {"objective": {"_target_": "seqmodels.objectives.map.MAP"}, "epochs": 1}
LATE_RATE = 0.25  # of a gradient stage's learning rate, for one more epoch at its end


class Step(NamedTuple):
    """One turn of a stage."""

    name: str
    config: StageConfig
    closes: bool = True  # False for all but the last of its repeats


@dataclass
class History:
    """What the finished stages of a run have left behind."""

    inherited: list[str] = field(default_factory=list)  # the stages behind `init_from`
    stages: list[str] = field(default_factory=list)  # repeats included
    curve: list[dict[str, Any]] = field(default_factory=list)  # a row for each epoch
    reports: dict[str, Any] = field(default_factory=dict)
    steps: int = 0  # of an optimiser; an M-step is one
    batches: int = 0
    valid: dict[str, Any] | None = None  # its score there, from before it trained on that speech
    first_corpus: str | None = None  # the fingerprint of the one that it started flat on


def plan(
    config: Config, traits: set[str], done: list[str], adapts: bool = False, ran: Sequence[str] = ()
) -> list[Step]:
    """The stages to run, repeats spelled out, less the first ones that a checkpoint has `done`.

    With `adapts`, its Gaussians come from other speech, which EM would make them forget. The stages
    that a resumed run `ran` stay in, though a later one may have changed the traits.
    """
    steps = [
        Step(name, _slowed(stage, math.prod(f for t, f in stage.slower.items() if t in traits)))
        for name, stage in config.model.stages.items()
        if stage
    ]
    if WITH_VALID in done:
        log.warning("The first model was trained on its validation speech, which will flatter it.")
    names = [step.name for step in steps]
    if config.stop_after in names:
        steps = steps[: names.index(config.stop_after) + 1]
    steps = [
        step
        for step in steps
        if step.config.repeat and (set(step.config.when) <= traits or step.name in ran)
    ]
    # A model from less speech has passed over these stages, and cannot go back to them.
    names = [step.name for step in steps]
    steps = [
        step
        for place, step in enumerate(steps)
        if step.name in done
        or "much_speech" not in step.config.when
        or not set(names[place:]) & set(done)
    ]
    first = next((place for place, step in enumerate(steps) if step.name not in done), len(steps))
    if steps and first == len(steps):  # nothing is left, so train further
        name, last, _ = steps[-1]
        if by_map := adapts and not (last.by_gradient or last.cut):
            log.info("The model comes from other speech, so only its means move toward this.")
        changes = {"change": None, "repeat": 1, **(MAP_EPOCH if by_map else {})}
        steps, first = [Step(name, last.model_copy(update=changes))], 0
    elif adapts and (anew := [step.name for step in steps[first:] if _is_em(step.config)]):
        log.warning(
            "The model has not been through %s, where EM fits it to this corpus alone. To keep "
            "what it knows, name the recipe that it was trained with.",
            format_list(anew),
        )
    for step in steps[first:]:
        if step.name not in ran:
            _check_traits(step, traits)
    if "encoder" in traits and not any(step.config.by_gradient for step in steps):
        log.warning("No stage trains the encoder. Add objective=mmi, or it will stay as it starts.")
    turns = [
        step._replace(closes=turn == step.config.repeat - 1)
        for step in steps[first:]
        for turn in range(step.config.repeat)
    ]
    trained = [step.config for step in turns if step.config.epochs]
    return turns + [_with_valid(stage) for stage in trained[-1:] if config.train_on_valid]


def _is_em(stage: StageConfig) -> bool:
    return bool(stage.epochs) and type(instantiate(stage.objective)) is EM


def _with_valid(stage: StageConfig) -> Step:
    """The stage once more, without its change, and with nothing left to judge its epochs by."""
    changes: dict[str, Any] = {"change": None, "keep": "last", "patience": None, "shortest": None}
    if stage.by_gradient:
        changes["epochs"] = 1
    rate = min(LATE_RATE, 2 / stage.epochs)  # a long schedule has fallen further by its end
    return Step(WITH_VALID, _slowed(stage, rate).model_copy(update=changes))


def _slowed(stage: StageConfig, factor: float) -> StageConfig:
    if factor == 1 or not stage.by_gradient:
        return stage
    rate = factor * instantiate(stage.objective).learning_rate
    return stage.model_copy(update={"objective": {**stage.objective, "learning_rate": rate}})


def _check_traits(step: Step, traits: set[str]) -> None:
    change = locate(step.config.change["_target_"]) if step.config.change else None
    for trait in traits & getattr(change, "refused_traits", set()):
        raise SeqmodelsError(
            f"stage {step.name} cannot change a model with {trait.replace('_', ' ')}; "
            f"leave it out with model.stages.{step.name}=null"
        )
