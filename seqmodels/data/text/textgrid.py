"""Reading Praat's TextGrids.

The long and short formats are the same stream of numbers and quoted texts, with or without names
between them. praatio's reader passes over a cut-off file, and over minus signs, in silence.
"""

import re
from pathlib import Path

from seqmodels.data.text import parse_number, read_lines
from seqmodels.data.utterance import Segment
from seqmodels.errors import FileError

_TOKEN = re.compile(r'"(?:[^"]|"")*+"|![^\n]*|\[[\d ]*\]|[^\s="]+')


def read_textgrid(path: str | Path) -> dict[str, list[Segment]]:
    """The labelled intervals of each interval tier."""
    values = _Values(path)
    if not values.text().startswith("ooTextFile") or values.text() != "TextGrid":
        raise values.error("is not a TextGrid: save it from Praat as a text file")
    values.span()
    tiers: dict[str, list[Segment]] = {}
    for _ in range(int(values.number())):
        has_intervals, name = values.text() == "IntervalTier", values.text()
        if has_intervals and name in tiers:
            raise values.error(f'two tiers are called "{name}"')
        values.span()
        segments = []
        for _ in range(int(values.number())):
            start, end = values.span() if has_intervals else (values.number(), 0)
            if label := values.text():
                segments.append(Segment(label, start, end))
        if has_intervals:
            tiers[name] = segments
    if values.take() is not None:
        raise values.error("has more tiers or intervals than it declares")
    return tiers


class _Values:
    def __init__(self, path: str | Path) -> None:
        self._path, self._content = path, "\n".join(read_lines(path))
        self._tokens = _TOKEN.finditer(self._content)
        self._position = 0

    def take(self) -> str | float | None:
        for token in self._tokens:
            self._position = token.start()
            if token[0].startswith('"'):
                return token[0][1:-1].replace('""', '"').strip()
            if (number := parse_number(token[0])) is not None:
                return number
        return None

    def text(self) -> str:
        if not isinstance(value := self.take(), str):
            raise self._unexpected("quoted text", value)
        return value

    def number(self) -> float:
        if not isinstance(value := self.take(), float):
            raise self._unexpected("a number", value)
        return value

    def span(self) -> tuple[float, float]:
        start, end = self.number(), self.number()
        if end < start:
            raise self.error(f"the end, {end:g} s, is before the start, {start:g} s")
        return start, end

    def error(self, cause: str) -> FileError:
        return FileError(self._path, cause, self._content.count("\n", 0, self._position) + 1)

    def _unexpected(self, wanted: str, value: str | float | None) -> FileError:
        got = "the file ends" if value is None else f"there is {value!r:.40}"
        return self.error(f"a TextGrid needs {wanted} here, but {got}")
