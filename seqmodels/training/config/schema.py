"""A run's config, typed. `checked` refuses a wrong one as a whole, before any work starts."""

import inspect
import os
from functools import partial
from typing import Annotated, Any, Literal, Self

import lightning
import torch
from annotated_types import Lt
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    model_validator,
)

from seqmodels.base.constraints import (
    Beam,
    Finite,
    NonNegativeInt,
    Positive,
    PositiveInt,
    TargetConfig,
)
from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.serialisation import instantiate, locate
from seqmodels.features.conditions import Condition
from seqmodels.stages.conditions import Trait
from seqmodels.training.config.validation import Problems, checked_arguments, checked_entries


def _callable_with(n_given: int, entry: TargetConfig) -> TargetConfig:
    """The recipe passes the first `n_given` arguments; the entry must hold the others."""
    if "_target_" not in entry:
        raise ValueError("needs a _target_")
    try:
        signature = inspect.signature(locate(entry["_target_"]))
    except SeqmodelsError:
        return entry  # `checked_entries` names this fault, and unknown keys
    try:
        signature.bind(
            *[None] * n_given, **{k: v for k, v in entry.items() if k in signature.parameters}
        )
    except TypeError as error:
        raise ValueError(f"{entry['_target_']}: {error}") from error
    return entry


def _tried(entry: TargetConfig) -> TargetConfig:
    """What a late stage would build is built now, if that is quick and has no effects."""
    name = entry["_target_"]
    if any(isinstance(value, dict) for value in entry.values()):
        return entry
    weights = [torch.zeros(2, 2, requires_grad=True)]
    try:
        if name.startswith("torch.optim.lr_scheduler."):
            instantiate(entry, torch.optim.SGD(weights, 0.1))
        elif name.startswith("torch.optim."):
            instantiate(entry, weights)
        elif name.startswith("seqmodels.models.neural."):
            with torch.device("meta"):
                instantiate(entry, 40)
    except (SeqmodelsError, TypeError, ValueError) as error:
        raise ValueError(str(error)) from error
    return entry


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value or []


TakesNothing = Annotated[TargetConfig, AfterValidator(partial(_callable_with, 0))]
TakesOne = Annotated[TargetConfig, AfterValidator(partial(_callable_with, 1))]
Tried = Annotated[TakesOne, AfterValidator(_tried)]
TakesTwo = Annotated[TargetConfig, AfterValidator(partial(_callable_with, 2))]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class ConditionConfig(Section):
    noise: str | None = None
    snr: float = 10.0
    speed: float = 1.0
    rate: float = 1.0

    @property
    def condition(self) -> Condition:
        return Condition(self.noise, self.snr, self.speed, self.rate)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        self.condition  # noqa: B018  (building it checks it)
        return self


class CopyConfig(ConditionConfig):
    alone: bool = False


class TestConfig(ConditionConfig):
    alone: bool = True


class StageConfig(Section):
    """One change of the model, then one `Trainer.fit`. docs/configuration.md explains each key."""

    cut: TakesTwo | None = None  # from the recogniser and the corpus to a corpus of shorter clips
    change: TakesOne | None = None
    supervision: TakesOne | None = None
    objective: TakesNothing = {"_target_": "seqmodels.objectives.em.EM"}
    optimizer: Tried | None = None
    scheduler: Tried | None = None
    scheduler_interval: Literal["epoch", "step"] | None = None
    epochs: NonNegativeInt = 0
    repeat: NonNegativeInt = 1
    when: Annotated[list[Trait], BeforeValidator(_listed)] = []
    slower: dict[Trait, Positive] = {}  # factors on the learning rate, where the trait holds
    batch_frames: PositiveInt | None = None
    pool: PositiveInt = 1  # this many batches' clips are sorted by length together, to save padding
    min_batches: PositiveInt = 1  # in an epoch; a small corpus gets smaller batches
    shortest: Positive | None = None  # seconds; train on only so much speech, in the shortest clips
    augment: Annotated[list[CopyConfig], BeforeValidator(_listed)] = []
    perturb: TakesNothing | None = None  # changes to each batch, fresh in every epoch
    keep: Literal["last", "loss", "wer"] = "last"
    average: PositiveInt = 1  # with keep: last, the mean weights of so many last epochs
    patience: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _averages_the_last(self) -> Self:
        if self.average > 1 and (self.keep != "last" or self.patience is not None):
            raise ValueError("average needs keep: last, and no patience")
        return self

    @property
    def by_gradient(self) -> bool:
        return bool(self.epochs and locate(self.objective["_target_"]).by_gradient)


