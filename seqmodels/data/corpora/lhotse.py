"""Lhotse's manifests: cuts, or supervisions with the recordings that they refer to."""

import re
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.collector import (
    BadRow,
    Collector,
    parse_channel,
    parse_seconds,
    text_in,
)
from seqmodels.data.corpora.names import PRECEDENCE, entries, splits_by_name
from seqmodels.data.corpora.wav_scp_pipes import output_of
from seqmodels.data.text.tables import NoHeader, Rows, read_table
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Utterance

Entry = dict[str, Any]

_SUFFIX = re.compile(r"\.jsonl?(\.gz)?$", re.IGNORECASE)


def read_lhotse(paths: list[Path], found: Collector, allow_commands: bool) -> bool:
    """Says whether any of the files is Lhotse's. Cuts repeat the supervisions, where both are.

    A supervision that is in several cuts or files counts once, for testing if it is anywhere so.
    """
    paths = [own for p in paths for own in _partners(p, "recordings", "supervisions") or [p]]
    tables = _tables(paths, "recording_id") or _tables(paths, "supervisions")
    splits, read = splits_by_name(found.root, tables), []
    for path, rows in tables.items():
        recordings = {} if _has(rows, "supervisions") else _recordings(path, found)
        reader = _Reader(path, found, allow_commands)
        for line, row in rows:
            with found.row(path, line):
                if isinstance(row, FileError):
                    raise row
                for supervision, recording, offset in _supervisions(row, recordings):
                    with found.row(path, line):
                        utterance = reader.utterance(supervision, recording, offset, splits[path])
                        read.append((path, line, utterance))
    homes: dict[Hashable, Utterance] = {}
    for *_, utterance in sorted(read, key=lambda row: PRECEDENCE.index(row[2].split)):
        homes.setdefault(_identity(utterance), utterance)
    for path, line, utterance in read:
        if homes[_identity(utterance)] is utterance:
            with found.row(path, line):
                found.add(utterance)
    return bool(tables)


def _identity(utterance: Utterance) -> Hashable:
    start = round(utterance.start or 0, 3)
    return utterance.audio, start, utterance.channel, utterance.speaker, utterance.words


def _partners(path: Path, kind: str, other: str) -> list[Path]:
    """The files beside it whose names have `other` in place of `kind`, gzipped or not."""

    def stem(one: Path) -> str:
        return _SUFFIX.sub("", one.name.lower())

    if kind not in stem(path):
        return []
    wanted = stem(path).replace(kind, other)
    return [p for p in entries(path.parent) if _SUFFIX.search(p.name) and stem(p) == wanted]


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


def _recordings(supervisions: Path, found: Collector) -> dict[str, Entry]:
    """From the file that is named alike. Failing that, the splits share their recordings."""
    paths = _partners(supervisions, "supervisions", "recordings") or [
        path
        for path in entries(supervisions.parent)
        if "recordings" in path.name.lower() and _SUFFIX.search(path.name)
    ]
    if not paths:
        raise FileError(supervisions, 'needs its recordings in a file named so, with "recordings"')
    is_header = {"id", "sources"}.issubset
    rows = [row for path in paths for _, row in read_table(path, is_header, '"id" and "sources"')]
    found.problems += [row for row in rows if isinstance(row, FileError)]
    return {str(row.get("id")): row for row in rows if isinstance(row, dict)}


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
        # A cut may hold only some of the channels on which its supervision is heard.
        own, held = _channels(supervision.get("channel")), _channels(row.get("channel"))
        channels = [channel for channel in own if channel in held] or held or own
        yield supervision | {"channel": channels}, recording, _seconds(row, "start")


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
        wanted = _channels(channel) or [0]
        for source in _entries(recording, "sources"):
            if wanted[0] in (held := _channels(source.get("channels"))):
                place = held.index(wanted[0]) if len(wanted) == 1 < len(held) else None
                return self._file(_text(source, "type").lower(), _text(source, "source")), place
        raise BadRow(f"its recording has no channel {wanted[0]}")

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


def _channels(value: object) -> list[int]:
    """One channel or a list of them, as a list."""
    values = value if isinstance(value, list) else [] if value is None else [value]
    numbers = [n for one in values if (n := parse_channel(str(one))) is not None]
    if len(numbers) < len(values):
        raise BadRow(f"the channel, {value!s:.40}, is not a number from 0")
    return numbers


def _text(entry: Entry, key: str) -> str:
    if entry.get(key) is None:
        raise BadRow(f"has no {key}")
    return text_in(entry[key], key)


def _seconds(entry: Entry, key: str) -> float:
    return parse_seconds(_text(entry, key), key)
