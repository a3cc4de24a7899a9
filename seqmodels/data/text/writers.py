"""Writing Praat TextGrids, CTM and CSV. Every file appears whole or not at all."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from itertools import repeat
from pathlib import Path

from seqmodels.base.files import write_atomically
from seqmodels.data.text.tables import FORMULA
from seqmodels.data.text.words import parse_number
from seqmodels.data.utterance import Segment


def write_textgrid(
    path: str | Path, duration: float, tiers: Mapping[str, Sequence[Segment]]
) -> None:
    """Interval tiers that run from 0 to `duration`, with empty intervals in the gaps.

    A segment of no length cannot be stored, and is left out.
    """
    from praatio import textgrid

    duration = max(_rounded(duration), 1e-3)  # Praat refuses a grid of no length
    grid = textgrid.Textgrid(0, duration)
    for name, segments in tiers.items():
        intervals, reached = [], 0.0
        for segment in sorted(segments, key=lambda segment: segment.start):
            # Praat also refuses an overlap, even one that is only rounding.
            start = max(_rounded(segment.start), reached)
            end = min(_rounded(segment.end), duration)
            if end > start:
                intervals.append((start, end, segment.text))
                reached = end
        grid.addTier(textgrid.IntervalTier(name, intervals, 0, duration))
    with write_atomically(path) as temporary:
        grid.save(str(temporary), "long_textgrid", includeBlankSpaces=True)


def _rounded(seconds: float) -> float:
    """A smaller number would be written with an exponent, which praatio cannot read back."""
    return round(float(seconds), 6) if seconds >= 1e-4 else 0.0


def write_ctm(
    path: str | Path, rows: Iterable[tuple[str, Segment]], channels: Iterable[int] | None = None
) -> None:
    """Lines of an id, a channel (1 unless given), a start, a duration, a word, any confidence."""
    with write_atomically(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for (name, segment), channel in zip(rows, channels or repeat(1), strict=False):
            start, end = round(segment.start, 3), round(segment.end, 3)
            fields = [name, str(channel), f"{start:.3f}", f"{end - start:.3f}", segment.text]
            if segment.confidence is not None:
                fields.append(f"{segment.confidence:.3f}")
            print(*("_".join(field.split()) or "<eps>" for field in fields), file=file)


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run gets an apostrophe in front, which our reader removes."""
    with (
        write_atomically(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)


def _inert(cell: object) -> str:
    text = "" if cell is None else str(cell)
    is_number = isinstance(cell, int | float) or parse_number(text) is not None
    return "'" + text if FORMULA.match(text) and not is_number else text
