"""A reader of Lhotse manifests: cuts, or supervisions with their recordings."""

import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.builder import CorpusBuilder, read_each
from seqmodels.data.corpora.fields import BadRow, parse_channel, parse_seconds, parse_text
from seqmodels.data.corpora.paths import SPLIT_PRECEDENCE, list_folder, splits_by_name
from seqmodels.data.corpora.wav_scp_pipes import run_audio_command
from seqmodels.data.text.tables import NoHeader, Rows, read_table
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Utterance

Entry = dict[str, Any]
Locator = Callable[[str, str], Path]  # from an audio source's type and text to its file

_SUFFIX = re.compile(r"\.jsonl?(\.gz)?$", re.IGNORECASE)


def read_lhotse(paths: list[Path], corpus: CorpusBuilder) -> bool:
    """Add the utterances of Lhotse manifests; return whether any of `paths` is such a manifest.

    Supervision manifests are preferred to cut manifests, which repeat them. A supervision that
    occurs several times is added once, with test taking precedence over validation and training.
    """
    paths = [q for p in paths for q in _sibling_manifests(p, "recordings", "supervisions") or [p]]
    tables = _read_tables(paths, "recording_id") or _read_tables(paths, "supervisions")
    splits, results = splits_by_name(corpus.root, tables), []
    for path, rows in tables.items():
        has_cuts = any(isinstance(row, dict) and "supervisions" in row for _, row in rows)
        recordings = {} if has_cuts else _read_recordings(path, corpus)
        locate = cache(partial(_audio_file, path, corpus))  # runs each command only once
        for line, row in rows:
            with corpus.row(path, line):
                if isinstance(row, FileError):
                    raise row
                for supervision, recording, offset in _supervisions(row, recordings):
                    with corpus.row(path, line):
                        utterance = _utterance(supervision, recording, offset, locate)
                        results.append((path, line, replace(utterance, split=splits[path])))
    kept: dict[Hashable, Utterance] = {}
    for *_, utterance in sorted(results, key=lambda row: SPLIT_PRECEDENCE.index(row[2].split)):
        kept.setdefault(_duplicate_key(utterance), utterance)
    for path, line, utterance in results:
        if kept[_duplicate_key(utterance)] is utterance:
            with corpus.row(path, line):
                corpus.add(utterance)
    return bool(tables)


def _duplicate_key(utterance: Utterance) -> Hashable:
    """Return a key that is equal for utterances made from copies of one Lhotse supervision."""
    start = round(utterance.start or 0, 3)
    return utterance.audio, start, utterance.channel, utterance.speaker, utterance.words


def _sibling_manifests(path: Path, kind: str, other: str) -> list[Path]:
    """Return the JSON files, gzipped or not, named like `path` with `other` in place of `kind`."""

    def stem(one: Path) -> str:
        return _SUFFIX.sub("", one.name.lower())

    if kind not in stem(path):
        return []
    wanted = stem(path).replace(kind, other)
    return [p for p in list_folder(path.parent) if _SUFFIX.search(p.name) and stem(p) == wanted]


def _read_tables(paths: list[Path], key: str) -> dict[Path, Rows]:
    """Return the rows of each of the files whose objects have the fields "id" and `key`."""
    return read_each(paths, lambda p: read_table(p, {key, "id"}.issubset, f'"{key}"'), NoHeader)


def _read_recordings(supervisions: Path, corpus: CorpusBuilder) -> dict[str, Entry]:
    """Return, by id, the Lhotse recordings that a supervision manifest can refer to.

    They come from the recording manifest with the matching name, or else from all in the folder.
    """
    tables = [path for path in list_folder(supervisions.parent) if _SUFFIX.search(path.name)]
    paths = _sibling_manifests(supervisions, "supervisions", "recordings")
    paths = paths or [path for path in tables if "recordings" in path.name.lower()]
    if not paths:
        raise FileError(supervisions, 'needs its recordings in a file named so, with "recordings"')
    corpus.sources |= dict.fromkeys(paths)
    is_header = {"id", "sources"}.issubset
    rows = [row for path in paths for _, row in read_table(path, is_header, '"id" and "sources"')]
    corpus.problems += [row for row in rows if isinstance(row, FileError)]
    return {str(row.get("id")): row for row in rows if isinstance(row, dict)}


