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
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from typing import IO

from seqmodels.data.files import cache_folder, preferred_cache_folder
from seqmodels.errors import SeqmodelsError

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 10
MAX_EXTRACTED_BYTES = 1 << 30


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


def locate(source: Source) -> Path:
    """The corpus in $SEQMODELS_DATA, else in the cache folder, downloaded if need be."""
    shared = os.environ.get("SEQMODELS_DATA")
    folders = ([Path(shared).expanduser()] if shared else []) + [preferred_cache_folder()]
    for folder in folders:
        if os.path.isdir(folder / source.name):
            return folder / source.name
    try:
        if os.environ.get("SEQMODELS_OFFLINE", "").lower() not in ("", "0", "false", "no"):
            raise Unavailable("SEQMODELS_OFFLINE is set")
        return _download(source, cache_folder() / source.name)
    except (Unavailable, OSError, EOFError, HTTPException, tarfile.TarError, zlib.error) as error:
        raise Unavailable(
            f"{source.name} is not in {' or '.join(map(str, folders))} and could not be downloaded "
            f"({getattr(error, 'reason', error)}). Unpack {source.url} and give its folder as "
            "data.root."
        ) from error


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
            _extract(response, source.files, unpacked)
        if checksum(unpacked, source.files) != source.checksum:
            raise Unavailable("the files that arrived do not have the expected checksum")
        try:
            unpacked.rename(target)
        except OSError:
            if not target.is_dir():  # otherwise another run was quicker
                raise
    return target


def _extract(stream: IO[bytes], files: str, folder: Path) -> None:
    size = 0
    with tarfile.open(fileobj=stream, mode="r|gz") as archive:
        for member in archive:
            if (size := size + member.size) > MAX_EXTRACTED_BYTES:
                raise Unavailable("the archive is far larger than the corpus")
            name = member.name.partition("/")[2]
            wanted = member.isfile() and re.fullmatch(files, name) and ".." not in name
            if wanted and (content := archive.extractfile(member)):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with (folder / name).open("wb") as file:
                    shutil.copyfileobj(content, file)
