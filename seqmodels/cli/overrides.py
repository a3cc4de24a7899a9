"""From what the user typed to Hydra's grammar, and from Hydra's config to plain values."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.data.corpora.download import checksum
from seqmodels.data.corpora.named import FSDD
from seqmodels.recogniser.checkpoint import is_shipped
from seqmodels.training.config.schema import Config, ModelConfig, checked
from seqmodels.training.config.validation import Problems, checked_entries, suggestion
from seqmodels.training.run.folder import stored_config, with_moved_files

PATH_KEYS = ("out", "ckpt_path", "init_from", "data.root", "lexicon", "grammar", "test.noise")
GROUP_MARKS = {"model": "model.name", "data": "data._target_", "objective": "model.stages.mmi"}
TEXT_KEYS = (*PATH_KEYS, "data.test_speaker", "data.valid_speaker")
INHERITED = re.compile(r"model\.units|(features|model\.emission)(\.[\w.]+)?")  # from init_from
NETWORK_OBJECTIVES = ("ctc", "flat_mmi")
MODEL_KEYS = (*ModelConfig.model_fields, "mmi", "report", "precision")


def for_hydra(argument: str, sweeps: bool = False) -> str:
    """Take a path or a name as typed, whatever Hydra's grammar would make of it.

    A nested key may be added with `+` even if it has a default, and a Trainer's option without.
    """
    argument = re.sub(r"^(\+(?=\w+\.[\w.]+=)|(?=trainer\.[\w.]+=))", "++", argument)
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


def with_recipe(arguments: Sequence[str]) -> list[str]:
    """A model that comes with the package is adapted, unless another recipe is named."""
    given = dict(argument.partition("=")[::2] for argument in arguments)
    adapts = is_shipped(given.get("init_from")) and "model" not in given
    place = list(arguments).index(f"init_from={given['init_from']}") if adapts else 0
    return [*arguments[:place], *["model=aligner"] * adapts, *arguments[place:]]


def plain_config(
    composed: DictConfig, overrides: Sequence[str], from_defaults: bool = True
) -> dict[str, Any]:
    """`from_defaults` says that the overrides are all that the user has chosen."""
    try:
        # A run may be resumed from another working folder.
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise SeqmodelsError(str(error).splitlines()[0]) from error
    for key in PATH_KEYS:
        *groups, name = key.split(".")
        entry = config.get(groups[0]) if groups else config
        if isinstance(entry, dict) and isinstance(entry.get(name), str) and entry[name]:
            entry[name] = os.path.expanduser(entry[name])
            is_word = key in ("grammar", "test.noise") and not os.path.isfile(entry[name])
            is_word |= key == "init_from" and is_shipped(entry[name])
            if key != "out" and not is_word:
                entry[name] = os.path.abspath(entry[name])
    _drop_referred_keys(config, str(OmegaConf.to_container(composed)), overrides)
    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    if "data" not in keys and "data.root" in keys:
        _take_root_as_folder(config["data"])
    if config.get("init_from") and (kept := sorted(filter(INHERITED.fullmatch, keys))):
        config["overridden"] = kept
    _check_objective(config, overrides)
    if checked(config).resume:
        _check_resumable(config, keys, from_defaults)
    return config


def _check_objective(config: dict[str, Any], overrides: Sequence[str]) -> None:
    for name in NETWORK_OBJECTIVES:
        if f"objective={name}" in overrides and not config["model"].get("late_encoder"):
            raise SeqmodelsError(f"objective={name} trains a deep network, so needs model=neural")


def _take_root_as_folder(data: dict[str, Any]) -> None:
    """A root alone leaves `data` at the default corpus, whose name other speech must not get."""
    is_default = (
        data.get("_target_") == "seqmodels.data.corpora.named.fsdd" and "fallback" not in data
    )
    if is_default and data["root"] and checksum(Path(data["root"]), FSDD.files) != FSDD.checksum:
        data["_target_"] = "seqmodels.data.corpora.named.folder"


def _drop_referred_keys(config: dict[str, Any], unresolved: str, overrides: Sequence[str]) -> None:
    """A key of the user's own is there for others to refer to. Otherwise it is a mistake."""

    def is_referred_to(key: str) -> bool:
        return bool(re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", unresolved))

    for key in config.keys() - Config.model_fields.keys():
        if is_referred_to(key):
            del config[key]
    for override in overrides:
        added = re.match(r"\++model\.(\w+)=", override)
        if added and added[1] not in MODEL_KEYS and not is_referred_to(added[1]):
            advice = suggestion(added[1], [key for key in config["model"] if key != added[1]])
            raise SeqmodelsError(f"model.{added[1]}: no stage uses such a key{advice}")


def _check_resumable(config: dict[str, Any], keys: list[str], from_defaults: bool) -> None:
    if not config["out"]:
        raise SeqmodelsError("resume=true needs out=FOLDER, the folder of the run")
    if not (stored := stored_config(Path(config["out"]))):
        # With the settings of a run, resume=true also starts one.
        if from_defaults and {key.partition(".")[0] for key in keys} <= {
            "out",
            "resume",
            "trainer",
        }:
            raise FileError(config["out"], "holds no run to resume; check the name")
        return
    stored = with_moved_files(stored, config)
    for key in keys:
        parts = GROUP_MARKS.get(key, key).split(".")
        then, now = (checked_entries(side, "", Problems()) for side in (stored, config))
        for part in parts:
            then, now = (v.get(part) if isinstance(v, dict) else None for v in (then, now))  # type: ignore[assignment]
        if parts[0] not in ("out", "resume", "ckpt_path", "trainer") and then != now:
            raise FileError(
                config["out"], f"was started with another {key} ({then!r:.60}), so cannot resume"
            )
