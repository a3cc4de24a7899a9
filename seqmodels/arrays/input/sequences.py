"""Conversion of users' arrays to sequences of frames, and of results back to the input's form.

In shapes, F counts the frames of all sequences together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.labels import Names, Origin, Panel, SubjectIndexes, strip_labels
from seqmodels.arrays.input.matching import has_rows, match_rows
from seqmodels.arrays.input.times import AS_GIVEN, TimeStep, may_be_times, time_step_of, timelines
from seqmodels.base.devices import widest_float
from seqmodels.base.errors import SeqmodelsError
from seqmodels.ops.rows import has_finite_sum

# How rows become frames: as given, sorted by a time index, or also with NaN for absent periods.
# A `TimeStep` is "regular" with that step.
Order = Literal["rows", "time", "regular"] | TimeStep


@dataclass(frozen=True)
class Sequences:
    """B variable-length sequences, concatenated. Gradients flow back to the input tensors.

    Attributes:
        frames: All F frames, `[F, D]`, in floating point.
        lengths: The length `[B]` of each sequence, as int64 on the CPU.
        form: The form in which the user gave the sequences.
        padded_length: The padded length T, if they were given padded.
        has_gaps: Whether any value is NaN.
        origin: The input's pandas metadata.
    """

    frames: Tensor
    lengths: Tensor
    form: Literal["single", "list", "padded", "joined"] = "list"
    padded_length: int = 0
    has_gaps: bool = False
    origin: Origin = Origin()

    def __len__(self) -> int:
        return self.lengths.shape[0]

    @cached_property
    def longest(self) -> int:
        """The length of the longest sequence."""
        return int(self.lengths.numpy().max())

    @property
    def row_counts(self) -> Tensor:
        """The number of rows `[B]` that the user gave for each sequence."""
        return self.lengths if self.origin.row_counts is None else self.origin.row_counts

    @property
    def first_rows(self) -> np.ndarray:
        """The place `[B]` in `frames` of each sequence's first frame."""
        lengths = self.lengths.numpy()
        return lengths.cumsum() - lengths

    @property
    def absent_frames(self) -> np.ndarray:
        """The places in `frames` of the periods for which the user gave no row."""
        if self.origin.row_frames is None:
            return np.empty(0, int)
        return np.flatnonzero(np.bincount(self.origin.row_frames) == 0)

    def time_step(self) -> TimeStep | None:
        """Return the time between frames, if they have evenly spaced times."""
        is_timed = self.form != "padded" and _may_have_times(self.origin)
        return time_step_of(self.origin.indexes) if is_timed else None

    def locate(self, place: int) -> str:
        """Describe row `place` of `frames` for an error message, as in "sequence 0, frame 7"."""
        i = int((self.lengths.cumsum(0) <= place).sum())
        t, indexes = place - int(self.lengths[:i].sum()), self.origin.indexes
        index = indexes[i] if len(indexes) == len(self) and self.form != "padded" else None
        has_label = index is not None and len(index) == self.lengths[i] and str(index[t]) != str(t)
        label = f" (index {index[t]})" if has_label else ""  # type: ignore[index]
        return f"{self.origin.sequence_name(i)}, frame {t}{label}"

    def to_rows(self, values: Tensor) -> Tensor:
        """Select from per-frame values `[F, ...]` those of the user's rows, in the user's order."""
        return values if self.origin.row_frames is None else values[self.origin.row_frames]

    def require_sorted(self, name: str) -> "Sequences":
        """Return these sequences, or raise if their frame numbers are not their row numbers."""
        if self.origin.row_frames is not None:
            raise SeqmodelsError(
                f"expected {name} in time order, since the result counts its rows; call "
                f"sort_index(), or {AS_GIVEN}"
            )
        return self

    def split(self) -> list[Tensor]:
        """Return the sequences as a list of tensors `[T, D]`."""
        return list(self.frames.split(self.lengths.tolist()))

    def padded(self) -> Tensor:
        """Return the sequences as one zero-padded tensor `[B, T, D]`."""
        return self.pad(self.frames)

    def pad(self, values: Tensor, fill: float = 0, length: int = 0) -> Tensor:
        """Convert concatenated per-frame values `[F, ...]` to a batch `[B, T, ...]` padded with
        `fill`.

        T is the longest sequence's length, or `length` if that is greater.
        """
        shape = (len(self), max(length, self.longest), *values.shape[1:])
        if shape[0] * shape[1] == values.shape[0]:
            return values.reshape(*shape)
        rows = self._unpadded_rows(shape[1]).to(values.device)
        if values.is_cpu and not values.requires_grad and values.dtype != torch.bfloat16:
            # NumPy copies whole rows, in a fraction of the time.
            padded = np.full((shape[0] * shape[1], *shape[2:]), fill, values.numpy().dtype)
            padded[rows.numpy()] = values.numpy()
            return torch.from_numpy(padded.reshape(shape))
        flat = values.new_full((shape[0] * shape[1], *shape[2:]), fill)
        return flat.index_copy_(0, rows, values).view(shape)

    def unpad(self, values: Tensor) -> Tensor:
        """Convert padded per-frame values `[B, T, ...]` to concatenated ones `[F, ...]`."""
        flat = values.flatten(0, 1)
        if flat.shape[0] == self.frames.shape[0]:
            return flat
        return flat.index_select(0, self._unpadded_rows(values.shape[1]).to(values.device))

    def per_frame(self, values: Tensor, fill: float = 0) -> Any:
        """Arrange concatenated per-frame results `[F, ...]` in the form of the user's input: a
        list, a dict by subject, a batch padded with `fill`, or unchanged.
        """
        values = self.to_rows(values)
        if self.form == "list":
            each = list(values.split(self.row_counts.tolist()))
            return dict(zip(self.origin.keys, each, strict=True)) if self.origin.keys else each
        return self.pad(values, fill, self.padded_length) if self.form == "padded" else values

    def per_sequence(self, values: Any) -> Any:
        """Return per-sequence results `[B, ...]`, without the batch axis if the input was one
        sequence.
        """
        return values[0] if self.form == "single" else values

    def batches(self, max_frames: int) -> "Iterator[tuple[Tensor, Tensor | slice, Sequences]]":
        """Yield batches of sequences of similar length, of at most `max_frames` padded frames each.

        Each item is the sequences' indices, their rows in `frames`, and the sequences themselves. A
        sequence that exceeds `max_frames` forms a batch of its own.
        """
        lengths = self.lengths.numpy()
        if len(lengths) == 1 or len(lengths) * self.longest <= max_frames:
            yield torch.from_numpy(np.arange(len(lengths))), slice(None), self
            return
        order, starts = np.argsort(-lengths, kind="stable"), lengths.cumsum() - lengths
        while len(order):
            size = max(1, max_frames // lengths[order[0]])
            indices, order = np.sort(order[:size]), order[size:]
            sizes = lengths[indices]
            rows: Tensor | slice = slice(starts[indices[0]], starts[indices[-1]] + sizes[-1])
            if indices[-1] - indices[0] >= len(indices):
                shifts = np.repeat(starts[indices] - (sizes.cumsum() - sizes), sizes)
                rows = torch.from_numpy(shifts + np.arange(len(shifts))).to(self.frames.device)
            group = replace(self, frames=self.frames[rows], lengths=torch.from_numpy(sizes))
            yield torch.from_numpy(indices), rows, group

    def map_batches(self, max_frames: int, function: "Callable[[Sequences], Tensor]") -> Tensor:
        """Apply `function` to batches of at most `max_frames`, and merge its padded results
        `[B, T, ...]` into one row per frame, `[F, ...]`, in the original order.
        """
        parts = [(rows, b.unpad(function(b))) for _, rows, b in self.batches(max_frames)]
        return self.merge_batches(parts)

    def merge_batches(self, parts: list[tuple[Tensor | slice, Tensor]]) -> Tensor:
        """Merge each batch's (row indices, values) into one tensor `[F, ...]` in the order of
        `frames`.
        """
        if len(parts) == 1:
            return parts[0][1]
        result = parts[0][1].new_empty(len(self.frames), *parts[0][1].shape[1:])
        for rows, values in parts:
            result[rows] = values
        return result

    def match(self, data: Any, name: str, missing: bool = False) -> Any:
        """Arrange per-frame side data, such as labels, like these sequences' rows, unconverted.

        With `missing`, pandas data that also has the absent periods gets a row for every frame.
        """
        has_absent = self.form == "single" and len(self.absent_frames) > 0
        if missing and has_absent and has_rows(data, self.origin.indexes[0]):
            return data.loc[self.origin.indexes[0]].reset_index(drop=True)
        return match_rows(data, self.origin, self.form == "list", name)

    def align(
        self, data: Any, name: str, missing: bool = False, names: Names | None = None
    ) -> "Sequences":
        """Convert per-frame side data, such as labels, that was given in the same form as these
        sequences.

        Raises `SeqmodelsError` unless the lengths match. `name` is for error messages, `missing`
        allows NaN, and `names` selects DataFrame columns.
        """
        if isinstance(data, Sequences):
            return data
        lengths = self.row_counts if self.form in ("padded", "joined") else None
        other = as_sequences(
            self.match(data, name, missing), lengths, missing=missing, name=name,
            device=self.frames.device, names=names, order="rows",
        )  # fmt: skip
        return self.from_rows(other, name)

    def from_rows(self, other: "Sequences", name: str) -> "Sequences":
        """Move values that `other` has for each of the user's rows to those rows' frames.

        Absent periods get NaN, unless `other` has a value for every frame.
        """
        if len(other) != len(self):
            raise SeqmodelsError(f"expected {name} for {len(self)} sequences, got {len(other)}")
        n_absent, frames = len(self.absent_frames), other.frames
        origin = replace(
            self.origin, columns=other.origin.columns, series_name=other.origin.series_name
        )
        if n_absent and torch.equal(other.lengths, self.lengths):
            return replace(other, origin=origin)
        for i in (other.lengths != self.row_counts).nonzero()[:1, 0].tolist():
            raise SeqmodelsError(
                f"expected {name} for the {self.row_counts[i]} frames of sequence {i}, "
                f"got {other.lengths[i]}"
            )
        if origin.row_frames is not None:
            frames = frames.new_full((int(self.lengths.sum()), frames.shape[1]), torch.nan)
            frames[origin.row_frames] = other.frames
        has_gaps = other.has_gaps or n_absent > 0
        return replace(self, frames=frames, has_gaps=has_gaps, origin=origin)

    def _unpadded_rows(self, n_frames: int) -> Tensor:
        """Return the indices of the real frames in a flattened batch padded to `n_frames`."""
        return torch.from_numpy(np.flatnonzero(np.arange(n_frames) < self.lengths.numpy()[:, None]))


def as_sequences(
    data: Any,
    lengths: Any = None,
    *,
    n_features: int | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    missing: bool = False,
    symbols: bool = False,
    name: str = "sequences",
    names: Names | None = None,
    skip: Sequence[str] = (),
    order: Order = "time",
) -> Sequences:
    """Validate a user's sequences in any accepted form, and convert them to `Sequences`.

    Args:
        data: One sequence, as an array, tensor, DataFrame or nested list of shape `[T]` or
            `[T, D]`. Or several: a list, dict or groupby of those, a batch `[B, T, D]`, a padded
            batch `[B, T]` or `[B, T, D]` with `lengths`, or concatenated sequences with `lengths`.
        lengths: The length `[B]` of each padded or concatenated sequence.
        n_features: The required D, if any.
        dtype: The result's dtype. By default float32 and narrower floats become float32, and
            everything else float64.
        device: The result's device. By default it is that of the data, or the CPU if that device
            lacks float64.
        missing: Whether NaN is allowed. Infinity never is.
        symbols: Whether a frame is a single number, so that `[B, T]` is a batch.
        name: What to call the data in error messages.
        names: The DataFrame columns to select, and the codes of their labels.
        skip: DataFrame columns to leave out when `names` has none.
        order: How rows with a pandas time index become frames: as given ("rows"), sorted ("time"),
            or sorted and evenly spaced, with NaN for absent periods ("regular", or a `TimeStep`).

    Raises:
        SeqmodelsError: If the data is empty, has the wrong shape, or is not real and finite.
    """
    if isinstance(data, Sequences):
        result, origin = data, data.origin
    else:
        data, origin = strip_labels(data, names or Names(), name, skip, lengths is not None)
        if isinstance(data, Panel):
            values = _tensor(data.values, name)
            result = Sequences(
                values[:, None] if values.ndim == 1 else values, torch.from_numpy(data.lengths)
            )
        elif not _is_several(data):
            result = _from_array(_tensor(data, name), lengths, symbols, name)
        elif lengths is None:
            result = _from_list([_tensor(item, name) for item in data], name)
        else:
            raise SeqmodelsError(
                f"expected a padded or joined array with lengths, got a list of {name}"
            )
    frames = result.frames
    if not len(result) or not frames.shape[1]:
        raise SeqmodelsError(f"expected {name} with at least one value, got none")
    for i in (result.lengths.numpy() == 0).nonzero()[0][:1]:
        raise SeqmodelsError(f"expected at least 1 frame in sequence {i}, got 0")
    if n_features is not None and frames.shape[1] != n_features:
        raise SeqmodelsError(
            f"expected {name} of shape [frames, {n_features}], "
            f"got {[int(result.lengths[0]), frames.shape[1]]}"
        )
    if is_new := not isinstance(data, Sequences):
        result = replace(result, origin=origin)
    if is_new and widest_float(frames.device) != torch.float64:
        stays = device is not None and torch.device(device).type == frames.device.type
        frames = frames if stays and frames.is_floating_point() else frames.cpu()
        result = replace(result, frames=frames)
    if is_new and names and names.numeric_alphabets:
        frames = _encode_numbers(result, names, name)
    narrow = frames.is_floating_point() and frames.dtype != torch.float64
    dtype = dtype or (torch.float32 if narrow else widest_float(device or frames.device))
    if (frames := frames.to(device=device, dtype=dtype)) is not result.frames:
        result = replace(result, frames=frames)
    if (has_gaps := _has_gaps(result, missing, name)) != result.has_gaps:
        result = replace(result, has_gaps=has_gaps)
    if is_new and order != "rows" and result.form != "padded":
        result = _in_time_order(result, order, name)
        for place in () if missing else result.absent_frames[:1].tolist():
            raise SeqmodelsError(
                f"expected a row for every period, got none for {result.locate(place)}; fill it "
                f"in or split the sequence there; {AS_GIVEN}"
            )
    return result


def _may_have_times(origin: Origin) -> bool:
    """Return False for a panel without times, which spares examining each subject's index."""
    return not isinstance(origin.indexes, SubjectIndexes) or may_be_times(origin.indexes.whole)


def _in_time_order(data: Sequences, order: Order, name: str) -> Sequences:
    """Sort the rows that have a time index, and insert NaN for any absent periods."""
    origin, counts = data.origin, data.lengths.tolist()
    if not _may_have_times(origin):
        return data
    indexes = list(origin.indexes)
    if data.form == "joined" and indexes[0] is not None:
        indexes = [
            indexes[0][end - n : end] for n, end in zip(counts, np.cumsum(counts), strict=True)
        ]
    if len(indexes) != len(counts) or all(index is None for index in indexes):
        return data
    indexes = [
        v if v is not None and len(v) == n else None for v, n in zip(indexes, counts, strict=True)
    ]
    places = [origin.sequence_name(i) for i in range(len(data))]
    step = order if isinstance(order, TimeStep) else None
    lines = timelines(indexes, places, order != "time", step)
    if not any(lines):
        return replace(data, origin=replace(origin, indexes=tuple(indexes)))
    frames = [v.frames if v else np.arange(n) for v, n in zip(lines, counts, strict=True)]
    lengths = np.array([own.max() + 1 for own in frames])
    row_frames = np.concatenate(frames) + (lengths.cumsum() - lengths).repeat(counts)
    times = tuple(line.index if line else index for line, index in zip(lines, indexes, strict=True))
    origin = replace(origin, indexes=times, freq=lines[0].freq if lines[0] else None)
    if np.array_equal(row_frames, np.arange(len(row_frames))):
        return replace(data, origin=origin)
    origin = replace(origin, row_frames=row_frames, row_counts=data.lengths)
    return replace(data, lengths=torch.from_numpy(lengths), origin=origin).from_rows(data, name)


def _encode_numbers(data: Sequences, names: Names, name: str) -> Tensor:
    """Return the frames with each numeric label replaced by its index in its column's alphabet."""
    frames = data.frames.clone() if data.frames.is_floating_point() else data.frames.double()
    for d, alphabet in names.numeric_alphabets.items():
        if d >= frames.shape[1]:
            continue  # the caller checks the width
        labels, codes = frames.new_tensor(alphabet).sort()
        values = frames[:, d].detach().clone()
        found = torch.searchsorted(labels, values).clamp_max(len(labels) - 1)
        for place in ((labels[found] != values) & ~values.isnan()).nonzero()[:1, 0].tolist():
            raise SeqmodelsError(
                f"expected {name} of one of {', '.join(map(str, alphabet[:20]))}, got "
                f"{values[place]:g} in {data.locate(place)}; list every value in `symbols`"
            )
        frames[:, d] = codes[found].to(values).where(~values.isnan(), values)
    return frames


def _is_several(data: Any) -> bool:
    """Return whether `data` is a collection of sequences rather than one array.

    A plain nested list whose rows have equal length counts as one sequence of frames.
    """
    if isinstance(data, list | tuple):
        if len(data) and all(isinstance(item, list | tuple) for item in data):
            return len(set(map(len, data))) > 1 or bool(data[0] and np.ndim(data[0][0]))
        return bool(len(data) and (isinstance(data[0], list | tuple) or np.ndim(data[0])))
    is_objects = getattr(data, "dtype", None) == np.dtype(object) and data.ndim == 1
    return bool(is_objects and len(data) and np.ndim(next(iter(data))))


def _tensor(data: Any, name: str) -> Tensor:
    """Convert array-like data to a real tensor, with masked and pandas missing values as NaN."""
    if isinstance(data, Tensor) and not data.is_complex():
        return data
    try:
        if hasattr(data, "to_numpy") and np.asarray(data).dtype == object:  # may contain pd.NA
            data = data.astype("Float64").to_numpy(float, na_value=np.nan)
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
        array = np.asarray(data)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"values of type {array.dtype}")
        dtype = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
        array = array.astype(dtype, order="C", copy=not array.flags.behaved)
    except (TypeError, ValueError, RuntimeError) as error:
        kinds = data.dtypes.items() if hasattr(data, "columns") else ()
        for column in [column for column, kind in kinds if kind.kind not in "biuf"][:1]:
            raise SeqmodelsError(
                f'expected {name} of real numbers, got others in the column "{column}" ({error}); '
                "leave it out, or make it the index"
            ) from error
        raise SeqmodelsError(
            f"expected {name} of real numbers, got {type(data).__name__}: {error}"
        ) from error
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def _from_list(items: list[Tensor], name: str) -> Sequences:
    items = [item[:, None] if item.ndim == 1 else item for item in items]
    width = items[0].shape[1] if items[0].ndim == 2 else "features"
    for i, item in enumerate(items):
        if item.ndim != 2 or item.shape[1] != width:
            raise SeqmodelsError(
                f"expected {name} of shape [frames, {width}], "
                f"got {list(item.shape)} for sequence {i}"
            )
    return Sequences(torch.cat(items), torch.tensor([item.shape[0] for item in items]))


