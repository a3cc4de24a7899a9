"""Plain copies, in the cache folder, of recordings that libsndfile cannot read as they are."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from seqmodels.base.errors import AudioError, FileError
from seqmodels.base.files import cache_folder, write_atomically

MAX_COPIES = 256


def plain_copy(
    path: str | Path, status: os.stat_result, write: Callable[[Path], bool | None]
) -> tuple[Path, bool]:
    """A FLAC file that `write` has filled, and whether `write` found the original cut off."""
    version = os.path.abspath(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns
    name = hashlib.blake2b(ascii(version).encode(), digest_size=16).hexdigest()
    copy = cache_folder() / "decoded" / f"{name}.flac"
    cut_off = copy.with_suffix(".truncated")
    if not copy.exists():
        _make_room(copy.parent)
        try:
            with write_atomically(copy) as temporary:
                if write(temporary):
                    cut_off.touch()
        except AudioError:
            raise
        except FileError as error:
            raise AudioError(path, f"needs a decoded copy, but {error}") from error
    return copy, cut_off.exists()


def _make_room(folder: Path) -> None:
    with suppress(OSError):  # another process may be at it too
        copies = sorted(folder.glob("[!.]*.flac"), key=os.path.getmtime, reverse=True)
        for old in copies[MAX_COPIES - 1 :]:
            old.unlink()
            old.with_suffix(".truncated").unlink(missing_ok=True)
