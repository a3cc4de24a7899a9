"""`seqmodels train` and `seqmodels.train`: compose a config with Hydra, and run it."""

import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.memory import keep_freed_memory
from seqmodels.cli.conf import CONF
from seqmodels.cli.messages import showing_messages
from seqmodels.cli.overrides import for_hydra, plain_config, with_recipe
from seqmodels.training.run import train as training
from seqmodels.training.run.process_state import restoring_environment


class _JobFailed(SeqmodelsError):
    """The failure of one job in a sweep, whose error message has been printed already."""


def train_command(arguments: Sequence[str]) -> None:
    """Run `seqmodels train` through Hydra's own command line, which also handles sweeps."""
    sweeps = bool({"-m", "--multirun"} & set(arguments))
    overrides = [for_hydra(argument, sweeps) for argument in with_recipe(arguments)]
    before, sys.argv = sys.argv, ["seqmodels train", *overrides]
    try:
        with restoring_environment("HYDRA_FULL_ERROR"):
            os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises errors, and `main` prints them
            hydra.main(str(CONF), "train", version_base="1.3")(_job)()
    except HydraException as error:
        raise SeqmodelsError(str(error)) from error
    except _JobFailed as error:
        raise SeqmodelsError("not every job of the sweep finished; see above") from error
    finally:
        sys.argv = before


def _job(composed: DictConfig) -> float:
    """Train one config, and return its validation word error rate (or NaN) for Hydra's sweepers.

    A Hydra launcher may call this in another process.
    """
    keep_freed_memory()
    details = HydraConfig.get()
    try:
        is_ours = any(source.path == str(CONF) for source in details.runtime.config_sources)
        is_default = is_ours and details.job.config_name == "train"
        config = plain_config(composed, details.overrides.task, is_default)
        if details.mode == RunMode.MULTIRUN:
            config["out"] = str(Path(config["out"] or details.sweep.dir, str(details.job.num)))
        with showing_messages():
            valid = training.train(config).get("valid")
    except (SeqmodelsError, OSError) as error:
        if details.mode != RunMode.MULTIRUN:
            sys.exit(f"Error: {error}")  # Hydra would add a line of its own to any other exception
        print(f"Error in job {details.job.num}: {error}", file=sys.stderr)
        raise _JobFailed(str(error)) from None
    return valid["wer"] if valid and valid["words"] else math.nan


def train(*overrides: str, **trainer: Any) -> dict[str, Any]:
    """Train a model by a recipe (a config that lists stages), tune its decoding, and test it.

    This is the command `seqmodels train` as a function. The whole config is checked before any work
    starts. The run's folder, `out`, gets `model.ckpt`, `metrics.json`, `config.yaml` and `logs/`.
    Messages go to standard error unless the program has configured logging.

    Each stage of the recipe is one `Trainer.fit`. Limits such as `max_epochs`, `max_steps` and
    `max_time` apply to each stage, while callbacks and loggers follow the whole run. Gradient
    clipping, accumulation and mixed precision apply only to the stages that train by gradient.

    Args:
        *overrides: Config overrides, as on the command line: "model=hmm", "data=an4",
            "out=runs/an4", "resume=true". "--config-dir=FOLDER" adds a folder of your own config
            files. "dry_run=true" prints the stages that would run and those that would be skipped,
            and neither trains nor writes a run folder; it still reads, or downloads, the corpus.
        **trainer: Arguments of Lightning's Trainer, such as `callbacks`, `logger` or `devices`;
            and `optimizer` and `scheduler`, which are functions as for `Training`.

    Returns:
        A dict with the path of the "checkpoint" and the contents of `metrics.json`. Its "test" and
        "valid" entries have the "wer" in percent, the "errors" and the number of "words". A dry run
        returns only "stages", the names of those that would run with one for each repeat, and
        "skipped", a dict from each other stage's name to the reason.

    Raises:
        SeqmodelsError: If the config, the corpus or the run's folder cannot be used, or if no stage
            would use one of the Trainer's options.

    Examples:
        >>> import seqmodels
        >>> plan = seqmodels.train("model=hmm", "data=synthetic", "dry_run=true")
        Conditions that hold: few_words, little_speech, no_encoder, word_rivals, words
        ...
        >>> plan["stages"][:2], plan["skipped"]["triphones"]
        (['flat', 'mixtures'], 'unmet condition: phones')
    """
    with showing_messages(defer_to_program=True):
        return training.train(compose(overrides), **trainer)


def compose(arguments: Sequence[str]) -> dict[str, Any]:
    """Return the plain config that command-line overrides give. They may include `--config-dir`."""
    folders, overrides, rest = [], [], iter(with_recipe([*map(os.fspath, arguments)]))
    for argument in rest:
        flag, _, value = argument.partition("=")
        if flag in ("--config-dir", "-cd"):
            folders.append(repr(f"file://{Path(value or next(rest, '')).absolute()}"))
        else:
            overrides.append(argument)
    search = [f"hydra.searchpath=[{','.join(folders)}]"] if folders else []
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            composed = hydra.compose("train", [*map(for_hydra, overrides), *search])
            return plain_config(composed, overrides)
    except HydraException as error:
        raise SeqmodelsError(str(error)) from error