def _from_array(array: Tensor, lengths: Any, symbols: bool, name: str) -> Sequences:
    """Interpret one tensor as a single sequence, a padded batch or concatenated sequences."""
    if not 1 <= array.ndim <= 3:
        raise SeqmodelsError(
            f"expected {name} of shape [T], [T,D] or [B,T,D], got {list(array.shape)}"
        )
    if array.ndim == 1 or (array.ndim == 2 and symbols and array.shape[1] > 1):
        array = array[..., None]
    n = array.shape[0]
    if lengths is None and array.ndim == 2:
        return Sequences(array, torch.tensor([n]), "single")
    if lengths is None and array.shape[1]:
        sizes = torch.from_numpy(np.full(n, array.shape[1], np.int64))
        return Sequences(array.flatten(0, 1), sizes, "padded", array.shape[1])
    sizes = torch.full((n,), 0) if lengths is None else _lengths(lengths)
    if array.ndim == 2:
        if sizes.sum() == n:
            return Sequences(array, sizes, "joined")
        if len(sizes) != n:
            raise SeqmodelsError(f"expected lengths that sum to the {n} frames, got {sizes.sum()}")
        array = array[..., None]
    if len(sizes) != n:
        raise SeqmodelsError(f"expected {n} lengths, one for each sequence, got {len(sizes)}")
    counts = sizes.numpy()
    for length in counts[(counts < 1) | (counts > array.shape[1])][:1]:
        raise SeqmodelsError(f"expected lengths from 1 to {array.shape[1]}, got {length}")
    frames = array.flatten(0, 1)
    if counts.sum() < len(frames):
        frames = array[(torch.arange(array.shape[1]) < sizes[:, None]).to(array.device)]
    return Sequences(frames, sizes, "padded", array.shape[1])


def _lengths(lengths: Any) -> Tensor:
    sizes = _tensor(lengths, "lengths").cpu()
    if sizes.ndim != 1:
        raise SeqmodelsError(f"expected a list of lengths, got shape {list(sizes.shape)}")
    for length in sizes[(sizes < 0) | (sizes != sizes.long())][:1].tolist():
        raise SeqmodelsError(f"expected lengths that are whole numbers from 1 up, got {length:g}")
    return sizes.long()


def _has_gaps(data: Sequences, missing: bool, name: str) -> bool:
    """Return whether any value is NaN. Raise for infinity, and for NaN unless `missing` is set."""
    frames = data.frames.detach()
    if has_finite_sum(frames):
        return False
    for row, feature in (frames.isinf() if missing else ~frames.isfinite()).nonzero()[:1].tolist():
        advice = "; missing values cannot be used here" if frames[row, feature].isnan() else ""
        raise SeqmodelsError(
            f"expected finite {name}, got {frames[row, feature]} in {data.locate(row)}, "
            f"feature {feature}{advice}"
        )
    return bool(frames.isnan().any())
