"""A disk cache of FLAC copies of the recordings that libsndfile cannot read directly."""

import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from seqmodels.base.errors import AudioError, FileError
from seqmodels.base.files import cache_folder, write_atomically

MAX_COPIES = 256

_writing = threading.RLock()  # so that threads which read segments of one file decode it once


def cached_flac_copy(
    path: str | Path, status: os.stat_result, write: Callable[[Path], bool | None]
) -> tuple[Path, bool]:
    """Return the path of a cached FLAC copy of a recording, and whether the original is truncated.

    If there is no copy for this `path` and file `status`, `write` is called with the path to
    write it to. It returns True if it finds the original truncated.
    """
    version = os.path.abspath(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
    name = hashlib.blake2b(ascii(version).encode(), digest_size=16).hexdigest()
    copy = cache_folder() / "decoded" / f"{name}.flac"
    cut_off = copy.with_suffix(".truncated")
    try:
        with _writing:
            if not copy.exists():
                _evict_oldest(copy.parent)
                with write_atomically(copy) as temporary:
                    if write(temporary):
                        cut_off.touch()
    except AudioError:
        raise
    except FileError as error:
        raise AudioError(path, f"needs a decoded copy, but {error}") from error
    return copy, cut_off.exists()


def _evict_oldest(folder: Path) -> None:
    """Delete the oldest FLAC copies in a cache folder, leaving room for one more."""
    with suppress(OSError):  # another process may be deleting the same files
        copies = sorted(folder.glob("[!.]*.flac"), key=os.path.getmtime, reverse=True)
        for old in copies[MAX_COPIES - 1 :]:
            old.unlink()
            old.with_suffix(".truncated").unlink(missing_ok=True)
