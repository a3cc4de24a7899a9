"""Rows of named cells from CSV, TSV or JSON Lines, as spreadsheets and scripts really save them."""

import csv
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import AUDIO_SUFFIXES
from seqmodels.data.text.words import MAX_TEXT_BYTES, read_lines

Row = dict[str, object]
Rows = list[tuple[int, Row | FileError]]  # each row, or what is wrong with it, with its line

SEPARATORS = "\t,;|"
MAX_TITLE_LINES = 100
AUDIO_NAME = re.compile(rf"\w({'|'.join(map(re.escape, AUDIO_SUFFIXES))})\b", re.IGNORECASE)
# Text that a spreadsheet would run. We write it with one more apostrophe in front.
FORMULA = re.compile(r"'*\s*[=+\-@]")
_COMMENT = re.compile(r"\s*(#|// |```)")


class NoHeader(FileError):
    """The file is not the kind of table that was asked for."""


def read_table(path: Path, is_header: Callable[[list[str]], bool], expected: str) -> Rows:
    """`expected` describes the header."""
    lines = read_lines(path)
    uncommented = ["" if _COMMENT.match(line) else line for line in lines]
    opening = next((line.lstrip() for line in uncommented if line.strip()), "")
    if re.match(r"\{|\[\s*(\{|$)", opening):
        rows = list(_json_rows(path, uncommented))
        for found in _pandas_rows(rows), rows, _listed_rows(rows), _keyed_rows(rows, uncommented):
            if any(isinstance(row, dict) and is_header(list(row)) for _, row in found):
                return found
        if rows and isinstance(rows[0][1], FileError):
            raise NoHeader(path, rows[0][1].cause, rows[0][1].line)
        raise NoHeader(path, f"has no objects with {expected}")
    for index in range(min(len(lines), MAX_TITLE_LINES)):
        for separator in SEPARATORS:
            header, used = split_row(lines, index, separator)
            if is_header(header):
                return list(_separated_rows(path, lines, index + used, header, separator))
    raise NoHeader(path, f'has no header with {expected}; it begins "{opening[:60]}"')


def _lone_object(rows: Rows) -> Row:
    return rows[0][1] if len(rows) == 1 and isinstance(rows[0][1], dict) else {}


def _pandas_rows(rows: Rows) -> Rows:
    """The rows of one object that holds each column as an object, as `to_json` writes them."""
    table = _lone_object(rows)
    columns = {name: cells for name, cells in table.items() if isinstance(cells, dict)}
    if len(columns) < len(table) or len({tuple(cells) for cells in columns.values()}) != 1:
        return []
    keys = next(iter(columns.values()))
    return [(rows[0][0], {name: cells[key] for name, cells in columns.items()}) for key in keys]


def _listed_rows(rows: Rows) -> Rows:
    """The rows of one object that lists them under "data", as Hugging Face's datasets take them."""
    listed = _lone_object(rows).get("data")
    if not isinstance(listed, list) or not all(isinstance(row, dict) for row in listed):
        return []
    return [(rows[0][0], row) for row in listed]


def _keyed_rows(rows: Rows, lines: list[str]) -> Rows:
    """The rows of one object that holds each under its id, as SpeechBrain writes them."""
    table = _lone_object(rows)
    keyed = {key: row for key, row in table.items() if isinstance(row, dict)}
    if not keyed or len(keyed) < len(table):
        return []
    places = {line.strip().partition('":')[0][1:]: n for n, line in enumerate(lines, 1)}
    return [(places.get(key, rows[0][0]), {"id": key, **row}) for key, row in keyed.items()]


def _separated_rows(
    path: Path, lines: list[str], index: int, header: list[str], separator: str
) -> Iterator[tuple[int, Row | FileError]]:
    names = Counter(name.lower() for name in header if name)
    if twice := [name for name, count in names.items() if count > 1]:
        raise FileError(path, f'two columns are called "{twice[0]}"', index)
    while index < len(lines):
        cells, used = split_row(lines, index, separator)
        line, index = index + 1, index + used
        comment = _COMMENT.match(cells[0]) and not AUDIO_NAME.search(lines[line - 1])
        if not any(cells) or cells == header or comment:
            continue
        if len(cells) == len(header) + 1 and re.match(r'"\d+"', lines[line - 1]):
            del cells[0]  # R's name of the row, which has no heading
        if any(cells[len(header) :]):
            cause = f"has {len(cells)} cells under {len(header)} headings"
            yield line, FileError(path, f"{cause}: quote any cell that holds {separator!r}", line)
        else:
            yield line, dict(zip(header, cells, strict=False))


def split_row(lines: list[str], index: int, separator: str) -> tuple[list[str], int]:
    """The cells of the row that starts at `index`, and how many lines it takes.

    A quoted cell may span lines, but a stray quote must not swallow the rows after it.
    """
    cells, used = lines[index].split(separator), 1
    if '"' in lines[index]:
        # The csv module's own limit is below the transcript of a three-hour recording.
        csv.field_size_limit(max(csv.field_size_limit(), MAX_TEXT_BYTES))
        source = _one_row(lines, index, separator)
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            cells, used = next(reader), reader.line_num
    return [_plain(cell.strip()) for cell in cells], used


def _one_row(lines: list[str], index: int, separator: str) -> Iterator[str]:
    """Lines from `index` on, up to the second that names a recording."""
    recordings = 0
    for later in range(index, len(lines)):
        recordings += bool(AUDIO_NAME.search(lines[later]))
        if recordings > 1:
            return
        yield re.sub(rf'" +(?=[{separator}]|$)', '"', lines[later]) + "\n"


def _plain(cell: str) -> str:
    """The text in a cell that was guarded against a spreadsheet: `'=word` or `="007"`."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _json_rows(path: Path, lines: list[str]) -> Iterator[tuple[int, Row | FileError]]:
    """Objects one to a line, or spread over lines, or in one array. Numbers stay as written."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
    text, between = "\n".join(lines) + "\n", re.compile(r"[\s,\[\]]*")
    position, counted, line = 0, 0, 1
    while (gap := between.match(text, position)) and (start := gap.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        try:
            row, length = _json_value(decoder, text, start)
            position = start + length
        except (ValueError, RecursionError) as error:
            # A row that is cut short on its own line shows only on the next.
            below = getattr(error, "lineno", 1) - 1 if text.startswith("{\n", start) else 0
            cause = f"is not JSON ({getattr(error, 'msg', 'too deep')})"
            row = FileError(path, cause, line + below)
            position = text.index("\n", start)
        if not isinstance(row, dict | FileError):
            row = FileError(path, "is not a JSON object", line)
        yield line, row


def _json_value(decoder: json.JSONDecoder, text: str, start: int) -> tuple[object, int]:
    """Decodes from a slice, since an error costs time in proportion to the text before it."""
    size = 1 << 10
    while True:
        try:
            return decoder.raw_decode(piece := text[start : start + size])
        except json.JSONDecodeError as error:
            cut_off = error.pos > len(piece) - 8 or error.msg.startswith("Unterminated")
            if not cut_off or start + size >= len(text):
                raise
            size *= 4
