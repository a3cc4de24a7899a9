"""Where we keep what can be rebuilt, and how we write a file so that a kill cannot damage it."""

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
    """$SEQMODELS_CACHE, else the user's cache folder. It may be read-only or absent."""
    chosen = os.environ.get("SEQMODELS_CACHE") or platformdirs.user_cache_dir("seqmodels")
    return Path(chosen).expanduser().absolute()


def cache_folder() -> Path:
    """The preferred cache folder if we can write there, else one that lasts for this process."""
    folder = preferred_cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _stand_in_for(folder)
    return folder


@functools.cache
def _stand_in_for(folder: Path) -> Path:
    temporary = tempfile.mkdtemp(prefix="seqmodels-")
    atexit.register(shutil.rmtree, temporary, ignore_errors=True)
    log.warning("Cannot write to %s, so nothing is kept between runs. Set SEQMODELS_CACHE.", folder)
    return Path(temporary)


@contextmanager
def write_atomically(path: str | Path, durable: bool = False) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that replaces `path` if the block succeeds.

    Readers see the old file or the whole new one. `durable` waits for the disk first, so that this
    holds after a power cut too; it is too slow for thousands of small files.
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
    """Whether the user has forbidden downloads."""
    return os.environ.get("SEQMODELS_OFFLINE", "").lower() not in ("", "0", "false", "no")
