"""Checks of the length in an audio header against the file's size, and in-memory repairs.

A recorder that streams or crashes leaves a length of 0 or an outdated one, and libsndfile would
stop reading there. A truncated file declares too long a length, which libsndfile does not report.
"""

import io
import re
from collections.abc import Callable
from typing import BinaryIO, Literal, NamedTuple

from seqmodels.base.errors import AudioError

PLACEHOLDER = 0x7FFF0000  # streaming writers declare at least this length to mean "unknown"
MAX_TRAILER_BYTES = 1024  # fewer extra bytes after a WAV's samples are not read as audio
MAX_CHUNKS = 1000  # searched for the data chunk
MAX_OGG_PAGE_BYTES = 65307
MP3_FRAME_SYNC = rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]"

ByteOrder = Literal["little", "big"]


class HeaderCheck(NamedTuple):
    """The result of checking an audio file's header against the file's size.

    Attributes:
        truncated: Whether the file is shorter than its header declares.
        head: Corrected bytes to read at the start of the file. Empty if no repair is needed.
        replaces: The number of the file's leading bytes that `head` replaces.
    """

    truncated: bool = False
    head: bytes = b""
    replaces: int = 0


def inspect_header(file: BinaryIO, size: int) -> HeaderCheck:
    """Check the header of an audio file of `size` bytes for truncation or a wrong length."""
    start = _read(file, 0, 32)
    if start.startswith(b"version https://git-lfs"):
        raise AudioError(file.name, "is a Git LFS pointer; fetch the audio with `git lfs pull`")
    return INSPECTORS.get(start[:4], _inspect_mp3)(file, size)


def id3_length(start: bytes) -> int:
    """Return the length in bytes of a file's leading ID3 tag, or 0, given its first ten bytes."""
    if not start.startswith(b"ID3") or len(start) < 10:
        return 0
    return 10 + sum((byte & 127) << 7 * i for i, byte in enumerate(reversed(start[6:10])))


class PatchedFile:
    """A read-only view of an audio file in which a corrected header replaces the leading bytes."""

    def __init__(self, file: BinaryIO, size: int, header: HeaderCheck) -> None:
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


def _inspect_wav(file: BinaryIO, size: int) -> HeaderCheck:
    """Detect a truncated WAV or RF64 file, or correct a data length that is declared too short."""
    position = 12
    for _ in range(MAX_CHUNKS):
        chunk = _read(file, position, 8)
        length = int.from_bytes(chunk[4:], "little")
        position += 8
        if chunk[:4] == b"data" or position > size:
            break
        position += length + length % 2
    if chunk[:4] != b"data" or position > size:
        return HeaderCheck()
    # RF64 stores its lengths in a leading ds64 chunk.
    offset, width = (28, 8) if _read(file, 12, 4) == b"ds64" else (position - 4, 4)
    declared, present = _read_integer(file, offset, width), size - position
    if declared >= present:
        return HeaderCheck(truncated=present < declared < PLACEHOLDER)
    end = position + declared
    is_trailer = declared and size - end < MAX_TRAILER_BYTES
    if is_trailer or any(_is_tag(file, size, end + pad) for pad in (0, 1)):
        return HeaderCheck()
    return _patch(file, offset, min(present, 256**width - 1).to_bytes(width, "little"))


def _is_tag(file: BinaryIO, size: int, position: int) -> bool:
    """Return whether an ID3 tag, an APE tag or a complete RIFF chunk starts at byte `position`."""
    name = _read(file, position, 8)
    fits = position + 8 + int.from_bytes(name[4:], "little") <= size
    return name.startswith((b"ID3", b"APETAGEX")) or bool(fits and re.match(rb"[\w ]{4}", name))


def _inspect_aiff(file: BinaryIO, size: int) -> HeaderCheck:
    return HeaderCheck(truncated=size - 7 < _read_integer(file, 4, 4, "big") < PLACEHOLDER)


def _inspect_wave64(file: BinaryIO, size: int) -> HeaderCheck:
    return HeaderCheck(truncated=size + 8 < _read_integer(file, 16, 8) < PLACEHOLDER)


