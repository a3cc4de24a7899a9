"""A tolerant reader of CSV, TSV, JSON and JSON Lines tables, as other programs save them."""

import csv
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import AUDIO_SUFFIXES
from seqmodels.data.text.lines import MAX_TEXT_BYTES, read_lines

Row = dict[str, object]
Rows = list[tuple[int, Row | FileError]]  # (line number, the row or its error)

SEPARATORS = "\t,;|"
MAX_TITLE_LINES = 100
AUDIO_NAME = re.compile(rf"\w({'|'.join(map(re.escape, AUDIO_SUFFIXES))})\b", re.IGNORECASE)
# Text that a spreadsheet would evaluate. It is escaped with a leading apostrophe when written.
FORMULA = re.compile(r"'*\s*[=+\-@]")
_COMMENT = re.compile(r"\s*(#|// |```)")


class NoHeader(FileError):
    """The error raised when a file lacks the columns of the kind of table that was requested."""


def read_table(path: Path, is_header: Callable[[list[str]], bool], expected: str) -> Rows:
    """Read a CSV, TSV or JSON table, detecting its format, separator and header line.

    Args:
        path: The file.
        is_header: Returns whether a list of column names is an acceptable header.
        expected: A description of the required columns, for the error message.

    Returns:
        For each row, its line number and either its cells by column name or a `FileError`.

    Raises:
        NoHeader: If no acceptable header is found.
    """
    lines = read_lines(path)
    uncommented = ["" if _COMMENT.match(line) else line for line in lines]
    opening = next((line.lstrip() for line in uncommented if line.strip()), "")
    if re.match(r"\{|\[\s*(\{|$)", opening):
        rows = list(_json_rows(path, uncommented))
        for found in _json_tables(rows, uncommented):
            if any(isinstance(row, dict) and is_header(list(row)) for _, row in found):
                return found
        if rows and isinstance(rows[0][1], FileError):
            raise NoHeader(path, rows[0][1].cause, rows[0][1].line)
        raise NoHeader(path, f"has no objects with {expected}")
    for index in range(min(len(lines), MAX_TITLE_LINES)):
        for separator in SEPARATORS:
            header, used = split_row(lines, index, separator)
            if is_header(header):
                return list(_delimited_rows(path, lines, index + used, header, separator))
    raise NoHeader(path, f'has no header with {expected}; it begins "{opening[:60]}"')


def _json_tables(objects: Rows, lines: list[str]) -> Iterator[Rows]:
    """Yield each way to read a JSON file's top-level `objects` as the rows of a table.

    Usually each object is a row. A single object may instead be pandas' `{column: {index: cell}}`,
    Hugging Face's `{"data": [row, ...]}` or SpeechBrain's `{id: row}`.
    """
    line, only = objects[0] if len(objects) == 1 else (0, {})
    table: dict[str, Any] = only if isinstance(only, dict) else {}
    is_nested = bool(table) and all(isinstance(value, dict) for value in table.values())
    if is_nested and len({tuple(cells) for cells in table.values()}) == 1:
        keys = next(iter(table.values()))
        yield [(line, {name: cells[key] for name, cells in table.items()}) for key in keys]
    yield objects
    if isinstance(data := table.get("data"), list) and all(isinstance(row, dict) for row in data):
        yield [(line, row) for row in data]
    if is_nested:
        places = {text.strip().partition('":')[0][1:]: n for n, text in enumerate(lines, 1)}
        yield [(places.get(key, line), {"id": key, **row}) for key, row in table.items()]


def _delimited_rows(
    path: Path, lines: list[str], index: int, header: list[str], separator: str
) -> Iterator[tuple[int, Row | FileError]]:
    """Yield the line number and the cells, or an error, of each CSV row from `lines[index]` on.

    Blank rows, comments and repeats of the header are skipped.
    """
    names = Counter(name.lower() for name in header if name)
    if twice := [name for name, count in names.items() if count > 1]:
        raise FileError(path, f'two columns are called "{twice[0]}"', index)
    while index < len(lines):
        cells, used = split_row(lines, index, separator)
        if _are_rows(lines[index : index + used], separator, len(header)):
            cells, used = split_row([lines[index]], 0, separator)
        line, index = index + 1, index + used
        comment = _COMMENT.match(cells[0]) and not AUDIO_NAME.search(lines[line - 1])
        if not any(cells) or cells == header or comment:
            continue
        if len(cells) == len(header) + 1 and re.match(r'"\d+"', lines[line - 1]):
            del cells[0]  # R's row name, which has no heading
        if any(cells[len(header) :]):
            cause = f"has {len(cells)} cells under {len(header)} headings"
            yield line, FileError(path, f"{cause}: quote any cell with {separator!r}", line)
        else:
            yield line, dict(zip(header, cells, strict=False))


