"""Lhotse's manifests: cuts, or supervisions with the recordings that they refer to."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from seqmodels.data.corpora.collector import BadRow, Collector, parse_seconds, text_in
from seqmodels.data.corpora.commands import output_of
from seqmodels.data.corpora.names import splits_by_name
from seqmodels.data.text import split_words
from seqmodels.data.text.tables import NoHeader, Rows, read_table
from seqmodels.data.utterance import Utterance
from seqmodels.errors import FileError

Entry = dict[str, Any]


def read_lhotse(paths: list[Path], found: Collector, allow_commands: bool) -> bool:
    """Says whether any of the files is Lhotse's. Cuts repeat the supervisions, where both are."""
    paths = [_renamed(path, "recordings", "supervisions") for path in paths]
    tables = _tables(paths, "recording_id") or _tables(paths, "supervisions")
    splits = splits_by_name(found.root, tables)
    for path, rows in tables.items():
        recordings = {} if _has(rows, "supervisions") else _recordings(path)
        reader = _Reader(path, found, allow_commands)
        for line, row in rows:
            with found.row(path, line):
                if isinstance(row, FileError):
                    raise row
                for supervision, recording, offset in _supervisions(row, recordings):
                    with found.row(path, line):
                        found.add(reader.utterance(supervision, recording, offset, splits[path]))
    return bool(tables)


def _renamed(path: Path, kind: str, other: str) -> Path:
    renamed = path.with_name(path.name.replace(kind, other))
    return renamed if os.path.isfile(renamed) else path


def _tables(paths: list[Path], key: str) -> dict[Path, Rows]:
    tables = {}
    for path in paths:
        try:
            tables[path] = read_table(path, {key, "id"}.issubset, f'"{key}"')
        except NoHeader:
            continue
    return tables


def _has(rows: Rows, key: str) -> bool:
    return any(isinstance(row, dict) and key in row for _, row in rows)


def _recordings(supervisions: Path) -> dict[str, Entry]:
    if (path := _renamed(supervisions, "supervisions", "recordings")) == supervisions:
        raise FileError(path, 'needs its recordings in a file named so, with "recordings"')
    rows = read_table(path, {"id", "sources"}.issubset, '"id" and "sources"')
    return {str(row.get("id")): row for _, row in rows if isinstance(row, dict)}


def _supervisions(row: Entry, recordings: dict[str, Entry]) -> Iterator[tuple[Entry, Entry, float]]:
    """Each with its recording, and the time in that from which it counts."""
    if "recording_id" in row:
        if (name := _text(row, "recording_id")) not in recordings:
            raise BadRow(f'the recording "{name}" is not among the recordings')
        yield row, recordings[name], 0.0
        return
    if not isinstance(recording := row.get("recording"), dict):
        raise BadRow("is not a cut of one recording: mixed cuts and bare features cannot be read")
    if not (supervisions := _entries(row, "supervisions")):
        raise BadRow("has no supervision")
    for supervision in supervisions:
        channel = {"channel": row["channel"]} if "channel" in row else {}
        yield channel | supervision, recording, _seconds(row, "start")


class _Reader:
    def __init__(self, path: Path, found: Collector, allow_commands: bool) -> None:
        # Paths start from the recipe's folder, which is somewhere above the manifests.
        self.folders = *path.parents[:4], Path.cwd()
        self.find, self.allow_commands = found.find, allow_commands
        self.outputs: dict[str, Path] = {}

    def utterance(
        self, supervision: Entry, recording: Entry, offset: float, split: str | None
    ) -> Utterance:
        for change in _entries(recording, "transforms"):
            if change.get("name") not in ("Resample", "Volume"):
                raise BadRow(f"its recording is changed by {change.get('name')}, which we lack")
        audio, channel = self._source(recording, supervision.get("channel"))
        start, text = offset + _seconds(supervision, "start"), _text(supervision, "text")
        end = start + _seconds(supervision, "duration")
        is_whole = start == 0 and "duration" in recording and end >= _seconds(recording, "duration")
        speaker = _text(supervision, "speaker") if supervision.get("speaker") else None
        first, last = (None, None) if is_whole else (round(start, 9), round(end, 9))
        name, words = _text(supervision, "id"), split_words(text)
        return Utterance(
            name, audio, words, speaker, split, first, last, channel=channel, text=text
        )

    def _source(self, recording: Entry, channel: object) -> tuple[Path, int | None]:
        """A recording may have a file for each of its channels."""
        wanted = channel if isinstance(channel, list) else [channel or "0"]
        for source in _entries(recording, "sources"):
            held = source.get("channels")
            if isinstance(held, list) and wanted and wanted[0] in held:
                place = held.index(wanted[0]) if len(wanted) == 1 < len(held) else None
                return self._file(_text(source, "type"), _text(source, "source")), place
        raise BadRow(f"its recording has no channel {channel}")

    def _file(self, kind: str, source: str) -> Path:
        if kind == "file":
            return self.find(source, *self.folders)
        if kind != "command":
            raise BadRow(f'its audio is of the type "{kind}": write it to a file')
        if source not in self.outputs:
            self.outputs[source] = output_of(source, self.allow_commands)
        return self.outputs[source]


def _entries(entry: Entry, key: str) -> list[Entry]:
    values = entry.get(key) or []
    if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
        raise BadRow(f'the value of "{key}" is not a list of objects')
    return values


def _text(entry: Entry, key: str) -> str:
    if entry.get(key) is None:
        raise BadRow(f"has no {key}")
    return text_in(entry[key], key)


def _seconds(entry: Entry, key: str) -> float:
    return parse_seconds(_text(entry, key), key)
