"""The conversion of input and the formatting of results, which all methods of `HMM` share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays import output
from seqmodels.arrays.construction import LazyConstruction
from seqmodels.arrays.input.labels import Names, labels_as_array, symbol_rows
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.input.side_data import as_row, check_width, unaligned_values
from seqmodels.base.errors import check_choice
from seqmodels.emissions.base import Emission


class BaseHMM(LazyConstruction):
    """The base class of `HMM` that converts user input to tensors, and formats results.

    An autoregressive subclass overrides `_n_presample_frames`, `_conditional_emission` and
    `_with_presample`, which deal with a sequence's first frames, whose lags are not observed.
    """

    output: str
    _rng: np.random.Generator

    @property
    def _n_presample_frames(self) -> int:
        """The number of frames at the start of each sequence on which the likelihood is
        conditional.
        """
        return 0

    def _conditional_emission(self, emission: Emission) -> Emission:
        """Return `emission`, wrapped if the model conditions on a sequence's first frames."""
        return emission

    def _with_presample(self, frames: np.ndarray) -> np.ndarray:
        """Return a sequence `[T, D]`, preceded by any values that an AR model assumes before it."""
        return frames

    def _as_sequences(self, x: Any, lengths: Any = None, skip: Sequence[str] = ()) -> Sequences:
        """Convert user input to sequences with the model's columns, precision and device.

        `skip` names the DataFrame columns that are not features.
        """
        if self._needs_dtype:
            self._prepare(x, lengths, skip, {})
        like, symbols = self.transitions.logits, self.require_emission().takes_symbols
        names = self._feature_names()
        if symbols and not names.columns:
            self._check_one_column(x, skip)
        return as_sequences(
            symbol_rows(x) if symbols else x, lengths, n_features=self.n_features, dtype=like.dtype,
            device=like.device, missing=True, symbols=symbols, names=names, skip=skip,
            order=self._frame_order,
        )  # fmt: skip

    def _as_covariates(self, values: Any) -> Tensor | None:
        """Convert covariate values to a tensor `[T, C]` and check its width. None stays None."""
        width, names = self.transitions.n_covariates, self.names.get("covariates", Names())
        if values is not None:
            values = labels_as_array([values] if isinstance(values, int | float | str) else values)
            if (names.n_given_columns or width) > 1 and np.ndim(values) == 1:  # a single row
                values = as_row(values)
            values = unaligned_values(values, "covariates", names)
        check_width("covariates", width, values)
        return None if values is None else values.frames.to(self.transitions.logits)

    def _axis_labels(self) -> dict[str, Sequence[Any]]:
        """Return display labels, such as column names, for each kind of parameter axis."""
        x = self._feature_names()
        regressors, covariates = (self.names.get(k, Names()) for k in ("regressors", "covariates"))
        starts = self.names.get("start_covariates", Names())
        parts = getattr(self.emission, "names", ())  # the features of a `PerFeature`
        return {
            **{f"{v}_probabilities symbol": x.alphabets.get(d, ()) for d, v in enumerate(parts)},
            **{
                f"{parts[span.start]}_{table} feature": parts[span]
                for span in getattr(self.emission, "spans", ())
                for table in ("probabilities", "intercepts", "gains")
            },
            "feature": x.columns,
            "symbol": x.alphabets.get(0, ()) if self.emission.takes_symbols else (),
            "regressor": regressors.titles or regressors.columns,
            "covariate": covariates.titles or covariates.columns,
            "start_covariate": starts.titles or starts.columns,
            "group": [f"group {group}" for group in range(self.n_groups)],
            "lag": [f"lag {lag}" for lag in getattr(self.emission, "lags", ())],
            "next": [f"to {state}" for state in range(self.n_states)],
            "duration": range(1, (self.transitions.max_duration or 0) + 1),
        }

    def _observation_axis(self) -> str:
        """Return the name of the last axis of predicted frames: "symbol" or "prediction"."""
        return "symbol" if self.emission.takes_symbols else "prediction"

    def _decode_predictions(self, frames: Tensor) -> Tensor:
        """Replace the code of a categorical feature's most probable symbol by its numeric label."""
        parts = getattr(self.emission, "parts", None)
        alphabets = self._feature_names().numeric_alphabets if parts else {}
        return output.decode_numbers(
            frames,
            {d: v for d, v in alphabets.items() if self.emission.part_of(d)[0].takes_symbols},
        )

    def _column_index(self, axis: str, count: int, given: Sequence[str] = ()) -> Any:
        """Return `count` DataFrame column labels for a kind of axis, such as "feature" or "state".

        They are the model's own labels, else the feature names in `given`, else 0, 1, ...
        """
        axis = "feature" if axis == "prediction" else axis
        names = self._axis_labels().get(axis) or (given if axis == "feature" else ())
        return list(names) if len(names) == count else output.range_index(axis, count)

    def _format_frames(self, data: Sequences, values: Tensor, axis: str, fill: float = 0) -> Any:
        """Split per-frame results `[F]` or `[F, K]` into the form in which `data` was given.

        `axis` names the last axis for pandas output, and `fill` is the padding of tensor output.
        """
        if axis == "prediction":
            values = self._decode_predictions(values)
        if not self._returns_pandas():
            return data.per_frame(values, fill)
        if values.ndim == 1:
            return output.per_frame(data, values, axis)
        columns = self._column_index(axis, values.shape[1], data.origin.display_names)
        return output.per_frame(data, values, columns)

    def _format_states(self, values: Tensor, covariates: Any, name: str) -> Any:
        """Return per-state results `[N]` or `[T, N]` as they are, or for pandas output as a Series
        called `name` or a DataFrame with the index of `covariates`.

        With latent groups, an axis for the group comes before that of the states.
        """
        if not self._returns_pandas():
            return values
        array, states = values.numpy(force=True), output.range_index("state", self.n_states)
        if array.ndim == 1:
            return output.to_pandas(array, states, name)
        has_index = hasattr(covariates, "iloc") and len(covariates) == len(array)
        index = covariates.index if has_index else None
        if self.n_groups == 1:
            return output.to_pandas(array, index, states)
        groups = output.range_index("group", self.n_groups)
        if array.ndim == 2:
            return output.to_pandas(array, groups, states)
        columns = output.import_pandas().MultiIndex.from_product([groups, states])
        return output.to_pandas(array.reshape(len(array), -1), index, columns)

    def _returns_pandas(self) -> bool:
        check_choice("output", self.output, output.OUTPUT_FORMATS)
        return self.output == "pandas"

    def _to_tensor(self, array: np.ndarray) -> Tensor:
        """Convert an array to a tensor on the model's device, in its precision if floating."""
        tensor, like = torch.as_tensor(array), self.transitions.logits
        return tensor.to(like if tensor.is_floating_point() else like.device)
