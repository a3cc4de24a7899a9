"""Finding a public corpus on this machine, or fetching it and checking what arrived."""

import hashlib
import logging
import os
import re
import shutil
import tarfile
import tempfile
import urllib.request
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import IO

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.files import cache_folder, is_offline, preferred_cache_folder
from seqmodels.base.progress import task

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 10
MAX_EXTRACTED_BYTES = 1 << 30
BLOCK = 1 << 20


class Unavailable(SeqmodelsError):
    """A corpus is not on this machine and could not be downloaded."""


@dataclass(frozen=True)
class Source:
    """A gzipped tar archive with one top folder.

    `files` is a regular expression for the paths to keep, and `checksum` is of those files: the
    host does not promise that the archive's own bytes stay the same.
    """

    name: str
    url: str
    files: str
    checksum: str


@dataclass(frozen=True)
class File:
    """One download. An archive holds the folder `name` under one top folder."""

    name: str
    url: str
    md5: str | None = None
    is_archive: bool = False


def locate(source: Source) -> Path:
    """The corpus in $SEQMODELS_DATA, else in the cache folder, downloaded if need be."""
    for folder in _folders():
        if os.path.isdir(folder / source.name):
            return folder / source.name
    with _downloading(source.name, source.url):
        return _download(source, cache_folder() / source.name)


def gather(name: str, needed: Sequence[File], extras: Sequence[File]) -> Path:
    """A corpus of several downloads. A copy of the user's own may do without the `extras`."""
    *own, cached = (folder / name for folder in _folders())
    for folder in own:
        if all((folder / f.name).is_dir() or any(folder.glob(f"*/{f.name}")) for f in needed):
            return folder
    if all((cached / file.name).exists() for file in (*needed, *extras)):
        return cached
    for file in (*needed, *extras):
        with _downloading(name, file.url):
            if not (target := cache_folder() / name / file.name).exists():
                _fetch(file, target)
    return target.parent


def _folders() -> list[Path]:
    shared = os.environ.get("SEQMODELS_DATA")
    return ([Path(shared).expanduser()] if shared else []) + [preferred_cache_folder()]


@contextmanager
def _downloading(name: str, url: str) -> Iterator[None]:
    try:
        if is_offline():
            raise Unavailable("SEQMODELS_OFFLINE is set")
        yield
    except (Unavailable, OSError, EOFError, HTTPException, tarfile.TarError, zlib.error) as error:
        raise Unavailable(
            f"{name} is not in {' or '.join(map(str, _folders()))} and could not be downloaded "
            f"({getattr(error, 'reason', error)}). Unpack {url} and give its folder as data.root."
        ) from error


def _fetch(file: File, target: Path) -> None:
    """The target appears whole and checked, or not at all."""
    log.info("Downloading %s", file.url)
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as scratch:
        arrived, digest = Path(scratch, "download"), hashlib.md5(usedforsecurity=False)
        with (
            urllib.request.urlopen(file.url, timeout=TIMEOUT_SECONDS) as response,
            arrived.open("wb") as out,
        ):
            size = int(response.headers.get("Content-Length") or 0)
            with task(f"Downloading {file.name}", size) as advance:
                while block := response.read(BLOCK):
                    digest.update(block)
                    advance(out.write(block))
        if arrived.stat().st_size < size or file.md5 not in (None, digest.hexdigest()):
            raise Unavailable("what arrived is cut off, or lacks the expected checksum")
        if file.is_archive:
            with arrived.open("rb") as archive, task(f"Unpacking {file.name}"):
                _extract(
                    archive,
                    f"{re.escape(file.name)}/.*",
                    Path(scratch),
                    2 * arrived.stat().st_size + BLOCK,
                )
            arrived = Path(scratch, file.name)
        _put(arrived, target)


def _put(arrived: Path, target: Path) -> None:
    try:
        arrived.rename(target)
    except OSError:
        if not target.exists():  # otherwise another run was quicker
            raise


def checksum(folder: Path, files: str) -> str:
    """SHA-256 over the sorted relative paths that match `files`, and their contents."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*")):
        if re.fullmatch(files, name):
            digest.update(name.encode() + hashlib.sha256((folder / name).read_bytes()).digest())
    return digest.hexdigest()


def _download(source: Source, target: Path) -> Path:
    """The target appears whole and checked, or not at all."""
    log.info("Downloading %s from %s", source.name, source.url)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as scratch:
        unpacked = Path(scratch) / source.name
        with urllib.request.urlopen(source.url, timeout=TIMEOUT_SECONDS) as response:
            _extract(response, source.files, unpacked, MAX_EXTRACTED_BYTES)
        if checksum(unpacked, source.files) != source.checksum:
            raise Unavailable("the files that arrived do not have the expected checksum")
        _put(unpacked, target)
    return target


def _extract(stream: IO[bytes], files: str, folder: Path, limit: int) -> None:
    size = 0
    with tarfile.open(fileobj=stream, mode="r|gz") as archive:
        for member in archive:
            if (size := size + member.size) > limit:
                raise Unavailable("the archive is far larger than the corpus")
            name = member.name.partition("/")[2]
            wanted = member.isfile() and re.fullmatch(files, name) and ".." not in name
            if wanted and (content := archive.extractfile(member)):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with (folder / name).open("wb") as file:
                    shutil.copyfileobj(content, file)
