"""Each stage's Trainer, from the user's options. An option is used or refused, never dropped."""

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

FOR_GRADIENTS = {
    "gradient_clip_val": None,
    "gradient_clip_algorithm": None,
    "accumulate_grad_batches": 1,
}
CALLBACKS_FOR_GRADIENTS = (GradientAccumulationScheduler, StochasticWeightAveraging)
NEVER_USED = ("limit_test_batches", "limit_predict_batches")
DDP = ("auto", "ddp", "ddp_find_unused_parameters_true")
# What Lightning would repeat for every stage.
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
    """`given` holds the options that came from Python, which join those of the config."""

    def __init__(self, config: Config, given: dict[str, Any], processes: Processes) -> None:
        self._config, self._processes, given = config, processes, dict(given)
        self._optimizer = given.pop("optimizer", None)
        self._scheduler = given.pop("scheduler", None)
        options = {
            key: _built(value, key) for key, value in (config.trainer.model_extra or {}).items()
        }
        self.callbacks: list[Callback] = _joined("callbacks", Callback, options, given)
        self._wants_logger = given.get("logger", options.get("logger"))
        self.loggers: list[Logger] = _joined("logger", Logger, options, given)
        self._options = {k: v for k, v in (options | given).items() if v is not None}
        self._keeps_resume_points = self._options.get("enable_checkpointing", True)
        if self._options.pop("enable_checkpointing", False) and not self._has(ModelCheckpoint):
            self.callbacks.append(ModelCheckpoint())
        self._folder: RunFolder | None = None
        self._precision = config.trainer.precision
        if self._precision == "auto":
            self._precision = "bf16-mixed" if is_faster_in_bf16(processes.device) else "32-true"
        # First, since Lightning's plugin for such a precision may fail for want of a package.
        check_precision(self._precision, processes.device)
        self.precision = self._new_trainer(True, {}, []).precision

    def check(self, steps: Sequence[Step]) -> None:
        """Refuse what no stage would use."""
        check_precision(self.precision, self._processes.device)
        for key in self._options.keys() & NEVER_USED:
            raise SeqmodelsError(f"trainer.{key} has no use: the test set is always decoded whole")
        for name, stage, _ in steps:
            if (stage.optimizer or stage.scheduler) and not stage.by_gradient:
                raise SeqmodelsError(f"stage {name} takes no gradient step, so has no optimizer")
        if any(step.config.by_gradient for step in steps):
            return
        idle = [f"trainer.{k}" for k, v in FOR_GRADIENTS.items() if self._options.get(k, v) != v]
        idle += [type(c).__name__ for c in self.callbacks if isinstance(c, CALLBACKS_FOR_GRADIENTS)]
        idle += ["optimizer"] * bool(self._optimizer or self._config.optimizer)
        idle += ["scheduler"] * bool(self._scheduler or self._config.scheduler)
        if idle:
            raise SeqmodelsError(
                f"no stage of this run trains by gradient, so {' and '.join(idle)} would have no "
                "effect; add objective=mmi, or choose a model with a network"
            )
        if self.precision.endswith("mixed"):
            log.warning("No stage of this run trains by gradient, so all of it is in float32.")

    def open(self, folder: RunFolder, plain_config: dict[str, Any]) -> None:
        """From now on, Trainers write under the run's logs."""
        self._folder, self._resume_point = folder, ResumePoint(folder.epoch_checkpoint)
        if self._config.trainer.tensorboard:
            self.loggers.append(TensorBoardLogger(folder.logs, name="tensorboard"))
        may_log = self._wants_logger or self.callbacks or "log_every_n_steps" in self._options
        if may_log and not self.loggers and self._wants_logger is not False:
            self.loggers.append(CSVLogger(folder.logs, name="steps"))
        for logger in self.loggers if self._options.get("enable_autolog_hparams", True) else ():
            logger.log_hyperparams(plain_config)

    def epochs_of(self, step: Step) -> int:
        limit = self._options.get("max_epochs", -1)
        return step.config.epochs if limit == -1 else min(step.config.epochs, limit)

    def optimisation_of(self, step: Step, objective: Objective) -> dict[str, Any]:
        """The arguments of `Training` that say how the stage takes its gradient steps."""
        if not objective.by_gradient:
            return {}
        optimizer = step.config.optimizer or self._optimizer or self._config.optimizer
        scheduler = step.config.scheduler or self._scheduler or self._config.scheduler
        if isinstance(optimizer, dict):
            optimizer = _maker({"lr": objective.learning_rate, **optimizer})
        if isinstance(scheduler, dict):
            scheduler = _maker(scheduler)
        interval = step.config.scheduler_interval or self._config.scheduler_interval
        chosen = {"optimizer": optimizer, "scheduler": scheduler, "interval": interval}
        return {**chosen, "epochs": self.epochs_of(step)}

    def for_stage(self, step: Step, history: History, callbacks: list[Callback]) -> Trainer:
        """Epochs and steps count on through the run, but their limits are for each stage."""
        assert self._folder is not None
        counted = History() if self._options.get("fast_dev_run") else history
        first_epoch, options = len(counted.curve), dict[str, Any]()
        for key, before in (
            ("min_epochs", first_epoch),
            ("min_steps", counted.steps),
            ("max_steps", counted.steps),
        ):
            if self._options.get(key, -1) >= 0:
                options[key] = before + self._options[key]
        options["max_epochs"] = first_epoch + self.epochs_of(step)
        options["default_root_dir"] = self._options.get("default_root_dir", self._folder.logs)
        if self._shows_bar and not self._has(ProgressBar):
            callbacks = [*callbacks, StageBar(step.name, first_epoch)]
        trainer = self._new_trainer(step.config.by_gradient, options, callbacks)
        for callback in self.callbacks:
            _forget_best(callback)
        _count_on(trainer, counted)
        return trainer

    @property
    def _shows_bar(self) -> bool:
        chosen = self._options.get("enable_progress_bar", self._config.trainer.progress_bar)
        return sys.stdout.isatty() or self._has(ProgressBar) if chosen is None else chosen

    def _has(self, kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in self.callbacks)

    def _new_trainer(
        self, by_gradient: bool, own: dict[str, Any], callbacks: list[Callback]
    ) -> Trainer:
        options = {
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "precision": self._precision,
            **self._options,
            **own,
            **self._processes.trainer_options(),
            "enable_progress_bar": self._shows_bar,
            "logger": self.loggers or False,
            "strategy": self._strategy(),
            # A Trainer binds its plugins to itself.
            "plugins": [*_as_list(copy.deepcopy(self._options.get("plugins"))), self._processes],
        }
        callbacks = [*callbacks, *self.callbacks]
        if not by_gradient:
            options |= FOR_GRADIENTS
            options["precision"] = "64-true" if self.precision == "64-true" else "32-true"
            callbacks = [c for c in callbacks if not isinstance(c, CALLBACKS_FOR_GRADIENTS)]
        if self._keeps_resume_points and self._folder:
            callbacks.append(self._resume_point)
        try:
            return Trainer(
                callbacks=callbacks, enable_checkpointing=self._keeps_resume_points, **options
            )
        except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
            raise SeqmodelsError(f"Lightning refuses the trainer's options: {error}") from error

    def _strategy(self) -> Any:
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
def lightning_quieted() -> Iterator[None]:
    """Without its banners, or its advice on what a recipe has chosen. Other messages stay."""

    def is_news(record: logging.LogRecord) -> bool:
        return not BANNERS.match(record.getMessage())

    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.filterwarnings("ignore", ADVICE)
        for name in list(logging.root.manager.loggerDict):
            if name.startswith("lightning"):
                logging.getLogger(name).addFilter(is_news)
                stack.callback(logging.getLogger(name).removeFilter, is_news)
        yield


