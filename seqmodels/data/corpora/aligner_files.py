"""The names of the files that `seqmodels align` writes, so that they are never read as a corpus."""

import logging
import re
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.paths import fold_name, safe_id
from seqmodels.data.text.tables import read_table

log = logging.getLogger(__name__)

TABLE, PHONES, FLAGS = "alignment.csv", "phones.csv", "flags.csv"
GUESSED, REPORT = "guessed.txt", "report.html"
RECORDINGS, TRANSCRIPTS = "recordings", "machine_transcripts"  # folders
SUFFIXES = {"textgrid": ".TextGrid", "eaf": ".eaf", "json": ".json", "csv": ".csv"}  # by format
CTMS = ("words.ctm", "phones.ctm", "recordings.ctm")
# The columns by which each table is recognised. Every release has written these first.
COLUMNS = {
    TABLE: ("id", "audio", "status", "score", "problem"),
    PHONES: (
        *("id", "audio", "speaker", "word", "word_start", "word_end"),
        *("phone", "start", "end", "duration"),
    ),
    FLAGS: ("id", "audio", "kind", "start", "end", "text"),
}


def annotation_name(utterance_id: str, suffix: str) -> str:
    """Return the name of the file with an utterance's tiers, which is never one of the tables'."""
    name = f"{utterance_id}{suffix}"
    # No id has a space or brackets.
    return f"{utterance_id} (tiers){suffix}" if fold_name(name) in COLUMNS else name


def is_aligner_table(path: Path) -> bool:
    """Return whether a file has the name and the columns of a table that the aligner writes."""
    with suppress(OSError, KeyError):
        columns = set(COLUMNS[path.name])
        with open(path, "rb") as file:
            return columns <= set(re.findall(r"\w+", file.readline(1000).decode("ascii", "ignore")))
    return False


def without_aligner_files(files: list[Path]) -> list[Path]:
    """Return `files` without the aligner's tables and the files that those tables list."""
    ours = set(filter(is_aligner_table, files))
    for folder in {table.parent for table in ours}:
        log.info("What `seqmodels align` wrote in %s is not read as transcripts", folder)
        # phones.csv is written first, so it also covers an unfinished folder.
        table = folder / (TABLE if folder / TABLE in ours else PHONES)
        aligned = _aligned_utterances(table) if table in ours else {}
        ours |= {folder / name for name in (GUESSED, REPORT, *CTMS, *aligned)}
        ours |= {path for path in files if path.is_relative_to(folder / TRANSCRIPTS)}
        stems = {fold_name(safe_id(PureWindowsPath(audio).stem)) for audio in aligned.values()}
        suffixes = {PureWindowsPath(name).suffix for name in aligned}
        for path in files:
            if path.suffix in suffixes and path.is_relative_to(folder / RECORDINGS):
                name = fold_name(path.stem)
                if {
                    name,
                    re.sub(r"(-\d+)?(-whole)*$", "", name),
                    name.removesuffix("-whole"),
                } & stems:
                    ours.add(path)
    names = {fold_name(str(path)) for path in ours if path.exists()}
    exact = ours.intersection(files)  # macOS may list a name in another Unicode form
    names -= {fold_name(str(path)) for path in exact}
    return [p for p in files if p not in exact and not (names and fold_name(str(p)) in names)]


def _aligned_utterances(table: Path) -> dict[str, str]:
    """Map the name of each aligned utterance's file to its recording."""
    try:
        rows = read_table(table, {"id", "audio"}.issubset, '"id" and "audio"')
    except FileError:
        return {}
    return {
        str(row.get("file") or f"{row.get('id')}.TextGrid"): str(row.get("audio"))
        for _, row in rows
        if isinstance(row, dict) and row.get("score") != ""
    }
