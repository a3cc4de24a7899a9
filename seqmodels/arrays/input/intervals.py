"""The times of observations in continuous time. Dates and durations are counted in days."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.labels import (
    Names,
    Panel,
    column_names,
    has_columns,
    require_columns,
    strip_labels,
)
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.input.times import as_numbers, times_of
from seqmodels.base.errors import SeqmodelsError


def frame_times(model: Any, x: Any, lengths: Any, data: Sequences, times: Any) -> Sequences | None:
    """Return the time `[F, 1]` of each frame of `data`, or None for a model in discrete time.

    `times` may be the times or the name of a column of `x`. If it is None, they come from the
    column that was named in fitting, or else from the index of `x`.
    """
    check_needs_times(model, times)
    if not model.continuous_time:
        return None
    if isinstance(times, Sequences):
        return times
    column = column_names(times) if isinstance(times, str) else ()
    if times is None and has_columns(x, known := model.names.get("times", Names()).columns):
        column = known
    if column:
        require_columns(x, column, "times")
        values = strip_labels(x, Names(column), "times", is_joined=lengths is not None)[0]
    elif times is not None:
        values = data.match(times, "times")
    else:
        return _index_times(data)
    lengths = data.row_counts if data.form in ("padded", "joined") else None
    if isinstance(values, Panel):
        values = values._replace(values=as_numbers(values.values))
    else:
        values = list(map(as_numbers, values)) if data.form == "list" else as_numbers(values)
    rows = as_sequences(values, lengths, missing=True, name="times", order="rows")
    if rows.frames.shape[1] != 1:
        raise SeqmodelsError(f"expected one time a frame, got {rows.frames.shape[1]}")
    return data.from_rows(rows, "times")


def check_needs_times(model: Any, times: Any) -> None:
    """Raise if `times` were given to a model in discrete time."""
    if times is not None and not model.continuous_time:
        raise SeqmodelsError("times are for a model with continuous_time=True")


def intervals_of(times: Sequences) -> Tensor:
    """Return the time `[F, 1]` since the frame before, which is 0 at a sequence's first frame."""
    values, lengths = times.frames[:, 0], times.lengths
    for row in values.isnan().nonzero()[:1, 0].tolist():
        raise SeqmodelsError(f"expected a time for every row, got none in {times.locate(row)}")
    firsts = (lengths.cumsum(0) - lengths).to(values.device)
    intervals = values.diff(prepend=values[:1]).index_fill(0, firsts, 0)
    for row in (intervals < 0).nonzero()[:1, 0].tolist():
        raise SeqmodelsError(
            f"expected times that do not go backwards, got a step of {intervals[row].item():g} "
            f"into {times.locate(row)}; sort the rows, or pass a groupby of the subjects"
        )
    return intervals[:, None]


def _index_times(data: Sequences) -> Sequences:
    """Return the times in the pandas index of sequences that are sorted by it."""
    indexes = data.origin.indexes if len(data.origin.indexes) == len(data) else [None]
    found = [times_of(index, data.origin.sequence_name(i)) for i, index in enumerate(indexes)]
    if data.form == "padded" or any(times is None for times in found):
        raise SeqmodelsError(
            "a model in continuous time needs the time of each row: pass `times`, as values or the "
            "name of a column, or give the data an index of dates"
        )
    values = np.concatenate([np.asarray(as_numbers(times), float) for times in found])
    return Sequences(torch.from_numpy(values)[:, None], data.lengths, origin=data.origin)
