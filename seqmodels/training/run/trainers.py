"""Building each stage's Lightning Trainer. A user's option is used or refused, never ignored."""

import copy
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import hydra
from hydra.errors import HydraException
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import (
    EarlyStopping,
    GradientAccumulationScheduler,
    ModelCheckpoint,
    ProgressBar,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy

from seqmodels.base.devices import is_faster_in_bf16
from seqmodels.base.errors import SeqmodelsError
from seqmodels.objectives.base import Objective
from seqmodels.training.config.schema import Config
from seqmodels.training.module import check_precision
from seqmodels.training.run.callbacks import ResumePoint, StageBar
from seqmodels.training.run.folder import RunFolder
from seqmodels.training.run.plan import History, Step
from seqmodels.training.run.processes import Processes

log = logging.getLogger(__name__)

GRADIENT_DEFAULTS = {
    "gradient_clip_val": None,
    "gradient_clip_algorithm": None,
    "accumulate_grad_batches": 1,
}
GRADIENT_CALLBACKS = (GradientAccumulationScheduler, StochasticWeightAveraging)
NEVER_USED = ("limit_test_batches", "limit_predict_batches")
DDP = ("auto", "ddp", "ddp_find_unused_parameters_true")
# Messages that Lightning would repeat for every stage.
BANNERS = re.compile(
    r"[GTH]PU available|.{0,3}Tip:|`Trainer.fit` stopped|LOCAL_RANK|Using .*[pP]recision|Restor"
    r"|`Trainer\(.*was configured|Running in `fast_dev_run`|`weights_only` was not set"
)
ADVICE = (
    ".*does not have many workers|.*smaller than the logging interval|GPU available but not used"
    "|.*LeafSpec|Checkpoint directory .* exists|The `srun` command|.*find_unused_parameters"
    "|Experiment logs directory|Detected call of `lr_scheduler.step|Total length of `list`"
)


class Trainers:
    """A factory for the Lightning Trainer of each stage of a run.

    The options are those under `config.trainer`, merged with the keyword arguments `given` from
    Python. Callbacks and loggers are shared by all the stages.
    """

    def __init__(self, config: Config, given: dict[str, Any], processes: Processes) -> None:
        self._config, self._processes, given = config, processes, dict(given)
        self._optimizer = given.pop("optimizer", None)
        self._scheduler = given.pop("scheduler", None)
        extra = config.trainer.model_extra or {}
        options = {key: _instantiate_entries(value, key) for key, value in extra.items()}
        self.callbacks: list[Callback] = _pop_all("callbacks", Callback, options, given)
        self._wants_logger = given.get("logger", options.get("logger"))
        self.loggers: list[Logger] = _pop_all("logger", Logger, options, given)
        self._options = {k: v for k, v in (options | given).items() if v is not None}
        self._keeps_resume_points = self._options.get("enable_checkpointing", True)
        if self._options.pop("enable_checkpointing", False) and not self._has(ModelCheckpoint):
            self.callbacks.append(ModelCheckpoint())
        self._folder: RunFolder | None = None
        self._precision = config.trainer.precision
        if self._precision == "auto":
            self._precision = "bf16-mixed" if is_faster_in_bf16(processes.device) else "32-true"
        # Check this first, since Lightning's plugin for a refused precision may lack a package.
        check_precision(self._precision, processes.device)
        self.precision = self._new_trainer(True, {}, []).precision

    def check(self, steps: Sequence[Step]) -> None:
        """Raise a `SeqmodelsError` for any trainer option that no planned stage would use."""
        check_precision(self.precision, self._processes.device)
        for key in self._options.keys() & NEVER_USED:
            raise SeqmodelsError(f"trainer.{key} has no use: the test set is always decoded whole")
        for name, stage, _ in steps:
            if (stage.optimizer or stage.scheduler) and not stage.by_gradient:
                raise SeqmodelsError(f"stage {name} takes no gradient step, so has no optimizer")
        if any(step.config.by_gradient for step in steps):
            return
        changed = [key for key, v in GRADIENT_DEFAULTS.items() if self._options.get(key, v) != v]
        unused = [f"trainer.{key}" for key in changed]
        unused += [type(c).__name__ for c in self.callbacks if isinstance(c, GRADIENT_CALLBACKS)]
        unused += ["optimizer"] * bool(self._optimizer or self._config.optimizer)
        unused += ["scheduler"] * bool(self._scheduler or self._config.scheduler)
        if unused:
            raise SeqmodelsError(
                f"no stage of this run trains by gradient, so {' and '.join(unused)} would have no "
                "effect; add objective=mmi, or choose a model with a network"
            )
        if self.precision.endswith("mixed"):
            log.warning("No stage of this run trains by gradient, so all of it is in float32.")

    def open(self, folder: RunFolder, plain_config: dict[str, Any]) -> None:
        """Attach the run's folder: create the default loggers in it, and log the config."""
        self._folder, self._resume_point = folder, ResumePoint(folder.epoch_checkpoint)
        if self._config.trainer.tensorboard:
            self.loggers.append(TensorBoardLogger(folder.logs, name="tensorboard"))
        may_log = self._wants_logger or self.callbacks or "log_every_n_steps" in self._options
        if may_log and not self.loggers and self._wants_logger is not False:
            self.loggers.append(CSVLogger(folder.logs, name="steps"))
        for logger in self.loggers if self._options.get("enable_autolog_hparams", True) else ():
            logger.log_hyperparams(plain_config)

    def epochs_of(self, step: Step) -> int:
        """Return a stage's number of epochs, capped by the trainer's `max_epochs`."""
        limit = self._options.get("max_epochs", -1)
        return step.config.epochs if limit == -1 else min(step.config.epochs, limit)

    def optimisation_of(self, step: Step, objective: Objective) -> dict[str, Any]:
        """Return the optimiser and scheduler arguments of `Training` for a stage; none for EM."""
        if not objective.by_gradient:
            return {}
        optimizer = step.config.optimizer or self._optimizer or self._config.optimizer
        scheduler = step.config.scheduler or self._scheduler or self._config.scheduler
        if isinstance(optimizer, dict):
            optimizer = _factory({"lr": objective.learning_rate, **optimizer})
        if isinstance(scheduler, dict):
            scheduler = _factory(scheduler)
        interval = step.config.scheduler_interval or self._config.scheduler_interval
        chosen = {"optimizer": optimizer, "scheduler": scheduler, "interval": interval}
        return {**chosen, "epochs": self.epochs_of(step)}

    def for_stage(self, step: Step, history: History, callbacks: list[Callback]) -> Trainer:
        """Return a stage's Trainer.

        Its epoch and step counters continue from `history`, but limits such as `max_steps` apply to
        each stage separately.
        """
        assert self._folder is not None
        counted = History() if self._options.get("fast_dev_run") else history
        first_epoch, options = len(counted.curve), dict[str, Any]()
        starts = {"min_epochs": first_epoch, "min_steps": counted.steps, "max_steps": counted.steps}
        for key, before in starts.items():
            if self._options.get(key, -1) >= 0:
                options[key] = before + self._options[key]
        options["max_epochs"] = first_epoch + self.epochs_of(step)
        options["default_root_dir"] = self._options.get("default_root_dir", self._folder.logs)
        if self._shows_bar and not self._has(ProgressBar):
            callbacks = [*callbacks, StageBar(step.name, first_epoch)]
        trainer = self._new_trainer(step.config.by_gradient, options, callbacks)
        for callback in self.callbacks:
            _reset_best_score(callback)
        _continue_counters(trainer, counted)
        return trainer

    @property
    def _shows_bar(self) -> bool:
        chosen = self._options.get("enable_progress_bar", self._config.trainer.progress_bar)
        return sys.stdout.isatty() or self._has(ProgressBar) if chosen is None else chosen

    def _has(self, kind: type) -> bool:
        """Return whether the user gave a callback of this class."""
        return any(isinstance(callback, kind) for callback in self.callbacks)

    def _new_trainer(
        self, by_gradient: bool, stage_options: dict[str, Any], callbacks: list[Callback]
    ) -> Trainer:
        """Build a Trainer. Unless `by_gradient`, drop gradient options and mixed precision."""
        options = {
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "precision": self._precision,
            **self._options,
            **stage_options,
            **self._processes.trainer_options(),
            "enable_progress_bar": self._shows_bar,
            "enable_checkpointing": self._keeps_resume_points,
            "logger": self.loggers or False,
            "strategy": self._strategy(),
            # A Trainer binds its plugins to itself.
            "plugins": [*_as_list(copy.deepcopy(self._options.get("plugins"))), self._processes],
        }
        callbacks = [*callbacks, *self.callbacks]
        if not by_gradient:
            options |= GRADIENT_DEFAULTS
            options["precision"] = "64-true" if self.precision == "64-true" else "32-true"
            callbacks = [c for c in callbacks if not isinstance(c, GRADIENT_CALLBACKS)]
        if self._keeps_resume_points and self._folder:
            callbacks.append(self._resume_point)
        try:
            return Trainer(callbacks=callbacks, **options)
        except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
            raise SeqmodelsError(f"Lightning refuses the trainer's options: {error}") from error

    def _strategy(self) -> Any:
        """Return a DDP strategy that allows unused parameters, or "auto" for a single process."""
        strategy = self._options.get("strategy", "auto")
        if type(strategy) is DDPStrategy and strategy._start_method == "popen":
            strategy = copy.deepcopy(strategy)
            strategy._ddp_kwargs.setdefault("find_unused_parameters", True)
        elif strategy in DDP:
            strategy = DDPStrategy(find_unused_parameters=True)
        else:
            raise SeqmodelsError(
                f"trainer.strategy is ddp or a DDPStrategy, not {strategy!r}: EM needs the whole "
                "model in each process. trainer.devices=N also works in a notebook."
            )
        return strategy if self._processes.size > 1 else "auto"


@contextmanager
def suppress_lightning_banners() -> Iterator[None]:
    """Suppress Lightning's start-up banners, and its advice on settings that seqmodels chooses."""

    def is_not_banner(record: logging.LogRecord) -> bool:
        return not BANNERS.match(record.getMessage())

    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", ADVICE)
        for name in list(logging.root.manager.loggerDict):
            if name.startswith("lightning"):
                logging.getLogger(name).addFilter(is_not_banner)
                stack.callback(logging.getLogger(name).removeFilter, is_not_banner)
        yield


def _instantiate_entries(value: Any, key: str) -> Any:
    """Return a trainer option's value with every `_target_` entry in it instantiated by Hydra."""
    if isinstance(value, list):
        return [_instantiate_entries(item, key) for item in value]
    if not isinstance(value, dict):
        return value
    if "_target_" not in value:
        return {name: _instantiate_entries(item, key) for name, item in value.items()}
    try:
        return hydra.utils.instantiate(value, _convert_="all")
    except HydraException as error:
        cause = error.__cause__ or error
        raise SeqmodelsError(f"trainer.{key}: cannot build {value['_target_']}: {cause}") from error


def _factory(entry: dict[str, Any]) -> Callable[..., Any]:
    """Return a config entry's `_target_` as a partial function, with the entry's keys bound."""
    return hydra.utils.instantiate(entry, _partial_=True, _convert_="all")


def _as_list(value: Any) -> list[Any]:
    """Return an option's items as a list, dropping None and booleans."""
    if isinstance(value, dict):  # items may be named, so that an override can address one
        value = list(value.values())
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items if item is not None and not isinstance(item, bool)]


