"""The errors that a user can mend. The command line prints them without a traceback."""

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

MAX_LISTED = 20


class SeqmodelsError(ValueError):
    """Bad input, with a message that says what to do."""


class FileError(SeqmodelsError):
    """A problem in a file: `lexicon.txt, line 12: "seven" has no phones`."""

    def __init__(self, path: str | Path, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)
        self.path, self.cause, self.line = path, cause, line

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}"


class AudioError(FileError):
    """A recording that gives no frames. `status` is the word that reports use for it."""

    def __init__(self, path: str | Path, cause: str, status: str = "unreadable") -> None:
        super().__init__(path, cause)
        self.args = (path, cause, status)
        self.status = status


def check_counts(**counts: object) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise SeqmodelsError(f"expected {name} to be a whole number from 1 up, got {count!r}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise SeqmodelsError(f"expected {name} to be one of {', '.join(choices)}, got {value!r}")


def format_list(items: Sequence[object], most: int = MAX_LISTED) -> str:
    """For a message: "a, b, c and 997 more"."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
