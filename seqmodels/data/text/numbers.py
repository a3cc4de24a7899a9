"""Parsing of numbers that are written with a decimal point or a decimal comma."""

import math
import re
import unicodedata

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")


def parse_number(text: str) -> float | None:
    """Parse a number with a decimal point or comma. Return None if it is not a finite number."""
    text = unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-")
    number = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
    return number if math.isfinite(number) else None
