"""The lists of speech synthesis corpora, such as LJSpeech's: cells between bars, and no header."""

import os
import re
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.names import FileFinder, is_audio
from seqmodels.data.text.tables import NoHeader, Rows, split_row
from seqmodels.data.text.words import read_lines

_LINES_TRIED = 20
_HEADING = re.compile(r"id|(audio|wav|file)[ _]?(id|name|path|file)?|path", re.IGNORECASE)
_QUOTED = re.compile(r'"([^"]|"")*"(\|"([^"]|"")*")+')

Lines = dict[int, list[str]]  # the cells of each, by its number


def piped_rows(path: Path) -> Rows:
    """`id|text`, `id|raw|normalised`, `id|speaker|text` or `id|text|speaker`."""
    texts = {
        number: line.strip()
        for number, line in enumerate(read_lines(path), 1)
        if re.sub(r"[\s|,;]", "", line) and not line.lstrip().startswith(("#", "```"))
    }
    if not (lines := _between_bars(path, texts) or _from_spreadsheet(path, texts)):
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
        own_id = None if is_audio(Path(cells[0])) else cells[0]
        text = cells[-1] or cells[1]
        rows.append((number, {"id": own_id, "audio": cells[0], "text": text, "speaker": name}))
    return rows


def _between_bars(path: Path, texts: dict[int, str]) -> Lines:
    """Quotation marks are text, and need not come in pairs, unless every cell has them."""
    is_quoted = all(map(_QUOTED.fullmatch, texts.values()))
    lines = {
        number: split_row([text], 0, "|")[0] if is_quoted else [c.strip() for c in text.split("|")]
        for number, text in texts.items()
    }
    for cells in lines.values():  # a spreadsheet quotes the whole line if it holds a quotation mark
        cells[0] = cells[0].lstrip('"')
    find, folders = FileFinder().find, (path.parent, path.parent / "wavs")
    names = [cells[0] for cells in lines.values() if cells[1:]]
    is_list = any(is_audio(find(name, *folders)) for name in names[:_LINES_TRIED])
    return lines if is_list and 2 * len(names) > len(lines) else {}


def _from_spreadsheet(path: Path, texts: dict[int, str]) -> Lines:
    """Saved with another separator, it could be any table, unless its ids are those of `wavs/`."""
    find, first = FileFinder().find, list(texts.values())[:_LINES_TRIED]
    for separator in "\t;,":
        rows = [split_row([text], 0, separator)[0] for text in first]
        if rows and all(r[1:] and os.path.isfile(find(r[0], path.parent / "wavs")) for r in rows):
            return {number: split_row([text], 0, separator)[0] for number, text in texts.items()}
    return {}


def _speaker_column(lines: list[list[str]]) -> int | None:
    """One of single words beside one of sentences, which no normalising makes of them."""
    for column, other in (1, 2), (2, 1):
        names, texts = ([cells[index] for cells in lines] for index in (column, other))
        are_names = all(name and " " not in name for name in names)
        are_sentences = 2 * sum(" " in text for text in texts) > len(texts)
        # A name recurs with other words; a raw text always has the same normalised one.
        recurs = len(set(zip(names, texts, strict=True))) > len(set(names))
        if are_names and (are_sentences or (recurs and column == 1)):
            return column
    return None
