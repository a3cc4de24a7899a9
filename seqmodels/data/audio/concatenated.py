"""Detection of audio files that consist of several complete streams, one after another.

`cat` and internet radio produce such files. libsndfile silently reads only the first stream.
"""

import mmap
import re
from collections.abc import Iterator
from typing import BinaryIO

from seqmodels.data.audio.headers import MP3_FRAME_SYNC, id3_length

# A beginning-of-stream page with granule position 0 and sequence number 0.
_FIRST_OGG_PAGE = re.compile(rb"(?s)OggS\0\x02\0{8}....\0{4}")
# Signatures too long to occur by chance: FLAC, MP4, Matroska, WMA, AU, CAF, Wave64 and SPHERE.
_SIGNATURES = (
    rb"fLaC[\0\x80]\0\0\x22",
    rb"\0\0\0[\x10-\x40]ftyp(M4[AB] |mp4[12]|iso.|3gp.|dash|qt  )",
    rb"\x1aE\xdf\xa3.{1,8}B\x86\x81",
    rb"0&\xb2u\x8ef\xcf\x11",
    rb"\.snd\0\0......\0\0\0",
    rb"caff\0\x01\0\0desc",
    rb"riff\.\x91\xcf\x11",
    rb"NIST_1A\n",
)
_CHUNKED_START = re.compile(rb"(?s)\0?(RIFF....WAVE|FORM....AIF[FC])")
_XING = re.compile(rb"(?s)(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)")
_MP3_START = re.compile(rb"(?s)(?:TAG.{125})?(ID3[\2-\4]\0|%s)" % MP3_FRAME_SYNC)


def find_stream_offsets(file: BinaryIO) -> list[int]:
    """Return the byte offset of each concatenated stream after the first in an audio file."""
    file.seek(0)
    start = file.read(8)
    if start[:4] == b"RIFF" and 8 + int.from_bytes(start[4:], "little") >= file.seek(0, 2):
        return []  # a single WAV stream, which needs no memory map
    try:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:  # some file systems do not support mmap
        file.seek(0)
        return _stream_offsets(file.read())
    with data:
        return _stream_offsets(data)


Content = bytes | mmap.mmap


def _stream_offsets(data: Content) -> list[int]:
    first = id3_length(data[:10])
    for pattern in _SIGNATURES:
        if (signature := re.compile(pattern, re.DOTALL)).match(data, first):
            return [found.start() for found in signature.finditer(data, first + 1)]
    magic = data[first : first + 4]
    finders = {b"OggS": _ogg_offsets, b"RIFF": _iff_offsets, b"FORM": _iff_offsets}
    return list(finders.get(magic, _mp3_offsets)(data, first))


def _ogg_offsets(data: Content, first: int) -> Iterator[int]:
    """Yield the byte offset of each chained Ogg stream after the one at offset `first`.

    Multiplexed streams, such as audio and its index, have consecutive first pages and count as one.
    """
    for page in _FIRST_OGG_PAGE.finditer(data, first + 1):
        if not _FIRST_OGG_PAGE.match(data, data.rfind(b"OggS\0", 0, page.start())):
            yield page.start()


def _iff_offsets(data: Content, offset: int) -> Iterator[int]:
    """Yield the byte offset of each WAV or AIFF file appended to the one at offset `offset`."""
    while True:
        is_aiff = data[offset : offset + 4] == b"FORM"
        size = int.from_bytes(data[offset + 4 : offset + 8], "big" if is_aiff else "little")
        if not (following := _CHUNKED_START.match(data, offset + 8 + size)):
            return
        yield (offset := following.start(1))


def _mp3_offsets(data: Content, offset: int) -> Iterator[int]:
    """Yield the byte offset of each MP3 stream appended to the one at offset `offset`.

    A stream's end is known only if its Xing header frame gives its size in bytes. Other streams are
    decoded as one.
    """
    while re.match(MP3_FRAME_SYNC, data[offset : offset + 4]):
        xing = _XING.search(data[offset : offset + 56])
        size = int.from_bytes(xing[1], "big") if xing else 0
        if not size or not (following := _MP3_START.match(data, offset + size)):
            return
        yield (offset := following.start(1))
        offset += id3_length(data[offset : offset + 10])
