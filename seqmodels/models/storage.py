"""A model of arrays in a file that holds only tensors and plain values."""

from pathlib import Path
from typing import Any, Self

import torch

from seqmodels.data.files import write_atomically
from seqmodels.errors import FileError, SeqmodelsError
from seqmodels.parts import Part, build, describe

FORMAT = 1


class Saved(torch.nn.Module, Part):
    """A model of arrays that `save` writes and `load` reads."""

    given: Any = frozenset()  # the names of the tables that were set by hand

    def save(self, path: str | Path) -> None:
        save_model(self, path)

    @classmethod
    def load(cls, path: str | Path, trust: bool = False) -> Self:
        """What `save` wrote. A class of your own is built only with `trust`."""
        return load_model(path, trust)


def save_model(model: Any, path: str | Path) -> None:
    contents = {
        "array_model_format": FORMAT,
        "model": describe(model),
        "state": describe(dict(model.state_dict())),
        "frozen": [name for name, value in model.named_parameters() if not value.requires_grad],
        "given": sorted(model.given),
    }
    with write_atomically(path) as temporary:
        torch.save(contents, temporary)


def load_model(path: str | Path, trust: bool = False) -> Any:
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from error
    except Exception as error:
        raise FileError(path, "is damaged, or was not written by a model's `save`") from error
    version = contents.get("array_model_format") if isinstance(contents, dict) else None
    if not isinstance(version, int):
        raise FileError(
            path, "was not written by a model's `save`; `seqmodels.load` opens recognisers"
        )
    if version > FORMAT:
        raise FileError(
            path, f"has format {version}, and this version reads up to {FORMAT}; upgrade"
        )
    try:
        model = build(contents["model"], trust)
        model.load_state_dict(contents["state"], assign=True)  # keeps the saved precision
        for name, value in model.named_parameters():
            value.requires_grad_(name not in contents["frozen"])
        model.given = set(contents["given"])
    except SeqmodelsError:
        raise
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise FileError(path, f"is damaged: {error}") from error
    return model
