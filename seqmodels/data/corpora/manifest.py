"""A reader of manifests: CSV, TSV or JSON tables with one row for each utterance."""

import functools
import os
import re
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError, format_list
from seqmodels.data.corpora.builder import CorpusBuilder
from seqmodels.data.corpora.channel_numbers import first_channel_number
from seqmodels.data.corpora.fields import BadRow, parse_channel, parse_seconds, parse_text
from seqmodels.data.corpora.ljspeech import read_ljspeech_rows
from seqmodels.data.corpora.paths import SPLIT_NAMES, split_of
from seqmodels.data.text.numbers import parse_number
from seqmodels.data.text.tables import NoHeader, Row, Rows, read_table
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Utterance

# Each column's accepted headings, in order of preference, without case, spaces or punctuation.
HEADINGS = {
    "audio": "audio audiofilepath audiopath audiofile wav wavfilename path "
    "filepath file filename wavpath wavfile wavfilepath audiofilename audiourl recording",
    "text": "text transcript transcription sentence words word normalizedtext "
    "normalisedtext wrd txt tgttext rawtext rawtranscription transcripts orthography label",
    "speaker": "speaker speakerid spk spkid clientid speakername spkr talker talkerid "
    "participant participantid",
    "split": "split subset",
    "id": "id utteranceid uttid",
    "start": "start begin beg onset offset xmin tmin",
    "end": "end stop finish xmax tmax",
    "duration": "duration dur",
    "channel": "channel channelid channelselector chan",
}
# Headings with other meanings too, which count only if their values are times or splits.
_TIME_PAIRS = (("from", "to"), ("in", "out"), ("t0", "t1"), ("t1", "t2"))
_SPLIT_HEADINGS = ("set", "partition", "dataset", "fold", "part", "usage")
_TIME_HEADING = re.compile(
    r"(?:seg(?:ment)?|utt(?:erance)?|time|t)?(start|begin|onset|offset|end|stop|duration)(?:time)?"
    r"(?:in)?(?:s|secs?|seconds|ssmsec|hhmmssms|(ms|msecs?|millis(?:econds)?))?"
)
_TIMECODE = re.compile(r"\d+([:;.]\d+){2}|\d[\d.,]* ?(h|min|m|ms|s|secs?)(\b|\d)")  # frames, units
_NOT_AVAILABLE = re.compile(r"#?n/?a|<na>|nan|null|none", re.IGNORECASE)
_DATA_ROOT = re.compile(r"^(\$?\{data_(root|folder)\}|\$data_(root|folder))/")  # SpeechBrain's
_USUAL_RATES = (8000, 11025, 16000, 22050, 24000, 32000, 44100, 48000, 96000)
_MAY_BE_THOUSANDS = re.compile(r"([1-9]\d{0,2})([.,])(\d{3})")


def read_rows_with_header(path: Path) -> Rows:
    """Read the rows of a table that has audio and text columns, or raise `NoHeader`."""

    def is_header(names: list[str]) -> bool:
        return {"audio", "text"} <= _columns(tuple(names)).keys()

    return read_table(path, is_header, '"audio" and "text"')


def read_manifest_rows(path: Path) -> Rows:
    """Read the rows of a manifest with a header, or else of an LJSpeech-style list."""
    try:
        return read_rows_with_header(path)
    except NoHeader:
        with suppress(NoHeader):
            return read_ljspeech_rows(path)
        raise


def read_manifest(path: Path, rows: Rows, split: str | None, corpus: CorpusBuilder) -> None:
    """Convert the rows of a CSV, TSV or JSON manifest to utterances, and add them to `corpus`.

    `split` is "train", "valid", "test" or None, and applies to the rows that do not name one.
    """
    rows = _rename_by_content(rows)
    _report_unused_columns(path, rows, corpus)
    decimal_marks, counts = _decimal_marks(rows), Counter(_column_values(rows, "audio"))
    # A "channel" column with other content, such as broadcasters' names, is ignored.
    channels = _column_values(rows, "channel")
    has_channels = any(parse_channel(value) is not None for value in channels)
    folders = path.parent, *(path.parent / name for name in ("clips", "wavs")), path.parent.parent
    numbered = {}  # the utterances whose channel is a number, by their index in the corpus
    for line, row in rows:
        with corpus.row(path, line):
            if isinstance(row, FileError):
                raise row
            row = _flatten_audio_object(row)
            if not (audio := _cell(row, "audio")):
                raise BadRow("names no audio file")
            corpus.audio = recording = corpus.find(_DATA_ROOT.sub("", audio), *folders)
            if (text := _cell(row, "text")) is None:
                raise BadRow("has no text")
            named = (_cell(row, "split") or "").lower()
            if named and not split_of(named):
                raise BadRow(f'the split "{named}" is not train, valid or test')
            utterance = Utterance(
                _cell(row, "id") or "",
                recording,
                split_words(text),
                _cell(row, "speaker"),
                split_of(named) or split,
                *_row_times(row, decimal_marks, may_be_whole=counts[audio] < 2),
                channel=_row_channel(row) if has_channels else None,
                subset=named if named not in SPLIT_NAMES else None,
                text=text,
            )
            if not (text or utterance.audio.suffix or os.path.isfile(utterance.audio)):
                raise BadRow(f'"{audio}" is not an audio file, and has no text')
            corpus.add(utterance)
            if has_channels and parse_number(_cell(row, "channel") or "") is not None:
                numbered[len(corpus.utterances) - 1] = corpus.utterances[-1]
    heading, _ = _columns(_headings(rows)).get("channel", ("", 1))
    # NeMo's channel_selector always counts from 0.
    is_from_zero = 0 in map(parse_number, channels) or _plain(heading) == "channelselector"
    if numbered and not is_from_zero and first_channel_number(path, list(numbered.values())):
        for index, utterance in numbered.items():
            corpus.utterances[index] = replace(utterance, channel=(utterance.channel or 1) - 1)


