"""Manifests: a table with a row for each utterance."""

import functools
import logging
import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora.collector import (
    BadRow,
    Collector,
    parse_channel,
    parse_seconds,
    text_in,
)
from seqmodels.data.corpora.ljspeech import piped_rows
from seqmodels.data.corpora.names import SPLIT_NAMES, split_named
from seqmodels.data.text.tables import NoHeader, Row, Rows, read_table
from seqmodels.data.text.words import parse_number, split_words
from seqmodels.data.utterance import Utterance

log = logging.getLogger(__name__)

# The headings of each column, without case, spaces or punctuation. The earliest one present wins.
HEADINGS = {
    "audio": "audio audiofilepath audiopath audiofile wav wavfilename path "
    "filepath file filename wavpath wavfile wavfilepath audiofilename audiourl recording",
    "text": "text transcript transcription sentence words word label normalizedtext "
    "normalisedtext wrd txt tgttext rawtext rawtranscription transcripts",
    "speaker": "speaker speakerid spk spkid clientid speakername",
    "split": "split subset",
    "id": "id utteranceid uttid",
    "start": "start begin onset offset xmin tmin",
    "end": "end stop xmax tmax",
    "duration": "duration",
    "channel": "channel channelid channelselector chan",
}
_TIME_HEADING = re.compile(
    r"(?:seg(?:ment)?|utt(?:erance)?|time|t)?(start|begin|onset|offset|end|stop|duration)(?:time)?"
    r"(?:in)?(?:s|secs?|seconds|ssmsec|hhmmssms|(ms|msecs?|millis(?:econds)?))?"
)
_NOT_AVAILABLE = re.compile(r"#?n/?a|<na>|nan|null|none", re.IGNORECASE)
_DATA_ROOT = re.compile(r"^(\$?\{data_(root|folder)\}|\$data_(root|folder))/")  # SpeechBrain's
_USUAL_RATES = (8000, 11025, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
_MAY_BE_THOUSANDS = re.compile(r"([1-9]\d{0,2})([.,])(\d{3})")


def headed_rows(path: Path) -> Rows:
    """Raises NoHeader if the file is not a manifest with a header."""

    def is_header(names: list[str]) -> bool:
        return {"audio", "text"} <= _columns(tuple(names)).keys()

    return read_table(path, is_header, '"audio" and "text"')


def manifest_rows(path: Path) -> Rows:
    try:
        return headed_rows(path)
    except NoHeader:
        with suppress(NoHeader):
            return piped_rows(path)
        raise


def read_manifest(path: Path, rows: Rows, split: str | None, found: Collector) -> None:
    """`split` is that of the rows that name none."""
    decimal_marks, counts = _decimal_marks(rows), Counter(_values(rows, "audio"))
    # A column of other things, such as the names of broadcasters, is ignored.
    has_channels = any(parse_channel(value) is not None for value in _values(rows, "channel"))
    folders = path.parent, *(path.parent / name for name in ("clips", "wavs")), path.parent.parent
    first = len(found.utterances)
    for line, row in rows:
        with found.row(path, line):
            if isinstance(row, FileError):
                raise row
            row = _flattened(row)
            if not (audio := _cell(row, "audio")):
                raise BadRow("names no audio file")
            if (text := _cell(row, "text")) is None:
                raise BadRow("has no text")
            named = (_cell(row, "split") or "").lower()
            if named and not split_named(named):
                raise BadRow(f'the split "{named}" is not train, valid or test')
            utterance = Utterance(
                _cell(row, "id") or "",
                found.find(_DATA_ROOT.sub("", audio), *folders),
                split_words(text),
                _cell(row, "speaker"),
                split_named(named) or split,
                *_times(row, decimal_marks, may_be_whole=counts[audio] < 2),
                channel=_channel(row) if has_channels else None,
                subset=named if named not in SPLIT_NAMES else None,
                text=text,
            )
            if not (text or utterance.audio.suffix or os.path.isfile(utterance.audio)):
                raise BadRow(f'"{audio}" is not an audio file, and has no text')
            found.add(utterance)
    numbers = {parse_number(value) for value in _values(rows, "channel")} - {None}
    if has_channels and numbers and 0 not in numbers:
        found.utterances[first:] = _counted_from_zero(path, found.utterances[first:])


def _flattened(row: Row) -> Row:
    """SpeechBrain gives a stretch of a file as an object, with its start and stop in samples."""
    heading, _ = _columns(tuple(row)).get("audio", ("", 0))
    if isinstance(stretch := row.get(heading), dict) and "file" in stretch:
        if "start" in stretch and "duration" not in row:
            raise BadRow('its start and stop count samples, so it needs a "duration" in seconds')
        return row | {k: v for k, v in stretch.items() if k != "file"} | {heading: stretch["file"]}
    return row


def _channel(row: Row) -> int | None:
    text = _cell(row, "channel") or ""
    channel = parse_channel(text)
    if (
        channel is None
        and text.lower() not in ("", "mono", "both", "average")
        and not _NOT_AVAILABLE.fullmatch(text)
    ):
        raise BadRow(f'the channel, "{text}", is not a number, A, B, left or right')
    return channel


def _counted_from_zero(path: Path, utterances: list[Utterance]) -> list[Utterance]:
    """A table with no channel 0 counts from 1, if it names a recording's last channel that way."""
    highest = max(utterances, key=lambda utterance: utterance.channel or 0, default=None)
    with suppress(FileError):  # a bad recording gets its status when it is used
        if highest and highest.channel == audio_info(highest.audio).channels:
            return [replace(u, channel=u.channel and u.channel - 1) for u in utterances]
        log.warning("%s: channels count from 0, so 1 is the second. Write A for the first.", path)
    return utterances


def _values(rows: Rows, column: str) -> list[str]:
    values = []
    for _, row in rows:
        with suppress(BadRow):
            values += [value] if isinstance(row, dict) and (value := _cell(row, column)) else []
    return values


@functools.lru_cache(maxsize=64)
def _columns(headings: tuple[str, ...]) -> dict[str, tuple[str, int]]:
    """Each column's heading in this table and, for a time, how many of its units make a second."""
    present: dict[str, tuple[str, int]] = {}
    for heading in headings:
        plain = re.sub(r"[\W_]", "", heading.lower())
        time = _TIME_HEADING.fullmatch(plain)
        per_second = 1000 if time and time[2] else 1
        present.setdefault(time[1] if time else plain, (heading, per_second))
    if "onset" in present and "offset" in present:  # beside an onset, that is the end
        present.setdefault("end", present.pop("offset"))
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
    if isinstance(value, dict) and column == "audio":  # as Hugging Face's datasets export it
        value = value.get("path")
    if isinstance(value, list) and all(isinstance(word, str) for word in value):
        value = " ".join(value)
    return text_in(value, column)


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


def _times(
    row: Row, decimal_marks: set[str], may_be_whole: bool
) -> tuple[float | None, float | None]:
    """R and pandas write a missing value as NA. With no times at all, that can be a whole file."""
    if may_be_whole and all(
        _NOT_AVAILABLE.fullmatch(_cell(row, c) or "") for c in ("start", "end")
    ):
        return None, None

    def seconds(column: str) -> float | None:
        text = _cell(row, column)
        if not text:
            return None
        if _NOT_AVAILABLE.fullmatch(text):
            raise BadRow(f'the {column} is "{text}": give a time, or leave the cell empty')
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
    elif start is not None and end and (rate := _sample_rate(row, end - start)):
        start, end = start / rate, end / rate
    return start, end


def _sample_rate(row: Row, length: float) -> int | None:
    """SpeechBrain gives the start and the stop in samples, and the duration in seconds."""
    duration = parse_number(_cell(row, "duration") or "")
    if not duration or not length.is_integer() or length / duration < 4000:
        return None
    return min(_USUAL_RATES, key=lambda rate: abs(rate - length / duration))
