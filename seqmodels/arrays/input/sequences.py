"""The one way from a user's arrays to sequences of frames, and from results back to their form."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.input.labels import Names, Origin, by_subject, unlabelled
from seqmodels.base.errors import SeqmodelsError


@dataclass(frozen=True)
class Sequences:
    """B sequences laid end to end. Gradients reach the tensors that they came from."""

    frames: Tensor  # [N,D], floating point
    lengths: Tensor  # [B] int64, on the CPU
    form: Literal["single", "list", "padded", "joined"] = "list"  # how they were given
    padded_length: int = 0  # T, if they were given padded
    has_gaps: bool = False  # whether any value is NaN
    origin: Origin = Origin()

    def __len__(self) -> int:
        return self.lengths.shape[0]

    def split(self) -> list[Tensor]:
        """Each sequence [T,D]."""
        return list(self.frames.split(self.lengths.tolist()))

    def padded(self) -> Tensor:
        """All sequences [B,T,D], padded with zeros."""
        return self.pad(self.frames)

    def pad(self, values: Tensor, fill: float = 0, length: int = 0) -> Tensor:
        """Values for each frame, [N,...] to [B,T,...], with T at least `length`."""
        shape = (len(self), max(length, int(self.lengths.numpy().max())), *values.shape[1:])
        if shape[0] * shape[1] == len(values):
            return values.reshape(shape)
        rows = self._real_rows(shape[1]).to(values.device)
        if values.is_cpu and not values.requires_grad and values.dtype != torch.bfloat16:
            # NumPy copies whole rows, in a fraction of the time.
            found = np.full((shape[0] * shape[1], *shape[2:]), fill, values.numpy().dtype)
            found[rows.numpy()] = values.numpy()
            return torch.from_numpy(found.reshape(shape))
        flat = values.new_full((shape[0] * shape[1], *shape[2:]), fill)
        return flat.index_copy_(0, rows, values).view(shape)

    def unpad(self, values: Tensor) -> Tensor:
        """Values for each frame, [B,T,...] to [N,...]."""
        flat = values.flatten(0, 1)
        if len(flat) == len(self.frames):
            return flat
        return flat.index_select(0, self._real_rows(values.shape[1]).to(values.device))

    def per_frame(self, values: Tensor, fill: float = 0) -> Any:
        """Results [N,...] in the form that the sequences came in."""
        if self.form == "list":
            each = list(values.split(self.lengths.tolist()))
            return dict(zip(self.origin.keys, each, strict=True)) if self.origin.keys else each
        return self.pad(values, fill, self.padded_length) if self.form == "padded" else values

    def per_sequence(self, values: Any) -> Any:
        """Results [B,...], without the first axis if one sequence came alone."""
        return values[0] if self.form == "single" else values

    def batches(self, max_frames: int) -> Iterator[tuple[Tensor, Tensor | slice, Sequences]]:
        """Groups of similar length: their places [b], their rows of `frames`, and themselves."""
        lengths = self.lengths.numpy()
        if len(lengths) == 1:
            yield torch.zeros(1, dtype=torch.int64), slice(None), self
            return
        order, starts = np.argsort(-lengths, kind="stable"), lengths.cumsum() - lengths
        while len(order):
            size = max(1, max_frames // lengths[order[0]])
            places, order = np.sort(order[:size]), order[size:]
            sizes = lengths[places]
            rows: Tensor | slice = slice(starts[places[0]], starts[places[-1]] + sizes[-1])
            if places[-1] - places[0] >= len(places):
                shifts = np.repeat(starts[places] - (sizes.cumsum() - sizes), sizes)
                rows = torch.from_numpy(shifts + np.arange(len(shifts))).to(self.frames.device)
            group = replace(self, frames=self.frames[rows], lengths=torch.from_numpy(sizes))
            yield torch.from_numpy(places), rows, group

    def gathered(self, max_frames: int, answer: Callable[[Sequences], Tensor]) -> Tensor:
        """The answers [b,T,...] for all of `batches`, with a row for each frame: [N,...]."""
        parts = [(rows, group.unpad(answer(group))) for _, rows, group in self.batches(max_frames)]
        return self.assembled(parts)

    def assembled(self, parts: list[tuple[Tensor | slice, Tensor]]) -> Tensor:
        """The rows and values [n,...] of all of `batches`, in the order of `frames`: [N,...]."""
        if len(parts) == 1:
            return parts[0][1]
        result = parts[0][1].new_empty(len(self.frames), *parts[0][1].shape[1:])
        for rows, found in parts:
            result[rows] = found
        return result

    def beside(
        self, data: Any, name: str, missing: bool = False, names: Names | None = None
    ) -> Sequences:
        """Other values for the same frames [N,E], such as labels, given in the same form."""
        lengths = self.lengths if self.form in ("padded", "joined") else None
        if self.origin.keys:
            data = by_subject(data, self.origin, name)
        if self.form == "list" and isinstance(data, list | tuple):
            data = [item if hasattr(item, "iloc") else _tensor(item, name) for item in data]
        other = as_sequences(
            data, lengths, missing=missing, name=name, device=self.frames.device, names=names
        )
        if len(other) != len(self):
            raise SeqmodelsError(f"expected {name} for {len(self)} sequences, got {len(other)}")
        for place in (other.lengths != self.lengths).nonzero()[:1, 0].tolist():
            raise SeqmodelsError(
                f"expected {name} for the {self.lengths[place]} frames of sequence {place}, "
                f"got {other.lengths[place]}"
            )
        return other

    def _real_rows(self, n_frames: int) -> Tensor:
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
) -> Sequences:
    """Check and convert what a user calls sequences.

    One sequence is an array, tensor, DataFrame or nested list of shape [T] or [T,D]. Several are a
    list of those, a batch [B,T,D], a padded batch [B,T] or [B,T,D] with `lengths`, or sequences
    joined end to end with `lengths`. With `symbols`, a frame is one number, so [B,T] is a batch.
    Without `dtype`, float32 and narrower floats become float32, and all else float64.
    NaN is refused unless `missing` is set. Subjects may come as a dict or a groupby; `names` and
    `skip` say which columns of a DataFrame to take, and which numbers its labels stand for.
    """
    if isinstance(data, Sequences):
        origin = data.origin
    else:
        data, origin = unlabelled(data, names or Names(), name, skip)
    if isinstance(data, Sequences):
        found = data
    elif _is_several(data):
        if lengths is not None:
            raise SeqmodelsError(
                f"expected a padded or joined array with lengths, got a list of {name}"
            )
        found = _from_list([_tensor(item, name) for item in data], name)
    else:
        found = _from_array(_tensor(data, name), lengths, symbols, name)
    frames = found.frames
    if not len(found) or not frames.shape[1]:
        raise SeqmodelsError(f"expected {name} with at least one value, got none")
    for place in (found.lengths.numpy() == 0).nonzero()[0][:1]:
        raise SeqmodelsError(f"expected at least 1 frame in sequence {place}, got 0")
    if n_features is not None and frames.shape[1] != n_features:
        raise SeqmodelsError(
            f"expected {name} of shape [frames, {n_features}], "
            f"got {[int(found.lengths[0]), frames.shape[1]]}"
        )
    narrow = frames.is_floating_point() and frames.dtype != torch.float64
    frames = frames.to(device=device, dtype=dtype or (torch.float32 if narrow else torch.float64))
    has_gaps = _has_gaps(frames, found.lengths, missing, name)
    return replace(found, frames=frames, has_gaps=has_gaps, origin=origin)


def _is_several(data: Any) -> bool:
    """Whether the items are sequences. Rows of a plain nested list of one width are frames."""
    if isinstance(data, list | tuple):
        if len(data) and all(isinstance(item, list | tuple) for item in data):
            return len(set(map(len, data))) > 1 or bool(data[0] and np.ndim(data[0][0]))
        return bool(len(data) and (isinstance(data[0], list | tuple) or np.ndim(data[0])))
    is_objects = getattr(data, "dtype", None) == np.dtype(object) and data.ndim == 1
    return bool(is_objects and len(data) and np.ndim(next(iter(data))))


def _tensor(data: Any, name: str) -> Tensor:
    if isinstance(data, Tensor) and not data.is_complex():
        return data
    try:
        if hasattr(data, "to_numpy") and np.asarray(data).dtype == object:  # pandas' own gaps
            data = data.astype("Float64").to_numpy(float, na_value=np.nan)
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
        array = np.asarray(data)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"values of type {array.dtype}")
        dtype = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
        array = np.require(array, dtype, ["C", "W", "A"])
    except (TypeError, ValueError, RuntimeError) as error:
        raise SeqmodelsError(
            f"expected {name} of real numbers, got {type(data).__name__}: {error}"
        ) from error
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def _from_list(items: list[Tensor], name: str) -> Sequences:
    items = [item[:, None] if item.ndim == 1 else item for item in items]
    width = items[0].shape[1] if items[0].ndim == 2 else "features"
    for place, item in enumerate(items):
        if item.ndim != 2 or item.shape[1] != width:
            raise SeqmodelsError(
                f"expected {name} of shape [frames, {width}], "
                f"got {list(item.shape)} for sequence {place}"
            )
    return Sequences(torch.cat(items), torch.tensor([item.shape[0] for item in items]))


def _from_array(array: Tensor, lengths: Any, symbols: bool, name: str) -> Sequences:
    if not 1 <= array.ndim <= 3:
        raise SeqmodelsError(
            f"expected {name} of shape [T], [T,D] or [B,T,D], got {list(array.shape)}"
        )
    if array.ndim == 1 or (array.ndim == 2 and symbols and array.shape[1] > 1):
        array = array[..., None]
    if lengths is None and array.ndim == 2:
        return Sequences(array, torch.tensor([len(array)]), "single")
    sizes = torch.full(array.shape[:1], array.shape[1]) if lengths is None else _lengths(lengths)
    if array.ndim == 2:
        if sizes.sum() == len(array):
            return Sequences(array, sizes, "joined")
        if len(sizes) != len(array):
            raise SeqmodelsError(
                f"expected lengths that sum to the {len(array)} frames, got {sizes.sum()}"
            )
        array = array[..., None]
    if len(sizes) != len(array):
        raise SeqmodelsError(
            f"expected {len(array)} lengths, one for each sequence, got {len(sizes)}"
        )
    for length in sizes[(sizes < 1) | (sizes > array.shape[1])][:1].tolist():
        raise SeqmodelsError(f"expected lengths from 1 to {array.shape[1]}, got {length}")
    frames = array.flatten(0, 1)
    if sizes.sum() < len(frames):
        frames = array[(torch.arange(array.shape[1]) < sizes[:, None]).to(array.device)]
    return Sequences(frames, sizes, "padded", array.shape[1])


def _lengths(lengths: Any) -> Tensor:
    sizes = _tensor(lengths, "lengths").cpu()
    if sizes.ndim != 1:
        raise SeqmodelsError(f"expected a list of lengths, got shape {list(sizes.shape)}")
    for length in sizes[(sizes < 0) | (sizes != sizes.long())][:1].tolist():
        raise SeqmodelsError(f"expected lengths that are whole numbers from 1 up, got {length:g}")
    return sizes.long()


def _has_gaps(frames: Tensor, lengths: Tensor, missing: bool, name: str) -> bool:
    frames = frames.detach()
    if math.isfinite(frames.sum()):
        return False
    for row, feature in (frames.isinf() if missing else ~frames.isfinite()).nonzero()[:1].tolist():
        place = int((lengths.cumsum(0) <= row).sum())
        advice = "; missing values cannot be used here" if frames[row, feature].isnan() else ""
        raise SeqmodelsError(
            f"expected finite {name}, got {frames[row, feature]} in sequence {place}, "
            f"frame {row - lengths[:place].sum()}, feature {feature}{advice}"
        )
    return bool(frames.isnan().any())
