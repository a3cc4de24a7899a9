"""The pydantic schema of a training config. `checked` validates it before any work starts."""

import inspect
import os
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, Literal, Self

import lightning
import torch
from annotated_types import Lt
from pydantic import AfterValidator, BaseModel, BeforeValidator, ValidationError, model_validator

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
from seqmodels.stages.conditions import ConditionName
from seqmodels.training.config.validation import Problems, checked_arguments, checked_entries


def _callable_with(n_given: int, entry: TargetConfig) -> TargetConfig:
    """Return a Hydra `_target_` entry after checking that it has all of its required arguments.

    The first `n_given` positional arguments are excepted, since the training code passes those.
    """
    if "_target_" not in entry:
        raise ValueError("needs a _target_")
    try:
        signature = inspect.signature(locate(entry["_target_"]))
    except SeqmodelsError:
        return entry  # `checked_entries` reports this, and also unknown keys
    try:
        keywords = {key: value for key, value in entry.items() if key in signature.parameters}
        signature.bind(*[None] * n_given, **keywords)
    except TypeError as error:
        raise ValueError(f"{entry['_target_']}: {error}") from error
    return entry


def _test_build(entry: TargetConfig) -> TargetConfig:
    """Return a Hydra `_target_` entry after building it once, so that bad values fail early.

    Only torch's optimisers and schedulers and this package's encoder networks are built, since they
    are quick and have no side effects.
    """
    name = entry["_target_"]
    if any(isinstance(value, dict) for value in entry.values()):
        return entry
    weights = [torch.zeros(2, 2, requires_grad=True)]
    try:
        if name.startswith("torch.optim.lr_scheduler."):
            instantiate(entry, torch.optim.SGD(weights, 0.1))
        elif name.startswith("torch.optim."):
            instantiate(entry, weights)
        elif name.startswith("seqmodels.") and _is_module_class(locate(name)):
            with torch.device("meta"):
                instantiate(entry, 40)
    except (SeqmodelsError, TypeError, ValueError) as error:
        raise ValueError(str(error)) from error
    return entry


def _is_module_class(target: Any) -> bool:
    return isinstance(target, type) and issubclass(target, torch.nn.Module)


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value or []


TakesNothing = Annotated[TargetConfig, AfterValidator(partial(_callable_with, 0))]
TakesOne = Annotated[TargetConfig, AfterValidator(partial(_callable_with, 1))]
Buildable = Annotated[TakesOne, AfterValidator(_test_build)]
TakesTwo = Annotated[TargetConfig, AfterValidator(partial(_callable_with, 2))]


class Section(BaseModel):
    """The base class of config sections, which are immutable and refuse unknown keys."""

    model_config = {"extra": "forbid", "frozen": True, "coerce_numbers_to_str": True}


class ConditionConfig(Section):
    """The config of a simulated distortion: added noise, or a change of speed or speaking rate."""

    noise: str | None = None
    snr: float = 10.0
    speed: float = 1.0
    rate: float = 1.0

    @property
    def condition(self) -> Condition:
        return Condition(self.noise, self.snr, self.speed, self.rate)

    @model_validator(mode="after")
    def _check_condition(self) -> Self:
        self.condition  # noqa: B018  (building it checks it)
        return self


class CopyConfig(ConditionConfig):
    """The config of one augmented copy of the training speech. `alone` hides its speaker labels."""

    alone: bool = False


class TestConfig(ConditionConfig):
    """The config of the test speech. `alone` adds a second test without speaker labels."""

    alone: bool = True


class StageConfig(Section):
    """The config of one stage of a recipe: a set-up step, followed by one `Trainer.fit`.

    Attributes:
        cut: A function from the recogniser and the corpus to a corpus of shorter clips, used from
            this stage on. A recipe that has one trains on every split.
        change: The set-up step, a function of the `Stage` that changes the model.
        supervision: A function of the `Stage` that decides which graphs or targets batches contain.
        objective: The `Objective` that the epochs optimise; EM by default.
        optimizer: For a gradient objective, replaces the run's `optimizer`.
        scheduler: For a gradient objective, replaces the run's `scheduler`.
        scheduler_interval: Whether the scheduler steps after each "epoch" or each "step".
        epochs: The number of epochs after the set-up step.
        repeat: How many times the set-up step and its epochs run.
        when: The stage conditions that must all hold, or the stage is skipped.
        replaces: Stages that are skipped if this one runs. If the user overrides a setting of
            theirs that this one does not share, they run and this one is skipped.
        requires: Keys of `model` that must be true, each with the error to give if it is not.
        slower: Factors on the learning rate, each applied if its stage condition holds.
        redone_by: A later stage that starts afresh from this one's alignments. If that stage runs,
            this one runs once, for at most one epoch.
        batch_frames: The approximate frames in a random batch; None makes large sorted batches.
        pool: The number of batches whose clips are sorted by length together, to save padding.
        min_batches: The least number of batches in an epoch; a small corpus gets smaller ones.
        shortest: Train on only this many seconds of speech, taking the shortest clips first.
        augment: Extra copies of the training speech, each under an acoustic condition.
        perturb: A `Perturbation` of each training batch, drawn afresh in every epoch.
        keep: Keep the "last" epoch, or the best by validation "loss" or "wer".
        average: With `keep: last`, end with the mean weights of this many final epochs.
        patience: Stop after this many epochs without a better one.
    """

    cut: TakesTwo | None = None
    change: TakesOne | None = None
    supervision: TakesOne | None = None
    objective: TakesNothing = {"_target_": "seqmodels.objectives.em.EM"}
    optimizer: Buildable | None = None
    scheduler: Buildable | None = None
    scheduler_interval: Literal["epoch", "step"] | None = None
    epochs: NonNegativeInt = 0
    repeat: NonNegativeInt = 1
    when: Annotated[list[ConditionName], BeforeValidator(_as_list)] = []
    replaces: Annotated[list[str], BeforeValidator(_as_list)] = []
    requires: dict[str, str] = {}
    slower: dict[ConditionName, Positive] = {}
    redone_by: str | None = None
    batch_frames: PositiveInt | None = None
    pool: PositiveInt = 1
    min_batches: PositiveInt = 1
    shortest: Positive | None = None
    augment: Annotated[list[CopyConfig], BeforeValidator(_as_list)] = []
    perturb: TakesNothing | None = None
    keep: Literal["last", "loss", "wer"] = "last"
    average: PositiveInt = 1
    patience: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _check_average(self) -> Self:
        if self.average > 1 and (self.keep != "last" or self.patience is not None):
            raise ValueError("average needs keep: last, and no patience")
        return self

    @property
    def by_gradient(self) -> bool:
        """Whether the stage has epochs that train by gradient descent, rather than by EM."""
        return bool(self.epochs and locate(self.objective["_target_"]).by_gradient)


