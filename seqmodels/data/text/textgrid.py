"""A reader of Praat TextGrids in the long, short and chronological text formats.

The long and short formats are the same sequence of numbers and quoted strings, with or without
field names. The chronological format has them in another order. praatio's reader is not used,
because it silently accepts truncated files and drops minus signs.
"""

import re
from pathlib import Path
from typing import NamedTuple

from seqmodels.base.errors import FileError
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.numbers import parse_number
from seqmodels.data.utterance import Segment

_TOKEN = re.compile(r'"(?:[^"]|"")*+"|![^\n]*|\[[\d ]*\]|[^\s="]+')
_CHRONOLOGICAL = "Praat chronological TextGrid text file"


class RawTier(NamedTuple):
    """A tier as it is in the file, with its empty labels. A point's `start` and `end` are equal."""

    name: str
    segments: list[Segment]
    has_points: bool


class TextGrid(NamedTuple):
    """A TextGrid's start and end in seconds, and all its tiers in order."""

    start: float
    end: float
    every_tier: list[RawTier]

    @property
    def tiers(self) -> dict[str, list[Segment]]:
        """The interval tiers, as `read_textgrid` returns them."""
        named: dict[str, list[Segment]] = {}
        for name, intervals, _ in (tier for tier in self.every_tier if not tier.has_points):
            unique, copy, segments = name, 1, [segment for segment in intervals if segment.text]
            while segments and named.get(unique, []) not in ([], segments):
                unique = f"{name} ({(copy := copy + 1)})"
            named[unique] = named.get(unique) or segments
        return named


def read_textgrid(path: str | Path) -> dict[str, list[Segment]]:
    """Read a Praat TextGrid, and return the non-empty intervals of each interval tier by name.

    Different tiers of the same name are numbered: `notes`, `notes (2)`.
    """
    return parse_textgrid(path).tiers


def parse_textgrid(path: str | Path) -> TextGrid:
    """Read a Praat TextGrid's time domain and tiers."""
    values = _Tokeniser(path)
    is_chronological = (form := values.text()) == _CHRONOLOGICAL
    if not (is_chronological or (form.startswith("ooTextFile") and values.text() == "TextGrid")):
        raise values.error("is not a TextGrid: save it from Praat as a text file")
    start, end = values.span()
    tiers = []
    for _ in range(int(values.number())):
        has_points = values.text() != "IntervalTier"
        tiers.append(tier := RawTier(values.text(), [], has_points))
        values.span()
        for _ in range(0 if is_chronological else int(values.number())):
            _read_item(values, tier)
    while (number := values.next_value()) is not None:  # each item follows the number of its tier
        if not is_chronological or number not in range(1, len(tiers) + 1):
            raise values.error("has more tiers or intervals than it declares")
        _read_item(values, tiers[int(number) - 1])
    return TextGrid(start, end, tiers)


def _read_item(values: "_Tokeniser", tier: RawTier) -> None:
    """Read the next interval or point of a TextGrid, and append it to `tier`."""
    start, end = (time := values.number(), time) if tier.has_points else values.span()
    tier.segments.append(Segment(values.text(), start, end))


class _Tokeniser:
    """A cursor over a TextGrid's numbers and quoted strings, skipping field names and comments."""

    def __init__(self, path: str | Path) -> None:
        self._path, self._content = path, "\n".join(read_lines(path))
        self._tokens = _TOKEN.finditer(self._content)
        self._position = 0

    def next_value(self) -> str | float | None:
        """Return the next quoted string or number, or None at the end of the file."""
        for token in self._tokens:
            self._position = token.start()
            if token[0].startswith('"'):
                return token[0][1:-1].replace('""', '"').strip()
            if (number := parse_number(token[0])) is not None:
                return number
        return None

    def text(self) -> str:
        if not isinstance(value := self.next_value(), str):
            raise self._unexpected("quoted text", value)
        return value

    def number(self) -> float:
        if not isinstance(value := self.next_value(), float):
            raise self._unexpected("a number", value)
        return value

    def span(self) -> tuple[float, float]:
        """Read a start time and an end time, and check that they are in order."""
        start, end = self.number(), self.number()
        if end < start:
            raise self.error(f"the end, {end:g} s, is before the start, {start:g} s")
        return start, end

    def error(self, cause: str) -> FileError:
        """Return a `FileError` that gives `cause` and the line of the last token read."""
        return FileError(self._path, cause, self._content.count("\n", 0, self._position) + 1)

    def _unexpected(self, wanted: str, value: str | float | None) -> FileError:
        got = "the file ends" if value is None else f"there is {value!r:.40}"
        return self.error(f"a TextGrid needs {wanted} here, but {got}")
