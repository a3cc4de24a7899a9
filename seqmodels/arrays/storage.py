"""A model of arrays in a file that holds only tensors and plain values."""

from pathlib import Path
from typing import Any, Self

import torch

from seqmodels.data.stored import read_stored, rebuilding, write_stored
from seqmodels.parts import Part, build, describe

FORMAT = 2


class Saved(torch.nn.Module, Part):
    """A model of arrays that `save` writes and `load` reads."""

    given: Any = frozenset()  # the names of the tables that were set by hand

    def save(self, path: str | Path) -> None:
        content = {
            "array_model_format": FORMAT,
            "model": describe(self),
            "state": describe(dict(self.state_dict())),
            "frozen": [name for name, value in self.named_parameters() if not value.requires_grad],
            "given": sorted(self.given),
        }
        write_stored(path, content)

    @classmethod
    def load(cls, path: str | Path, trust: bool = False) -> Self:
        """What `save` wrote. A class of your own is built only with `trust`."""
        kind = "from a model's `save`; `seqmodels.load` opens recognisers"
        content = read_stored(path, "array_model_format", FORMAT, kind)
        with rebuilding(path):
            model = build(content["model"], trust)
            model.load_state_dict(content["state"], assign=True)  # keeps the saved precision
            for name, value in model.named_parameters():
                value.requires_grad_(name not in content["frozen"])
            model.given = set(content["given"])
        return model