class ModelConfig(Section):
    """The config's `model` section: a model's settings and its list of training stages.

    Extra keys are allowed, so that the stages can refer to them with `${model.KEY}`.
    """

    model_config = {"extra": "allow"}

    name: str
    units: Literal["auto", "words", "phones", "letters"] = "auto"
    word_states: PositiveInt = 13
    phone_states: PositiveInt = 3
    silence: bool = True
    stress: bool | Literal["auto"] = False
    stand_in: bool = False
    decode: bool = True  # False skips tuning and testing, which an aligner does not need
    start_from: str | None = None  # a model of IPA to adapt, if it suits the corpus
    encoder: Buildable | None = None
    late_encoder: bool = False  # the first stages train without the encoder; a later one adds it
    emission: TakesTwo
    stages: dict[str, Annotated[StageConfig | None, BeforeValidator(lambda entry: entry or None)]]

    @model_validator(mode="before")
    @classmethod
    def _check_requirements(cls, values: Any) -> Any:
        with suppress(AttributeError):  # a malformed entry is reported with the other fields
            for stage in filter(None, values.get("stages").values()):
                for key, message in stage.get("requires", {}).items():
                    if not values.get(key):
                        raise ValueError(message)
        return values


class DecodingConfig(Section):
    """The config's decoding settings. Those left at None are tuned or keep the model's value."""

    lm_weight: Positive | None = None
    penalty: Finite | None = None
    beam: Beam | None = None
    max_active: PositiveInt | None = None
    forward: bool | None = None


class TrainerConfig(Section):
    """The config of devices, precision and logging. Extra keys go to Lightning's Trainer."""

    model_config = {"extra": "allow"}

    accelerator: Literal["cpu", "gpu", "cuda", "auto"] = "cpu"
    devices: PositiveInt | Literal["auto", -1] | list[NonNegativeInt] | None = None
    num_nodes: PositiveInt | None = None
    precision: str = "32-true"
    progress_bar: bool | None = None
    tensorboard: bool = False


class Config(Section):
    """The whole config of a training run. conf/train.yaml explains the keys."""

    data: TakesNothing
    features: TargetConfig
    model: ModelConfig
    trainer: TrainerConfig = TrainerConfig()
    optimizer: Buildable | None = None
    scheduler: Buildable | None = None
    scheduler_interval: Literal["epoch", "step"] = "epoch"
    out: str | None = None
    seed: Annotated[NonNegativeInt, Lt(2**63)] = 0
    resume: bool = False
    dry_run: bool = False
    ckpt_path: str | None = None
    init_from: str | None = None
    trust: bool = False
    overridden: list[str] = []  # overridden keys that the init_from checkpoint must agree with
    stop_after: str | None = None
    train_on_valid: bool = False
    report: Annotated[list[str], BeforeValidator(_as_list)] = []
    backend: Literal["cpu", "tensor", "triton"] | None = None
    language: str | None = None
    lexicon: str | None = None
    grammar: str = "auto"
    decoding: DecodingConfig = DecodingConfig()
    test: TestConfig = TestConfig()


def checked(plain: dict[str, Any]) -> Config:
    """Validate a config of plain values, and return it as a `Config`.

    Strings such as "no" and "off" become False where a boolean is expected.

    Raises:
        SeqmodelsError: One error that lists every problem.
    """
    problems = Problems()
    values = checked_entries(plain, "", problems)
    if isinstance(trainer := values.get("trainer"), dict):
        for_lightning = {k: v for k, v in trainer.items() if k not in TrainerConfig.model_fields}
        trainer |= checked_arguments(lightning.Trainer, for_lightning, "trainer", problems)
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
