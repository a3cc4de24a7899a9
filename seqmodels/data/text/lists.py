"""A reader of word and phrase lists with one entry per line."""

import re
from pathlib import Path

from seqmodels.data.text.lines import read_lines

_COMMENT = re.compile(r"\s*(#(\s|#|$)|// |```)")
_COUNTED = re.compile(r"\s*(\S+?)[\s,;]+\d+\s*")
_SYMBOL = re.compile(r"#\d+|<\w+>|!sil", re.IGNORECASE)


def read_list(path: str | Path) -> list[str]:
    """Read a list of words or phrases, one per line, skipping comments and blank lines.

    From a Kaldi symbol table or a word-frequency list, only the words are returned, without the
    numbers and without special symbols such as `<eps>` and `#0`.
    """
    lines = [line for line in read_lines(path) if line.strip() and not _COMMENT.match(line)]
    words = [found[1] for found in map(_COUNTED.fullmatch, lines) if found]
    # A short list such as "channel 1", "gate 2" is taken as phrases, not as a table.
    is_table = len(set(words)) == len(lines) and (len(lines) >= 20 or "<eps>" in words)
    return [word for word in words if not _SYMBOL.fullmatch(word)] if is_table else lines
