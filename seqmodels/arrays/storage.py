"""Saving and loading of the models fitted to NumPy arrays or DataFrames, such as `HMM`.

The files contain only tensors and plain values.
"""

from collections.abc import Callable
from dataclasses import asdict
from functools import wraps
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import torch

from seqmodels.arrays.fitting import FitReport
from seqmodels.arrays.frozen import Held
from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.sequences import Order, Sequences, as_sequences
from seqmodels.arrays.input.times import TimeStep
from seqmodels.base.archive import as_file_errors, read_archive, write_archive
from seqmodels.base.devices import widest_float
from seqmodels.base.serialisation import Serialisable, build, describe

FORMAT = 3

Method = TypeVar("Method", bound=Callable[..., Any])


def needs_float64(method: Method) -> Method:
    """Decorate a model's method so that it runs on the CPU if the model's device lacks float64.

    The model returns to its device afterwards, in float32.
    """

    @wraps(method)
    def wrapper(self: "Saved", *arguments: Any, **options: Any) -> Any:
        device = self._device_marker.device
        if widest_float(device) == torch.float64:
            return method(self, *arguments, **options)
        try:
            return method(self.cpu(), *arguments, **options)
        finally:
            self.to(device, torch.float32)

    return cast(Method, wrapper)


class Saved(torch.nn.Module, Serialisable):
    """The base class with `save` and `load` for models fitted to NumPy arrays or DataFrames.

    Attributes:
        report: The outcome of the last fit, or None.
        names: The column names and symbol labels of the training data, under the keys "x",
            "regressors", "covariates", "start_covariates" and "times". "table" has the DataFrame's
            own names for columns that the model calls x0, x1, ...
        given: The names of the parameters that the user has set.
        time_step: The time between the frames of an `HMM`'s first fit to a time index, or None.
    """

    _device_marker: torch.Tensor
    given: Any = frozenset()
    _frozen_entries: dict[str, Held]
    _row_order: Order = "regular"  # how rows with a time index become frames

    def __init__(self) -> None:
        super().__init__()
        self.report: FitReport | None = None
        self.names: dict[str, Names] = {}
        self.time_step: TimeStep | None = None
        self._frozen_entries = {}
        # An empty tensor that follows `to`, so the device is known before any parameter exists.
        self.register_buffer("_device_marker", torch.empty(0), persistent=False)

    def save(self, path: str | Path) -> None:
        """Write the model to a file, which `torch.load` can read with `weights_only=True`.

        The file has the constructor arguments, the parameters and which of them are frozen,
        `report`, and the data's column names, labels and time step.

        Args:
            path: The file to write.

        Examples:
            >>> from seqmodels import HMM
            >>> HMM(2).set(means=[0, 4]).save("hmm.pt")
            >>> HMM.load("hmm.pt").means[:, 0].tolist()
            [0.0, 4.0]
        """
        content = {
            "array_model_format": FORMAT,
            "model": describe(self),
            "state": describe(dict(self.state_dict())),
            "frozen": [name for name, value in self.named_parameters() if not value.requires_grad],
            "frozen_entries": {name: list(held) for name, held in self._frozen_entries.items()},
            "given": sorted(self.given),
            "names": {what: describe(asdict(names)) for what, names in self.names.items()},
            "time_step": self.time_step and list(self.time_step),
            "report": self.report and asdict(self.report),
        }
        write_archive(path, content)

    @classmethod
    def load(cls, path: str | Path, trust: bool = False) -> Self:
        """Read a model that `save` wrote. For a speech recogniser, use `seqmodels.load`.

        Args:
            path: The file to read.
            trust: Whether to import and build classes from outside seqmodels, such as an emission
                of your own. This can run arbitrary code, so set it only for files that you trust.

        Returns:
            The model, of the class and in the precision that it was saved with.

        Raises:
            SeqmodelsError: If the file is damaged, was not written by `save`, or needs `trust`.
        """
        kind = "from a model's `save`; `seqmodels.load` opens recognisers"
        content = read_archive(path, "array_model_format", FORMAT, kind)
        with as_file_errors(path):
            model = build(content["model"], trust)
            model.names = {what: Names(**v) for what, v in content.get("names", {}).items()}
            model.load_state_dict(content["state"], assign=True)  # keeps the saved precision
            for name, value in model.named_parameters():
                value.requires_grad_(name not in content["frozen"])
            for name, held in content.get("frozen_entries", {}).items():
                model._frozen_entries[name] = Held(*held)
            model.time_step = TimeStep(*step) if (step := content.get("time_step")) else None
            model.given = set(content["given"])
            model.report = FitReport(**content["report"]) if content.get("report") else None
        return model

    def _sequences_like(
        self, like: torch.Tensor, x: Any, lengths: Any, n_features: int
    ) -> Sequences:
        """Convert input to sequences with the training data's columns, and the dtype and device of
        `like`.
        """
        return as_sequences(
            x, lengths, n_features=n_features, dtype=like.dtype, device=like.device,
            names=self.names.get("x"), order=self._row_order,
        )  # fmt: skip

    def _training_data(self, x: Any, lengths: Any, afresh: bool = False) -> Sequences:
        """Convert training input to sequences, and record its column names if none are known.

        With `afresh`, the recorded names are replaced. Data on the CPU is moved to the model's
        device, and data on a GPU stays there.
        """
        names = None if afresh else self.names.get("x")
        data = as_sequences(x, lengths, names=names, order=self._row_order)
        if afresh or "x" not in self.names:
            self.names["x"] = Names(data.origin.columns)
        return as_sequences(data, device=self._device_marker.device) if data.frames.is_cpu else data
