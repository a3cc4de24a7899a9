"""The lists of speech synthesis corpora, such as LJSpeech's: cells between bars, and no header."""

from pathlib import Path

from seqmodels.data.corpora.names import FileFinder, is_audio
from seqmodels.data.text import read_lines
from seqmodels.data.text.tables import NoHeader, Rows
from seqmodels.errors import FileError

_LINES_TRIED = 20


def piped_rows(path: Path) -> Rows:
    """`id|text`, `id|raw|normalised`, `id|speaker|text` or `id|text|speaker`.

    Quotation marks are part of the text here, and need not come in pairs.
    """
    lines = {
        number: [cell.strip() for cell in line.split("|")]
        for number, line in enumerate(read_lines(path), 1)
        if line.replace("|", "").strip() and not line.lstrip().startswith("#")
    }
    widths = [len(cells) for cells in lines.values() if len(cells) > 1]
    if 2 * len(widths) <= len(lines) or not _names_recordings(path, list(lines.values())):
        raise NoHeader(path, "is not a list of recordings and their text between bars")
    used = max(max(i for i, cell in enumerate(cells) if cell) for cells in lines.values()) + 1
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


def _names_recordings(path: Path, lines: list[list[str]]) -> bool:
    find, folders = FileFinder().find, (path.parent, path.parent / "wavs")
    return any(is_audio(find(cells[0], *folders)) for cells in lines[:_LINES_TRIED] if cells[1:])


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
