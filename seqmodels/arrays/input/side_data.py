"""Conversion of the labels, regressors and covariates that accompany an HMM's sequences.

A categorical regressor or covariate becomes one indicator column for each category but the first,
which is the reference. In shapes, F counts the frames of all sequences together.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.labels import (
    Names,
    column_names,
    has_columns,
    labels_as_array,
    names_in,
    placeholders,
    require_columns,
)
from seqmodels.arrays.input.matching import by_index
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.graph import NONE

MAX_CATEGORIES, FRAMES_PER_CATEGORY = 50, 5  # more categories need this many frames each


def named_columns(*arguments: Any) -> list[str]:
    """Return the DataFrame column names given in arguments such as `labels` and `covariates`."""
    return list(dict.fromkeys(name for value in arguments for name in column_names(value)))


def aligned_values(
    x: Any, lengths: Any, data: Sequences, values: Any, what: str, names: Names | None = None
) -> Sequences | None:
    """Return labels, regressors or covariates (`what`) with one row per frame of `data`, or None.

    `values` may be the values themselves or names of columns of `x`. If it is None, the columns
    that `names` recorded during fitting are used, provided that `x` has them. NaN is allowed except
    in regressors.
    """
    names = names or Names()
    if isinstance(values, Sequences):
        return values
    if values is None and not has_columns(x, names.columns):
        return None
    found = _codes(x, lengths, data, list(names.columns) if values is None else values, what, names)
    found = _with_indicators(found, names, what)
    if what == "regressors" and found.has_gaps:  # absent periods, whose frames are not scored
        frames = found.frames.where(~found.frames.isnan(), found.frames.detach().nanmean(0))
        return replace(found, frames=frames, has_gaps=False)
    return found


def unaligned_values(
    values: Any, what: str, names: Names | None, missing: bool = False
) -> Sequences:
    """Convert rows of regressors or covariates (`what`) that belong to no sequence, in order."""
    values = by_index(labels_as_array(values), None, what)
    found = as_sequences(values, name=what, names=names, missing=missing, order="rows")
    return _with_indicators(found, names or Names(), what)


def as_row(values: Any) -> Any:
    """Convert one frame's values to a sequence of length 1, `[1, D]`. None stays None."""
    if values is None:
        return None
    if hasattr(values, "to_frame"):  # a row of a DataFrame: keep its column names
        return values.to_frame().T.infer_objects().reset_index(drop=True)
    values = values if isinstance(values, Tensor) else np.asarray(labels_as_array(values))
    return values.reshape(1, -1)


def learn_names(x: Any, lengths: Any, data: Sequences, values: Any, what: str) -> tuple[Names, int]:
    """Return the column names and the categories that occur in regressors or covariates (`what`),
    and their width once categories are indicator columns.
    """
    if (columns := column_names(values)) and has_columns(x, columns):
        names = names_in(x, columns)
    else:
        names = Names() if columns else names_in(data.match(values, what, what != "regressors"))
    codes = _codes(x, lengths, data, values, what, names)
    width, alphabets, titles = codes.frames.shape[1], {}, []
    if not names.alphabets:
        return names, width
    for d, column in enumerate(map(str, codes.origin.display_names or placeholders(width))):
        if d not in names.alphabets:
            titles.append(column)
            continue
        used = codes.frames[:, d][~codes.frames[:, d].isnan()].unique().long().tolist()
        alphabets[d] = tuple(names.alphabets[d][code] for code in used)
        if not 1 < len(used) <= max(MAX_CATEGORIES, len(codes.frames) / FRAMES_PER_CATEGORY):
            raise SeqmodelsError(
                f'cannot estimate effects for the {len(used)} categories of "{column}" in the '
                f"{what}; leave it out, or convert it if it is a number"
            )
        titles += [f"{column}={label}" for label in alphabets[d][1:]]
    return Names(names.columns, alphabets, tuple(titles)), len(titles)


def check_width(what: str, expected: int, values: Sequences | None) -> None:
    """Raise unless the regressors or covariates have `expected` values per frame. None has 0."""
    if (got := 0 if values is None else values.frames.shape[1]) != expected:
        raise SeqmodelsError(f"expected the model's n_{what}={expected} values a frame, got {got}")


def as_state_labels(data: Sequences, labels: Any, n_states: int) -> Tensor:
    """Validate per-frame state labels, and return them as integers `[F]`, with -1 for unknown."""
    if not isinstance(labels, Sequences):
        labels = data.align(labels, "labels", missing=True)
    known = labels.frames.nan_to_num(NONE).to(data.frames.device)
    if known.shape[1] != 1:
        raise SeqmodelsError(f"expected one label a frame, got {known.shape[1]}")
    for label in known[(known < NONE) | (known >= n_states) | (known != known.round())][:1]:
        raise SeqmodelsError(f"expected labels from -1 to {n_states - 1}, got {label:g}")
    return known[:, 0].long()


def _codes(
    x: Any, lengths: Any, data: Sequences, values: Any, what: str, names: Names
) -> Sequences:
    """Return `values`, or the columns of `x` it names, by frame, with categories as codes."""
    missing = what != "regressors"
    if not (columns := column_names(values)):
        return data.align(values, what, missing, names)
    require_columns(x, columns, what)
    if set(columns) != set(names.columns):
        if set(columns) & set(names.columns) or min(len(columns), len(names.columns)) > 1:
            raise SeqmodelsError(f"expected the {what} {list(names.columns)}, got {list(columns)}")
        names = replace(names, columns=columns)
    rows = as_sequences(x, lengths, missing=missing, name=what, names=names, order="rows")
    return data.from_rows(rows, what)


def _with_indicators(codes: Sequences, names: Names, what: str) -> Sequences:
    """Replace each column of category codes by its indicator columns. A missing one gives NaN."""
    if not names.alphabets:
        return codes
    if codes.frames.shape[1] != (width := names.n_given_columns):
        raise SeqmodelsError(
            f"expected {what} with {width} columns, and categories as in the first fit, "
            f"got {codes.frames.shape[1]} columns"
        )
    columns = list(codes.frames.split(1, 1))
    for d, labels in names.alphabets.items():
        values = columns[d]
        indicators = values == torch.arange(len(labels)).to(values)
        for place in (~indicators.any(1) & ~values[:, 0].isnan()).nonzero()[:1, 0].tolist():
            raise SeqmodelsError(
                f"expected {what} of one of {', '.join(map(str, labels[:20]))}, "
                f"got {values[place, 0]:g} in {codes.locate(place)}"
            )
        columns[d] = indicators[:, 1:].to(values).where(~values.isnan(), values)
    return replace(codes, frames=torch.cat(columns, 1))
