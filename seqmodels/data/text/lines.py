"""Reading of text files as lines, with detection of compression, encoding and line endings."""

import gzip
import html
import re
import zlib
from contextlib import suppress
from pathlib import Path

import chardet

from seqmodels.base.errors import FileError

MAX_TEXT_BYTES = 1 << 30

# The encodings in common use. Leaving out rare ones makes the detection of short files better.
_ENCODINGS = [
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "iso8859-9"),
    *("mac-roman", "koi8-r", "cp932", "euc-jp", "gb18030", "big5", "cp949"),
]
_MIN_CONFIDENCE = 0.025  # chardet gives a sentence about 0.1, and a single word often less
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

    The file may be gzipped, may be in any encoding that chardet can identify, and may
    use any system's line endings. Terminal colour codes and Excel's `sep=` hint are removed. Raises
    `FileError` if the file cannot be read or is not text.
    """
    data = re.sub(_TERMINAL_COLOUR.pattern.encode(), b"", _read_bytes(path)).removesuffix(b"\x1a")
    text = _decode(data, path).replace("\ufeff", "")  # invisible where files were joined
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
    """Decode bytes in the encoding that chardet finds, or raise `FileError` if it finds none."""
    found = chardet.detect(
        data, max_bytes=len(data) or 1, include_encodings=_ENCODINGS, no_match_encoding=None
    )
    if found["encoding"] and found["confidence"] >= _MIN_CONFIDENCE:
        with suppress(UnicodeDecodeError):
            if "\0" not in (text := data.decode(found["encoding"])):
                return text
    raise FileError(path, "is not text, or its encoding is unclear: save it as UTF-8")


def strip_markup(text: str) -> str:
    """Remove common HTML tags and terminal colour codes from text, and resolve HTML entities."""
    text = _HTML_TAG.sub(lambda tag: "" if tag[1] else " ", _TERMINAL_COLOUR.sub("", text))
    return _HTML_ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
