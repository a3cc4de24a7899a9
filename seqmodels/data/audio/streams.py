"""Where each stream begins in a file that holds several end to end, as `cat` or a radio makes it.

libsndfile reads the first and says nothing of the others.
"""

import mmap
import re
from collections.abc import Callable, Iterator
from typing import BinaryIO

from seqmodels.data.audio.headers import LAYER_THREE, id3_length

# A page that is flagged as its stream's first, at position 0 and with the number 0.
_FIRST_OGG_PAGE = re.compile(rb"(?s)OggS\0\x02\0{8}....\0{4}")
# Beginnings too long to turn up by chance: FLAC, MP4, Matroska, WMA, AU, CAF, Wave64 and SPHERE.
_SIGNATURES = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        rb"fLaC[\0\x80]\0\0\x22",
        rb"\0\0\0[\x10-\x40]ftyp(M4[AB] |mp4[12]|iso.|3gp.|dash|qt  )",
        rb"\x1aE\xdf\xa3.{1,8}B\x86\x81",
        rb"0&\xb2u\x8ef\xcf\x11",
        rb"\.snd\0\0......\0\0\0",
        rb"caff\0\x01\0\0desc",
        rb"riff\.\x91\xcf\x11",
        rb"NIST_1A\n",
    )
]
_CHUNKED_START = re.compile(rb"(?s)\0?(RIFF....WAVE|FORM....AIF[FC])")
_XING = re.compile(rb"(?s)(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)")
_MP3_START = re.compile(rb"(?s)(?:TAG.{125})?(ID3[\2-\4]\0|%s)" % LAYER_THREE)


def later_streams(file: BinaryIO) -> list[int]:
    """The place of each stream but the first, in bytes."""
    file.seek(0)
    start = file.read(8)
    if start[:4] == b"RIFF" and 8 + int.from_bytes(start[4:], "little") >= file.seek(0, 2):
        return []  # the usual case, which is not worth a mapping
    try:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:  # some file systems cannot map
        file.seek(0)
        return _later(file.read())
    with data:
        return _later(data)


Content = bytes | mmap.mmap


def _later(data: Content) -> list[int]:
    first = id3_length(data[:10])
    for signature in _SIGNATURES:
        if signature.match(data, first):
            return [found.start() for found in signature.finditer(data, first + 1)]
    return list(_FINDERS.get(data[first : first + 4], _mp3)(data, first))


def _ogg(data: Content, first: int) -> Iterator[int]:
    """Streams that run side by side, like sound and its index, have their first pages in a row."""
    for page in _FIRST_OGG_PAGE.finditer(data, first + 1):
        if not _FIRST_OGG_PAGE.match(data, data.rfind(b"OggS\0", 0, page.start())):
            yield page.start()


def _chunked(data: Content, place: int) -> Iterator[int]:
    while True:
        is_aiff = data[place : place + 4] == b"FORM"
        size = int.from_bytes(data[place + 4 : place + 8], "big" if is_aiff else "little")
        if not (following := _CHUNKED_START.match(data, place + 8 + size)):
            return
        yield (place := following.start(1))


def _mp3(data: Content, place: int) -> Iterator[int]:
    """Only a Xing frame, with its count of bytes, ends a stream. Bare frames are read through."""
    while re.match(LAYER_THREE, data[place : place + 4]):
        xing = _XING.search(data[place : place + 56])
        size = int.from_bytes(xing[1], "big") if xing else 0
        if not size or not (following := _MP3_START.match(data, place + size)):
            return
        yield (place := following.start(1))
        place += id3_length(data[place : place + 10])


_FINDERS: dict[bytes, Callable[[Content, int], Iterator[int]]] = {
    b"OggS": _ogg,
    b"RIFF": _chunked,
    b"FORM": _chunked,
}