def _pop_all(key: str, kind: type, *sources: dict[str, Any]) -> list[Any]:
    """Remove the option `key` from each dict of options, and return all its items in one list.

    Every item must be an instance of `kind`.
    """
    items = [item for source in sources for item in _as_list(source.pop(key, None))]
    for item in items:
        if not isinstance(item, kind):
            raise SeqmodelsError(f"trainer.{key} takes Lightning's {kind.__name__}s, not {item!r}")
    return items


def _reset_best_score(callback: Callback) -> None:
    """Reset a monitoring callback's best score, since stages' losses are not comparable."""
    if isinstance(callback, EarlyStopping):
        callback.wait_count = 0
        callback.best_score = EarlyStopping(callback.monitor, mode=callback.mode).best_score
    elif isinstance(callback, ModelCheckpoint) and callback.monitor:
        callback.best_k_models, callback.kth_best_model_path = {}, ""


def _continue_counters(trainer: Trainer, history: History) -> None:
    """Start a Trainer's epoch and step counters where the previous stages left off.

    Logged curves and checkpoint names then continue across stages. Lightning has no public way to
    set these counters.
    """
    loop = trainer.fit_loop
    for epochs in (loop.epoch_progress.total, loop.epoch_progress.current):
        vars(epochs).update(dict.fromkeys(vars(epochs), len(history.curve)))
    for steps in (
        loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total,
        loop.epoch_loop.manual_optimization.optim_step_progress.total,
    ):
        steps.ready = steps.completed = history.steps
    loop.epoch_loop._batches_that_stepped = history.batches
