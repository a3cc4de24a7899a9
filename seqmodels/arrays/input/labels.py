"""Handling of column names, string labels and sequence keys in pandas and plain Python input.

A subject is the key of one sequence in a dict or a groupby. This module does not import pandas.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from seqmodels.base.errors import SeqmodelsError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Names:
    """The column names and symbol labels of a model's first data, used to read later data alike.

    Attributes:
        columns: The names of the feature columns, in order.
        alphabets: By column index, the string labels of the symbol codes 0, 1, ...
    """

    columns: tuple[str, ...] = ()
    alphabets: dict[int, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Origin:
    """The pandas metadata of input sequences, kept so that results can be indexed like the input.

    Attributes:
        columns: The names of the selected columns.
        indexes: Each sequence's pandas index, or None.
        keys: The subjects of a dict or a groupby.
        rows: For a groupby, each subject's row numbers in the grouped DataFrame.
        table_index: The index of the grouped DataFrame.
        series_name: The name of the first sequence, if it is a Series.
    """

    columns: tuple[str, ...] = ()
    indexes: tuple[Any, ...] = ()
    keys: tuple[Any, ...] = ()
    rows: tuple[np.ndarray, ...] = ()
    table_index: Any = None
    series_name: Any = None

    @property
    def display_names(self) -> tuple[Any, ...]:
        """The features' names for display: the column names, or else the name of a Series.

        A Series' name is never used to match columns.
        """
        return self.columns or (() if self.series_name is None else (self.series_name,))


def strip_labels(
    data: Any, names: Names, what: str, skip: Sequence[str] = ()
) -> tuple[Any, Origin]:
    """Convert pandas or string input to numeric data, and return it with its pandas metadata.

    A dict or a groupby becomes a list, columns are put in the order of `names`, and string labels
    become integer codes. If `names` has no columns, those of the first DataFrame are used, except
    those in `skip`. `what` names the data in error messages.
    """
    items, is_several, origin = _split_items(data, names)
    columns = names.columns or _columns(items[0], skip) if items else ()
    plain = [_encode_labels(_select_columns(v, columns, what, skip), names, what) for v in items]
    indexes = tuple(item.index if hasattr(item, "iloc") else None for item in items)
    name = items[0].name if items and hasattr(items[0], "to_frame") else None
    origin = replace(origin, columns=columns, indexes=indexes, series_name=name)
    return plain if is_several else plain[0], origin


def names_in(data: Any, columns: Sequence[str] = (), skip: Sequence[str] = ()) -> Names:
    """Return the data's column names, and the string labels that occur in each column.

    Only `columns` are examined, or by default all but those in `skip`. The labels of a pandas
    categorical keep their order, and other labels are sorted.
    """
    items = _split_items(data, Names(tuple(columns)))[0]
    if items and not columns:
        columns = _columns(items[0], skip)
    ordered: dict[int, dict[str, None]] = {}
    unordered: dict[int, set[str]] = {}
    for item in items:
        selected = _select_columns(item, tuple(columns), "sequences", skip)
        for d, values in enumerate(_label_columns(selected)):
            if (categories := getattr(getattr(values, "dtype", None), "categories", None)) is None:
                unordered.setdefault(d, set()).update(_labels(values))
            elif _labels(categories):
                ordered.setdefault(d, {}).update(dict.fromkeys(map(str, categories)))
    alphabets = {
        d: (*ordered.get(d, ()), *sorted(unordered.get(d, set()) - set(ordered.get(d, ()))))
        for d in ordered.keys() | unordered.keys()
    }
    return Names(tuple(columns), {d: labels for d, labels in alphabets.items() if labels})


def has_columns(data: Any, columns: Sequence[str]) -> bool:
    """Return whether `columns` is non-empty and the first DataFrame in `data` has all of them."""
    items = _split_items(data, Names())[0]
    return bool(items and columns) and set(columns) <= set(getattr(items[0], "columns", ()))


def column_names(value: Any) -> tuple[str, ...]:
    """Return the column names in an argument such as `covariates="rain"`, or () if it is data."""
    if isinstance(value, str):
        return (value,)
    is_names = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return tuple(value) if is_names else ()


def by_subject(data: Any, origin: Origin, what: str) -> Any:
    """Arrange per-frame side data, such as covariates, as a list with one item per sequence.

    The order is that of `origin.keys`, the keys of the dict or groupby that gave the sequences.
    `data` may be a dict, a groupby, or one row per row of the grouped DataFrame. Anything else is
    returned unchanged.
    """
    if isinstance(data, Mapping) or _is_groupby(data):
        items, _, given = _split_items(data, Names())
        found = dict(zip(given.keys, items, strict=True))
        if absent := [key for key in origin.keys if key not in found]:
            raise SeqmodelsError(f"expected {what} for each subject, got none for {absent[0]!r}")
        return [found[key] for key in origin.keys]
    if origin.rows and len(data) == len(origin.table_index):
        rows = data.iloc if hasattr(data, "iloc") else np.asarray(data)
        return [rows[indices] for indices in origin.rows]
    return data


def _split_items(data: Any, names: Names) -> tuple[list[Any], bool, Origin]:
    """Split a dict, a groupby, or a list of pandas or string sequences into its items.

    Returns the items, whether they are separate sequences, and their keys and row numbers. Any
    other input is returned as a single item.
    """
    if _is_groupby(data):
        groups = dict(iter(data))
        by = list(column_names(data.keys))
        items = [g.drop(columns=by, errors="ignore") if g.ndim == 2 else g for g in groups.values()]
        numbers = data.ngroup()
        found = numbers.groupby(numbers.to_numpy()).indices
        rows = tuple(found[number] for number in sorted(found))
        return items, True, Origin(keys=tuple(groups), rows=rows, table_index=numbers.index)
    if isinstance(data, Mapping):
        if names.columns and set(names.columns) <= set(data):  # its keys are columns, not subjects
            return [np.array([data[name] for name in names.columns], object).T], False, Origin()
        return list(data.values()), True, Origin(keys=tuple(data))
    if isinstance(data, list | tuple) and len(data):
        if hasattr(data[0], "iloc") or hasattr(data[0], "categories"):
            return list(data), True, Origin()
        if isinstance(data[0], str):
            if _are_letter_sequences(data, names):
                return list(data), True, Origin()
        elif getattr(data[0], "ndim", 1) == 1 and all(_is_labelled(item) for item in data):
            width = len(names.columns)
            if width < 2 or any(len(item) != width for item in data):  # else they are rows
                return list(data), True, Origin()
    return [data], False, Origin()


def _are_letter_sequences(strings: Sequence[Any], names: Names) -> bool:
    """Return whether each string is a sequence of letters, like DNA, rather than one label, like
    "rain".
    """
    if not all(isinstance(string, str) for string in strings):
        return False
    if alphabet := names.alphabets.get(0):
        return max(map(len, alphabet)) == 1 < max(map(len, strings))
    return max(map(len, strings)) > len(set("".join(strings)))


def _is_groupby(data: Any) -> bool:
    return hasattr(type(data), "ngroup")


def _columns(item: Any, skip: Sequence[str]) -> tuple[str, ...]:
    """Return a DataFrame's column names except `skip`, or () unless they are distinct strings."""
    columns = [name for name in item.columns if name not in skip] if _is_table(item) else []
    usable = all(isinstance(name, str) for name in columns) and len(set(columns)) == len(columns)
    return tuple(columns) if usable else ()


