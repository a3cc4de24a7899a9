"""Time indexes of pandas input: the order of the rows, and the periods that have no row.

pandas is imported only by functions that were given one of its objects.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from seqmodels.base.errors import SeqmodelsError

TIME_NAMES = re.compile(
    r"t|time(stamp|step)?|date|period|step|frame|wave|year|quarter|month|week|day|hour|minute|second",
    re.IGNORECASE,
)
JITTER = 0.2  # the relative error allowed in an interval; it covers months and clock changes
MIN_SINGLE_STEPS = 0.05  # the share of intervals that must be one step long
MAX_FRAMES_PER_ROW, SPARE_FRAMES = 100, 100_000  # together, the limit on absent periods
WORKING_WEEKS = ("Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu")
MAX_HOLIDAY, MAX_HOLIDAY_SHARE = 6, 0.08  # working days in a row, and their share of all
AS_GIVEN = "to take the rows as consecutive frames, call reset_index(drop=True)"


@dataclass(frozen=True)
class Timeline:
    """The place in time of each row of one sequence.

    Attributes:
        frames: The frame number of each row.
        index: The time of each frame, including those that have no row.
        freq: The pandas frequency of the frames, if `index` may not reveal it.
    """

    frames: np.ndarray
    index: Any
    freq: Any = None


class TimeStep(NamedTuple):
    """The time between a model's frames.

    Attributes:
        size: The interval, in seconds for dates and durations.
        is_dated: Whether the times are dates or durations, rather than plain numbers.
        week: If the frames are working days, the names of those days.
    """

    size: float
    is_dated: bool
    week: str | None = None


def time_step_of(indexes: Sequence[Any]) -> TimeStep | None:
    """Return the step of sequences' indexes that have a time for every frame.

    It is None if they are not times, or follow an uneven calendar such as business hours.
    """
    found = (times_of(index, "the data") for index in indexes)
    if not (times := [v for v in found if v is not None and len(v) > 1]):
        return None
    if working := _working_days(dict(enumerate(times))):
        is_even = all((steps == 1).all() for steps in working[0].values())
        return TimeStep(86400.0, True, working[1].weekmask) if is_even else None
    pooled = np.concatenate(list(map(_intervals, times)))
    is_even = pooled.min() > 0 and (abs(pooled / pooled.mean() - 1) <= JITTER).all()
    return TimeStep(float(pooled.mean()), _has_dates(times[0])) if is_even else None


def time_level(index: Any) -> int:
    """Return the level of a MultiIndex that is time: the one with such a type or name, or the last.

    The other levels identify the sequence.
    """
    levels = [k for k, v in enumerate(index.levels) if _has_dates(v) or _has_time_name(v)]
    if len(levels) > 1:
        levels = [k for k in levels if index.get_level_values(k).nunique() > 1] or levels[-1:]
    if len(levels) > 1:
        raise SeqmodelsError(
            f"expected one index level of times, got {[index.names[k] for k in levels]}; combine "
            f"them, or pass a groupby of the levels that identify a sequence; {AS_GIVEN}"
        )
    return levels[0] if levels else index.nlevels - 1


def may_be_times(index: Any) -> bool:
    """Return False if no part of `index` can be times, since it has only unnamed numbers."""
    return index.dtype.kind not in "iuf" or bool(index.name)


def times_of(index: Any, where: str) -> Any:
    """Return the time of each row of a sequence, or None if its index is not one of times.

    Dates, periods and durations are times. So are numbers with a name such as "year", and those in
    a named time level of a MultiIndex. `where` names the sequence in error messages.
    """
    if index is None or not len(index):
        return None
    if is_panel := index.nlevels > 1:
        level = time_level(index)
        if index.droplevel(level).nunique() > 1:
            raise SeqmodelsError(
                f"expected one subject in the index of {where}, got several; group by all the "
                f"levels that identify a sequence; {AS_GIVEN}"
            )
        index = index.get_level_values(level)
    if _has_dates(index):
        return index if index.dtype.kind in "mM" or _is_periods(index) else _parsed(index)
    if index.dtype.kind not in "iuf" or not (is_panel or index.name):
        return None
    if _has_time_name(index) or (is_panel and index.name):
        return index
    if not index.is_monotonic_increasing:
        raise SeqmodelsError(
            f"the index of {where} is out of order, and may be time; call sort_index(), "
            f"or {AS_GIVEN}"
        )
    return None


def timelines(
    indexes: Sequence[Any], places: Sequence[str], regular: bool, step: TimeStep | None
) -> list[Timeline | None]:
    """Place the rows of each sequence in time. A sequence without a time index gets None.

    If `regular`, frames are one step apart, and a period without a row has a frame too. All
    sequences share that step, which is a model's `step` if that is for this kind of times. `places`
    name the sequences in error messages.
    """
    orders, times = {}, {}
    for i, index in enumerate(indexes):
        if (found := times_of(index, places[i])) is not None:
            if found.hasnans or found.has_duplicates:
                raise SeqmodelsError(
                    f"expected a distinct time for each row of {places[i]}, got "
                    f"{found[found.isna() | found.duplicated()][0]}; pass a groupby if there are "
                    f"several subjects, or combine such rows; {AS_GIVEN}"
                )
            times[i], orders[i] = found.sort_values(return_indexer=True)
    steps, freq = {i: np.ones(len(v) - 1, int) for i, v in times.items()}, None
    if step and times and all(_has_dates(v) == step.is_dated for v in times.values()):
        working = _working_days(times, step.week) if step.week else None
        steps, freq = working or (_count_steps(times, places, step.size), None)
    elif regular and not _share_frequency(list(times.values())):
        steps, freq = _working_days(times) or (_count_steps(times, places), None)
    result: list[Timeline | None] = [None] * len(indexes)
    for i, counts in steps.items():
        if counts.sum() > MAX_FRAMES_PER_ROW * len(counts) + SPARE_FRAMES:
            raise SeqmodelsError(
                f"{places[i]} has no rows for {counts.max() - 1:,} steps after "
                f"{times[i][counts.argmax()]}; split it there into separate sequences"
            )
        frames = np.append(0, counts.cumsum())
        index = times[i] if frames[-1] == len(counts) else _filled(times[i], frames, freq)
        result[i] = Timeline(frames[orders[i].argsort()], index, freq)
    return result


def following(index: Any, freq: Any, count: int) -> Any:
    """Return the `count` labels that follow an evenly spaced index, or None for any other."""
    import pandas

    if _is_periods(index):
        return pandas.period_range(index[-1] + 1, periods=count, name=index.name)
    if index.dtype.kind in "mM" and (freq := freq or index.freq or index.inferred_freq):
        extend = pandas.date_range if index.dtype.kind == "M" else pandas.timedelta_range
        return extend(index[-1], periods=count + 1, freq=freq, name=index.name)[1:]
    steps = np.diff(index) if index.dtype.kind in "iuf" else np.empty(0)
    if len(steps) and steps[0] > 0 and np.allclose(steps, steps[0]):
        return pandas.Index(index[-1] + steps[0] * np.arange(1, count + 1), name=index.name)
    return None


def as_numbers(times: Any, on_host: bool = False) -> Any:
    """Convert dates and durations to days, with NaN for NaT. Numbers are returned as they are.

    With `on_host`, a tensor becomes a NumPy array.
    """
    if hasattr(times, "detach"):
        return times.numpy(force=True) if on_host else times
    values = np.asarray(times)
    if values.dtype.kind in "biuf" or not values.size:
        return times
    if values.dtype.kind not in "mM":
        import pandas

        index = pandas.Index(values.ravel()).infer_objects()
        if not _has_dates(index):
            return times
        index = index.to_timestamp() if _is_periods(index) else index
        index = index if index.dtype.kind in "mM" else _parsed(index)
        index = index.tz_convert(None) if getattr(index, "tz", None) else index
        values = index.to_numpy().reshape(values.shape)
    values = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
    return values / np.timedelta64(1, "D")


def moved_back(times: Any, place: int, amount: float) -> Any:
    """Return a copy of `times` `[T]` in which one is earlier by `amount`, in days for dates."""
    shifts = amount * (np.arange(len(times)) == place)
    if np.asarray(times).dtype.kind in "biuf":
        return np.asarray(times) - shifts
    import pandas

    if (index := pandas.Index(times)).dtype.kind not in "mM":
        index = pandas.to_datetime(as_numbers(times), unit="D")
    return index - pandas.to_timedelta(shifts, "D")


def _has_time_name(index: Any) -> bool:
    return bool(TIME_NAMES.fullmatch(str(index.name).removesuffix("s")))


def _is_periods(index: Any) -> bool:
    return hasattr(index, "to_timestamp")


def _has_dates(index: Any) -> bool:
    """Return whether an index has dates, periods or durations, counting ISO 8601 strings."""
    if index.inferred_type == "string":
        return bool(len(index) and index.str.match(r"\d{4}-\d\d-\d\d|\d{4}-(0\d|1[012])$").all())
    return index.inferred_type in ("datetime64", "timedelta64", "period", "date", "datetime")


def _parsed(index: Any) -> Any:
    """Convert date objects or ISO 8601 strings to a DatetimeIndex, with NaT for invalid ones."""
    import pandas

    has_zone = bool(re.search(r":\d\d.*[Z+-]", str(index[0])))
    return pandas.to_datetime(index, errors="coerce", format="ISO8601", utc=has_zone)


def _share_frequency(times: list[Any]) -> bool:
    """Return whether pandas already knows that all the indexes are regular, with one frequency."""
    freqs = {None if _is_periods(index) else getattr(index, "freq", None) for index in times}
    return len(freqs) < 2 and None not in freqs


def _intervals(times: Any) -> np.ndarray:
    """Return the differences between sorted times, in seconds unless they are plain numbers."""
    times = times.to_timestamp() if _is_periods(times) else times
    if times.dtype.kind in "mM":
        return (times[1:] - times[:-1]).to_numpy() / np.timedelta64(1, "s")
    return np.diff(times.to_numpy()).astype(float)


def _count_steps(
    times: dict[int, Any], places: Sequence[str], size: float = 0
) -> dict[int, np.ndarray]:
    """Return the number of steps between each sequence's sorted times, or raise if irregular.

    A step has the given `size`, or else is the mean of the shortest intervals.
    """
    intervals = {i: _intervals(index) for i, index in times.items()}
    pooled = np.concatenate(list(intervals.values()))
    step = size or (pooled[pooled < 1.5 * pooled.min()].mean() if len(pooled) else 1)
    steps = {i: (values / step).round().clip(1).astype(int) for i, values in intervals.items()}
    counts = np.unique(np.concatenate([[1], *steps.values()]), return_counts=True)[1]
    is_rare = not size and counts[0] < max(counts.max() / 4, MIN_SINGLE_STEPS * len(pooled))
    for i, values in intervals.items():
        is_odd = abs(values / step / steps[i] - 1) > JITTER
        for row in np.flatnonzero(steps[i] == 1 if is_rare else is_odd)[:1]:
            fitted = timedelta(seconds=size) if _has_dates(times[i]) else f"{size:g}"
            wanted = f"the step of the model's first fit, {fitted}" if size else "a regular step"
            raise SeqmodelsError(
                f"expected evenly spaced times in {places[i]}, got {times[i][row]} and then "
                f"{times[i][row + 1]}; resample to {wanted}, or {AS_GIVEN}"
            )
    return steps


def _working_days(
    times: dict[int, Any], known: str | None = None
) -> tuple[dict[int, np.ndarray], Any] | None:
    """Return the working days between sorted dates, and their frequency, if weekends are skipped.

    A few short absences are holidays, which like weekends are not frames. If the working week is
    `known`, the dates need only lie in it.
    """
    import pandas

    days = {}
    for i, index in times.items():
        index = index.to_timestamp() if _is_periods(index) else index
        if index.dtype.kind != "M":
            return None
        days[i] = index.tz_localize(None).to_numpy().astype("datetime64[D]")
    gaps = np.concatenate([np.diff(dates).astype(int) for dates in days.values()])
    if not len(gaps) or gaps.min() < 1 or (gaps.min() > 1 and not known):
        return None
    for week in [known] if known else WORKING_WEEKS:
        if all(np.is_busday(dates, week).all() for dates in days.values()):
            steps = {i: np.busday_count(v[:-1], v[1:], week) for i, v in days.items()}
            pooled = np.concatenate(list(steps.values()))
            if not known and (pooled == gaps).all():  # no weekend was crossed
                return None
            if (pooled[pooled <= MAX_HOLIDAY + 1] - 1).sum() <= 1 + MAX_HOLIDAY_SHARE * len(gaps):
                steps = {i: np.where(v <= MAX_HOLIDAY + 1, 1, v) for i, v in steps.items()}
            return steps, pandas.offsets.CustomBusinessDay(weekmask=week)
    return None


def _filled(times: Any, frames: np.ndarray, freq: Any) -> Any:
    """Return the time of every frame, given the sorted `times` of some `frames`.

    Dates follow `freq`, or a calendar of days or months that they fit. The rest are interpolated.
    """
    import pandas

    if times.dtype.kind == "M" and (days := _intervals(times).sum() / 86400 / frames[-1]) > 0.9:
        kinds, months = pandas.offsets, round(days / 30.44)
        monthly = kinds.MonthBegin, kinds.MonthEnd, kinds.BMonthBegin, kinds.BMonthEnd
        calendars = [freq or f"{round(days)}D", *(kind(months) for kind in monthly if months)]
        for step in calendars:
            index = pandas.date_range(times[0], periods=frames[-1] + 1, freq=step, name=times.name)
            if (index[frames] == times).all():
                return index
    counts = np.diff(frames)
    rows = np.arange(len(counts)).repeat(counts)
    offsets = np.arange(len(rows)) - frames[rows]
    spans = np.diff(times.asi8) // times.freq.n if _is_periods(times) else times[1:] - times[:-1]
    shifts = spans[rows] * offsets
    shifts = shifts / counts[rows] if times.dtype.kind == "f" else shifts // counts[rows]
    return (times[rows] + shifts).append(times[-1:]).rename(times.name)
