"""The checkpoint file: a Lightning checkpoint of tensors and plain values, read without Lightning.

`hyper_parameters["recogniser"]` describes the model's present shape (see `parts.py`), and
`state_dict` holds its values. Class paths and constructor arguments are thus part of the format:
to change one, raise FORMAT_VERSION and migrate older files in `read`.
"""

import io
import os
import zipfile
from importlib.metadata import version
from typing import Any

import torch
from torch import nn

from seqmodels.data.files import write_atomically
from seqmodels.errors import FileError, SeqmodelsError
from seqmodels.parts import build, describe

FORMAT_VERSION = 1
PREFIX = "recogniser."


def save(recogniser: nn.Module, path: str | os.PathLike, **extra: Any) -> None:
    content = {
        "seqmodels_format": FORMAT_VERSION,
        "pytorch-lightning_version": version("lightning"),
        "epoch": 0,
        "global_step": 0,
        "hyper_parameters": {"recogniser": describe(recogniser)},
        "state_dict": {k: v.cpu() for k, v in recogniser.state_dict(prefix=PREFIX).items()},
        **extra,
    }
    # torch reports a full disk as a RuntimeError; our own write gives the cause.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with write_atomically(os.fspath(path), durable=True) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read(path: str | os.PathLike) -> dict[str, Any]:
    path = os.fspath(path)
    try:
        with open(path, "rb") as file:
            data = io.BytesIO(file.read())
    except OSError as error:
        raise FileError(path, f"cannot be read ({error.strerror})") from error
    try:
        # torch does not verify the archive's checksums, and would load flipped bits as weights.
        if damaged := zipfile.ZipFile(data).testzip():
            raise zipfile.BadZipFile(damaged)
        data.seek(0)
        content = torch.load(data, map_location="cpu", weights_only=True)
    except Exception as error:  # a foreign file can make either reader raise nearly anything
        raise FileError(path, "is damaged, or is not a seqmodels checkpoint") from error
    found = content.get("seqmodels_format") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise FileError(path, "is not a seqmodels checkpoint")
    if found > FORMAT_VERSION:
        cause = f"has format {found}, and this version reads up to {FORMAT_VERSION}"
        raise FileError(path, f"{cause}; upgrade seqmodels")
    return content


def restore(content: dict[str, Any], path: str | os.PathLike, trust: bool = False) -> Any:
    """Build the recogniser that `read` found at `path`."""
    try:
        with torch.random.fork_rng([]):  # new layers draw their first weights
            recogniser = build(content["hyper_parameters"]["recogniser"], trust)
        load_values(recogniser, content)
    except SeqmodelsError as error:
        raise FileError(os.fspath(path), str(error)) from error
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise FileError(os.fspath(path), f"is damaged ({error!r:.200})") from error
    return recogniser


def load_values(recogniser: nn.Module, content: dict[str, Any]) -> None:
    values = {key.removeprefix(PREFIX): value for key, value in content["state_dict"].items()}
    if all(v.dtype == torch.float64 for v in values.values() if v.is_floating_point()):
        recogniser.double()
    recogniser.load_state_dict(values)
