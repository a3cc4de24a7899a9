"""Deciding which of the config's training stages will run, and recording those that finished."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from seqmodels.base.errors import SeqmodelsError, format_list
from seqmodels.base.serialisation import instantiate, locate
from seqmodels.objectives.em import EM
from seqmodels.stages.conditions import CORPUS_CONDITIONS
from seqmodels.training.config.schema import Config, StageConfig

log = logging.getLogger(__name__)

WITH_VALID = "with_valid"  # the name of the stage that `train_on_valid` appends
SWITCHED_OFF = "switched off in the config"
MAP_EPOCH = {"objective": {"_target_": "seqmodels.objectives.map.MAP"}, "epochs": 1}
FINAL_RATE_FACTOR = 0.25  # the largest factor on the learning rate in the `with_valid` stage


class Step(NamedTuple):
    """One execution of a training stage. A stage with `repeat: 2` gives two consecutive steps."""

    name: str
    config: StageConfig
    is_last_repeat: bool = True


@dataclass
class History:
    """The record of a run's finished stages. Checkpoints store it under these field names."""

    inherited: list[str] = field(default_factory=list)  # the stages that `init_from` had run
    stages: list[str] = field(default_factory=list)  # this run's, once for each repeat
    curve: list[dict[str, Any]] = field(default_factory=list)  # a row for each epoch
    reports: dict[str, Any] = field(default_factory=dict)
    steps: int = 0  # optimiser steps; an M-step counts as one
    batches: int = 0
    valid: dict[str, Any] | None = None  # validation scores from before `train_on_valid`
    first_corpus: str | None = None  # the fingerprint of the corpus of the flat start
    objective: dict[str, Any] | str | None = None  # the description of the last one to train


def plan(
    config: Config,
    conditions: set[str],
    done: list[str],
    adapts: bool = False,
    ran: Sequence[str] = (),
) -> list[Step]:
    """Return the stages that a run goes through, in order, with one `Step` for each repeat.

    Args:
        config: The run's config.
        conditions: The stage conditions that hold.
        done: The stages that the `init_from` checkpoint has been through. The recipe's leading
            stages are skipped if they are among these. If none is left, the last one trains
            further.
        adapts: Whether the checkpoint's Gaussians were trained on another corpus, which EM would
            make them forget. Further training is then one epoch of MAP adaptation.
        ran: The stages that a resumed run has finished. They stay in the plan even if a later stage
            has changed the conditions.
    """
    excluded = excluded_stages(config, conditions, done, ran)
    steps = []
    for name, stage in config.model.stages.items():
        if stage and name not in excluded:
            factor = math.prod(value for key, value in stage.slower.items() if key in conditions)
            if config.model.stages.get(stage.redone_by or "") and stage.redone_by not in excluded:
                stage = stage.model_copy(update={"repeat": 1, "epochs": min(stage.epochs, 1)})
            steps.append(Step(name, _scale_learning_rate(stage, factor)))
    if WITH_VALID in done:
        log.warning("init_from was trained on its validation speech, so its error there is low.")
    first = next((index for index, step in enumerate(steps) if step.name not in done), len(steps))
    if steps and first == len(steps):  # nothing is left, so train further
        name, last, _ = steps[-1]
        if by_map := adapts and not (last.by_gradient or last.cut):
            log.info("The model comes from another corpus, so only its means are adapted (MAP).")
        changes = {"change": None, "repeat": 1, **(MAP_EPOCH if by_map else {})}
        steps, first = [Step(name, last.model_copy(update=changes))], 0
    elif adapts and (em_stages := [step.name for step in steps[first:] if _is_em(step.config)]):
        log.warning(
            "The model has not been through %s, where EM fits it to this corpus alone. To keep "
            "what it knows, name the recipe that it was trained with.",
            format_list(em_stages),
        )
    for step in steps[first:]:
        if step.name not in ran:
            _check_refusals(step, conditions)
    if "encoder" in conditions and not any(step.config.by_gradient for step in steps):
        log.warning("No stage trains the encoder. Add objective=mmi, or it will stay as it starts.")
    repeats = [
        step._replace(is_last_repeat=repeat == step.config.repeat - 1)
        for step in steps[first:]
        for repeat in range(step.config.repeat)
    ]
    trained = [step.config for step in repeats if step.config.epochs]
    return repeats + [_with_valid(stage) for stage in trained[-1:] if config.train_on_valid]


