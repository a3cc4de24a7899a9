"""Manifests: a table with a row for each utterance."""

import functools
import os
import re
from pathlib import Path

from seqmodels.data.corpora.collector import BadRow, Collector, parse_seconds
from seqmodels.data.corpora.names import SPLIT_NAMES
from seqmodels.data.text import split_words
from seqmodels.data.text.tables import Row, read_table
from seqmodels.data.utterance import Utterance
from seqmodels.errors import FileError

Rows = list[tuple[int, Row | FileError]]

# The headings of each column, without case, spaces or punctuation. The earliest one present wins.
HEADINGS = {
    "audio": "audio audiofilepath audiopath audiofile wav wavfilename path filepath file filename",
    "text": "text transcript transcription sentence words word label",
    "speaker": "speaker speakerid spk spkid clientid",
    "split": "split subset",
    "id": "id utteranceid uttid",
    "start": "start begin offset",
    "end": "end stop",
    "duration": "duration",
}
_TIME_HEADING = re.compile(r"(start|begin|offset|end|stop|duration)(?:time)?(s|secs?|seconds|ms)?")
_MAY_BE_THOUSANDS = re.compile(r"([1-9]\d{0,2})([.,])(\d{3})")


def manifest_rows(path: Path) -> Rows:
    """Raises NoHeader if the file is not a manifest."""

    def is_header(names: list[str]) -> bool:
        return {"audio", "text"} <= _columns(tuple(names)).keys()

    return read_table(path, is_header, '"audio" and "text"')


def read_manifest(path: Path, rows: Rows, split: str | None, found: Collector) -> None:
    """`split` is that of the rows that name none."""
    decimal_marks = _decimal_marks(rows)
    for line, row in rows:
        with found.row(path, line):
            if isinstance(row, FileError):
                raise row
            if not (audio := _cell(row, "audio")):
                raise BadRow("names no audio file")
            if (text := _cell(row, "text")) is None:
                raise BadRow("has no text")
            named = (_cell(row, "split") or "").lower()
            if named and named not in SPLIT_NAMES:
                raise BadRow(f'the split "{named}" is not train, valid or test')
            utterance = Utterance(
                _cell(row, "id") or "",
                found.find(audio, path.parent, path.parent / "clips"),
                split_words(text),
                _cell(row, "speaker"),
                SPLIT_NAMES.get(named, split),
                *_times(row, decimal_marks),
            )
            if not (text or utterance.audio.suffix or os.path.isfile(utterance.audio)):
                raise BadRow(f'"{audio}" is not an audio file, and has no text')
            found.add(utterance)


@functools.lru_cache(maxsize=64)
def _columns(headings: tuple[str, ...]) -> dict[str, tuple[str, int]]:
    """Each column's heading in this table and, for a time, how many of its units make a second."""
    present: dict[str, tuple[str, int]] = {}
    for heading in headings:
        plain = re.sub(r"[\W_]", "", heading.lower())
        time = _TIME_HEADING.fullmatch(plain)
        per_second = 1000 if time and time[2] == "ms" else 1
        present.setdefault(time[1] if time else plain, (heading, per_second))
    return {
        column: present[name]
        for column, names in HEADINGS.items()
        for name in reversed(names.split())
        if name in present
    }


def _cell(row: Row, column: str) -> str | None:
    columns = _columns(tuple(row))
    if column not in columns or (value := row[columns[column][0]]) is None:
        return None
    if isinstance(value, list) and all(isinstance(word, str) for word in value):
        value = " ".join(value)
    if not isinstance(value, str) or re.search("[\0\ud800-\udfff]", value):
        raise BadRow(f'the value of "{column}" is not text')
    return value.strip()


def _decimal_marks(rows: Rows) -> set[str]:
    """Those of "." and "," that some time surely uses before its decimals."""
    times = (
        str(row[heading])
        for _, row in rows
        if isinstance(row, dict)
        for column, (heading, _) in _columns(tuple(row)).items()
        if column in ("start", "end", "duration")
    )
    sure = (time for time in times if not _MAY_BE_THOUSANDS.fullmatch(time))
    return {mark for time in sure for mark in re.findall(r"([.,])\d+$", time)}


def _times(row: Row, decimal_marks: set[str]) -> tuple[float | None, float | None]:
    def seconds(column: str) -> float | None:
        text = _cell(row, column)
        if not text or text.lower() in ("na", "n/a", "nan", "null", "none"):
            return None
        per_second = _columns(tuple(row))[column][1]
        if unsure := _MAY_BE_THOUSANDS.fullmatch(text):
            whole, mark, rest = unsure.groups()
            if decimal_marks - {mark} or (per_second > 1 and mark == ","):
                either = f"{whole}{mark}{rest}0 or {whole}{rest}"
                raise BadRow(f'the {column}, "{text}", is ambiguous: write {either}')
        return parse_seconds(text, column) / per_second

    start, end = seconds("start"), seconds("end")
    # Without a start, a duration only describes the file, and is often rounded.
    if start is not None and end is None and (duration := seconds("duration")) is not None:
        end = start + duration
    return start, end