def has_only_labels(rows: Rows) -> bool:
    """Return whether a manifest's text is headed `label`, which may be any class, such as a sex."""
    heading, _ = _columns(_headings(rows)).get("text", ("", 1))
    return _plain(heading) == "label"


def _headings(rows: Rows) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for _, row in rows if isinstance(row, dict) for name in row))


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _values_under(rows: Rows, heading: str) -> list[str]:
    """Return the non-empty text cells under one of a table's own headings."""
    cells = (row.get(heading) for _, row in rows if isinstance(row, dict))
    return [c for c in cells if isinstance(c, str) and c and not _NOT_AVAILABLE.fullmatch(c)]


def _are_times(values: list[str]) -> bool:
    """Return whether most values are times, so that one mistyped cell does not hide a column."""
    n_times = 0
    for value in values:
        with suppress(BadRow):
            parse_seconds(value, "time")
            n_times += 1
    return 2 * n_times > len(values)


def _rename_by_content(rows: Rows) -> Rows:
    """Rename columns such as `from`, `to` and `set` to `start`, `end` and `split`, if they are."""
    headings = _headings(rows)
    known, names = _columns(headings), dict[str, str]()
    own = {re.sub(r"^time|(time)?(s|secs?|seconds)?$", "", _plain(h)): h for h in headings}
    for pair in () if known.keys() & {"start", "end"} else _TIME_PAIRS:
        if all(_are_times(_values_under(rows, own.get(name, ""))) for name in pair):
            names = {own[pair[0]]: "start", own[pair[1]]: "end"}
            break
    for heading in () if "split" in known else headings:
        values = _values_under(rows, heading) if _plain(heading) in _SPLIT_HEADINGS else []
        if 2 * sum(bool(split_of(value)) for value in values) > len(values):
            names[heading] = "split"
            break
    return [
        (
            line,
            {names.get(k, k): v for k, v in row.items()}
            if names and isinstance(row, dict)
            else row,
        )
        for line, row in rows
    ]


def _report_unused_columns(path: Path, rows: Rows, corpus: CorpusBuilder) -> None:
    """Record the columns that are not read. Raise `FileError` if they seem to be the rows' times.

    They do if they are numbers or timecodes, and rows give one recording several texts with no end.
    """
    headings = _headings(rows)
    used = {heading for heading, _ in _columns(headings).values()}
    unused = [h for h in headings if h and h not in used and _values_under(rows, h)]
    if not unused:
        return
    texts = defaultdict(set)
    for _, row in rows:
        with suppress(BadRow):
            if isinstance(row, dict) and _cell(row, "audio") and not _has_times(row):
                texts[_cell(row, "audio"), _cell(row, "channel")].add(_cell(row, "text"))
    is_divided = any(len(own) > 1 for own in texts.values())

    def may_be_times(values: list[str]) -> bool:
        return _are_times(values) or 2 * sum(map(bool, map(_TIMECODE.match, values))) > len(values)

    if times := [f'"{h}"' for h in unused if is_divided and may_be_times(_values_under(rows, h))]:
        cause = f"gives a recording several texts, and perhaps times under {format_list(times)}"
        raise FileError(path, f'{cause}: head the times, in seconds, "start" and "end"')
    listed = format_list([f'"{name}"' for name in unused])
    fields = ", ".join(HEADINGS)
    corpus.unused[f"not used: {listed}. One column is read for each of {fields}"].append(path)


