"""Matching of labels, regressors and covariates with the rows of the sequences that they describe.

Two pandas objects are matched by index, and anything else by position.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqmodels.arrays.input.labels import Names, Origin, labels_as_array, split_items
from seqmodels.arrays.input.times import times_of
from seqmodels.base.errors import SeqmodelsError


def match_rows(data: Any, origin: Origin, is_several: bool, what: str) -> Any:
    """Arrange per-frame `data` like the rows of the sequences that `origin` describes.

    If the sequences were given separately (`is_several`), the result is a list with an item for
    each. `data` may then be a list, a dict, a groupby, or one table for all the sequences.
    """
    if not is_several:
        index = origin.row_indexes[0] if origin.row_indexes else None
        return by_index(labels_as_array(data), index, what)
    if isinstance(data, list | tuple) and not any(map(np.ndim, data)):
        data = np.array(data, object)
    is_pandas = hasattr(data, "iloc") and not (
        data.ndim == 1 and len(data) and np.ndim(data.iloc[0])
    )
    is_keyed = isinstance(data, Mapping) or hasattr(type(data), "ngroup")
    if origin.rows and not is_keyed and (is_pandas or len(data) == len(origin.table_index)):
        data = by_index(labels_as_array(data), origin.table_index, what)
        if len(data) != len(origin.table_index):
            raise SeqmodelsError(
                f"expected {what} for {len(origin.table_index)} rows, got {len(data)}"
            )
        rows = getattr(data, "iloc", data if hasattr(data, "shape") else np.asarray(data))
        return [rows[indices] for indices in origin.rows]
    if origin.keys and (is_keyed or (is_pandas and data.index.nlevels > 1)):
        items, _, given = split_items(data, Names())
        found = dict(zip(given.keys, items, strict=True))
        if absent := [key for key in origin.keys if key not in found]:
            raise SeqmodelsError(f"expected {what} for each subject, got none for {absent[0]!r}")
        data = [found[key] for key in origin.keys]
    elif is_pandas and all(times_of(index, what) is not None for index in origin.row_indexes):
        data = [data] * len(origin.row_indexes)
    if not isinstance(data, list | tuple):
        return data
    indexes = origin.row_indexes if len(origin.row_indexes) == len(data) else [None] * len(data)
    items = [
        by_index(labels_as_array(v), index, what) for v, index in zip(data, indexes, strict=True)
    ]
    return [np.array(item) if isinstance(item, list | tuple) else item for item in items]


def by_index(data: Any, index: Any, what: str) -> Any:
    """Return the rows of pandas `data` that have the labels in `index`, numbered from 0.

    Rows keep their order if there is no index to match: one side is not pandas, or has only row
    numbers while the other has none of those numbers.
    """
    if not hasattr(data, "iloc"):
        return data
    own = data.index
    if index is None or own.equals(index):
        return data.reset_index(drop=True)
    is_numbered = _is_row_numbers(own) or _is_row_numbers(index)
    if own.nlevels > 1 and None not in own.names and set(own.names) == set(index.names):
        own = own.reorder_levels(index.names)
    elif own.nlevels < index.nlevels and None not in own.names and {*own.names} < {*index.names}:
        index = index.droplevel([name for name in index.names if name not in own.names])
    elif own.nlevels > index.nlevels and own.droplevel(-1).nunique() == 1:
        own = own.get_level_values(-1)
    is_found = index.isin(own) if own.nlevels == index.nlevels else np.zeros(len(index), bool)
    if is_numbered and not is_found.any():
        return data.reset_index(drop=True)
    if not own.is_unique or not is_found.all():
        fault = f"none for {index[~is_found][0]}" if own.is_unique else "repeated labels"
        raise SeqmodelsError(
            f"expected {what} with one row for each label in the data's index, got {fault}; "
            "to match by position, pass them as a NumPy array"
        )
    return data.iloc[own.get_indexer(index)].reset_index(drop=True)


def has_rows(data: Any, index: Any) -> bool:
    """Return whether `data` is a pandas object with exactly one row for each label in `index`."""
    if index is None or not hasattr(data, "iloc") or data.index.nlevels != index.nlevels:
        return False
    return bool(data.index.is_unique and index.isin(data.index).all())


def later_rows(data: Any, origin: Origin, what: str) -> Any:
    """Return the rows of pandas `data` that follow a single sequence, in time order."""
    if (times := times_of(data.index, what)) is None:
        return data[~data.index.isin(origin.row_indexes[0])]
    order = times.argsort()
    return data.iloc[order[times[order] > origin.indexes[0][-1]]]


def _is_row_numbers(index: Any) -> bool:
    is_plain = index.name is None and index.dtype.kind in "iu"
    return is_plain and np.array_equal(index, np.arange(len(index)))