def _inspect_au(file: BinaryIO, size: int) -> HeaderCheck:
    declared = _read_integer(file, 8, 4, "big")
    if declared == 0:
        return _patch(file, 8, b"\xff" * 4)
    return HeaderCheck(truncated=size - _read_integer(file, 4, 4, "big") < declared < PLACEHOLDER)


def _inspect_caf(file: BinaryIO, size: int) -> HeaderCheck:
    position = 8
    for _ in range(MAX_CHUNKS):
        if position + 12 > size:
            break
        declared, present = _read_integer(file, position + 4, 8, "big"), size - position - 12
        if _read(file, position, 4) == b"data" and not 4 < declared <= present:
            patched = _patch(file, position + 4, present.to_bytes(8, "big"))
            return patched._replace(truncated=present < declared < PLACEHOLDER)
        position += 12 + declared
    return HeaderCheck()


def _inspect_sphere(file: BinaryIO, size: int) -> HeaderCheck:
    text, declared = _read(file, 0, 1024), 1
    for field in (b"sample_count", b"sample_n_bytes", b"channel_count"):
        found = re.search(field + rb" -i (\d{1,18})", text)
        declared *= int(found[1]) if found else 1
    return HeaderCheck(truncated=size - 1024 < declared)


def _inspect_ogg(file: BinaryIO, size: int) -> HeaderCheck:
    """Report an Ogg file as truncated unless it ends with a complete end-of-stream page."""
    tail = _read(file, max(0, size - MAX_OGG_PAGE_BYTES), MAX_OGG_PAGE_BYTES)
    page = tail[tail.rfind(b"OggS\0") :]
    whole = len(page) > 27 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])
    return HeaderCheck(truncated=not (whole and page[5] & 4))


def _inspect_mp3(file: BinaryIO, size: int) -> HeaderCheck:
    """Give an MP3 file a Xing frame (its length header) if it has none, so that all of it is read.

    Without one, libsndfile estimates the length from the first frame's bit rate and stops there.
    The added frame declares an upper bound on the number of frames. Other files are left alone.
    """
    position = id3_length(_read(file, 0, 10))
    frame = _read(file, position, 48)
    if len(frame) < 4 or not re.match(MP3_FRAME_SYNC, frame) or re.search(b"Xing|Info", frame):
        return HeaderCheck()
    version, rate_index, mono = frame[1] >> 3 & 3, frame[2] >> 2 & 3, frame[3] >> 6 == 3
    if rate_index == 3:
        return HeaderCheck()
    rate = (44100, 48000, 32000)[rate_index] // {3: 1, 2: 2, 0: 4}[version]
    if version == 3:  # bit rate index 9 is 128 kbit/s in MPEG-1, and 80 in MPEG-2 and 2.5
        length, side_information = 144 * 128_000 // rate, 17 if mono else 32
    else:
        length, side_information = 72 * 80_000 // rate, 9 if mono else 17
    xing = bytes([0xFF, frame[1] | 1, 9 << 4 | rate_index << 2, frame[3]]) + bytes(side_information)
    xing += b"Xing\0\0\0\1" + min(size // 24 + 2, 2**31 - 1).to_bytes(4, "big")
    return HeaderCheck(head=xing.ljust(length, b"\0"), replaces=position)


INSPECTORS: dict[bytes, Callable[[BinaryIO, int], HeaderCheck]] = {
    b"RIFF": _inspect_wav,
    b"RF64": _inspect_wav,
    b"riff": _inspect_wave64,
    b"FORM": _inspect_aiff,
    b".snd": _inspect_au,
    b"caff": _inspect_caf,
    b"NIST": _inspect_sphere,
    b"OggS": _inspect_ogg,
}


def _patch(file: BinaryIO, offset: int, value: bytes) -> HeaderCheck:
    """Return a header repair that overwrites the bytes at offset `offset` with `value`."""
    return HeaderCheck(head=_read(file, 0, offset) + value, replaces=offset + len(value))


def _read_integer(file: BinaryIO, offset: int, width: int, order: ByteOrder = "little") -> int:
    return int.from_bytes(_read(file, offset, width), order)


def _read(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)
