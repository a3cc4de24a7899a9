"""The values on which a chain depends at each frame: covariates, start covariates and intervals.

They are joined into one tensor `[F, I]`, in the order that `Chain.n_inputs` describes.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from seqmodels.arrays.chains.markov import Chain
from seqmodels.arrays.input.intervals import check_needs_times, frame_times, intervals_of
from seqmodels.arrays.input.labels import Names, Origin, column_names, has_columns, labels_as_array
from seqmodels.arrays.input.sequences import Sequences, as_sequences
from seqmodels.arrays.input.side_data import aligned_values, as_row, check_width, learn_names
from seqmodels.arrays.input.times import as_numbers
from seqmodels.base.errors import SeqmodelsError

START = "start_covariates"


def chain_inputs(
    chain: Chain, covariates: Sequences | None, starts: Sequences | None, times: Sequences | None,
    lengths: Tensor,
) -> Tensor | None:  # fmt: skip
    """Join covariates and times by frame, and start covariates by sequence, if there are any."""
    check_width("covariates", chain.n_covariates, covariates)
    parts = [] if covariates is None else [_entering_covariates(covariates, chain)]
    if starts is not None:
        parts.append(starts.frames.repeat_interleave(lengths.to(starts.frames.device), 0))
    if times is not None:
        parts.append(intervals_of(times))
    return torch.cat([part.to(chain.logits) for part in parts], 1) if parts else None


def start_values(
    model: Any, x: Any, lengths: Any, data: Sequences, values: Any
) -> Sequences | None:
    """Return the start covariates as one row `[B, S]` for each sequence of `data`, or None.

    If they are columns of `x`, each sequence's first row is used.
    """
    names = model.names.get(START, Names())
    if isinstance(values, Sequences):
        return values
    if values is None or _are_columns(x, values):
        found = aligned_values(x, lengths, data, values, START, names)
        rows = found and Sequences(found.frames[data.first_rows], torch.tensor([len(data)]))
    else:
        rows = aligned_values(None, None, *_by_subject(data, values, names), START, names)
    width = model.transitions.options.n_start_covariates
    if (got := 0 if rows is None else rows.frames.shape[1]) != width:
        raise SeqmodelsError(f"expected the model's n_{START}={width} values a sequence, got {got}")
    for i in rows.frames.isnan().any(1).nonzero()[:1, 0].tolist() if rows else ():
        raise SeqmodelsError(
            f"expected {START} without missing values, got NaN for "
            f"{data.origin.sequence_name(i)}; fill them in"
        )
    return rows


def learn_start_names(x: Any, lengths: Any, data: Sequences, values: Any) -> tuple[Names, int]:
    """Return the names and categories in start covariates, and their width as numbers."""
    if _are_columns(x, values):
        return learn_names(x, lengths, data, values, START)
    return learn_names(None, None, *_by_subject(data, values, Names()), START)


class Future(NamedTuple):
    """The chain's inputs for the frames that follow a sequence.

    Attributes:
        inputs: The inputs `[H, I]` at the H new frames, or None.
        index: In continuous time, the times of those frames, as labels for pandas output.
        past: The sequence's own times and start covariates, as `Observations.of` takes them.
    """

    inputs: Tensor | None
    index: Any
    past: tuple[Sequences | None, Sequences | None]


def future_inputs(
    model: Any, x: Any, data: Sequences | None, old_covariates: Sequences | None,
    covariates: Tensor, times: Any, start_covariates: Any,
) -> Future:  # fmt: skip
    """Return the inputs at the frames that follow `data`, which is `x` converted, or None.

    `covariates` `[H, C]` are those of the new frames. `times` are for all the frames, or only for
    the new ones if `x` has its own.
    """
    chain, n_new, n_past = model.transitions, len(covariates), len(data.frames) if data else 0
    whole = Sequences(covariates.new_zeros(n_past + n_new, 1), torch.tensor([n_past + n_new]))
    starts = start_values(model, x, None, data or whole, start_covariates)
    old_times = all_times = index = None
    check_needs_times(model, times)
    if model.continuous_time:
        given = np.atleast_1d(() if times is None else as_numbers(times, on_host=True))
        if given.shape not in ((n_new,), (n_past + n_new,)):
            raise SeqmodelsError(f"expected times for {n_past} + {n_new} frames, got {given.size}")
        new = as_sequences(given[-n_new:], missing=True, name="times").frames
        index = getattr(times, "array", times)[-n_new:] if hasattr(times, "tolist") else None
        index = new[:, 0].numpy() if index is None or isinstance(index, Tensor) else index
        if data is not None:
            own = given[:n_past] if len(given) > n_new else None
            old_times = frame_times(model, x, None, data, own)
        values = torch.cat([old_times.frames.to(new), new]) if old_times else new
        all_times = replace(whole, frames=values)
    if old_covariates is not None:
        covariates = torch.cat([old_covariates.frames.to(covariates), covariates])
    z = replace(whole, frames=covariates, has_gaps=True) if chain.n_covariates else None
    inputs = chain_inputs(chain, z, starts, all_times, whole.lengths)
    return Future(None if inputs is None else inputs[n_past:], index, (old_times, starts))


def _are_columns(x: Any, values: Any) -> bool:
    """Return whether `values` names columns of a DataFrame, rather than giving categories."""
    return any(has_columns(x, [name]) for name in column_names(values))


def _by_subject(data: Sequences, values: Any, names: Names) -> tuple[Sequences, Any]:
    """Return one sequence with a frame for each of `data`'s, and `values` as its side data.

    A dict, or a pandas object, is matched with the subjects by key.
    """
    keys, index = data.origin.keys, None
    if isinstance(values, Mapping):
        if absent := [key for key in keys or range(len(data)) if key not in values]:
            raise SeqmodelsError(f"expected {START} for each subject, got none for {absent[0]!r}")
        values = [np.asarray(values[key]).tolist() for key in keys or range(len(data))]
    if isinstance(values, str) and (len(data) > 1 or not names.alphabets):
        raise SeqmodelsError(f"expected {START} as values, or as columns of x, got {values!r}")
    values = labels_as_array([values] if np.isscalar(values) else values)
    if not hasattr(values, "shape"):
        values = torch.stack(values) if isinstance(values[0], Tensor) else np.asarray(values)
    if keys and hasattr(values, "iloc") and (len(data) > 1 or keys[0] in values.index):
        import pandas

        index = pandas.Index(list(keys))
    elif len(data) == 1 and values.ndim < 2:
        values = as_row(values)
    if index is None and len(values) != len(data):
        raise SeqmodelsError(
            f"expected {START} with one row for each of {len(data)} sequences, got {len(values)}"
        )
    frames = data.frames.new_zeros(len(data), 1)
    origin = Origin(row_indexes=(index,))
    return Sequences(frames, torch.tensor([len(data)]), "single", origin=origin), values


def _entering_covariates(covariates: Sequences, chain: Chain) -> Tensor:
    """Return the covariates `[F, C]` that govern the transition into each frame.

    In continuous time they are those of the row before. One row of each sequence is unused, and may
    be missing: the last in continuous time, and otherwise the first unless the start is stationary.
    """
    frames, lengths = covariates.frames, covariates.lengths
    ends, is_continuous = lengths.cumsum(0), chain.options.continuous_time
    if covariates.has_gaps:
        needed = torch.ones(len(frames), dtype=torch.bool)
        needed[ends - 1 if is_continuous else ends - lengths] = False
        needed[ends - lengths] |= chain.stationary
        for row in (needed & frames.isnan().any(1).cpu()).nonzero()[:1, 0].tolist():
            cause = ", a period that has no row" if row in covariates.absent_frames else ""
            raise SeqmodelsError(
                f"expected covariates without missing values, got NaN in {covariates.locate(row)}"
                f"{cause}; fill them in"
            )
        frames = frames.where(~frames.isnan(), frames.detach().nanmean(0).nan_to_num())
    if not is_continuous:
        return frames
    rows = torch.arange(len(frames)) - 1
    rows[ends - lengths] += 1
    return frames[rows]
