"""Where every layout's reader puts its rows, so that all are checked and named in one way."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.names import FileFinder, fold, is_audio, safe_id, split_named
from seqmodels.data.text.words import parse_number, read_lines, without_markup
from seqmodels.data.utterance import Utterance

_CLOCK_TIME = re.compile(r"(?:(\d{1,4}):)?(\d{1,6}):([0-5]\d(?:[.,]\d+)?)")
_GROUPED = re.compile(r"\d{1,3}([,.'\s])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_SIDES = dict.fromkeys(["a", "l", "left"], 0) | dict.fromkeys(["b", "r", "right"], 1)


class BadRow(Exception):
    """Why one row cannot be used. `Collector.row` adds the file and the line."""


class Collector:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.utterances: list[Utterance] = []
        self.problems: list[FileError] = []
        self.find = FileFinder().find
        self._ids: Counter[str] = Counter()
        self._speakers: dict[str, str] = {}
        self._source = root

    @contextmanager
    def row(self, path: Path, line: int | None = None) -> Iterator[None]:
        """A failure in this block is noted as a problem, and the reading goes on."""
        self._source = path
        try:
            yield
        except BadRow as error:
            self.problems.append(FileError(path, str(error), line))
        except FileError as error:
            self.problems.append(error)

    def add(self, utterance: Utterance) -> None:
        """Keep an utterance. With an empty id it is named after its recording."""
        start, end = utterance.start, utterance.end
        if start is not None and start < 0:
            raise BadRow(f"the start, {start:g} s, is negative")
        if end is not None and end <= (start or 0):
            raise BadRow(f"the end, {end:g} s, is not after the start, {start or 0:g} s")
        speaker = unicodedata.normalize("NFC", " ".join((utterance.speaker or "").split()))
        speaker = self._speakers.setdefault(fold(speaker), speaker)
        name = self._unique(safe_id(utterance.id or self._name(utterance.audio)))
        subset = utterance.subset or _subset(self.root, self._source)
        self.utterances.append(replace(utterance, id=name, speaker=speaker or None, subset=subset))

    def keyed_lines(self, path: Path) -> dict[str, tuple[int, str]]:
        """Lines of an id and a value, as id -> (line number, value)."""
        table: dict[str, tuple[int, str]] = {}
        disputed = set()
        for number, line in enumerate(read_lines(path), 1):
            if not (fields := line.split(maxsplit=1)):
                continue
            key, value = unicodedata.normalize("NFC", fields[0]), "".join(fields[1:]).strip()
            first, earlier = table.setdefault(key, (number, value))
            if earlier.split() != value.split():
                disputed.add(key)
                cause = f'"{key}" is also on line {first}, with another value'
                self.problems.append(FileError(path, cause, number))
        return {key: table[key] for key in sorted(table.keys() - disputed)}

    def _name(self, audio: Path) -> str:
        inside = audio.is_relative_to(self.root) and ".." not in audio.relative_to(self.root).parts
        path = audio.relative_to(self.root) if inside else Path(audio.name)
        return (path.with_suffix("") if is_audio(path) else path).as_posix()

    def _unique(self, name: str) -> str:
        """Names that differ only in case would be one file on Windows and macOS."""
        unique, key = name, fold(name)
        while self._ids[fold(unique)]:
            self._ids[key] += 1
            unique = f"{name}-{self._ids[key]}"
        self._ids[fold(unique)] = 1
        return unique


@functools.lru_cache(maxsize=16)
def _subset(root: Path, source: Path) -> str | None:
    """The folder or manifest, such as `test-other`, whose name gives a row its split."""
    parts = source.relative_to(root).parts if source.is_relative_to(root) else ()
    names = [*parts[:-1], *([] if is_audio(source) else [source.name.partition(".")[0]])]
    return next(filter(split_named, names), None)


def text_in(value: object, column: str) -> str:
    if not isinstance(value, str) or re.search("[\0\ud800-\udfff]", value):
        raise BadRow(f'the value of "{column}" is not text')
    return (without_markup(value) if column == "text" else value).strip()


def parse_channel(text: str) -> int | None:
    """A number, or a side such as `A` or `left`, which is 0. None for any other text."""
    number = parse_number(text)
    if number is not None and number.is_integer() and 0 <= number < 1024:
        return int(number)
    return _SIDES.get(text.lower())


def parse_seconds(text: str, what: str) -> float:
    """A time written as `12.5`, `12,5`, `1,200.5` or `0:00:12.5`."""
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if clock := _CLOCK_TIME.fullmatch(text):
        hours, minutes, seconds = clock.groups("0")
        return 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
    if (number := parse_number(text)) is None:
        raise BadRow(f'the {what}, "{text}", is not a time in seconds such as 12.5')
    return number
