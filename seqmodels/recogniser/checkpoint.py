"""The checkpoint file: a Lightning checkpoint of tensors and plain values, read without Lightning.

`hyper_parameters["recogniser"]` describes the model's classes and constructor arguments (see
`describe`), and `state_dict` contains its values. A matrix may be stored as 8-bit integers, with
a scale for each row under the same key in `scales`. Class paths and constructor arguments are thus
part of the format. To change one, increase FORMAT_VERSION, and then list the class in
`base/migration.toml` or convert old files in `read`.
"""

import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import nn

from seqmodels.base.archive import as_file_errors, read_archive, write_archive
from seqmodels.base.compiled_modules import with_keys_of, with_plain_keys
from seqmodels.base.serialisation import build, describe
from seqmodels.recogniser.checkpoint_checks import SizeGuard, check_restored

FORMAT_VERSION = 3
PREFIX = "recogniser."
SHIPPED = {name: Path(__file__).with_name(f"{name}.ckpt") for name in ("english", "multilingual")}


def content_of(recogniser: nn.Module) -> dict[str, Any]:
    """Return a model's checkpoint entries: its classes and arguments, and its CPU state dict."""
    values = with_plain_keys(recogniser.state_dict(prefix=PREFIX))
    return {
        "hyper_parameters": {"recogniser": describe(recogniser)},
        "state_dict": {key: value.cpu() for key, value in values.items()},
    }


def save(recogniser: nn.Module, path: str | os.PathLike, **extra: Any) -> None:
    """Write a recogniser's checkpoint, with `extra` as additional top-level entries."""
    header = {"seqmodels_format": FORMAT_VERSION, "pytorch-lightning_version": version("lightning")}
    write_archive(path, {**header, "epoch": 0, "global_step": 0, **content_of(recogniser), **extra})


def is_shipped(name: object) -> bool:
    """Return whether `name` is that of a model in the package, even if a file has it too."""
    return isinstance(name, str) and name in SHIPPED


def read(path: str | os.PathLike, given: bytes | None = None) -> dict[str, Any]:
    """Read a checkpoint file, or a packaged one such as "english", without building the model.

    If the file's bytes are `given`, `path` only names them.
    """
    path = SHIPPED[str(path)] if is_shipped(path) else path
    return read_archive(path, "seqmodels_format", FORMAT_VERSION, "a seqmodels checkpoint", given)


def restore(content: dict[str, Any], path: str | os.PathLike, trust: bool = False) -> Any:
    """Build a recogniser from a checkpoint's content, and check it for signs of damage.

    `path` is used in error messages. Classes from outside seqmodels are built only with `trust`.
    """
    with as_file_errors(path):
        description = content["hyper_parameters"]["recogniser"]
        with SizeGuard(description, content["state_dict"]):
            recogniser = build(description, trust)
        load_values(recogniser, content)
        check_restored(recogniser)
    return recogniser


def load_values(recogniser: nn.Module, content: dict[str, Any]) -> None:
    """Load a checkpoint's tensors into a recogniser, converting it to float64 if they all are."""
    values = {key.removeprefix(PREFIX): value for key, value in content["state_dict"].items()}
    if all(v.dtype == torch.float64 for v in values.values() if v.is_floating_point()):
        recogniser.double()
    recogniser.load_state_dict(with_keys_of(recogniser, values))
    for key, scales in content.get("scales", {}).items():
        recogniser.get_parameter(key.removeprefix(PREFIX)).data.mul_(scales)
