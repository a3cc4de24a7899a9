"""`seqmodels train KEY=VALUE ...`: Hydra composes the config, and `training.train` runs it."""

import gc
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from seqmodels.errors import FileError, SeqmodelsError
from seqmodels.training import train as training
from seqmodels.training.folder import stored_config

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds conf/ inside the package; a checkout holds it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
PATH_KEYS = ("out", "init_from", "data.root", "lexicon", "grammar", "test.noise")
GROUP_MARKS = {"model": "model.name", "data": "data._target_", "objective": "model.stages.mmi"}
TEXT_KEYS = (*PATH_KEYS, "data.test_speaker", "data.valid_speaker")


def train_command(arguments: Sequence[str]) -> None:
    problems: list[Exception] = []

    @hydra.main(str(CONF), "train", version_base="1.3")
    def job(composed: DictConfig) -> None:
        gc.freeze()  # or each collection would walk through all of torch and Lightning
        details = HydraConfig.get()
        try:
            config = _plain(composed, details.overrides.task)
            if details.mode == RunMode.MULTIRUN:
                config["out"] = str(Path(config["out"] or details.sweep.dir, str(details.job.num)))
            training.train(config)
        except (SeqmodelsError, OSError) as error:  # Hydra would add a traceback
            problems.append(error)

    sweeps = bool({"-m", "--multirun"} & set(arguments))
    before, sys.argv = sys.argv, ["seqmodels train", *(_quoted(a, sweeps) for a in arguments)]
    try:
        job()
    finally:
        sys.argv = before
    if problems:
        raise SeqmodelsError("\n".join(map(str, problems)))


def train(*overrides: str) -> dict[str, Any]:
    """`seqmodels train` from Python: `train("model=hmm", "data=an4")`.

    Returns what `metrics.json` holds, and the "checkpoint"'s path.
    """
    return training.train(compose(overrides))


def compose(overrides: Sequence[str]) -> dict[str, Any]:
    """The config that these command-line overrides give."""
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return _plain(hydra.compose("train", [_quoted(item) for item in overrides]), overrides)
    except HydraException as error:
        raise SeqmodelsError(str(error)) from error


def _quoted(argument: str, sweeps: bool = False) -> str:
    """Take a path or a name as typed, whatever Hydra's grammar would make of it."""
    key, _, value = argument.partition("=")
    is_list = key not in PATH_KEYS and value.startswith("[")
    if (
        key.lstrip("+") not in TEXT_KEYS
        or value == "null"
        or is_list
        or re.fullmatch(r"(['\"]).*\1", value)
    ):
        return argument

    def quote(text: str) -> str:
        text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
        return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + (m[2] and "\\'"), text) + "'"

    return f"{key}={','.join(map(quote, value.split(',') if sweeps and key != 'out' else [value]))}"


def _plain(composed: DictConfig, overrides: Sequence[str]) -> dict[str, Any]:
    try:
        # A run may be resumed from another working folder.
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise SeqmodelsError(str(error).splitlines()[0]) from error
    for key in PATH_KEYS:
        *groups, name = key.split(".")
        entry = config[groups[0]] if groups else config
        if entry.get(name):
            entry[name] = os.path.expanduser(entry[name])
            is_word = key in ("grammar", "test.noise") and not os.path.isfile(entry[name])
            if key != "out" and not is_word:
                entry[name] = os.path.abspath(entry[name])
    if config["resume"]:
        _check_resumable(config, overrides)
    return config


def _check_resumable(config: dict[str, Any], overrides: Sequence[str]) -> None:
    if not config["out"]:
        raise SeqmodelsError("resume=true needs out=FOLDER, the folder of the run")
    if not (stored := stored_config(Path(config["out"]))):
        return
    for key in (override.partition("=")[0].lstrip("+~") for override in overrides):
        parts = GROUP_MARKS.get(key, key).split(".")
        then, now = stored, config
        for part in parts:
            then, now = (v.get(part) if isinstance(v, dict) else None for v in (then, now))  # type: ignore[assignment]
        if parts[0] not in ("out", "resume", "trainer") and then != now:
            raise FileError(
                config["out"], f"was started with another {key} ({then!r:.60}), so cannot resume"
            )
