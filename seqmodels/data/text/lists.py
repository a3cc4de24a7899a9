"""Lists of words or phrases, one to a line."""

import re
from pathlib import Path

from seqmodels.data.text.words import read_lines

_COMMENT = re.compile(r"\s*(#(\s|#|$)|// |```)")
_COUNTED = re.compile(r"\s*(\S+?)[\s,;]+\d+\s*")
_SYMBOL = re.compile(r"#\d+|<\w+>|!sil", re.IGNORECASE)


def read_list(path: str | Path) -> list[str]:
    """Without comments, or the numbers of a symbol table or a frequency list."""
    lines = [line for line in read_lines(path) if line.strip() and not _COMMENT.match(line)]
    words = [found[1] for found in map(_COUNTED.fullmatch, lines) if found]
    # "channel 1" and "channel 2" are phrases, and so may a few others be.
    is_table = len(set(words)) == len(lines) and (len(lines) >= 20 or "<eps>" in words)
    return [word for word in words if not _SYMBOL.fullmatch(word)] if is_table else lines
