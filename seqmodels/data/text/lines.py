"""Reading of text files as lines, with detection of compression, encoding and line endings."""

import codecs
import gzip
import html
import logging
import re
import zlib
from contextlib import suppress
from pathlib import Path

from seqmodels.base.errors import FileError

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 1 << 30

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_NOT_TEXT = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf", b"%PDF-"): (
        "is a workbook, document or archive: save it as CSV or plain text"
    ),
    (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed, but not by gzip: unpack it",
    (b"ooBinaryFile",): "is in Praat's binary format: save it from Praat as a text file",
    (b"mmap lm ", b"Trie Language Model"): "is a compiled language model: give its ARPA file",
}
_TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")
_HTML_TAG = re.compile(r"</?(?:([biu]|em|strong|span|font)|p|br|div)(?:\s[^<>]{0,200})?/?>")
_HTML_ENTITY = re.compile(r"&#?\w{2,8};")
_SEPARATOR_HINT = re.compile(r"\Asep=.$", re.MULTILINE)  # Excel's optional first line


def read_lines(path: str | Path) -> list[str]:
    """Return the lines of a text file, without their line endings.

    The file may be gzipped, may be in UTF-8, UTF-16, UTF-32 or Windows-1252, and may use any
    system's line endings. Byte order marks, terminal colour codes and Excel's `sep=` hint are
    removed. Raises `FileError` if the file cannot be read or is not text.
    """
    text = _decode(_read_bytes(path), path)
    if "\0" in text:
        raise FileError(path, "is not a text file", text.count("\n", 0, text.index("\0")) + 1)
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # stray BOMs; the DOS end-of-file mark
    text = _TERMINAL_COLOUR.sub("", text)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _SEPARATOR_HINT.sub("", text).removesuffix("\n").split("\n") if text else []


def _read_bytes(path: str | Path) -> bytes:
    """Return a text file's bytes, gunzipped if necessary. Reject huge files and binary formats."""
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
        raise FileError(path, f"contains more than {MAX_TEXT_BYTES:,} bytes of text, our limit")
    for beginnings, cause in _NOT_TEXT.items():
        if data.startswith(beginnings):
            raise FileError(path, cause)
    return bytes(data)


def _decode(data: bytes, path: str | Path) -> str:
    """Decode bytes as UTF-8, UTF-16 or UTF-32, falling back on Windows-1252 with a warning.

    The fallback applies line by line, since an older editor may have added lines to a UTF-8 file.
    """
    if encoding := _detect_utf16_or_32(data):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            raise FileError(path, f"is not text, or is damaged {encoding.upper()}") from None
    with suppress(UnicodeDecodeError):
        return data.decode()
    lines, guessed = [], []
    for number, line in enumerate(data.splitlines(keepends=True), 1):
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"))
            guessed.append(number)
            if "\ufffd" in lines[-1]:
                cause = "is in an unknown encoding: save it as UTF-8"
                raise FileError(path, cause, number) from None
    if b"\0" not in data:
        log.warning("%s, line %d: not UTF-8, so read as Windows-1252", path, guessed[0])
    return "".join(lines)


def _detect_utf16_or_32(data: bytes) -> str | None:
    """Return the codec's name if the bytes are UTF-16 or UTF-32, or else None.

    Without a byte order mark, UTF-16 is recognised by the zero byte in each ASCII character.
    """
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if data.startswith(marks):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(data[:4096]) // 20, 1):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def strip_markup(text: str) -> str:
    """Remove common HTML tags and terminal colour codes from text, and resolve HTML entities."""
    text = _HTML_TAG.sub(lambda tag: "" if tag[1] else " ", _TERMINAL_COLOUR.sub("", text))
    return _HTML_ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