class ModelConfig(Section):
    """Its other keys are there for the stages to refer to."""

    model_config = ConfigDict(extra="allow")

    name: str
    units: Literal["auto", "words", "phones", "letters"] = "auto"
    word_states: PositiveInt = 13
    phone_states: PositiveInt = 3
    silence: bool = True
    stress: bool | Literal["auto"] = False
    stand_in: bool = False
    decode: bool = True  # False neither tunes nor tests, which an aligner does not need
    encoder: Tried | None = None
    late_encoder: bool = False  # a stage's change adds the encoder, after a teacher without one
    emission: TakesTwo
    stages: dict[str, Annotated[StageConfig | None, BeforeValidator(lambda entry: entry or None)]]


class DecodingConfig(Section):
    lm_weight: Positive | None = None
    penalty: Finite | None = None
    beam: Beam | None = None
    forward: bool | None = None


class TrainerConfig(Section):
    """Its other keys are arguments of Lightning's Trainer."""

    model_config = ConfigDict(extra="allow")

    accelerator: Literal["cpu", "gpu", "cuda", "auto"] = "cpu"
    devices: PositiveInt | Literal["auto", -1] | list[NonNegativeInt] | None = None
    num_nodes: PositiveInt | None = None
    precision: str = "32-true"
    progress_bar: bool | None = None
    tensorboard: bool = False


class Config(Section):
    data: TakesNothing
    features: TargetConfig
    model: ModelConfig
    trainer: TrainerConfig = TrainerConfig()
    optimizer: Tried | None = None
    scheduler: Tried | None = None
    scheduler_interval: Literal["epoch", "step"] = "epoch"
    out: str | None = None
    seed: Annotated[NonNegativeInt, Lt(2**63)] = 0
    resume: bool = False
    ckpt_path: str | None = None
    init_from: str | None = None
    trust: bool = False
    overridden: list[str] = []  # the keys given beside init_from that its model must agree with
    stop_after: str | None = None
    train_on_valid: bool = False
    report: Annotated[list[str], BeforeValidator(_listed)] = []
    backend: Literal["cpu", "tensor", "triton"] | None = None
    lexicon: str | None = None
    grammar: str = "auto"
    decoding: DecodingConfig = DecodingConfig()
    test: TestConfig = TestConfig()


def checked(plain: dict[str, Any]) -> Config:
    """Every problem is named in one error. Words such as "no" and "off" become False."""
    problems = Problems()
    values = checked_entries(plain, "", problems)
    if isinstance(trainer := values.get("trainer"), dict):
        lightnings = {k: v for k, v in trainer.items() if k not in TrainerConfig.model_fields}
        trainer |= checked_arguments(lightning.Trainer, lightnings, "trainer", problems)
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        problems.add_invalid("", error)
    else:
        _check_stage_names(config, problems)
        is_on_cpu = config.trainer.accelerator == "cpu" and not os.environ.get("TRITON_INTERPRET")
        if config.backend == "triton" and is_on_cpu:
            problems.add("backend", "triton needs a GPU; add trainer=gpu")
    problems.raise_any()
    return config


def _check_stage_names(config: Config, problems: Problems) -> None:
    names = ", ".join(name for name, stage in config.model.stages.items() if stage)
    for key, wanted in (("report", config.report), ("stop_after", [config.stop_after])):
        for name in wanted:
            if name is not None and name not in config.model.stages:
                problems.add(key, f'there is no stage "{name}"; the stages are {names}')
