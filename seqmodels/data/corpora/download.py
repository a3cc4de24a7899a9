"""Lookup of public corpora on this machine, and their download with checksum verification."""

import hashlib
import logging
import os
import re
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import requests
import tenacity
from filelock import FileLock

from seqmodels.base.errors import SeqmodelsError
from seqmodels.base.files import cache_folder, is_offline, preferred_cache_folder
from seqmodels.base.progress import task

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 10
MAX_EXTRACTED_BYTES = 1 << 30  # or twice the archive's size, if that is more
ATTEMPTS = 5  # for a download, with waits of 1, 2, 4 and 8 seconds between them
BLOCK = 1 << 16  # bytes read at a time


class Unavailable(SeqmodelsError):
    """The error raised when a corpus is not on this machine and cannot be downloaded."""


@dataclass(frozen=True)
class Source:
    """A downloadable file, or a gzipped tar archive with a single top-level folder.

    Attributes:
        name: The name of the local file or folder.
        url: The address to download.
        files: A regular expression for the paths to extract, below the archive's top-level folder.
            Empty for a file that is not an archive.
        checksum: The expected `checksum` of the extracted files, for a host that does not
            guarantee that the archive's own bytes stay the same.
        md5: The expected MD5 of the downloaded bytes.
        subfolder: The extracted folder to keep. By default, the top-level folder.
    """

    name: str
    url: str
    files: str = ""
    checksum: str | None = None
    md5: str | None = None
    subfolder: str = ""


def locate(source: Source) -> Path:
    """Return a corpus's folder in `$SEQMODELS_DATA` or the cache, downloading it if necessary."""
    for folder in _search_folders():
        if os.path.isdir(folder / source.name):
            return folder / source.name
    with _downloading(source.name, source.url):
        _download(source, target := cache_folder() / source.name)
    return target


def locate_on_github(repository: str, commit: str, files: str) -> Path:
    """Return the folder of the `files` (a regular expression) of a repository at a commit."""
    url = f"https://github.com/{repository}/archive/{commit}.tar.gz"
    return locate(Source(repository.partition("/")[2], url, files))


def locate_parts(name: str, needed: Sequence[Source], extras: Sequence[Source]) -> Path:
    """Return the folder of a corpus that consists of several downloads, fetching missing ones.

    A copy in `$SEQMODELS_DATA` is used if it has the `needed` archives' folders. Otherwise these
    and the `extras`, such as a lexicon, are downloaded into the cache.
    """
    *shared, cached = (folder / name for folder in _search_folders())
    for folder in shared:
        if all((folder / f.name).is_dir() or any(folder.glob(f"*/{f.name}")) for f in needed):
            return folder
    if all((cached / file.name).exists() for file in (*needed, *extras)):
        return cached
    for file in (*needed, *extras):
        with _downloading(name, file.url):
            if not (target := cache_folder() / name / file.name).exists():
                _download(file, target)
    return target.parent


def _search_folders() -> list[Path]:
    shared = os.environ.get("SEQMODELS_DATA")
    return ([Path(shared).expanduser()] if shared else []) + [preferred_cache_folder()]


@contextmanager
def _downloading(name: str, url: str) -> Iterator[None]:
    """Return a context that converts any download failure to `Unavailable`, with advice.

    It fails at once if `$SEQMODELS_OFFLINE` is set.
    """
    try:
        if is_offline():
            raise Unavailable("SEQMODELS_OFFLINE is set")
        yield
    except (Unavailable, OSError, EOFError, tarfile.TarError, zlib.error) as error:
        folders = " or ".join(map(str, _search_folders()))
        cause = f"could not be downloaded ({error})"
        advice = f"Unpack {url} and give its folder as data.root."
        raise Unavailable(f"{name} is not in {folders} and {cause}. {advice}") from error


def checksum(folder: Path, files: str) -> str:
    """Return the SHA-256 of the paths and contents of a folder's files that match regex `files`."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*")):
        if re.fullmatch(files, name):
            digest.update(name.encode() + hashlib.sha256((folder / name).read_bytes()).digest())
    return digest.hexdigest()


def _download(source: Source, target: Path) -> None:
    """Download, verify and unpack `source`, then move it to `target` atomically.

    The bytes of an interrupted download stay in a hidden file beside `target`, and the next call
    continues from them.
    """
    log.info("Downloading %s from %s", source.name, source.url)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".partial-{target.name}")
    with FileLock(target.with_name(f".lock-{target.name}")):
        if target.exists():  # another process has finished it
            return
        _fetch(source, partial)
        try:
            _verify_and_unpack(source, partial, target)
        finally:
            partial.unlink(missing_ok=True)


def _is_transient(error: BaseException) -> bool:
    """Return whether a request failed in a way that a later attempt may not."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code >= 500 or error.response.status_code == 429
    return isinstance(error, requests.RequestException)


@tenacity.retry(
    retry=tenacity.retry_if_exception(_is_transient),
    stop=tenacity.stop_after_attempt(ATTEMPTS),
    wait=tenacity.wait_exponential(),
    reraise=True,
)
def _fetch(source: Source, path: Path) -> None:
    """Save the bytes at a source's URL to `path`, after any that it has if the server allows."""
    start = path.stat().st_size if path.exists() else 0
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={start}-"} if start else {})
    with requests.get(source.url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as reply:
        if reply.status_code == requests.codes.range_not_satisfiable:  # nothing is missing
            return
        reply.raise_for_status()
        mode = "ab" if reply.status_code == requests.codes.partial_content else "wb"
        size = int(reply.headers.get("Content-Length") or 0)
        with path.open(mode) as file, task(f"Downloading {source.name}", size) as advance:
            for block in reply.iter_content(BLOCK):
                advance(file.write(block))


def _verify_and_unpack(source: Source, download: Path, target: Path) -> None:
    """Check a finished download's checksums, and move it or its extracted files to `target`."""
    with download.open("rb") as file:
        md5 = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    if source.md5 not in (None, md5):
        raise Unavailable("the download does not have the expected checksum")
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as scratch:
        result = download
        if source.files:
            with task(f"Unpacking {source.name}"):
                _extract(download, source.files, unpacked := Path(scratch, "unpacked"))
            result = unpacked / source.subfolder
            if source.checksum and checksum(result, source.files) != source.checksum:
                raise Unavailable("the downloaded files do not have the expected checksum")
        result.rename(target)


def _extract(path: Path, files: str, folder: Path) -> None:
    """Extract the files that match regex `files` from a `.tar.gz`, without its top-level folder."""
    size, limit = 0, max(MAX_EXTRACTED_BYTES, 2 * path.stat().st_size)
    with tarfile.open(path, "r|gz") as archive:
        for member in archive:
            if (size := size + member.size) > limit:
                raise Unavailable("the archive is far larger than the corpus")
            name = member.name.partition("/")[2]
            wanted = member.isfile() and re.fullmatch(files, name) and ".." not in name
            if wanted and (content := archive.extractfile(member)):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                with (folder / name).open("wb") as file:
                    shutil.copyfileobj(content, file)