def _built(value: Any, key: str) -> Any:
    """Entries become objects, as they do in any Hydra project."""
    if isinstance(value, list):
        return [_built(item, key) for item in value]
    if not isinstance(value, dict):
        return value
    if "_target_" not in value:
        return {name: _built(item, key) for name, item in value.items()}
    try:
        return hydra.utils.instantiate(value, _convert_="all")
    except HydraException as error:
        cause = error.__cause__ or error
        raise SeqmodelsError(f"trainer.{key}: cannot build {value['_target_']}: {cause}") from error


def _maker(entry: dict[str, Any]) -> Callable[..., Any]:
    return hydra.utils.instantiate(entry, _partial_=True, _convert_="all")


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, dict):  # by name, so that an override can reach one of them
        value = list(value.values())
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items if item is not None and not isinstance(item, bool)]


def _joined(key: str, kind: type, *sources: dict[str, Any]) -> list[Any]:
    """Take the callbacks or loggers out of each of the sources."""
    items = [item for source in sources for item in _as_list(source.pop(key, None))]
    for item in items:
        if not isinstance(item, kind):
            raise SeqmodelsError(f"trainer.{key} takes Lightning's {kind.__name__}s, not {item!r}")
    return items


def _forget_best(callback: Callback) -> None:
    """The losses of different stages cannot be compared."""
    if isinstance(callback, EarlyStopping):
        callback.wait_count = 0
        callback.best_score = EarlyStopping(callback.monitor, mode=callback.mode).best_score
    elif isinstance(callback, ModelCheckpoint) and callback.monitor:
        callback.best_k_models, callback.kth_best_model_path = {}, ""


def _count_on(trainer: Trainer, history: History) -> None:
    """So that loggers' curves and checkpoints' names go on from stage to stage."""
    loop = trainer.fit_loop
    for epochs in (loop.epoch_progress.total, loop.epoch_progress.current):
        vars(epochs).update(dict.fromkeys(vars(epochs), len(history.curve)))
    for steps in (
        loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total,
        loop.epoch_loop.manual_optimization.optim_step_progress.total,
    ):
        steps.ready = steps.completed = history.steps
    loop.epoch_loop._batches_that_stepped = history.batches