def excluded_stages(
    config: Config, conditions: set[str], done: list[str], ran: Sequence[str] = ()
) -> dict[str, str]:
    """Return the training stages in the config that this run skips, each with the reason.

    `conditions` has the facts that a stage's `when` key may require, such as "phones". `done` names
    the stages that the `init_from` checkpoint went through, and `ran` those that a resumed run has
    finished. A checkpoint that skipped a stage because its own corpus did not meet the stage's
    condition, and then went on to later stages, does not go back to it. One that has been through a
    stage that `replaces` others keeps to that stage on any corpus.
    """
    reasons, stages, has_stopped = {}, config.model.stages, False
    settled = {*ran, *(name for name in done if (stage := stages.get(name)) and stage.replaces)}
    for name, stage in stages.items():
        if not (stage and stage.repeat):
            reasons[name] = SWITCHED_OFF
        elif has_stopped:
            reasons[name] = f"comes after stop_after={config.stop_after}"
        elif name not in settled and (unmet := [c for c in stage.when if c not in conditions]):
            reason = f"unmet condition: {', '.join(unmet)}"
            reasons[name] = SWITCHED_OFF if "never" in unmet else reason
        has_stopped |= name == config.stop_after
    remaining = [(name, stage) for name, stage in stages.items() if stage and name not in reasons]
    last_done = max((n for n, (name, _) in enumerate(remaining) if name in done), default=0)
    for name, stage in remaining[:last_done]:
        if name not in done and CORPUS_CONDITIONS.intersection(stage.when):
            reasons[name] = "init_from skipped it, and has been through later stages"
    for name, stage in remaining:
        if name not in reasons:
            reasons |= dict.fromkeys(stage.replaces, f"replaced by {name}")
    return reasons


def _is_em(stage: StageConfig) -> bool:
    """Return whether a stage has epochs of plain maximum-likelihood EM."""
    return bool(stage.epochs) and type(instantiate(stage.objective)) is EM


def _with_valid(stage: StageConfig) -> Step:
    """Return the last step of `train_on_valid`: an epoch of `stage`, with validation data added.

    No validation data is left, so that epoch is kept. A gradient stage has a reduced learning rate.
    """
    changes: dict[str, Any] = {"change": None, "keep": "last", "patience": None, "shortest": None}
    changes["epochs"] = 1
    rate = min(FINAL_RATE_FACTOR, 2 / stage.epochs)  # a long schedule ends at a lower rate
    return Step(WITH_VALID, _scale_learning_rate(stage, rate).model_copy(update=changes))


def _scale_learning_rate(stage: StageConfig, factor: float) -> StageConfig:
    """Return a stage's config with its learning rate, if it has one, multiplied by `factor`."""
    if factor == 1 or not stage.by_gradient:
        return stage
    rate = factor * instantiate(stage.objective).learning_rate
    return stage.model_copy(update={"objective": {**stage.objective, "learning_rate": rate}})


def _check_refusals(step: Step, conditions: set[str]) -> None:
    """Raise a `SeqmodelsError` if the stage's set-up function `refuses` one of `conditions`."""
    change = locate(step.config.change["_target_"]) if step.config.change else None
    for condition in conditions & getattr(change, "refused_conditions", set()):
        raise SeqmodelsError(
            f"stage {step.name} cannot change a model with {condition.replace('_', ' ')}; "
            f"leave it out with model.stages.{step.name}=null"
        )
