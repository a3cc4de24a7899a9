"""`seqmodels train KEY=VALUE ...`: Hydra composes the config, and `training.train` runs it."""

import gc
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
from seqmodels.cli.conf import CONF
from seqmodels.cli.messages import show_messages
from seqmodels.cli.overrides import for_hydra, plain_config, with_recipe
from seqmodels.training.run import train as training


class _JobFailed(SeqmodelsError):
    """A job of a sweep, which has printed its own error."""


def train_command(arguments: Sequence[str]) -> None:
    sweeps = bool({"-m", "--multirun"} & set(arguments))
    before = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [
        "seqmodels train",
        *(for_hydra(argument, sweeps) for argument in with_recipe(arguments)),
    ]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # errors then come to us, and get no traceback
    try:
        hydra.main(str(CONF), "train", version_base="1.3")(_job)()
    except HydraException as error:
        raise SeqmodelsError(str(error)) from error
    except _JobFailed as error:
        raise SeqmodelsError("not every job of the sweep finished; see above") from error
    finally:
        sys.argv = before[0]
        if before[1] is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _job(composed: DictConfig) -> float:
    """The validation word error, for Hydra's sweepers. A launcher may run this in any process."""
    gc.freeze()  # or each collection would walk through all of torch and Lightning
    show_messages()
    details = HydraConfig.get()
    try:
        is_ours = any(source.path == str(CONF) for source in details.runtime.config_sources)
        is_default = is_ours and details.job.config_name == "train"
        config = plain_config(composed, details.overrides.task, is_default)
        if details.mode == RunMode.MULTIRUN:
            config["out"] = str(Path(config["out"] or details.sweep.dir, str(details.job.num)))
        valid = training.train(config)["valid"]
    except (SeqmodelsError, OSError) as error:
        if details.mode != RunMode.MULTIRUN:
            sys.exit(f"Error: {error}")  # Hydra would add a line of its own to any other exception
        print(f"Error in job {details.job.num}: {error}", file=sys.stderr)
        raise _JobFailed(str(error)) from None
    return valid["wer"] if valid["words"] else math.nan


def train(*overrides: str, **trainer: Any) -> dict[str, Any]:
    """`seqmodels train` from Python: `train("model=hmm", "data=an4", callbacks=[...])`.

    Keywords are arguments of Lightning's Trainer, or `optimizer` and `scheduler` as in `Training`.
    Returns what `metrics.json` holds, and the "checkpoint"'s path.
    """
    show_messages(defer_to_program=True)
    return training.train(compose(overrides), **trainer)


def compose(arguments: Sequence[str]) -> dict[str, Any]:
    """The config that these command-line overrides give, with any `--config-dir`."""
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