def _supervisions(row: Entry, recordings: dict[str, Entry]) -> Iterator[tuple[Entry, Entry, float]]:
    """Yield (supervision, recording, offset) for one row of a Lhotse supervision or cut manifest.

    The supervision's times are relative to the offset, which is in seconds into the recording.
    """
    if "recording_id" in row:
        if (name := _text(row, "recording_id")) not in recordings:
            raise BadRow(f'the recording "{name}" is not among the recordings')
        yield row, recordings[name], 0.0
        return
    if not isinstance(recording := row.get("recording"), dict):
        raise BadRow("is not a cut of one recording: mixed cuts and bare features cannot be read")
    if not (supervisions := _object_list(row, "supervisions")):
        raise BadRow("has no supervision")
    for supervision in supervisions:
        # A cut may include only some of its supervision's channels.
        listed, in_cut = _channels(supervision.get("channel")), _channels(row.get("channel"))
        channels = [channel for channel in listed if channel in in_cut] or in_cut or listed
        yield supervision | {"channel": channels}, recording, _seconds(row, "start")


def _utterance(supervision: Entry, recording: Entry, offset: float, locate: Locator) -> Utterance:
    """Convert a Lhotse supervision, whose times count from `offset` seconds, to an utterance."""
    for change in _object_list(recording, "transforms"):
        if change.get("name") not in ("Resample", "Volume"):
            raise BadRow(f"its recording is changed by {change.get('name')}, which we lack")
    source, channel = _source(recording, supervision.get("channel"))
    audio = locate(_text(source, "type").lower(), _text(source, "source"))
    start, text = offset + _seconds(supervision, "start"), _text(supervision, "text")
    end = start + _seconds(supervision, "duration")
    is_whole = start == 0 and "duration" in recording and end >= _seconds(recording, "duration")
    speaker = _text(supervision, "speaker") if supervision.get("speaker") else None
    name, words = _text(supervision, "id"), split_words(text)
    whole = Utterance(name, audio, words, speaker, channel=channel, text=text)
    return whole if is_whole else replace(whole, start=round(start, 9), end=round(end, 9))


def _source(recording: Entry, channel: object) -> tuple[Entry, int | None]:
    """Return the audio source that has a Lhotse recording's `channel`, and its index there.

    The index is None if the source is mono or several channels are requested.
    """
    wanted = _channels(channel) or [0]
    for source in _object_list(recording, "sources"):
        if wanted[0] in (in_file := _channels(source.get("channels"))):
            return source, in_file.index(wanted[0]) if len(wanted) == 1 < len(in_file) else None
    raise BadRow(f"its recording has no channel {wanted[0]}")


def _audio_file(manifest: Path, corpus: CorpusBuilder, kind: str, source: str) -> Path:
    """Return the path for a Lhotse audio source of type "file" or "command"."""
    if kind == "file":  # paths are relative to the recipe's folder, which is above the manifests
        return corpus.find(source, *manifest.parents[:4], Path.cwd())
    if kind != "command":
        raise BadRow(f'its audio is of the type "{kind}": write it to a file')
    return run_audio_command(source, corpus.allow_commands)


def _object_list(entry: Entry, key: str) -> list[Entry]:
    values = entry.get(key) or []
    if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
        raise BadRow(f'the value of "{key}" is not a list of objects')
    return values


def _channels(value: object) -> list[int]:
    """Parse a Lhotse channel field, which is a number, a list or None, into a list of integers."""
    values = value if isinstance(value, list) else [] if value is None else [value]
    numbers = [n for one in values if (n := parse_channel(str(one))) is not None]
    if len(numbers) < len(values):
        raise BadRow(f"the channel, {value!s:.40}, is not a number from 0")
    return numbers


def _text(entry: Entry, key: str) -> str:
    if entry.get(key) is None:
        raise BadRow(f"has no {key}")
    return parse_text(entry[key], key)


def _seconds(entry: Entry, key: str) -> float:
    return parse_seconds(_text(entry, key), key)
