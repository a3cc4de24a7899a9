"""Handling of column names, string labels and sequence keys in pandas and plain Python input.

A subject is the key of one sequence in a dict, a groupby or a MultiIndex. This module does not
import pandas.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from seqmodels.arrays.input.times import time_level
from seqmodels.base.errors import SeqmodelsError


@dataclass(frozen=True)
class Names:
    """The column names and symbol labels of a model's first data, used to read later data alike.

    Attributes:
        columns: The names of the feature columns, in order.
        alphabets: By column index, the labels of the codes 0, 1, ...: all strings, or all numbers.
        titles: For categorical regressors or covariates, the names of the model's inputs.
    """

    columns: tuple[str, ...] = ()
    alphabets: dict[int, tuple[Any, ...]] = field(default_factory=dict)
    titles: tuple[str, ...] = ()

    @property
    def n_given_columns(self) -> int:
        """The number of columns that `titles` stand for, before categories become indicators."""
        return len(self.titles) - sum(len(labels) - 2 for labels in self.alphabets.values())

    @property
    def numeric_alphabets(self) -> dict[int, tuple[Any, ...]]:
        """The alphabets whose labels are numbers, such as ratings from 1 to 5."""
        return {d: v for d, v in self.alphabets.items() if not isinstance(v[0], str)}

    @property
    def string_alphabets(self) -> dict[int, tuple[Any, ...]]:
        return {d: v for d, v in self.alphabets.items() if isinstance(v[0], str)}


@dataclass(frozen=True)
class Origin:
    """The pandas metadata of input sequences, kept so that results can be indexed like the input.

    Attributes:
        columns: The names of the selected columns.
        indexes: The pandas index of each sequence's frames, or None.
        row_indexes: The pandas index of each sequence's rows, as they were given, or None.
        keys: The subjects of a dict or a groupby.
        rows: For a groupby, each subject's row numbers in the grouped DataFrame.
        table_index: The index of the grouped DataFrame.
        series_name: The name of the first sequence, if it is a Series.
        row_frames: If the frames are not simply the rows, each row's place among all frames.
        row_counts: In that case, each sequence's number of rows.
        freq: The pandas frequency of the frames, if their index may not reveal it.
    """

    columns: tuple[str, ...] = ()
    indexes: Sequence[Any] = ()
    row_indexes: Sequence[Any] = ()
    keys: tuple[Any, ...] = ()
    rows: tuple[np.ndarray, ...] = ()
    table_index: Any = None
    series_name: Any = None
    row_frames: Any = None
    row_counts: Any = None
    freq: Any = None

    @property
    def display_names(self) -> tuple[Any, ...]:
        """The features' names for display: the column names, or else the name of a Series.

        A Series' name is never used to match columns.
        """
        return self.columns or (() if self.series_name is None else (self.series_name,))

    def sequence_name(self, i: int) -> str:
        """Return "sequence 3", or "sequence 'ann'" for a subject, for error messages."""
        key = self.keys[i] if self.keys else i
        return f"sequence {key!r}" if isinstance(key, str) else f"sequence {key}"


class Panel(NamedTuple):
    """The `values` `[F, ...]` of a table's rows, subject by subject, and each subject's count."""

    values: np.ndarray
    lengths: np.ndarray


class SubjectIndexes(Sequence):
    """Each subject's part of a table's `whole` index, which is made only when it is asked for."""

    def __init__(self, whole: Any, rows: tuple[np.ndarray, ...]) -> None:
        self.whole, self.rows = whole, rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, i: Any) -> Any:
        rows = self.rows[i]
        first, last = int(rows[0]), int(rows[-1])
        is_adjacent = last - first + 1 == len(rows)  # a slice is faster
        return self.whole[first : last + 1] if is_adjacent else self.whole.take(rows)


def strip_labels(
    data: Any, names: Names, what: str, skip: Sequence[str] = (), is_joined: bool = False
) -> tuple[Any, Origin]:
    """Convert pandas or string input to numeric data, and return it with its pandas metadata.

    A dict, a groupby or a table with a MultiIndex becomes a list or a `Panel`, unless that table
    `is_joined` with lengths of its own. Columns are put in the order of `names`, and string labels
    become integer codes. If `names` has no columns, those of the first DataFrame are used, except
    those in `skip`. `what` names the data in error messages.
    """
    if isinstance(data, Panel):
        return data, Origin()
    if not is_joined and (found := _split_numbers(data, names, what, skip)):
        return found
    is_whole = is_joined and hasattr(data, "iloc")
    items, is_several, origin = ([data], False, Origin()) if is_whole else split_items(data, names)
    columns = names.columns or _columns(items[0], skip) if items else ()
    plain = [_select_columns(item, columns, what, skip) for item in items]
    if names.string_alphabets:
        plain = [
            _encode_labels(v, names, what, origin.sequence_name(i)) for i, v in enumerate(plain)
        ]
    indexes = tuple(item.index if hasattr(item, "iloc") else None for item in items)
    name = items[0].name if items and hasattr(items[0], "to_frame") else None
    origin = replace(
        origin, columns=columns, indexes=indexes, row_indexes=indexes, series_name=name
    )
    return plain if is_several else plain[0], origin


def names_in(data: Any, columns: Sequence[str] = (), skip: Sequence[str] = ()) -> Names:
    """Return the data's column names, and each column's strings or pandas categories.

    Only `columns` are examined, or by default all but those in `skip`. Categories keep their order,
    and other labels are sorted. Labels become strings unless all of a column's are numbers.
    """
    items = _tables(data, Names(tuple(columns)))
    if items and not columns:
        columns = _columns(items[0], skip)
    ordered: dict[int, dict[Any, None]] = {}
    unordered: dict[int, set[str]] = {}
    for item in items:
        selected = _select_columns(item, tuple(columns), "sequences", skip)
        for d, values in enumerate(_label_columns(selected)):
            if (categories := getattr(getattr(values, "dtype", None), "categories", None)) is None:
                unordered.setdefault(d, set()).update(_labels(values))
            else:
                ordered.setdefault(d, {}).update(dict.fromkeys(categories.tolist()))
    alphabets = {}
    for d in sorted(ordered.keys() | unordered.keys()):
        labels = [*ordered.get(d, ()), *sorted(unordered.get(d, ()))]
        is_numeric = all(isinstance(label, Real) for label in labels)
        alphabets[d] = tuple(labels if is_numeric else dict.fromkeys(map(str, labels)))
    return Names(tuple(columns), {d: labels for d, labels in alphabets.items() if labels})


def table_columns(data: Any, skip: Sequence[str] = ()) -> tuple[str, ...]:
    """Return the first DataFrame's column names except `skip`, or x0, x1, ... if it has none."""
    if not _is_table(table := _first_table(data)):
        return ()
    return _columns(table, skip) or placeholders(sum(v not in skip for v in table.columns))


