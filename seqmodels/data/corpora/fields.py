"""Parsers of the text, channel and time fields in a row of a corpus."""

import re

from seqmodels.data.text.lines import strip_markup
from seqmodels.data.text.numbers import parse_number

_CLOCK_TIME = re.compile(r"(?:(\d{1,4}):)?(\d{1,6}):([0-5]\d(?:[.,]\d+)?)")
_GROUPED = re.compile(r"\d{1,3}([,.'\s])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
_CHANNEL_NAMES = {letter: n for n, letter in enumerate("abcdefgh")}
_CHANNEL_NAMES |= {"l": 0, "left": 0, "r": 1, "right": 1}


class BadRow(Exception):
    """The error raised when one row of a corpus is unusable. The caller adds the file and line."""


def parse_text(value: object, column: str) -> str:
    """Return a field's value as a stripped string, or raise `BadRow` if it is not valid text.

    HTML markup is removed if `column` is "text", the transcript.
    """
    if not isinstance(value, str) or re.search("[\0\ud800-\udfff]", value):
        raise BadRow(f'the value of "{column}" is not text')
    return (strip_markup(value) if column == "text" else value).strip()


def parse_channel(text: str) -> int | None:
    """Parse a channel: an integer, `A` to `H` for 0 to 7, `left` or `right`. Else give None."""
    number = parse_number(text)
    if number is not None and number.is_integer() and 0 <= number < 1024:
        return int(number)
    return _CHANNEL_NAMES.get(text.lower())


def parse_seconds(text: str, what: str) -> float:
    """Parse a time such as `12.5`, `12,5`, `1,200.5` or `0:00:12.5` into seconds.

    `what` names the field in the `BadRow` error that any other text raises.
    """
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    if clock := _CLOCK_TIME.fullmatch(text):
        hours, minutes, seconds = clock.groups("0")
        return 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
    if (number := parse_number(text)) is None:
        raise BadRow(f'the {what}, "{text}", is not a time in seconds such as 12.5')
    return number
