"""Models that are slow to build, kept in the cache folder under a hash of what they come from."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from seqmodels.base.archive import read_stored, write_stored
from seqmodels.base.errors import SeqmodelsError

Model = TypeVar("Model")
Content = dict[str, Any]


def read_or_make(
    entry: Path,
    format_key: str,
    version: int,
    make: Callable[[], Model],
    pack: Callable[[Model], Content],
    unpack: Callable[[Content], Model],
) -> Model:
    """The model in the file `entry`. If that is missing or damaged, it is made and written."""
    with suppress(SeqmodelsError):
        return unpack(read_stored(entry, format_key, version, "a cached model"))
    model = make()
    with suppress(SeqmodelsError):  # a full disk costs only time
        write_stored(entry, {format_key: version, **pack(model)})
    return model
