"""A reader for back-off n-gram language models in the ARPA format."""

import logging
import math
import re
from array import array
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from seqmodels.base.errors import FileError
from seqmodels.data.text.lines import read_lines
from seqmodels.graphs.ngram import END, MAX_ORDER, START, NGram, Table, normalise_token

log = logging.getLogger(__name__)

COUNT = re.compile(r"ngram\s+([0-9]{1,9})\s*=\s*([0-9]{1,18})", re.IGNORECASE)
LARGEST_LOGARITHM = 1e6  # so that sums stay finite in float32

Lines = Iterator[tuple[int, str]]


def read_arpa(path: str | Path, spellings: Mapping[str, str] | None = None) -> NGram:
    """Read a back-off n-gram language model from an ARPA file.

    Words are normalised like those of transcripts. Spaces for tabs, decimal commas and text before
    the data section are accepted. A missing back-off weight is 0. A model without `</s>` may end
    after any word. Wrong counts in the header, and words that become equal when normalised, cause
    a warning; of equal entries, the most probable is kept.

    Args:
        path: The file, plain or gzipped, of order 10 at most.
        spellings: A map from normalised or case-folded words to a lexicon's spellings, which are
            used instead. The default, None, only normalises.

    Returns:
        The language model, with natural-log weights.

    Raises:
        FileError: If the file is unreadable, malformed or cut off. The message names the line.
    """
    return NGram.from_tables(*read_tables(path, spellings))


def read_tables(
    path: str | Path, spellings: Mapping[str, str] | None = None
) -> tuple[list[str], list[Table]]:
    """Parse an ARPA file into its words and, for each order, arrays of n-grams and log weights."""
    numbered = enumerate(read_lines(path), 1)
    lines = ((number, line.strip(" \t")) for number, line in numbered if line.strip())
    counts, mark = _read_header(path, lines)
    numbers = _TokenNumbers(spellings)
    tables: list[Table] = []
    for order, count in enumerate(counts, 1):
        if count == 0 and mark[1].lower() != f"\\{order}-grams:":
            tables.append(Table(np.zeros((0, order), np.int32), np.zeros(0), np.zeros(0)))
            continue
        _expect(path, mark, f"\\{order}-grams:")
        table, mark = _read_table(path, lines, order, numbers)
        numbers.closed = True
        if (found := len(table.tokens)) != count:
            log.warning("%s announces %d %d-grams but contains %d", path, count, order, found)
        tables.append(table)
    _expect(path, mark, "\\end\\")

    words = list(numbers.words)[2:]
    if not words:
        raise FileError(path, "the language model has no words")
    if len(np.unique(tables[0].tokens)) < len(tables[0].tokens):
        log.warning("%s lists some words in several spellings; the most probable is used", path)
    if not np.any(tables[0].tokens == numbers[END]):
        # A model without sentence marks may stop anywhere.
        tokens, probabilities, backoffs = tables[0]
        tokens = np.vstack([tokens, [numbers[END]]])
        tables[0] = Table(tokens, np.append(probabilities, 0), np.append(backoffs, 0))
    for table in tables:
        table.tokens[:] = (table.tokens - 2) % (len(words) + 2)  # move </s> and <s> after the words
    return words, tables


class _TokenNumbers(dict[str, int]):
    """A map from an ARPA file's tokens to word indices, which adds new words until `closed`."""

    def __init__(self, spellings: Mapping[str, str] | None) -> None:
        self.words, self.closed, self._spellings = {END: 0, START: 1}, False, spellings

    def __missing__(self, spelling: str) -> int:
        word = normalise_token(spelling, self._spellings)
        if self.closed and word not in self.words:
            raise ValueError(f'"{spelling}" is not among the 1-grams')
        self[spelling] = self.words.setdefault(word, len(self.words))
        return self[spelling]


def _read_header(path: str | Path, lines: Lines) -> tuple[list[int], tuple[int, str]]:
    """Return the declared n-gram count of each order, and the numbered line after the header."""
    if not any(line.strip().lower() == "\\data\\" for _, line in lines):
        raise FileError(path, "not an ARPA language model: it has no \\data\\ line")
    counts: list[int] = []
    for number, line in lines:
        match = COUNT.fullmatch(line.strip())
        if counts and line.startswith("\\"):
            return counts, (number, line)
        if not match or int(match[1]) != len(counts) + 1:
            expected = f"ngram {len(counts) + 1}=COUNT"
            raise FileError(path, f'expected "{expected}", got "{line[:60]}"', number)
        if len(counts) == MAX_ORDER:
            raise FileError(path, f"orders above {MAX_ORDER} are not supported", number)
        counts.append(int(match[2]))
    raise FileError(path, "the file is cut off before its 1-grams")


def _expect(path: str | Path, mark: tuple[int, str], expected: str) -> None:
    number, line = mark
    if line.strip().lower() != expected:
        raise FileError(path, f'expected "{expected}", got "{line[:60]}"', number)


def _read_table(
    path: str | Path, lines: Lines, order: int, numbers: _TokenNumbers
) -> tuple[Table, tuple[int, str]]:
    """Parse the n-grams of one order, and return them with the numbered line that follows."""
    tokens, probabilities, backoffs = array("i"), array("d"), array("d")
    for number, line in lines:
        if line[0] == "\\":
            grams = np.array(tokens, np.int32).reshape(-1, order)
            return Table(grams, np.array(probabilities), np.array(backoffs)), (number, line)
        # Only tabs and ASCII spaces separate fields: other spaces may be part of a word.
        fields = [*filter(None, line.replace("\t", " ").split(" "))]
        try:
            if not order < len(fields) <= order + 2:
                raise ValueError(
                    f"expected a log probability, {order} word(s) and perhaps a back-off weight, "
                    f'got "{line[:60]}"'
                )
            probabilities.append(_natural_log(fields[0]))
            if probabilities[-1] > 1e-3:
                raise ValueError(f"a log probability cannot be above 0, got {fields[0]}")
            backoffs.append(_natural_log(fields[-1]) if len(fields) > order + 1 else 0.0)
            tokens.extend(map(numbers.__getitem__, fields[1 : order + 1]))
        except ValueError as error:
            raise FileError(path, str(error), number) from None
    raise FileError(path, f"the file is cut off in its {order}-grams: it has no \\end\\ line")


def _natural_log(field: str) -> float:
    """Parse a base-10 logarithm and convert it to a natural logarithm."""
    try:
        value = float(field.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not value < LARGEST_LOGARITHM:
        raise ValueError(f'expected a base-10 logarithm, got "{field[:60]}"')
    return value * math.log(10) if value > -LARGEST_LOGARITHM else -math.inf
