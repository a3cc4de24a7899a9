"""Reading of text files as lines, with detection of compression, encoding and line endings."""

import gzip
import html
import math
import re
import zlib
from collections import defaultdict
from pathlib import Path

import charset_normalizer

from seqmodels.base.errors import FileError

MAX_TEXT_BYTES = 1 << 30

_ENCODINGS = [
    *("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1250", "cp1251", "cp1252", "mac_roman", "cp932"),
]
_MAX_CHAOS = 0.05  # charset-normalizer's measure of how garbled a decoding looks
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

    The file may be gzipped, may be in any encoding that charset-normalizer can identify, and may
    use any system's line endings. Terminal colour codes and Excel's `sep=` hint are removed. Raises
    `FileError` if the file cannot be read or is not text.
    """
    text = _decode(_read_bytes(path), path)
    text = text.replace("\ufeff", "").removesuffix("\x1a")  # invisible where files were joined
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
    """Return charset-normalizer's decoding of the bytes, or raise `FileError` if it is unsure."""
    # With no threshold, valid UTF-8 stays a candidate however unusual its letters, as IPA's are.
    matches = charset_normalizer.from_bytes(
        data, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    ranked = defaultdict(list)
    for match in matches:
        is_certain = match.bom or match.encoding in ("ascii", "utf_8")
        if (is_certain or _is_convincing(match)) and "\0" not in (text := str(match)):
            if is_certain:
                return text
            ranked[match.chaos, -match.coherence].append(text)
    if not ranked or len(best := ranked[min(ranked)]) > 1:
        raise FileError(path, "is not text, or its encoding is unclear: save it as UTF-8")
    return best[0]


def _is_convincing(match: charset_normalizer.CharsetMatch) -> bool:
    """Return whether a decoding looks clean and has evidence for it, which a few words lack.

    Coherence measures how well letter frequencies fit a language, and misses Japanese. Only UTF-16
    has zero bytes.
    """
    if match.chaos >= _MAX_CHAOS:
        return False
    return bool(match.coherence) or b"\0" in match.raw or "Hiragana" in match.alphabets


def strip_markup(text: str) -> str:
    """Remove common HTML tags and terminal colour codes from text, and resolve HTML entities."""
    text = _HTML_TAG.sub(lambda tag: "" if tag[1] else " ", _TERMINAL_COLOUR.sub("", text))
    return _HTML_ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