def placeholders(count: int) -> tuple[str, ...]:
    """Return the names x0, x1, ... of columns that are known only by their position."""
    return tuple(f"x{d}" for d in range(count))


def labels_as_array(values: Any) -> Any:
    """Convert a list of string labels, or of rows that have some, to an array of objects."""
    if not (isinstance(values, list | tuple) and len(values)):
        return values
    has_labels = _is_labelled(values) or (
        isinstance(values[0], list | tuple) and _is_labelled(values[0])
    )
    return np.array(values, object) if has_labels else values


def symbol_rows(data: Any) -> Any:
    """Convert a batch `[B, T]` of string labels to a list of its rows. Other input is unchanged."""
    is_batch = isinstance(data, np.ndarray) and data.ndim == 2 and data.shape[1] > 1
    return list(data) if is_batch and any(map(_labels, data)) else data


def has_columns(data: Any, columns: Sequence[str]) -> bool:
    """Return whether `columns` is non-empty and the first DataFrame in `data` has all of them."""
    return bool(columns) and set(columns) <= set(getattr(_first_table(data), "columns", ()))


def require_columns(data: Any, columns: Sequence[str], what: str) -> None:
    """Raise an error that names the first of the `columns` that the data `x` lacks."""
    present = list(getattr(_first_table(data), "columns", ()))
    for name in [name for name in columns if name not in present][:1]:
        found = f"only {', '.join(map(str, present))}" if present else "no named columns"
        raise SeqmodelsError(
            f'expected {what} as values, or as columns of a DataFrame, got "{name}", but x has '
            f"{found}; keep the column in x"
        )


def column_names(value: Any) -> tuple[str, ...]:
    """Return the column names in an argument such as `covariates="rain"`, or () if it is data."""
    if isinstance(value, str):
        return (value,)
    is_names = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return tuple(value) if is_names and len(set(value)) == len(value) else ()


def split_items(data: Any, names: Names) -> tuple[list[Any], bool, Origin]:
    """Split a dict, a groupby, a MultiIndex table, or a list of pandas or string sequences.

    Returns the items, whether they are separate sequences, and their keys and row numbers. Any
    other input is returned as a single item.
    """
    if _is_groupby(data := _grouped(data)):
        origin = _group_origin(data)
        table = _group_table(data)
        return [table.iloc[rows] for rows in origin.rows], True, origin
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
        elif all(_is_labelled(item) for item in data):
            width = len(names.columns) if getattr(data[0], "ndim", 1) == 1 else 0
            if width < 2 or any(len(item) != width for item in data):  # else they are rows
                return list(data), True, Origin()
    return [data], False, Origin()


def _grouped(data: Any) -> Any:
    """Group a table with a MultiIndex by subject. Other input is returned unchanged."""
    if not (hasattr(data, "iloc") and data.index.nlevels > 1):
        return data
    ids = sorted(set(range(data.index.nlevels)) - {time_level(data.index)})
    return data.groupby(level=ids if len(ids) > 1 else ids[0], observed=True, dropna=False)


def _group_table(groups: Any) -> Any:
    """Return all the rows of a groupby, in its selected columns other than its keys."""
    if groups.obj.ndim == 1:
        return groups.obj
    first = next(iter(groups), (None, groups.obj))[1]
    table = groups.obj if first.columns.equals(groups.obj.columns) else groups.obj[first.columns]
    return table.drop(columns=list(column_names(groups.keys)), errors="ignore")


def _group_origin(groups: Any) -> Origin:
    """Return the subjects of a groupby, and each one's row numbers."""
    numbers = groups.ngroup()
    codes = numbers.to_numpy()
    order = codes.argsort(kind="stable")
    order = order[codes[order] >= 0]  # a row with a missing key is in no group
    bounds = [*np.unique(codes[order], return_index=True)[1].tolist(), len(order)]
    rows = tuple(order[first:end] for first, end in pairwise(bounds))
    return Origin(keys=_group_keys(groups), rows=rows, table_index=numbers.index)


def _group_keys(groups: Any) -> tuple[Any, ...]:
    """Return the keys that iterating over a groupby gives, without those of empty groups."""
    is_wrapped = any(isinstance(by, list) and len(by) == 1 for by in (groups.keys, groups.level))
    if is_wrapped or not groups.as_index:  # the index of a result does not have the same keys
        return tuple(key for key, group in groups if len(group))
    sizes = groups.size()
    return tuple(sizes.index[sizes.to_numpy() > 0])


def _tables(data: Any, names: Names) -> list[Any]:
    """Return the items of `split_items`, but a panel as one table, which is faster to examine."""
    if hasattr(data, "iloc"):
        return [data]
    if _is_groupby(data):
        return [_group_table(data)[data.ngroup().to_numpy() >= 0]]
    return split_items(data, names)[0]


def _first_table(data: Any) -> Any:
    """Return the table that has the data's columns: the first, or a whole panel. It may be None."""
    return _group_table(data) if _is_groupby(data) else next(iter(_tables(data, Names())), None)


def _split_numbers(
    data: Any, names: Names, what: str, skip: Sequence[str]
) -> tuple[Panel, Origin] | None:
    """Do `strip_labels` for a panel of plain numbers, or return None for other input.

    Converting the whole table at once is many times as fast as converting each subject's.
    """
    if names.string_alphabets or not _is_groupby(data := _grouped(data)):
        return None
    table = _group_table(data)
    columns = names.columns or _columns(table, skip)
    values = _select_columns(table, columns, what, skip).to_numpy()
    if values.dtype.kind not in "biufmM" or not (origin := _group_origin(data)).rows:
        return None
    indexes = SubjectIndexes(table.index, origin.rows)
    name = table.name if table.ndim == 1 else None
    origin = replace(
        origin, columns=columns, indexes=indexes, row_indexes=indexes, series_name=name
    )
    lengths = np.fromiter(map(len, origin.rows), np.int64)
    return Panel(values[np.concatenate(origin.rows)], lengths), origin


def _are_letter_sequences(strings: Sequence[Any], names: Names) -> bool:
    """Return whether each string is a sequence of letters, like DNA, rather than one label, like
    "rain".

    Sequences are longer than their alphabet, and unless they are much longer they seldom repeat.
    """
    if not all(isinstance(string, str) for string in strings):
        return False
    longest = max(map(len, strings))
    if alphabet := names.string_alphabets.get(0):
        return max(map(len, alphabet)) == 1 < longest
    n_letters, is_varied = len(set("".join(strings))), len(set(strings)) > 0.75 * len(strings)
    return longest > n_letters * (1 if is_varied else 3)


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

    Columns are taken by position only if one side has no names to match.
    """
    if not columns or not _is_table(item) or tuple(item.columns) == columns:
        return item
    if absent := [name for name in columns if name not in item.columns]:
        others = [name for name in item.columns if name not in skip]
        is_unnamed = columns == placeholders(len(columns)) or not _labels(others)
        if not (is_unnamed and len(absent) == len(columns) == len(others)):
            raise SeqmodelsError(
                f'expected {what} with a column "{absent[0]}", got {", ".join(map(str, others))}; '
                "rename the columns, or pass a NumPy array to match them by position"
            )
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
    """Return the distinct values as strings, without missing ones, if any value is a string."""
    found = set(_objects(values)) if _is_labelled(values) else set()
    if not any(isinstance(value, str) for value in found):
        return set()
    return {str(v) for v in found if isinstance(v, str) or (isinstance(v, Real) and v == v)}


def _objects(values: Any) -> Any:
    """Return a column's values, with None for those that pandas marks as missing.

    A column of arrays, which is a collection of sequences, gives none.
    """
    if len(values) and np.ndim(next(iter(values))):
        return ()
    if hasattr(values, "isna"):
        return np.where(values.isna(), None, values.astype(object))
    return values


def _encode_labels(item: Any, names: Names, what: str, where: str) -> Any:
    """Replace each string label by its index in its column's alphabet.

    Other numbers are left as they are. `where` names the sequence in error messages.
    """
    if not (columns := _label_columns(item)):
        return item
    coded = []
    for d, values in enumerate(map(_objects, columns)):
        codes = {label: code for code, label in enumerate(names.string_alphabets.get(d, ()))}
        found = [v if v is None else codes.get(str(v), v) for v in values] if codes else values
        for t, value in enumerate(found):
            if not (value is None or isinstance(value, Real | np.bool_)):
                expected = f"one of {', '.join(list(codes)[:20])}" if codes else "numbers"
                raise SeqmodelsError(
                    f"expected {what} of {expected}, got {str(value)!r} in {where}, frame {t}"
                )
        coded.append(np.array(found, float))
    return np.stack(coded, 1)