def _has_times(row: Row) -> bool:
    row = _flatten_audio_object(row)
    return bool(_cell(row, "start") and (_cell(row, "end") or _cell(row, "duration")))


def _flatten_audio_object(row: Row) -> Row:
    """Move the fields of a SpeechBrain `{file, start, stop}` audio cell into the row itself."""
    heading, _ = _columns(tuple(row)).get("audio", ("", 0))
    if isinstance(stretch := row.get(heading), dict) and "file" in stretch:
        if "start" in stretch and "duration" not in row:
            raise BadRow('its start and stop count samples, so it needs a "duration" in seconds')
        return row | {k: v for k, v in stretch.items() if k != "file"} | {heading: stretch["file"]}
    return row


def _row_channel(row: Row) -> int | None:
    """Return the channel number in a manifest row, or None if the channels are to be mixed."""
    text = _cell(row, "channel") or ""
    channel = parse_channel(text)
    is_mixed = text.lower() in ("", "mono", "both", "average") or _NOT_AVAILABLE.fullmatch(text)
    if channel is None and not is_mixed:
        raise BadRow(f'the channel, "{text}", is not a number, A, B, left or right')
    return channel


def _column_values(rows: Rows, column: str) -> list[str]:
    """Return the valid, non-empty values in one column of a manifest."""
    values = []
    for _, row in rows:
        with suppress(BadRow):
            values += [value] if isinstance(row, dict) and (value := _cell(row, column)) else []
    return values


@functools.lru_cache(maxsize=64)
def _columns(headings: tuple[str, ...]) -> dict[str, tuple[str, int]]:
    """Map the manifest fields ("audio", "start", ...) to a table's own headings and time units.

    Each value is the heading and its units per second: 1000 for milliseconds, and otherwise 1.
    """
    present: dict[str, tuple[str, int]] = {}
    for heading in headings:
        plain = _plain(heading)
        time = _TIME_HEADING.fullmatch(plain)
        per_second = 1000 if time and time[2] else 1
        present.setdefault(time[1] if time else plain, (heading, per_second))
    if "onset" in present and "offset" in present:  # with an onset, "offset" means the end
        present.setdefault("end", present.pop("offset"))
    return {
        column: present[name]
        for column, names in HEADINGS.items()
        for name in reversed(names.split())
        if name in present
    }


def _cell(row: Row, column: str) -> str | None:
    """Return a manifest row's text for a field such as "audio", whatever its heading, or None."""
    columns = _columns(tuple(row))
    if column not in columns or (value := row[columns[column][0]]) is None:
        return None
    if isinstance(value, dict) and column == "audio":  # as Hugging Face's datasets export it
        value = value.get("path")
    if isinstance(value, list) and all(isinstance(word, str) for word in value):
        value = " ".join(value)
    return parse_text(value, column)


def _decimal_marks(rows: Rows) -> set[str]:
    """Return which of "." and "," a manifest's times use unambiguously as a decimal mark."""
    times = (time for name in ("start", "end", "duration") for time in _column_values(rows, name))
    sure = (time for time in times if not _MAY_BE_THOUSANDS.fullmatch(time))
    return {mark for time in sure for mark in re.findall(r"([.,])\d+$", time)}


def _row_times(row: Row, marks: set[str], may_be_whole: bool) -> tuple[float | None, float | None]:
    """Return a manifest row's start and end in seconds, with None for a time that is not given.

    Args:
        row: The row.
        marks: The decimal marks used in the manifest, to detect an ambiguous `1,234`.
        may_be_whole: Whether `NA` for both times, as R and pandas write missing values, means the
            whole recording. Otherwise it is an error.
    """
    cells = (_cell(row, column) or "" for column in ("start", "end"))
    if may_be_whole and all(map(_NOT_AVAILABLE.fullmatch, cells)):
        return None, None

    def seconds(column: str) -> float | None:
        if not (text := _cell(row, column)):
            return None
        if _NOT_AVAILABLE.fullmatch(text):
            raise BadRow(f'the {column} is "{text}": give a time, or leave the cell empty')
        per_second = _columns(tuple(row))[column][1]
        if unsure := _MAY_BE_THOUSANDS.fullmatch(text):
            whole, mark, rest = unsure.groups()
            if marks - {mark} or (per_second > 1 and mark == ","):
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
    """Infer the sample rate if a row's start and end count samples, as SpeechBrain's do.

    `length` is the end minus the start, and is compared with the row's duration in seconds. The
    result is None if the times appear to be in seconds.
    """
    duration = parse_number(_cell(row, "duration") or "")
    if not duration or not length.is_integer() or length / duration < 4000:
        return None
    return min(_USUAL_RATES, key=lambda rate: abs(rate - length / duration))
