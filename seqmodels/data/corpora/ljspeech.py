"""A reader of LJSpeech-style metadata, which has pipe-separated cells and needs no header."""

import os
import re
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.paths import FileFinder, is_audio
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.tables import NoHeader, Rows, split_row

_LINES_TRIED = 20
_HEADING = re.compile(r"id|(audio|wav|file)[ _]?(id|name|path|file)?|path", re.IGNORECASE)
_QUOTED = re.compile(r'"([^"]|"")*"(\|"([^"]|"")*")+')

Lines = dict[int, list[str]]  # each line's cells, by line number


def read_ljspeech_rows(path: Path) -> Rows:
    """Read an LJSpeech-style list as manifest rows with an id, audio, text and speaker.

    The lines are `id|text`, `id|raw|normalised`, `id|speaker|text` or `id|text|speaker`. Raises
    `NoHeader` if the file is not such a list.
    """
    texts = {
        number: line.strip()
        for number, line in enumerate(read_lines(path), 1)
        if re.sub(r"[\s|,;]", "", line) and not line.lstrip().startswith(("#", "```"))
    }
    if not (lines := _split_on_pipes(path, texts) or _split_on_other_separator(path, texts)):
        raise NoHeader(path, "is not a list of recordings and their text between bars")
    if len(lines) > 1 and _HEADING.fullmatch(lines[first := min(lines)][0]):
        del lines[first]
    widths = [len(cells) for cells in lines.values() if len(cells) > 1] or [2]
    used = max(i for cells in lines.values() for i, cell in enumerate(cells) if cell or not i) + 1
    lines = {number: cells[: max(2, used)] for number, cells in lines.items()}
    width = min(3, max(2, used), max(set(widths), key=widths.count))
    speaker = _speaker_column([cells for cells in lines.values() if len(cells) == 3 == width])
    rows: Rows = []
    for number, cells in lines.items():
        if not (3 if speaker else 2) <= len(cells) <= width:
            rows.append((number, FileError(path, f"needs {width} cells between bars", number)))
            continue
        name = cells.pop(speaker) if speaker else None
        row_id = None if is_audio(Path(cells[0])) else cells[0]
        text = cells[-1] or cells[1]
        rows.append((number, {"id": row_id, "audio": cells[0], "text": text, "speaker": name}))
    return rows


def _split_on_pipes(path: Path, texts: dict[int, str]) -> Lines:
    """Split the lines of an `id|text` list into cells, by line number.

    The result is {} unless the first cells name recordings. Quotation marks are ordinary text, and
    need not be paired, unless every cell is quoted.
    """
    is_quoted = all(map(_QUOTED.fullmatch, texts.values()))
    lines = {
        number: split_row([text], 0, "|")[0] if is_quoted else [c.strip() for c in text.split("|")]
        for number, text in texts.items()
    }
    for cells in lines.values():  # spreadsheets quote a whole line that has a quotation mark
        cells[0] = cells[0].lstrip('"')
    find, folders = FileFinder().find, (path.parent, path.parent / "wavs")
    names = [cells[0] for cells in lines.values() if cells[1:]]
    is_list = any(is_audio(find(name, *folders)) for name in names[:_LINES_TRIED])
    return lines if is_list and 2 * len(names) > len(lines) else {}


def _split_on_other_separator(path: Path, texts: dict[int, str]) -> Lines:
    """Split an `id|text` list that a spreadsheet saved with tabs, semicolons or commas instead.

    Any table could look like this, so the result is {} unless the first cells are files in `wavs/`.
    """
    find, first = FileFinder().find, list(texts.values())[:_LINES_TRIED]
    for separator in "\t;,":
        rows = [split_row([text], 0, separator)[0] for text in first]
        if rows and all(r[1:] and os.path.isfile(find(r[0], path.parent / "wavs")) for r in rows):
            return {number: split_row([text], 0, separator)[0] for number, text in texts.items()}
    return {}


def _speaker_column(lines: list[list[str]]) -> int | None:
    """Return which column of three-cell LJSpeech lines has speaker names: 1, 2 or None.

    Its cells must be single words. Either the other column mostly has sentences, or (for column 1)
    one name occurs with different texts, which raw text beside its normalised form never does.
    """
    for column, other in (1, 2), (2, 1):
        names, texts = ([cells[index] for cells in lines] for index in (column, other))
        are_names = all(name and " " not in name for name in names)
        are_sentences = 2 * sum(" " in text for text in texts) > len(texts)
        recurs = len(set(zip(names, texts, strict=True))) > len(set(names))
        if are_names and (are_sentences or (recurs and column == 1)):
            return column
    return None
