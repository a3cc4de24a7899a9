"""Versioned files of tensors and plain values: checkpoints, and saved models of arrays."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.base.files import write_atomically


def write_stored(path: str | os.PathLike, content: dict[str, Any]) -> None:
    # torch reports a full disk as a RuntimeError; our own write gives the cause.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with write_atomically(os.fspath(path), durable=True) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read_stored(path: str | os.PathLike, key: str, newest: int, kind: str) -> dict[str, Any]:
    """The content of a file whose format, under `key`, is at most `newest`. `kind` names it."""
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
        raise FileError(path, f"is damaged, or is not {kind}") from error
    found = content.get(key) if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise FileError(path, f"is not {kind}")
    if found > newest:
        cause = f"has format {found}, and this version reads up to {newest}; upgrade seqmodels"
        raise FileError(path, cause)
    return content


@contextmanager
def rebuilding(path: str | os.PathLike) -> Iterator[None]:
    """Blame the file for whatever goes wrong while a model is built from its content."""
    try:
        with torch.random.fork_rng([]):  # new layers draw their first weights
            yield
    except SeqmodelsError as error:
        raise FileError(os.fspath(path), str(error)) from error
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise FileError(os.fspath(path), f"is damaged ({error!r:.200})") from error
