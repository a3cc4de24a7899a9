"""Translating command-line overrides for Hydra, and the composed config into plain values."""

import os
import re
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.cli.conf import CONF
from seqmodels.data.corpora import named
from seqmodels.data.corpora.download import checksum
from seqmodels.recogniser.checkpoint import is_shipped
from seqmodels.training.config.schema import Config, ModelConfig, checked
from seqmodels.training.config.validation import normalised
from seqmodels.training.run.folder import LAUNCH_KEYS, stored_config, with_moved_files

PATH_KEYS = ("out", "ckpt_path", "init_from", "data.root", "lexicon", "grammar", "test.noise")
TEXT_KEYS = (*PATH_KEYS, "data.test_speaker", "data.valid_speaker", "language")
INHERITED = re.compile(r"model\.units|(features|model\.emission)(\.[\w.]+)?")  # set by init_from


def for_hydra(argument: str, sweeps: bool = False) -> str:
    """Rewrite one `key=value` argument for Hydra, quoting paths and names so they stay literal.

    It also allows `+` on a nested key that exists already, and a new `trainer` key without `+`.
    With `sweeps`, commas still separate the values to sweep over.
    """
    argument = re.sub(r"^(\+(?=\w+\.[\w.]+=)|(?=trainer\.[\w.]+=))", "++", argument)
    key, _, value = argument.partition("=")
    is_list = key not in PATH_KEYS and value.startswith("[")
    is_quoted = re.fullmatch(r"(['\"]).*\1", value)
    if key.lstrip("+") not in TEXT_KEYS or value == "null" or is_list or is_quoted:
        return argument

    def quote(text: str) -> str:
        text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
        return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + (m[2] and "\\'"), text) + "'"

    return f"{key}={','.join(map(quote, value.split(',') if sweeps and key != 'out' else [value]))}"


def with_recipe(arguments: Sequence[str]) -> list[str]:
    """Return the arguments, adding `model=` if `init_from` names a pretrained model in the package.

    That model's file in conf/model names, under `adapt_with`, the config that fine-tunes it. A
    `model=` that the user gave is kept.
    """
    given = dict(argument.partition("=")[::2] for argument in arguments)
    if not is_shipped(name := given.get("init_from")) or "model" in given:
        return list(arguments)
    recipe = yaml.safe_load((CONF / "model" / f"{name}.yaml").read_bytes())["adapt_with"]
    place = list(arguments).index(f"init_from={name}")
    return [*arguments[:place], f"model={recipe}", *arguments[place:]]


def plain_config(
    composed: DictConfig, overrides: Sequence[str], from_defaults: bool = True
) -> dict[str, Any]:
    """Resolve and validate Hydra's config, and return it as plain values with absolute input paths.

    `from_defaults` means that the base config is the package's, so `overrides` are the user's only
    choices.
    """
    try:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise SeqmodelsError(str(error).splitlines()[0]) from error
    for key in PATH_KEYS:  # a run may be resumed from another working folder
        *groups, name = key.split(".")
        entry = config.get(groups[0]) if groups else config
        if isinstance(entry, dict) and isinstance(entry.get(name), str) and entry[name]:
            entry[name] = os.path.expanduser(entry[name])
            is_word = key in ("grammar", "test.noise") and not os.path.isfile(entry[name])
            is_word |= key == "init_from" and is_shipped(entry[name])
            if key != "out" and not is_word:
                entry[name] = os.path.abspath(entry[name])
    unresolved: Any = OmegaConf.to_container(composed)
    _drop_referred_keys(config, str(unresolved), overrides)
    keys = [override.partition("=")[0].lstrip("+~") for override in overrides]
    if "data.root" in keys:
        _take_root_as_folder(config["data"])
    is_pretrained = config.get("init_from") or (config.get("model") or {}).get("start_from")
    if is_pretrained and (kept := sorted(filter(INHERITED.fullmatch, keys))):
        config["overridden"] = kept
    valid = checked(config)
    for name, stage in valid.model.stages.items():
        if stage and _would_hide_override(
            unresolved["model"]["stages"], name, stage.replaces, keys
        ):
            config["model"]["stages"][name]["when"] = "never"
    if valid.resume:
        _check_resumable(config, keys, from_defaults)
    return config


