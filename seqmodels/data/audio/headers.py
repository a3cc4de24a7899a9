"""Audio headers held against the size of their files.

A recorder that streams or dies leaves a length of 0, or an old one, and libsndfile would stop
there. A copy that was cut off promises too much, and libsndfile would not tell.
"""

import io
import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO, Literal, NamedTuple

from seqmodels.base.errors import AudioError

PLACEHOLDER = 0x7FFF0000  # writers to a pipe put a length of at least this for "not known yet"
TRAILER = 1024  # fewer stray bytes than this after a WAV's samples are not taken for sound
MAX_CHUNKS = 1000  # before the samples
OGG_PAGE = 65307  # bytes at most
LAYER_THREE = rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]"  # how a frame of MP3 begins


class Header(NamedTuple):
    """What to know before decoding. `head` is to be read in place of the first `replaces` bytes."""

    truncated: bool = False
    head: bytes = b""
    replaces: int = 0


def inspect_header(file: BinaryIO, size: int) -> Header:
    start = _read(file, 0, 32)
    if start.startswith(b"version https://git-lfs"):
        raise AudioError(file.name, "is a Git LFS pointer; fetch the audio with `git lfs pull`")
    return INSPECTORS.get(start[:4], _mp3)(file, size)


def id3_length(start: bytes) -> int:
    """The bytes that an ID3 tag takes, if the file's first ten begin one."""
    if not start.startswith(b"ID3") or len(start) < 10:
        return 0
    return 10 + sum((byte & 127) << 7 * i for i, byte in enumerate(reversed(start[6:10])))


class MendedFile:
    """A read-only view of a file with its header's replacement in front."""

    def __init__(self, file: BinaryIO, size: int, header: Header) -> None:
        self.file, self.head, self.position = file, header.head, 0
        self.shift = header.replaces - len(header.head)
        self.size = size - self.shift

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = min(max(0, (0, self.position, self.size)[whence] + offset), self.size)
        return self.position

    def read(self, count: int) -> bytes:
        data = self.head[self.position : self.position + count]
        if len(data) < count:
            data += _read(self.file, self.position + len(data) + self.shift, count - len(data))
        self.position += len(data)
        return data


@contextmanager
def mended(file: BinaryIO, size: int, header: Header) -> Iterator[MendedFile]:
    """Ctrl-C waits for the block's end: in a call from libsndfile it would pass for the file's."""
    if threading.current_thread() is not threading.main_thread():
        yield MendedFile(file, size, header)
        return
    interrupts = []
    handler = signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        yield MendedFile(file, size, header)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL if handler is None else handler)
        if interrupts:
            signal.raise_signal(signal.SIGINT)


def _wav(file: BinaryIO, size: int) -> Header:
    position = 12
    for _ in range(MAX_CHUNKS):
        chunk = _read(file, position, 8)
        length = int.from_bytes(chunk[4:], "little")
        position += 8
        if chunk[:4] == b"data" or position > size:
            break
        position += length + length % 2
    if chunk[:4] != b"data" or position > size:
        return Header()
    # RF64 keeps its lengths in a first chunk of its own.
    place, width = (28, 8) if _read(file, 12, 4) == b"ds64" else (position - 4, 4)
    declared, present = _number(file, place, width), size - position
    if declared >= present:
        return Header(truncated=present < declared < PLACEHOLDER)
    end = position + declared
    if (declared and size - end < TRAILER) or any(_is_tag(file, size, end + pad) for pad in (0, 1)):
        return Header()
    return _patch(file, place, min(present, 256**width - 1).to_bytes(width, "little"))


def _is_tag(file: BinaryIO, size: int, position: int) -> bool:
    name = _read(file, position, 8)
    fits = position + 8 + int.from_bytes(name[4:], "little") <= size
    return name.startswith((b"ID3", b"APETAGEX")) or bool(fits and re.match(rb"[\w ]{4}", name))


