"""Collection of a corpus's utterances as it is read, with checked times and unique ids."""

import functools
import logging
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.fields import BadRow
from seqmodels.data.corpora.paths import FileFinder, fold_name, is_audio, safe_id, split_of
from seqmodels.data.text.lines import read_lines
from seqmodels.data.utterance import Utterance

log = logging.getLogger(__name__)

T = TypeVar("T")

_UNUSED_LOGGED = 20  # reasons


class Skipped(FileError):
    """The error recorded for a recording or row that is left out of a corpus.

    Attributes:
        audio: The recording, or None if the row names none.
        id: The id that an utterance of the whole recording would have had, or "".
    """

    def __init__(
        self, path: str | Path, cause: str, line: int | None = None, audio: Path | None = None
    ) -> None:
        super().__init__(path, cause, line)
        self.audio, self.id = audio, ""


class CorpusBuilder:
    """An accumulator of the utterances and errors that are found while a corpus is read.

    Attributes:
        root: The corpus's folder.
        allow_commands: Whether shell commands that the corpus gives as audio sources may be run.
        utterances: The validated utterances so far, with unique ids.
        problems: One error for each row or file that could not be used.
        unused: The files that are wholly or partly not read, by the reason.
        sources: The files from which utterances or problems have come.
        audio: The recording of the current `row`, once the reader knows it.
        find: A function that resolves a file name from the corpus: see `FileFinder.find`.
    """

    def __init__(self, root: Path, allow_commands: bool = False) -> None:
        self.root, self.allow_commands = root, allow_commands
        self.utterances: list[Utterance] = []
        self.problems: list[FileError] = []
        self.unused: dict[str, list[Path]] = defaultdict(list)
        self.sources: dict[Path, None] = {}
        self.audio: Path | None = None
        self.find = FileFinder().find
        self._ids: Counter[str] = Counter()
        self._speakers: dict[str, str] = {}
        self._source = root

    @contextmanager
    def row(self, path: Path, line: int | None = None, audio: Path | None = None) -> Iterator[None]:
        """Return a context for reading one row of a corpus, so that a bad row is not fatal.

        A `BadRow` or `FileError` raised inside it is appended to `problems` instead. `path` and
        `line` locate the row, and `audio` is its recording.
        """
        self._source, self.audio, self.sources[path] = path, audio, None
        try:
            yield
        except BadRow as error:
            self.problems.append(Skipped(path, str(error), line, self.audio))
        except FileError as error:
            self.problems.append(Skipped(error.path, error.cause, error.line, self.audio))

    def log_unused(self) -> None:
        """Log each reason for which something was not read, with the first file it applies to."""
        for reason, paths in list(self.unused.items())[:_UNUSED_LOGGED]:
            others = f" and {len(paths) - 1:,} more" if paths[1:] else ""
            printable = reason.encode(errors="backslashreplace").decode()  # JSON allows surrogates
            log.warning("%s%s: %s", paths[0], others, printable)
        if (rest := len(self.unused) - _UNUSED_LOGGED) > 0:
            log.warning("and %d more kinds of file, tier or column that are not used", rest)

    def add(self, utterance: Utterance) -> None:
        """Validate an utterance's times, normalise its speaker, make its id unique, and store it.

        An utterance with an empty id is named after its recording.
        """
        start, end, self.audio = utterance.start, utterance.end, utterance.audio
        if start is not None and start < 0:
            raise BadRow(f"the start, {start:g} s, is negative")
        if end is not None and end <= (start or 0):
            raise BadRow(f"the end, {end:g} s, is not after the start, {start or 0:g} s")
        speaker = unicodedata.normalize("NFC", " ".join((utterance.speaker or "").split()))
        speaker = self._speakers.setdefault(fold_name(speaker), speaker)
        name = self._unique(safe_id(utterance.id or self.default_id(utterance.audio)))
        subset = utterance.subset or _subset_name(self.root, self._source)
        self.utterances.append(replace(utterance, id=name, speaker=speaker or None, subset=subset))

    def read_keyed_lines(self, path: Path) -> dict[str, tuple[int, str]]:
        """Read a Kaldi-style file of `id value` lines into `{id: (line number, value)}`, sorted.

        An id that has conflicting values is left out and recorded as a problem.
        """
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

    def default_id(self, audio: Path) -> str:
        """Return a default utterance id: the recording's path in the corpus, without its suffix."""
        inside = audio.is_relative_to(self.root) and ".." not in audio.relative_to(self.root).parts
        path = audio.relative_to(self.root) if inside else Path(audio.name)
        return (path.with_suffix("") if is_audio(path) else path).as_posix()

    def _unique(self, name: str) -> str:
        """Reserve and return an unused utterance id, appending `-2`, `-3` and so on if necessary.

        Case is ignored, since ids that differ only in case would be one file on Windows and macOS.
        """
        unique, key = name, fold_name(name)
        while self._ids[fold_name(unique)]:
            self._ids[key] += 1
            unique = f"{name}-{self._ids[key]}"
        self._ids[fold_name(unique)] = 1
        return unique


def read_each(paths: list[Path], read: Callable[[Path], T], skip: type[Exception]) -> dict[Path, T]:
    """Return `read(path)` by path, leaving out the files for which it raises the error `skip`."""
    results = {}
    for path in paths:
        with suppress(skip):
            results[path] = read(path)
    return results


@functools.lru_cache(maxsize=16)
def _subset_name(root: Path, source: Path) -> str | None:
    """Return the first name on the path from `root` to `source` that mentions a data split.

    An example is the folder or manifest name `test-other`. The result is None if there is none.
    """
    parts = source.relative_to(root).parts if source.is_relative_to(root) else ()
    names = [*parts[:-1], *([] if is_audio(source) else [source.name.partition(".")[0]])]
    return next(filter(split_of, names), None)
