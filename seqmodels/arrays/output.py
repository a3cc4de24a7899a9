"""Results as pandas objects, with the index and the names that the data came with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from seqmodels.arrays.input.labels import Names
from seqmodels.arrays.input.sequences import Sequences

FORMS = ("tensor", "pandas")  # of a model's results


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("this result needs pandas: pip install pandas") from error
    return pandas


def per_frame(data: Sequences, values: Tensor, columns: Any) -> Any:
    """Results [N,K] as DataFrames with these columns, or results [N] as Series of this name.

    A list gives a list, and a groupby gives its table's rows in their order. Other forms give one
    object, with the subject or the sequence's number as the outer index if there is none yet.
    """
    pandas, origin = import_pandas(), data.origin
    array, lengths = values.numpy(force=True), data.lengths.tolist()
    if origin.rows:
        rows = np.concatenate(origin.rows)
        return labelled(array[rows.argsort()], origin.table_index[np.sort(rows)], columns)
    indexes = origin.indexes
    if data.form in ("single", "joined"):
        return labelled(array, indexes[0] if indexes else None, columns)
    if data.form == "padded" or len(indexes) != len(lengths):
        indexes = (None,) * len(lengths)
    parts = np.split(array, np.cumsum(lengths)[:-1])
    each = [labelled(part, index, columns) for part, index in zip(parts, indexes, strict=True)]
    if data.form == "list" and not origin.keys:
        return each
    return pandas.concat(each, keys=origin.keys or range(len(each)))


def per_sequence(data: Sequences, values: Tensor, name: str) -> Any:
    """Results [B] as a Series by subject, or a number for one sequence alone."""
    if data.form == "single":
        return values.item()
    keys = import_pandas().Index(data.origin.keys) if data.origin.keys else None
    return labelled(values.numpy(force=True), keys, name)


def labelled(values: np.ndarray, index: Any, columns: Any) -> Any:
    pandas = import_pandas()
    if values.ndim == 1:
        return pandas.Series(values, index, name=columns)
    return pandas.DataFrame(values, index, columns)


def numbered(name: str, count: int) -> Any:
    return import_pandas().RangeIndex(count, name=name)


def with_labels(frames: np.ndarray, index: Any, names: Names) -> Any:
    """Drawn frames [T,D] or symbols [T] as a DataFrame, with labels in place of their numbers."""
    table = labelled(frames.reshape(len(frames), -1), index, list(names.columns) or None)
    for d, alphabet in names.alphabets.items():
        codes = table.iloc[:, d].to_numpy(int)
        known = np.where(codes < len(alphabet), codes, -1)
        table.isetitem(d, import_pandas().Categorical.from_codes(known, alphabet))
    return table


def following_index(data: Sequences | None, n_frames: int) -> Sequence[Any]:
    """The index of the frames after one sequence: its own, if that has even steps."""
    pandas, n_seen = import_pandas(), 0 if data is None else len(data.frames)
    index = data.origin.indexes[0] if data is not None and data.origin.indexes else None
    if isinstance(index, pandas.PeriodIndex):
        return pandas.period_range(index[-1] + 1, periods=n_frames, name=index.name)
    if isinstance(index, pandas.DatetimeIndex) and (step := index.freq or index.inferred_freq):
        return pandas.date_range(index[-1], periods=n_frames + 1, freq=step, name=index.name)[1:]
    if index is not None and index.dtype.kind in "iuf" and n_seen > 1:
        steps = np.diff(index)
        if steps[0] > 0 and np.allclose(steps, steps[0]):
            return pandas.Index(index[-1] + steps[0] * np.arange(1, n_frames + 1), name=index.name)
    return pandas.RangeIndex(n_seen, n_seen + n_frames)