def _is_table(item: Any) -> bool:
    return hasattr(item, "iloc") and item.ndim == 2


def _select_columns(item: Any, columns: tuple[str, ...], what: str, skip: Sequence[str]) -> Any:
    """Select `columns` from a DataFrame, in that order. Other input is returned unchanged.

    If no name matches but the width does, the columns are taken by position, with a warning.
    """
    if not columns or not _is_table(item) or tuple(item.columns) == columns:
        return item
    if absent := [name for name in columns if name not in item.columns]:
        others = [name for name in item.columns if name not in skip]
        if not len(absent) == len(columns) == len(others):
            raise SeqmodelsError(
                f'expected {what} with a column "{absent[0]}", got {", ".join(map(str, others))}'
            )
        if _columns(item, skip):
            log.warning("the columns %s are taken, in their order, for %s", others, list(columns))
        return item[others]
    return item[list(columns)]


def _is_labelled(values: Any) -> bool:
    """Return whether `values` may contain strings, judging an array or DataFrame by its dtypes."""
    if isinstance(values, list | tuple):
        return any(isinstance(value, str) for value in values)
    kinds = values.dtypes if _is_table(values) else [getattr(values, "dtype", None)]
    return isinstance(values, str) or any(getattr(k, "kind", "") in ("O", "U", "T") for k in kinds)


def _label_columns(item: Any) -> list[Any]:
    """Return all of a sequence's columns if any may contain strings, and otherwise none."""
    if not _is_labelled(item):
        return []
    if _is_table(item):
        return [item.iloc[:, d] for d in range(item.shape[1])]
    return list(item.T) if getattr(item, "ndim", 1) == 2 else [item]


def _labels(values: Any) -> set[str]:
    """Return the distinct strings among `values`."""
    return {str(v) for v in values if isinstance(v, str)} if _is_labelled(values) else set()


def _encode_labels(item: Any, names: Names, what: str) -> Any:
    """Replace each string label by its index in its column's alphabet. Numbers are left as they
    are.
    """
    if not names.alphabets or not (columns := _label_columns(item)):
        return item
    coded = []
    for d, values in enumerate(columns):
        codes = {label: code for code, label in enumerate(names.alphabets.get(d, ()))}
        if unknown := sorted(_labels(values) - codes.keys()):
            expected = f"one of {', '.join(list(codes)[:20])}" if codes else "numbers"
            raise SeqmodelsError(f"expected {what} of {expected}, got {unknown[0]!r}")
        values = values.to_numpy(object, na_value=None) if hasattr(values, "to_numpy") else values
        coded.append(np.array([codes.get(value, value) for value in values], float))
    return np.stack(coded, 1)
