"""The one text reader, and the one spelling in which words are compared."""

import codecs
import functools
import gzip
import html
import logging
import math
import re
import unicodedata
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from seqmodels.base.errors import FileError

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 1 << 30
MAX_OWN_MARKS = 4  # of punctuation at either end of a lexicon's word
SILENT_MARKERS = frozenset({"<s>", "</s>", "<sil>", "<eps>"})

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"%PDF-"): (
        "is a workbook, document or archive: save it as CSV or plain text"
    ),
    (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed, but not by gzip: unpack it",
    (b"ooBinaryFile",): "is in Praat's binary format: save it from Praat as a text file",
    (b"mmap lm ", b"Trie Language Model"): "is a compiled language model: give its ARPA file",
}
_PLAIN_FORMS = str.maketrans(
    dict.fromkeys("’‘ʼ´`", "'")
    | dict.fromkeys("\u2010\u2011\u2212", "-")
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff")  # invisible
)
_TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")
_HTML_TAG = re.compile(r"</?(?:([biu]|em|strong|span|font)|p|br|div)(?:\s[^<>]{0,200})?/?>")
_HTML_ENTITY = re.compile(r"&#?\w{2,8};")
_SEPARATOR_HINT = re.compile(r"\Asep=.$", re.MULTILINE)  # a first line that is meant for Excel
_MARKER = re.compile(r"<[^<>]+>|\[[^\[\]]+\]")
# Punctuation parts words even with no space after it, except inside a number.
_WORD_BREAK = re.compile(r"[\s;?—–…、。，；？！]+|\.{2,}|--+|(?<!\d)[,:!]|[,:!](?!\d)")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")


def read_lines(path: str | Path) -> list[str]:
    """The lines of a text file, without their ends; item 0 is line 1.

    It may be gzipped, in UTF-8, -16 or -32 or Windows-1252, with the line ends of any system.
    """
    text = _decode(_read_bytes(path), path)
    if "\0" in text:
        raise FileError(path, "is not a text file", text.count("\n", 0, text.index("\0")) + 1)
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # joined files; the DOS end mark
    text = _TERMINAL_COLOUR.sub("", text)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _SEPARATOR_HINT.sub("", text).removesuffix("\n").split("\n") if text else []


def _read_bytes(path: str | Path) -> bytes:
    try:
        with open(path, "rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = bytearray()
            while len(data) <= MAX_TEXT_BYTES and (block := source.read(1 << 20)):
                data += block
    except FileNotFoundError:
        raise FileError(path, "no such file") from None
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise FileError(path, "is a damaged or cut-off gzip file") from None
    except (OSError, ValueError) as error:
        raise FileError(path, f"cannot be read ({getattr(error, 'strerror', error)})") from None
    if len(data) > MAX_TEXT_BYTES:
        raise FileError(path, f"holds more than {MAX_TEXT_BYTES:,} bytes of text, our limit")
    for beginnings, cause in _NOT_TEXT.items():
        if data.startswith(beginnings):
            raise FileError(path, cause)
    return bytes(data)


def _decode(data: bytes, path: str | Path) -> str:
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            raise FileError(path, f"is not text, or is damaged {encoding.upper()}") from None
    try:
        return data.decode()
    except UnicodeDecodeError:
        pass
    # Line by line, because a UTF-8 file may have had lines added by an older editor.
    lines, guessed = [], []
    for number, line in enumerate(data.splitlines(keepends=True), 1):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"))
            guessed.append(number)
            if "\ufffd" in lines[-1]:
                raise FileError(
                    path, "is in an unknown encoding: save it as UTF-8", number
                ) from None
    if b"\0" not in data:
        log.warning("%s, line %d: not UTF-8, so read as Windows-1252", path, guessed[0])
    return "".join(lines)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside each space, digit and Latin letter.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(data[:4096]) // 20, 1):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def without_markup(text: str) -> str:
    """Without what a web page or a terminal leaves in a transcript."""
    text = _HTML_TAG.sub(lambda tag: "" if tag[1] else " ", _TERMINAL_COLOUR.sub("", text))
    return _HTML_ENTITY.sub(lambda entity: html.unescape(entity[0]), text)


def fold_word(word: str) -> str:
    """Lower case, NFC and straight apostrophes."""
    return unicodedata.normalize("NFC", word.translate(_PLAIN_FORMS).lower())


@functools.lru_cache(maxsize=1 << 16)
def normalise_word(word: str) -> str:
    """Folded, and with no punctuation at either end.

    Markers such as `<unk>` and `[noise]` keep their brackets. Punctuation alone gives "".
    """
    word = fold_word(word).strip()
    kept = [index for index, character in enumerate(word) if not _is_punctuation(character)]
    if not kept:
        return ""
    first, last = kept[0], kept[-1] + 1
    if first and _MARKER.fullmatch(word[first - 1 : last + 1]):
        return word[first - 1 : last + 1]
    if first and word[first].isdigit() and word[first - 1] in "-.":
        first -= 1
    return word[first:last]


def _is_punctuation(character: str) -> bool:
    return unicodedata.category(character)[0] in "PZ" and character not in "#%&@"


def split_words(text: str, own: Mapping[str, str] | None = None) -> tuple[str, ...]:
    """The normalised words of a transcript, without sentence and silence markers.

    A lexicon's `own` spellings, as `own_spellings` gives them, are kept.
    """
    if own:
        return tuple(word for piece in text.split() for word in _spelled(piece, own))
    words = map(normalise_word, _WORD_BREAK.split(text))
    return tuple(word for word in words if word and word not in SILENT_MARKERS)


def own_spellings(vocabulary: Iterable[str]) -> dict[str, str]:
    """The words that normalising would change, such as `ka:`, `'s` and `ka:ri`, each under itself.

    One also stands under its normalised form if that is no word: `mr` finds `mr.`.
    """
    words = set(vocabulary)
    unusual = sorted(w for w in words if not w.isalnum() and split_words(w) not in ((w,), ()))
    plain = {normalise_word(word): word for word in reversed(unusual)}
    return {key: word for key, word in plain.items() if key not in words} | {w: w for w in unusual}


def _spelled(piece: str, own: Mapping[str, str]) -> tuple[str, ...]:
    """The longest own spelling that the piece has inside its punctuation, else its plain words."""
    folded, core = fold_word(piece), normalise_word(piece)
    before, _, after = folded.partition(core) if core else ("", "", "")
    forms = (
        before[len(before) - i :] + core + after[:j]
        for i in range(min(len(before), MAX_OWN_MARKS) + 1)
        for j in range(min(len(after), MAX_OWN_MARKS) + 1)
    )
    if known := [form for form in forms if form in own]:
        return (own[max(known, key=len)],)
    return tuple(own.get(word, word) for word in split_words(piece))


def parse_number(text: str) -> float | None:
    """A finite number written with a decimal point or comma, or None."""
    text = unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-")
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None
