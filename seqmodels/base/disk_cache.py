"""A disk cache for models that are slow to build: n-grams, G2P models and lexicon trees."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from seqmodels.base.archive import read_archive, write_archive
from seqmodels.base.errors import SeqmodelsError

Model = TypeVar("Model")
Content = dict[str, Any]


def load_or_build(
    entry: Path,
    format_key: str,
    version: int,
    make: Callable[[], Model],
    pack: Callable[[Model], Content],
    unpack: Callable[[Content], Model],
) -> Model:
    """Load a model from a cache file, or build and save it if the file is missing or unusable.

    Args:
        entry: The cache file. Its name should include a hash of the model's inputs.
        format_key: The dict key under which the file stores its format version.
        version: The format version to write, and the highest one to accept.
        make: Builds the model.
        pack: Converts the model to a dict of tensors and plain values.
        unpack: The inverse of `pack`.
    """
    with suppress(SeqmodelsError):
        return unpack(read_archive(entry, format_key, version, "a cached model"))
    model = make()
    with suppress(SeqmodelsError):  # if the write fails, the model is built again next time
        write_archive(entry, {format_key: version, **pack(model)})
    return model
