"""A reader of pronunciation lexicons in the common file formats."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from itertools import dropwhile, islice
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.numbers import parse_number
from seqmodels.data.text.tables import split_row
from seqmodels.data.text.words import SILENT_MARKERS, fold_word, normalise_word
from seqmodels.graphs.lexicon_entries import (
    ARPABET,
    Entry,
    is_arpabet,
    stray_field,
    with_probabilities,
)

log = logging.getLogger(__name__)

Lexicon = dict[str, tuple[tuple[str, ...], ...]]

_COMMENT = re.compile(r"^\s*(;;|; |#|```).*| #(\s.*|[^\W\d].*)?$|\t#\s.*")
_SEPARATORS = {
    ",": re.compile(r'[^\s,]+,|".*",'),
    ";": re.compile(r'[^\s;]+;|".*";'),
    "\t": re.compile(r"[^\t]+\t+\S"),
}
_HEADER = re.compile(r"(word|spelling)s? (prob\w* )?(phone(me)?|pronunciation)s?", re.IGNORECASE)
_SILENT_MARK = re.compile(r"[.-]|#\d+")  # syllable breaks; Kaldi's disambiguation symbols
_VARIANT_NUMBER = re.compile(r"(?<=.)(\(\d+\)|(~(n|v|adj|pres|past))+)$")  # or TIMIT's tags
# HTK's output symbol before the phones, and slashes or brackets around them.
_OUTPUT_SYMBOL = re.compile(r"^\[[^\[\]]*\] +(?=[^\s\[])")
_ENCLOSED = re.compile(r"/([^/]*)/|\[([^\[\]]* [^\[\]]*)\]")
_BRACKETED = re.compile(r"^\[([^\[\]]*)\]$")
_BETWEEN_VARIANTS = re.compile(r"(?<=/), ?(?=/)|(?<=\]), ?(?=\[)")
_ESCAPE = re.compile(r"""^\\(?=['"])""")  # HTK's escape for a word's initial quote
_OTHER_FORMAT = re.compile(r'\s*(\(\s*"[^"]*"\s+\w+\s+\(|\{\s*("[^"]*"\s*:|$)|<\?xml)')
_TIMIT = re.compile(r"e[lmn]|eng|ax-h", re.IGNORECASE)  # syllabic consonants; devoiced schwa
_VOWEL = re.compile("[aeiou]", re.IGNORECASE)


def read_lexicon(
    path: str | Path, problems: list[FileError] | None = None, stress: bool = False
) -> Lexicon:
    """Read a lexicon file in which each line has a word and its phones.

    Comments, headers and variant numbers are skipped. A pronunciation probability may precede the
    phones, and the silence probability and corrections that may follow it are skipped.

    Args:
        path: The file, with fields separated by spaces, tabs, commas or semicolons.
        problems: A list to which the error of each bad line is appended, instead of being raised.
        stress: Whether ARPAbet vowels keep their stress digits.

    Returns:
        The pronunciations of each normalised word, with their `probabilities` if the file has any.

    Raises:
        FileError: If a line is malformed, or the file has no pronunciations.
    """
    return gather_lexicon(read_entries(path, problems), stress)


def read_entries(path: str | Path, problems: list[FileError] | None = None) -> list[Entry]:
    """Read the entries of a lexicon file, with the phones as written; see `read_lexicon`."""
    rows = _rows(path)
    lines = _split_variants(rows)
    second_cells = [cells[1] for cells in rows.values() if len(cells) > 1]
    weighted = sum(map(_is_probability, second_cells)) > len(second_cells) / 2
    digits = {f for *_, fields in lines for f in _after_numbers(fields) if f.isdigit()}
    entries, causes = [], _extra_columns(rows)
    for number, word, fields in lines:
        phones = _without_probabilities(fields, weighted, digits)
        probability = parse_number(fields[0]) if len(phones) < len(fields) else None
        phones = [phone for phone in phones if not _SILENT_MARK.fullmatch(phone)] or phones
        if not word or not phones:
            causes[number] = f'"{word}" has no phones' if word else "has no word"
        elif probability is not None and not 0 <= probability <= 1:
            causes[number] = _stray_message(fields[0], word)
        else:
            word = _ESCAPE.sub("", _VARIANT_NUMBER.sub("", word))
            entries.append(Entry(word, tuple(phones), probability, number))
    arpabet = is_arpabet(phone for entry in entries for phone in entry.phones)
    for entry in entries:
        if stray := stray_field(entry, arpabet):
            causes.setdefault(entry.line or 0, _stray_message(stray, entry.word))
    _refuse_unspaced(path, rows, entries)
    # A mark that ends every word, such as a colon, separates it from its phones.
    is_marked = len({e.word[-1] for e in entries}) == 1 < len({e.word for e in entries})
    spell = normalise_word if is_marked else headword
    entries = [e._replace(word=spell(e.word)) for e in entries if e.line not in causes]
    errors = [FileError(path, cause, number) for number, cause in sorted(causes.items())]
    if problems is not None:
        problems += errors
    elif errors:
        raise errors[0]
    if not (entries := [e for e in entries if e.word and e.word not in SILENT_MARKERS]):
        cause = "has no pronunciations: each line needs a word and its phones"
        raise errors[0] if errors else FileError(path, cause)
    return entries


def _stray_message(field: str, word: str) -> str:
    return f'"{field}" is neither a probability nor a phone of "{word}"; remove it'


def _extra_columns(rows: dict[int, list[str]]) -> dict[int, str]:
    """Return a message for each line that has a further cell beside the one with all its phones."""
    causes = {}
    for number, (word, *cells) in rows.items():
        cells = _after_numbers([cell.strip() for cell in cells if cell.strip()])
        cells = _after_numbers(cells[1:]) if cells and _BRACKETED.match(cells[0]) else cells
        if len(cells) > 1 and any(" " in cell for cell in cells):
            extra = min(reversed(cells), key=lambda cell: cell.count(" "))
            cause = f'"{extra}" is an extra column beside the phones of "{word}"'
            causes[number] = f"{cause}; keep one word and one pronunciation on each line"
    return causes


def _refuse_unspaced(path: str | Path, rows: dict[int, list[str]], entries: list[Entry]) -> None:
    """Raise if the phones have no spaces between them, as in `/kæt/`, which would be one phone."""
    if all(len(entry.phones) == 1 for entry in entries):
        for number, cells in rows.items():
            if re.fullmatch(r"/\S*\w{3}\S*/", cells[-1]):
                raise FileError(path, f"the phones of {cells[-1]} need spaces between them", number)


def headword(word: str) -> str:
    """Normalise a lexicon's word but keep its punctuation, so that `ka:` differs from `ka`.

    A word that is only punctuation gives the empty string.
    """
    plain = normalise_word(word)
    return fold_word(word).strip().strip('"') if plain and plain not in SILENT_MARKERS else plain


def _rows(path: str | Path) -> dict[int, list[str]]:
    """Read a lexicon's lines as cells by line number, without comments, title or header.

    The first cell of each row is the word.
    """
    lines = {
        number: unicodedata.normalize("NFC", text)
        for number, line in enumerate(read_lines(path), 1)
        if (text := _COMMENT.sub("", line)).strip().strip(",;")
    }
    for number in islice(lines, 2):
        if _OTHER_FORMAT.match(lines[number]):
            cause = "is Lisp, JSON or XML: write a word and its phones on each line"
            raise FileError(path, cause, number)
    separator = None
    for candidate, pattern in _SEPARATORS.items():
        if sum(bool(pattern.match(line)) for line in lines.values()) > len(lines) / 2:
            separator = candidate
    rows = {number: _cells(line, separator) for number, line in lines.items()}
    for number, cells in islice(rows.items(), 10):
        if _HEADER.fullmatch(" ".join(cells).strip()):
            return {below: cells for below, cells in rows.items() if below > number}
    # Without a header, a first line with no separator and unique "phones" is a title.
    if separator and separator not in lines[first := min(lines)].rstrip():
        others = " ".join(" ".join(cells[1:]) for n, cells in rows.items() if n != first).split()
        if rows[first][1:] and set(rows[first][1:]).isdisjoint(others):
            log.warning("%s, line %d: treated as a title, not as a pronunciation", path, first)
            del rows[first]
    return rows


def _cells(line: str, separator: str | None) -> list[str]:
    """Split a lexicon line into cells. With a separator, spaces in the word become underscores."""
    if separator is None or separator not in line.rstrip():
        return line.split()
    word, *rest = split_row([line.strip(" ")], 0, separator)[0]
    return ["_".join(word.split()), *rest]


def _is_probability(cell: str) -> bool:
    number = parse_number(cell.partition(" ")[0])
    return number is not None and 0 <= number <= 1


def _split_variants(rows: dict[int, list[str]]) -> list[tuple[int, str, list[str]]]:
    """Return (line number, word, fields) for each variant in lines such as `/a b/, /a c/`."""
    lines = [
        (number, word, text)
        for number, (word, *cells) in rows.items()
        for text in _BETWEEN_VARIANTS.split(" ".join(cells).strip())
    ]
    # `[noise]` is a phone, unless brackets are around most pronunciations.
    if 2 * sum(bool(_BRACKETED.fullmatch(text)) for *_, text in lines) > len(lines):
        lines = [(n, word, _BRACKETED.sub(r"\1", text)) for n, word, text in lines]
    return [(number, word, _fields(text)) for number, word, text in lines]


def _fields(text: str) -> list[str]:
    """Split a pronunciation into probabilities and phones, dropping slashes or brackets."""
    fields = _OUTPUT_SYMBOL.sub("", text).split()
    phones = _after_numbers(fields)
    if enclosed := _ENCLOSED.fullmatch(" ".join(phones)):
        return fields[: -len(phones)] + (enclosed[1] or enclosed[2] or "").split()
    return fields


def _after_numbers(fields: list[str]) -> list[str]:
    return list(dropwhile(lambda field: parse_number(field) is not None, fields))


def _without_probabilities(fields: list[str], weighted: bool, digits: set[str]) -> list[str]:
    """Return a lexicon line's phones without the numbers that may precede them.

    Those are one probability, or the four of Kaldi's `lexiconp_silprob.txt`. `weighted` says
    whether most lines of the file have a probability. A bare digit can be an X-SAMPA phone:
    `digits` are those that are certainly phones in this file.
    """
    numbers = fields[: len(fields) - len(_after_numbers(fields))]
    count = max((n for n, field in enumerate(numbers, 1) if not field.isdigit()), default=0)
    has_phones = len(numbers) < len(fields)
    if numbers and (weighted or (has_phones and numbers[0] in {"0", "1"} - digits)):
        count = max(count, 1)
    is_kaldis = count and len(numbers) >= 4 and (has_phones or count > 1)
    return fields[max(count, 4) if is_kaldis else count :]


def gather_lexicon(entries: Sequence[Entry], stress: bool = False) -> Lexicon:
    """Group entries into a lexicon, in order and without duplicates.

    Entries whose word is a marker of silence are dropped. ARPAbet phones are upper-cased, and keep
    their stress digits only with `stress`.
    """
    plain = _plain_arpabet([phone for entry in entries for phone in entry.phones])
    plain = {phone: phone.upper() for phone in plain} if stress else plain
    variants: dict[str, list] = {}
    for word, phones, probability, _ in entries:
        if word and word not in SILENT_MARKERS:
            pronunciation = tuple(plain.get(phone, phone) for phone in phones)
            variants.setdefault(word, []).append((pronunciation, probability))
    return {word: with_probabilities(pairs) for word, pairs in variants.items()}


def _plain_arpabet(phones: list[str]) -> dict[str, str]:
    """Map each ARPAbet phone to upper case without stress.

    The map is empty for any other phone set, since letter case and tone digits may matter there.
    """
    distinct = set(phones)
    arpabet = {phone for phone in distinct if ARPABET.fullmatch(phone)}
    # An ARPAbet lexicon may also have silence and noise phones, but no other vowels.
    timit = set(filter(_TIMIT.fullmatch, distinct))
    if not any(map(_VOWEL.match, arpabet)) or any(map(_VOWEL.match, distinct - arpabet - timit)):
        return {}
    return {phone: phone.upper().rstrip("012") for phone in arpabet | timit}
