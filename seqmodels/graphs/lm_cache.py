"""A disk cache of parsed ARPA language models, in a binary form that loads quickly."""

import hashlib
import os
from pathlib import Path

from seqmodels.base.disk_cache import Content, load_or_build
from seqmodels.base.files import cache_folder
from seqmodels.base.progress import task
from seqmodels.base.serialisation import build, describe
from seqmodels.graphs.arpa import read_arpa
from seqmodels.graphs.ngram import NGram

VERSION = 1  # increment it when parsing changes
SMALL_BYTES = 1 << 18  # a smaller file is parsed faster than it is cached


def read_arpa_cached(path: str | Path, spellings: dict[str, str] | None = None) -> NGram:
    """Read an ARPA file as `read_arpa` does, and cache the parsed model on disk unless it is small.

    The cache key is a hash of the file's content and of `spellings`, so an entry cannot go stale.
    """
    if not os.path.isfile(path) or os.path.getsize(path) < SMALL_BYTES:
        return read_arpa(path, spellings)
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(ascii(sorted(spellings.items())).encode() if spellings else b"")
    entry = cache_folder() / "language_models" / f"{digest.hexdigest()[:32]}-{VERSION}.pt"

    def make() -> NGram:
        with task(f"Reading {Path(path).name}"):
            return read_arpa(path, spellings)

    return load_or_build(entry, "ngram_format", VERSION, make, _pack, _unpack)


def _pack(ngram: NGram) -> Content:
    """Serialise an n-gram with its words in one string, which loads much faster than a list."""
    return {"ngram": {**describe(ngram), "words": ()}, "words": "\n".join(ngram.words)}


def _unpack(content: Content) -> NGram:
    return build({**content["ngram"], "words": content["words"].split("\n")})