def _take_root_as_folder(data: dict[str, Any]) -> None:
    """Make `data.root=` without `data=` read that corpus, and not the package's own digits.

    A root that is the original Free Spoken Digit Dataset is read as `data=fsdd`.
    """
    if data.get("_target_") == f"{named.__name__}.digits" and data["root"]:
        is_fsdd = checksum(Path(data["root"]), named.FSDD.files) == named.FSDD.checksum
        data["_target_"] = f"{named.__name__}.{'fsdd' if is_fsdd else 'folder'}"


def _drop_referred_keys(config: dict[str, Any], unresolved: str, overrides: Sequence[str]) -> None:
    """Remove user-defined top-level keys that serve as `${...}` variables, so validation passes.

    Raises a `SeqmodelsError` for a key added under `model` that nothing refers to.
    """

    for key in config.keys() - Config.model_fields.keys():
        if _refers_to(unresolved, key):
            del config[key]
    for override in overrides:
        if not (added := re.match(r"\++model\.(\w+)=", override)):
            continue
        # The files outside conf/model read optional keys of a recipe, even if they are not chosen.
        shared = [path for path in CONF.rglob("*.yaml") if CONF / "model" not in path.parents]
        text, key = unresolved + "".join(path.read_text("utf-8") for path in shared), added[1]
        if key not in ModelConfig.model_fields and not _refers_to(text, key):
            known = ", ".join(name for name in config["model"] if name != key)
            raise SeqmodelsError(f"model.{key}: no stage uses such a key; choose from {known}")


def _would_hide_override(
    stages: dict[str, Any], name: str, replaced: Sequence[str], keys: Sequence[str]
) -> bool:
    """Return whether the user set a key that affects only the `replaced` stages.

    Stage `name` is judged together with any other that replaces the same ones. `stages` still has
    its `${...}` interpolations, and `keys` are the dotted keys of the overrides.
    """
    theirs, replaces = str([stages.get(other) for other in replaced]), stages[name].get("replaces")
    own = str([stage for stage in stages.values() if stage and stage.get("replaces") == replaces])
    for key in keys:
        match key.split("."):
            case ["model", "stages", stage, *_] if stage in replaced:
                return True
            case ["model", setting, *_] if _refers_to(theirs, setting):
                if not _refers_to(own, setting):
                    return True
    return False


def _refers_to(text: str, key: str) -> bool:
    """Return whether any `${...}` interpolation in a config's text mentions `key`."""
    return bool(re.search(rf"\$\{{[^}}]*\b{re.escape(key)}\b", text))


def _check_resumable(config: dict[str, Any], keys: list[str], from_defaults: bool) -> None:
    """Raise an error if `resume=true` has no run to resume, or an override conflicts with it."""
    if not config["out"]:
        raise SeqmodelsError("resume=true needs out=FOLDER, the folder of the run")
    if not (stored := stored_config(Path(config["out"]))):
        # Given the settings of a run, resume=true may also start one.
        if from_defaults and {key.partition(".")[0] for key in keys} <= LAUNCH_KEYS:
            raise FileError(config["out"], "contains no run to resume; check the name")
        return
    marks = {"model": "model.name", "data": "data._target_"}  # a key that identifies each choice
    both = normalised(with_moved_files(stored, config)), normalised(config)
    for key in keys:
        places = _objective_keys(*both) if key == "objective" else [marks.get(key, key)]
        for parts in (place.split(".") for place in places):
            then, now = (reduce(_child, parts, side) for side in both)
            if parts[0] not in {*LAUNCH_KEYS, "ckpt_path"} and then != now:
                cause = f"was started with another {key} ({then!r:.60}), so cannot resume"
                raise FileError(config["out"], cause)


def _objective_keys(*configs: dict[str, Any]) -> list[str]:
    """Return the dotted keys in which configs differ if they were given different `objective=`.

    That choice appends the last stage, or changes a stage's objective or supervision.
    """
    recipes = [config["model"]["stages"] for config in configs]
    shared = [name for name in recipes[0] if all(stages.get(name) for stages in recipes)]
    keys = [f"{name}.{key}" for name in shared for key in ("objective._target_", "supervision")]
    keys += [next(reversed(stages), "") for stages in recipes]
    return [f"model.stages.{key}" for key in keys]


def _child(entry: Any, key: str) -> Any:
    return entry.get(key) if isinstance(entry, dict) else None
