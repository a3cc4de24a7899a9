"""Reading and writing of versioned `torch.save` files, such as checkpoints and saved models."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.base.files import write_atomically


def write_archive(path: str | os.PathLike, content: dict[str, Any]) -> None:
    """Save a dict of tensors and plain values to `path`, atomically, and flush it to disk."""
    # Saving to memory first lets a full disk raise an OSError, not torch's vague RuntimeError.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with write_atomically(os.fspath(path), durable=True) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def read_archive(
    path: str | os.PathLike, key: str, newest: int, kind: str, given: bytes | None = None
) -> dict[str, Any]:
    """Load the dict in a `torch.save` file onto the CPU, without running any pickled code.

    Args:
        path: The file to load.
        key: The dict key under which the file stores its format version.
        newest: The highest format version that the caller supports.
        kind: The expected kind of file, for error messages, such as "a checkpoint".
        given: The file's bytes, if they are in memory already. `path` then only names them.

    Raises:
        FileError: If the file is unreadable, damaged, of another kind, or of a newer format.
    """
    path = os.fspath(path)
    try:
        data = io.BytesIO(Path(path).read_bytes() if given is None else given)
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
    version = content.get(key) if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise FileError(path, f"is not {kind}")
    if version > newest:
        cause = f"has format {version}, and this version reads up to {newest}; upgrade seqmodels"
        raise FileError(path, cause)
    return content


@contextmanager
def as_file_errors(path: str | os.PathLike) -> Iterator[None]:
    """Convert errors raised while building a model from the file `path` into a `FileError`.

    This context manager also restores the CPU's random state, which initialising layers advances.
    """
    try:
        with torch.random.fork_rng([]):
            yield
    except SeqmodelsError as error:
        raise FileError(os.fspath(path), str(error)) from error
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise FileError(os.fspath(path), f"is damaged ({error!r:.200})") from error
