"""Conversion of results to pandas objects, with the index and names of the input data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.labels import Names, Origin
from seqmodels.arrays.input.sequences import Sequences
from seqmodels.arrays.input.times import following

OUTPUT_FORMATS = ("tensor", "pandas")


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("this result needs pandas: pip install pandas") from error
    return pandas


def per_frame(data: Sequences, values: Tensor, columns: Any) -> Any:
    """Convert per-frame results `[F, K]` to DataFrames, or `[F]` to Series, indexed like `data`.

    `columns` are the column labels, or the name of the Series. A list of sequences gives a list,
    and a groupby or a MultiIndex gives its table's rows in their original order. Other input gives
    one object; for a dict or a padded batch, its outer index is the subject or sequence number.
    """
    pandas, origin = import_pandas(), data.origin
    array, lengths = data.to_rows(values).numpy(force=True), data.row_counts.tolist()
    if origin.rows:
        rows = np.concatenate(origin.rows)
        return to_pandas(array[rows.argsort()], origin.table_index[np.sort(rows)], columns)
    indexes = origin.row_indexes
    if data.form in ("single", "joined"):
        return to_pandas(array, indexes[0] if indexes else None, columns)
    if data.form == "padded" or len(indexes) != len(lengths):
        indexes = (None,) * len(lengths)
    parts = np.split(array, np.cumsum(lengths)[:-1])
    each = [to_pandas(part, index, columns) for part, index in zip(parts, indexes, strict=True)]
    if data.form == "list" and not origin.keys:
        return each
    return pandas.concat(each, keys=origin.keys or range(len(each)))


def per_sequence(data: Sequences, values: Tensor, name: Any) -> Any:
    """Convert per-sequence results `[B]` to a Series, or a single sequence's to a float.

    Results `[B, K]` become a DataFrame with the columns `name`, or a single sequence's a Series.
    Rows are indexed by the keys of the input, if that was a dict or a groupby.
    """
    if data.form == "single":
        return (
            values.item()
            if values.ndim == 1
            else to_pandas(values[0].numpy(force=True), name, None)
        )
    keys = import_pandas().Index(data.origin.keys) if data.origin.keys else None
    return to_pandas(values.numpy(force=True), keys, name)


def to_pandas(values: np.ndarray, index: Any, columns: Any) -> Any:
    """Return a DataFrame with these `columns`, or for 1-D values a Series named `columns`."""
    pandas = import_pandas()
    if values.ndim == 1:
        return pandas.Series(values, index, name=columns)
    return pandas.DataFrame(values, index, columns)


def range_index(name: str, count: int) -> Any:
    return import_pandas().RangeIndex(count, name=name)


def decode_numbers(frames: Tensor, alphabets: Mapping[int, Sequence[Any]]) -> Tensor:
    """Replace the symbol codes in frames `[T, D]` or `[T]` by their labels, which are numbers."""
    if not alphabets:
        return frames
    columns = list(frames.reshape(len(frames), -1).unbind(1))
    for d, alphabet in alphabets.items():
        labels = torch.from_numpy(np.array(alphabet)).to(frames.device)
        codes = columns[d]
        found = labels[codes.nan_to_num().long()]
        columns[d] = (
            found.to(codes).where(codes == codes, codes) if codes.is_floating_point() else found
        )
    return torch.stack(columns, 1).reshape(frames.shape)


def decode_labels(frames: np.ndarray, index: Any, names: Names) -> Any:
    """Convert sampled frames `[T, D]` or symbols `[T]` to a DataFrame, with symbol codes replaced
    by their labels.
    """
    table = to_pandas(frames.reshape(len(frames), -1), index, list(names.columns) or None)
    for d, alphabet in names.alphabets.items():
        codes = table.iloc[:, d].to_numpy(int)
        known = np.where(codes < len(alphabet), codes, -1)
        labels = import_pandas().Categorical.from_codes(known, alphabet)
        table.isetitem(d, labels if d in names.string_alphabets else np.asarray(labels))
    return table


def future_index(data: Sequences | None, n_frames: int, times: Any = None) -> Sequence[Any]:
    """Return a pandas index for the `n_frames` frames that follow a single sequence.

    It extrapolates the sequence's index if that is evenly spaced, and otherwise has frame numbers.
    In continuous time it is the frames' `times`.
    """
    if times is not None:
        return import_pandas().Index(times)
    n_past = 0 if data is None else len(data.frames)
    origin = Origin() if data is None else data.origin
    past = origin.indexes[0] if origin.indexes else None
    index = None if past is None else following(past, origin.freq, n_frames)
    return import_pandas().RangeIndex(n_past, n_past + n_frames) if index is None else index
