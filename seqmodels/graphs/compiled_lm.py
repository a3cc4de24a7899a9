"""ARPA files compiled once, and kept in the cache folder in a form that loads at once."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from seqmodels.data.files import cache_folder
from seqmodels.data.stored import read_stored, write_stored
from seqmodels.errors import SeqmodelsError
from seqmodels.graphs.arpa import read_arpa
from seqmodels.graphs.ngram import NGram
from seqmodels.parts import build, describe
from seqmodels.progress import task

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
    with suppress(SeqmodelsError):
        content = read_stored(entry, "ngram_format", VERSION, "a language model")
        return build({**content["ngram"], "words": content["words"].split("\n")})
    with task(f"Reading {Path(path).name}"):
        ngram = read_arpa(path, spellings)
    with suppress(SeqmodelsError):  # a full disk costs only time
        content = {"ngram": {**describe(ngram), "words": ()}, "words": "\n".join(ngram.words)}
        write_stored(entry, {"ngram_format": VERSION, **content})
    return ngram
