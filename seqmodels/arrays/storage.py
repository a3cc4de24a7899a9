"""A model of arrays in a file that holds only tensors and plain values."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import torch

from seqmodels.arrays.fitting import FitReport
from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.base.archive import read_stored, rebuilding, write_stored
from seqmodels.base.serialisation import Serialisable, build, describe

FORMAT = 2


class Saved(torch.nn.Module, Serialisable):
    """A model of arrays that `save` writes and `load` reads, with what it knows of its data."""

    _placed: torch.Tensor
    given: Any = frozenset()  # the names of the tables that were set by hand

    def __init__(self) -> None:
        super().__init__()
        self.report: FitReport | None = None
        self.names: dict[str, Names] = {}  # of "x", "regressors" and "covariates"
        # An empty tensor that `to` moves, even before there are any parameters.
        self.register_buffer("_placed", torch.empty(0), persistent=False)

    def save(self, path: str | Path) -> None:
        content = {
            "array_model_format": FORMAT,
            "model": describe(self),
            "state": describe(dict(self.state_dict())),
            "frozen": [name for name, value in self.named_parameters() if not value.requires_grad],
            "given": sorted(self.given),
            "names": {what: describe(asdict(names)) for what, names in self.names.items()},
            "report": self.report and asdict(self.report),
        }
        write_stored(path, content)

    @classmethod
    def load(cls, path: str | Path, trust: bool = False) -> Self:
        """What `save` wrote. A class of your own is built only with `trust`."""
        kind = "from a model's `save`; `seqmodels.load` opens recognisers"
        content = read_stored(path, "array_model_format", FORMAT, kind)
        with rebuilding(path):
            model = build(content["model"], trust)
            model.names = {what: Names(**own) for what, own in content.get("names", {}).items()}
            model.load_state_dict(content["state"], assign=True)  # keeps the saved precision
            for name, value in model.named_parameters():
                value.requires_grad_(name not in content["frozen"])
            model.given = set(content["given"])
            model.report = FitReport(**content["report"]) if content.get("report") else None
        return model

    def _sequences_like(
        self, like: torch.Tensor, x: Any, lengths: Any, n_features: int
    ) -> Sequences:
        """Sequences to score: with the training data's columns, and `like`'s type and device."""
        names = self.names.get("x")
        return as_sequences(
            x, lengths, n_features=n_features, dtype=like.dtype, device=like.device, names=names
        )

    def _training_data(self, x: Any, lengths: Any, afresh: bool = False) -> Sequences:
        """The sequences on the model's device, unless they are on a GPU. Notes their columns."""
        data = as_sequences(x, lengths, names=None if afresh else self.names.get("x"))
        if afresh or "x" not in self.names:
            self.names["x"] = Names(data.origin.columns)
        return as_sequences(data, device=self._placed.device) if data.frames.is_cpu else data
