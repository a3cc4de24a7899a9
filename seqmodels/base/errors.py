"""Errors that the user can correct. The command line prints them without a traceback."""

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

MAX_LISTED = 20  # items that a message lists by default


class SeqmodelsError(ValueError):
    """A `ValueError` for bad input, with a message that says what to do.

    It is the base class of `FileError` and `AudioError`.
    """


class FileError(SeqmodelsError):
    """An error in reading or writing a file: `lexicon.txt, line 12: "seven" has no phones`.

    The arguments are available as attributes of the same names.

    Args:
        path: The file.
        cause: What is wrong with the file.
        line: The line number, counted from 1. The default, None, refers to the whole file.
    """

    def __init__(self, path: str | Path, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)
        self.path, self.cause, self.line = path, cause, line

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}"


class AudioError(FileError):
    """A `FileError` for a recording from which no feature frames can be computed.

    The arguments are available as attributes of the same names.

    Args:
        path: The recording.
        cause: What is wrong with the recording.
        status: The short label for the problem in results and reports; "unreadable" by default.
    """

    def __init__(self, path: str | Path, cause: str, status: str = "unreadable") -> None:
        super().__init__(path, cause)
        self.args = (path, cause, status)
        self.status = status


def check_counts(**counts: object) -> None:
    """Raise a `SeqmodelsError` that names the first keyword whose value is not an integer >= 1."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise SeqmodelsError(f"expected {name} to be a whole number from 1 up, got {count!r}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise a `SeqmodelsError` if `value`, the argument called `name`, is not one of `choices`."""
    if value not in choices:
        raise SeqmodelsError(f"expected {name} to be one of {', '.join(choices)}, got {value!r}")


def format_list(items: Sequence[object], most: int = MAX_LISTED) -> str:
    """Join the first `most` items for a message, and count the rest: "a, b, c and 997 more"."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest
