"""What pandas and plain Python know beyond the numbers: columns' names, categories and subjects.

Nothing here imports pandas.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqmodels.base.errors import SeqmodelsError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Names:
    """What a model remembers of its first data, so that later data is read alike."""

    columns: tuple[str, ...] = ()
    alphabets: dict[int, tuple[str, ...]] = field(default_factory=dict)  # by column; 0 is the first


@dataclass(frozen=True)
class Origin:
    """Where sequences came from, so that results can go back there."""

    columns: tuple[str, ...] = ()
    indexes: tuple[Any, ...] = ()  # each item's pandas index, or None
    keys: tuple[Any, ...] = ()  # the subjects of a dict or a groupby
    rows: tuple[np.ndarray, ...] = ()  # each subject's rows of a groupby's table
    table_index: Any = None  # that table's index
    series_name: Any = None  # of the first item, if it is a Series

    @property
    def titles(self) -> tuple[Any, ...]:
        """Of the features, for showing. A Series' name is one, though it is never matched."""
        return self.columns or (() if self.series_name is None else (self.series_name,))


def unlabelled(data: Any, names: Names, what: str, skip: Sequence[str] = ()) -> tuple[Any, Origin]:
    """The data with subjects as a list, columns in the order of `names`, and labels as numbers.

    Without names, the first DataFrame's columns are taken, less those in `skip`.
    """
    items, is_several, origin = _items(data, names)
    columns = names.columns or _columns(items[0], skip) if items else ()
    plain = [_encoded(_selected(item, columns, what, skip), names, what) for item in items]
    indexes = tuple(item.index if hasattr(item, "iloc") else None for item in items)
    name = items[0].name if items and hasattr(items[0], "to_frame") else None
    origin = Origin(columns, indexes, origin.keys, origin.rows, origin.table_index, name)
    return plain if is_several else plain[0], origin


def names_in(data: Any, columns: Sequence[str] = (), skip: Sequence[str] = ()) -> Names:
    """The data's names. A categorical's labels keep their order, and others are sorted."""
    items = _items(data, Names(tuple(columns)))[0]
    if items and not columns:
        columns = _columns(items[0], skip)
    ordered: dict[int, dict[str, None]] = {}
    loose: dict[int, set[str]] = {}
    for item in items:
        for d, values in enumerate(
            _label_columns(_selected(item, tuple(columns), "sequences", skip))
        ):
            if (categories := getattr(getattr(values, "dtype", None), "categories", None)) is None:
                loose.setdefault(d, set()).update(_labels(values))
            elif _labels(categories):
                ordered.setdefault(d, {}).update(dict.fromkeys(map(str, categories)))
    alphabets = {
        d: (*ordered.get(d, ()), *sorted(loose.get(d, set()) - set(ordered.get(d, ()))))
        for d in ordered.keys() | loose.keys()
    }
    return Names(tuple(columns), {d: labels for d, labels in alphabets.items() if labels})


def has_columns(data: Any, columns: Sequence[str]) -> bool:
    items = _items(data, Names())[0]
    return bool(items and columns) and set(columns) <= set(getattr(items[0], "columns", ()))


def column_names(value: Any) -> tuple[str, ...]:
    """The names in an argument such as `covariates="rain"`; none if it holds values."""
    if isinstance(value, str):
        return (value,)
    is_names = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return tuple(value) if is_names else ()


def by_subject(data: Any, origin: Origin, what: str) -> Any:
    """Other values for the same subjects, as a list in their order."""
    if isinstance(data, Mapping) or _is_groupby(data):
        items, _, own = _items(data, Names())
        found = dict(zip(own.keys, items, strict=True))
        if absent := [key for key in origin.keys if key not in found]:
            raise SeqmodelsError(f"expected {what} for each subject, got none for {absent[0]!r}")
        return [found[key] for key in origin.keys]
    if origin.rows and len(data) == len(origin.table_index):
        rows = data.iloc if hasattr(data, "iloc") else np.asarray(data)
        return [rows[own] for own in origin.rows]
    return data


def _items(data: Any, names: Names) -> tuple[list[Any], bool, Origin]:
    """The parts that may have names of their own, and whether they are several sequences."""
    if _is_groupby(data):
        groups = dict(iter(data))
        by = column_names(data.keys)
        items = [
            g.drop(columns=[c for c in by if c in g]) if g.ndim == 2 else g for g in groups.values()
        ]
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
            if _are_spelled(data, names):
                return list(data), True, Origin()
        elif getattr(data[0], "ndim", 1) == 1 and all(_is_labelled(item) for item in data):
            one_row_each = len(names.columns) > 1 and all(
                len(r) == len(names.columns) for r in data
            )
            if not one_row_each:
                return list(data), True, Origin()
    return [data], False, Origin()


def _are_spelled(strings: Sequence[Any], names: Names) -> bool:
    """Whether each string is a sequence of letters, like DNA, and not one label, like "rain"."""
    if not all(isinstance(string, str) for string in strings):
        return False
    if alphabet := names.alphabets.get(0):
        return max(map(len, alphabet)) == 1 < max(map(len, strings))
    return max(map(len, strings)) > len(set("".join(strings)))


def _is_groupby(data: Any) -> bool:
    return hasattr(type(data), "ngroup")


def _columns(item: Any, skip: Sequence[str]) -> tuple[str, ...]:
    """A DataFrame's, if they are distinct strings."""
    columns = [name for name in item.columns if name not in skip] if _is_table(item) else []
    usable = all(isinstance(name, str) for name in columns) and len(set(columns)) == len(columns)
    return tuple(columns) if usable else ()


def _is_table(item: Any) -> bool:
    return hasattr(item, "iloc") and item.ndim == 2


def _selected(item: Any, columns: tuple[str, ...], what: str, skip: Sequence[str]) -> Any:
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
    """Whether any value may be a string."""
    if isinstance(values, list | tuple):
        return any(isinstance(value, str) for value in values)
    kinds = values.dtypes if _is_table(values) else [getattr(values, "dtype", None)]
    return isinstance(values, str) or any(getattr(k, "kind", "") in ("O", "U", "T") for k in kinds)


def _label_columns(item: Any) -> list[Any]:
    """Each column of an item that may hold labels; none if all are numbers."""
    if not _is_labelled(item):
        return []
    if _is_table(item):
        return [item.iloc[:, d] for d in range(item.shape[1])]
    return list(item.T) if getattr(item, "ndim", 1) == 2 else [item]


def _labels(values: Any) -> set[str]:
    return (
        {str(value) for value in values if isinstance(value, str)}
        if _is_labelled(values)
        else set()
    )


def _encoded(item: Any, names: Names, what: str) -> Any:
    """Labels become their places in their alphabets. Numbers are taken to be such places."""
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