def _are_rows(lines: list[str], separator: str, width: int) -> bool:
    """Return whether the lines of one quoted row are really several rows with stray quotes.

    A row that names an audio file is delimited by that. Otherwise, a later line is a row of its own
    if it has `width` cells, not counting a comma or semicolon before a space, as in prose.
    """
    if len(lines) < 2 or any(map(AUDIO_NAME.search, lines)):
        return False
    boundary = re.compile(f"[{separator}]" + "(?! )" * (separator in ",;"))
    first, *later = (len(boundary.findall(line)) + 1 for line in lines)
    return max(later) >= width and first > 1


def split_row(lines: list[str], index: int, separator: str) -> tuple[list[str], int]:
    """Return the cells of the CSV row that starts at `lines[index]`, and its number of lines.

    A quoted cell may span lines. If the quoting is invalid, the first line is split at every
    separator instead, so that a stray quote does not swallow the following rows.
    """
    cells, used = lines[index].split(separator), 1
    if '"' in lines[index]:
        source = _candidate_lines(lines, index, separator)
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=True)
        # The default limit is too small for the transcript of a three-hour recording.
        previous_limit = csv.field_size_limit(MAX_TEXT_BYTES)
        try:
            cells, used = next(reader), reader.line_num
        except csv.Error:
            pass
        finally:
            csv.field_size_limit(previous_limit)
    return [_unescape_formula(cell.strip()) for cell in cells], used


def _candidate_lines(lines: list[str], index: int, separator: str) -> Iterator[str]:
    """Yield the lines, from `index` on, that one CSV row with a multi-line quoted cell could span.

    A row has one recording, so this stops before the second line that names an audio file.
    """
    recordings = 0
    for later in range(index, len(lines)):
        recordings += bool(AUDIO_NAME.search(lines[later]))
        if recordings > 1:
            return
        yield re.sub(rf'" +(?=[{separator}]|$)', '"', lines[later]) + "\n"


def _unescape_formula(cell: str) -> str:
    """Undo spreadsheet escaping of a cell: `'=word` gives `=word`, and `="007"` gives `007`."""
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _json_rows(path: Path, lines: list[str]) -> Iterator[tuple[int, Row | FileError]]:
    """Yield the line number and the object, or an error, of each row of a JSON or JSONL file.

    Objects may span lines, and may be inside one array. Numbers are kept as strings.
    """
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
    text, between = "\n".join(lines) + "\n", re.compile(r"[\s,\[\]]*")
    position, counted, line = 0, 0, 1
    while (gap := between.match(text, position)) and (start := gap.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        try:
            row, length = _json_value(decoder, text, start)
            position = start + length
        except (ValueError, RecursionError) as error:
            # An incomplete one-line row fails on the next line, but is reported on its own.
            below = getattr(error, "lineno", 1) - 1 if text.startswith("{\n", start) else 0
            cause = f"is not JSON ({getattr(error, 'msg', 'too deep')})"
            row = FileError(path, cause, line + below)
            position = text.index("\n", start)
        if not isinstance(row, dict | FileError):
            row = FileError(path, "is not a JSON object", line)
        yield line, row


def _json_value(decoder: json.JSONDecoder, text: str, start: int) -> tuple[object, int]:
    """Decode the JSON value at `text[start]`, and return it with its length in characters.

    Slices of growing size are tried instead of the whole text, because Python's decoder takes time
    proportional to an error's position to report it.
    """
    size = 1 << 10
    while True:
        try:
            return decoder.raw_decode(piece := text[start : start + size])
        except json.JSONDecodeError as error:
            cut_off = error.pos > len(piece) - 8 or error.msg.startswith("Unterminated")
            if not cut_off or start + size >= len(text):
                raise
            size *= 4