def _aiff(file: BinaryIO, size: int) -> Header:
    return Header(truncated=size - 7 < _number(file, 4, 4, "big") < PLACEHOLDER)


def _wave64(file: BinaryIO, size: int) -> Header:
    return Header(truncated=size + 8 < _number(file, 16, 8) < PLACEHOLDER)


def _au(file: BinaryIO, size: int) -> Header:
    declared = _number(file, 8, 4, "big")
    if declared == 0:
        return _patch(file, 8, b"\xff" * 4)
    return Header(truncated=size - _number(file, 4, 4, "big") < declared < PLACEHOLDER)


def _caf(file: BinaryIO, size: int) -> Header:
    position = 8
    for _ in range(MAX_CHUNKS):
        if position + 12 > size:
            break
        declared, present = _number(file, position + 4, 8, "big"), size - position - 12
        if _read(file, position, 4) == b"data" and not 4 < declared <= present:
            mended = _patch(file, position + 4, present.to_bytes(8, "big"))
            return mended._replace(truncated=present < declared < PLACEHOLDER)
        position += 12 + declared
    return Header()


def _sphere(file: BinaryIO, size: int) -> Header:
    text, declared = _read(file, 0, 1024), 1
    for field in (b"sample_count", b"sample_n_bytes", b"channel_count"):
        found = re.search(field + rb" -i (\d{1,18})", text)
        declared *= int(found[1]) if found else 1
    return Header(truncated=size - 1024 < declared)


def _ogg(file: BinaryIO, size: int) -> Header:
    """A whole file ends with a whole page that is flagged as the last."""
    tail = _read(file, max(0, size - OGG_PAGE), OGG_PAGE)
    page = tail[tail.rfind(b"OggS\0") :]
    whole = len(page) > 27 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])
    return Header(truncated=not (whole and page[5] & 4))


def _mp3(file: BinaryIO, size: int) -> Header:
    """Without a Xing frame, libsndfile guesses the length from the first bit rate and stops there.

    So we put one in front that promises as many frames as the file could possibly hold.
    """
    position = id3_length(_read(file, 0, 10))
    frame = _read(file, position, 48)
    if len(frame) < 4 or not re.match(LAYER_THREE, frame) or re.search(b"Xing|Info", frame):
        return Header()
    version, rate_index, mono = frame[1] >> 3 & 3, frame[2] >> 2 & 3, frame[3] >> 6 == 3
    if rate_index == 3:
        return Header()
    rate = (44100, 48000, 32000)[rate_index] // {3: 1, 2: 2, 0: 4}[version]
    if version == 3:  # bit rate number 9 is 128 kbit/s in MPEG-1, and 80 in the others
        length, side_information = 144 * 128_000 // rate, 17 if mono else 32
    else:
        length, side_information = 72 * 80_000 // rate, 9 if mono else 17
    xing = bytes([0xFF, frame[1] | 1, 9 << 4 | rate_index << 2, frame[3]]) + bytes(side_information)
    xing += b"Xing\0\0\0\1" + min(size // 24 + 2, 2**31 - 1).to_bytes(4, "big")
    return Header(head=xing.ljust(length, b"\0"), replaces=position)


INSPECTORS: dict[bytes, Callable[[BinaryIO, int], Header]] = {
    b"RIFF": _wav,
    b"RF64": _wav,
    b"riff": _wave64,
    b"FORM": _aiff,
    b".snd": _au,
    b"caff": _caf,
    b"NIST": _sphere,
    b"OggS": _ogg,
}


def _patch(file: BinaryIO, place: int, value: bytes) -> Header:
    return Header(head=_read(file, 0, place) + value, replaces=place + len(value))


def _number(
    file: BinaryIO, place: int, width: int, order: Literal["little", "big"] = "little"
) -> int:
    return int.from_bytes(_read(file, place, width), order)


def _read(file: BinaryIO, place: int, count: int) -> bytes:
    file.seek(place)
    return file.read(count)
