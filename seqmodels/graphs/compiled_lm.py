"""ARPA files compiled once, and kept in the cache folder in a form that loads at once."""

import hashlib
import os
from pathlib import Path

from seqmodels.base.disk_cache import Content, read_or_make
from seqmodels.base.files import cache_folder
from seqmodels.base.progress import task
from seqmodels.base.serialisation import build, describe
from seqmodels.graphs.arpa import read_arpa
from seqmodels.graphs.ngram import NGram

VERSION = 1  # raise it when the same file starts to give another model
SMALL_BYTES = 1 << 18  # such a file is read in less time than its copy would take to write


def language_model_in(path: str | Path, spellings: dict[str, str] | None = None) -> NGram:
    """What `read_arpa` gives. The copy is known by the file's content, so it cannot go stale."""
    if not os.path.isfile(path) or os.path.getsize(path) < SMALL_BYTES:
        return read_arpa(path, spellings)
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(ascii(sorted(spellings.items())).encode() if spellings else b"")
    entry = cache_folder() / "language_models" / f"{digest.hexdigest()[:32]}-{VERSION}.pt"

    def make() -> NGram:
        with task(f"Reading {Path(path).name}"):
            return read_arpa(path, spellings)

    return read_or_make(entry, "ngram_format", VERSION, make, _packed, _unpacked)


def _packed(ngram: NGram) -> Content:
    """One string loads much faster than a list of words."""
    return {"ngram": {**describe(ngram), "words": ()}, "words": "\n".join(ngram.words)}


def _unpacked(content: Content) -> NGram:
    return build({**content["ngram"], "words": content["words"].split("\n")})
