"""Writers of Praat TextGrid, CTM, subtitle and CSV files. Every file is written atomically."""

import csv
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import chain, repeat
from pathlib import Path

from seqmodels.base.files import write_atomically
from seqmodels.data.text.numbers import parse_number
from seqmodels.data.text.tables import FORMULA
from seqmodels.data.utterance import Segment

_REFERENCES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "{": "&#123;", "\\": "&#92;"}
# Many SubRip players show references as they are, so "R&D" keeps its plain ampersand there.
_MARKUP = {"vtt": re.compile(r"[&<>{\\]"), "srt": re.compile(r"&(?=#|\w{2})|[<>{\\]")}


def write_textgrid(
    path: Path,
    duration: float,
    tiers: Mapping[str, Sequence[Segment]],
    points: Container[str] = (),
) -> None:
    """Write a long-format TextGrid with one tier, from 0 to `duration`, for each entry.

    The tiers named in `points` get a point at each segment's start. In the others, gaps become
    empty intervals, and segments of zero length cannot be stored, and are omitted.
    """
    from praatio import textgrid

    duration = max(_round_time(duration), 1e-3)  # Praat refuses a grid of no length
    grid = textgrid.Textgrid(0, duration)
    for name, segments in tiers.items():
        if name in points:
            marks = [(_round_time(segment.start), segment.text) for segment in segments]
            grid.addTier(textgrid.PointTier(name, marks, 0, duration))
            continue
        intervals, reached = [], 0.0
        for segment in sorted(segments, key=lambda segment: segment.start):
            # Praat also rejects overlaps, even those due to rounding.
            start = max(_round_time(segment.start), reached)
            end = min(_round_time(segment.end), duration)
            if end > start:
                intervals.append((start, end, segment.text))
                reached = end
        grid.addTier(textgrid.IntervalTier(name, intervals, 0, duration))
    with write_atomically(path) as temporary:
        grid.save(str(temporary), "long_textgrid", includeBlankSpaces=True)


def _round_time(seconds: float) -> float:
    """Round a time to microseconds, and to 0 below 0.1 ms, since praatio cannot read exponents."""
    return round(float(seconds), 6) if seconds >= 1e-4 else 0.0


def write_ctm(
    path: str | Path,
    rows: Iterable[tuple[str, Segment]],
    channels: Iterable[int] | None = None,
    comment: str | None = None,
) -> None:
    """Write a CTM file, with lines of `id channel start duration word [confidence]`.

    `rows` are pairs of an id and a word. `channels` gives each row's channel, by default 1. A
    `comment` becomes the first line, after NIST's `;;`.
    """
    with write_atomically(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        if comment:
            print(";;", *comment.split(), file=file)
        for (name, segment), channel in zip(rows, channels or repeat(1), strict=False):
            file.write(ctm_line(name, segment, channel))


def ctm_line(name: str, segment: Segment, channel: int = 1) -> str:
    """Return the CTM line, with its newline, of one word in the recording `name`."""
    start, end = round(segment.start, 3), round(segment.end, 3)
    fields = [name, str(channel), f"{start:.3f}", f"{end - start:.3f}", segment.text]
    if segment.confidence is not None:
        fields.append(f"{segment.confidence:.3f}")
    return " ".join("_".join(field.split()) or "<eps>" for field in fields) + "\n"


def format_subtitles(cues: Iterable[Segment], file_format: str) -> str:
    """Return the cues as the text of a SubRip ("srt") or WebVTT ("vtt") file.

    Characters that a player would take for markup are written as character references.
    """
    import pysubs2

    subtitles = pysubs2.SSAFile()
    for cue in cues:
        text = _MARKUP[file_format].sub(lambda found: _REFERENCES[found[0]], cue.text)
        start, end = round(1000 * cue.start), round(1000 * cue.end)
        subtitles.append(pysubs2.SSAEvent(start, end, text=text))
    return subtitles.to_string(file_format)


def write_csv(path: str | Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a UTF-8 CSV file, escaping with an apostrophe any text that looks like a formula.

    This keeps a spreadsheet from evaluating the text. `read_table` removes the apostrophe.
    """
    with (
        write_atomically(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        csv.writer(file).writerows(map(_escape_formula, row) for row in chain([header], rows))


def _escape_formula(cell: object) -> str:
    text = "" if cell is None else str(cell)
    if isinstance(cell, int | float) or not FORMULA.match(text) or parse_number(text) is not None:
        return text
    return "'" + text
