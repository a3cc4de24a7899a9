"""The cache folder's location, atomic file writing, and the setting that forbids downloads."""

import atexit
import functools
import logging
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from seqmodels.base.errors import FileError

log = logging.getLogger(__name__)


def preferred_cache_folder() -> Path:
    """Return $SEQMODELS_CACHE, or else the user's cache folder. It may be absent or read-only."""
    chosen = os.environ.get("SEQMODELS_CACHE") or platformdirs.user_cache_dir("seqmodels")
    return Path(chosen).expanduser().absolute()


def cache_folder() -> Path:
    """Return a writable cache folder, creating it if necessary.

    If the preferred folder is not writable, a temporary one is used, and deleted at exit.
    """
    folder = preferred_cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _temporary_cache_folder(folder)
    return folder


@functools.cache
def _temporary_cache_folder(folder: Path) -> Path:
    temporary = tempfile.mkdtemp(prefix="seqmodels-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    log.warning("Cannot write to %s, so nothing is kept between runs. Set SEQMODELS_CACHE.", folder)
    return Path(temporary)


@contextmanager
def write_atomically(path: str | Path, durable: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the `with` block succeeds.

    The temporary path has the same suffix. Readers see either the old file or the complete new one.
    `durable` flushes the data to disk first, so that this is true after a power cut too; it is too
    slow for thousands of small files. An `OSError` is raised as a `FileError`.
    """
    path = Path(path)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        if durable:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise FileError(path, f"cannot be written ({error.strerror or error})") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def is_offline() -> bool:
    """Return whether the environment variable SEQMODELS_OFFLINE forbids downloads."""
    return os.environ.get("SEQMODELS_OFFLINE", "").lower() not in ("", "0", "false", "no")
