"""Detection of the audio formats that libsndfile lacks, and their decoding with ffmpeg."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import BinaryIO

from seqmodels.base.errors import AudioError
from seqmodels.data.audio.headers import id3_length

SHORTEN = "compressed with shorten"
# Each format's name, keyed by a pattern for the file's first bytes after any ID3 tag.
FORMATS = {
    rb"NIST_1A.*shorten|ajkg": SHORTEN,
    rb"\xff[\xf0\xf1\xf8\xf9]|ADIF": "AAC",
    rb"....(ftyp|moov|mdat)": "MP4 or M4A",
    rb"\x1aE\xdf\xa3": "WebM or Matroska",
    rb"0&\xb2u": "WMA",
    rb"#!AMR": "AMR",
    rb"\x0bw": "AC-3",
    rb"\x7f\xfe\x80\x01": "DTS",
    rb"wvpk": "WavPack",
    rb"MAC ": "Monkey's Audio",
    rb"TTA1": "True Audio",
    rb"MPCK|MP\+": "Musepack",
    rb"OggS.{24}Speex": "Speex",
    rb"OggS.{24}\x7fFLAC": "FLAC in Ogg",
    rb"RIFF....AVI |FLV\x01|\0\0\x01\xba|(G.{187}){4}|OggS.{24}\x80theora": "a video",
    rb"RIFF....WAVEfmt ....([\x22\x42\x45\x64\x65\xff]\0|\x8f\x02|\x10\x16|\0\x20)": (
        "WAV with a rare codec"
    ),
}
FFMPEG_SECONDS = 3600
_ANY_FORMAT = re.compile(b"|".join(FORMATS), re.DOTALL)


def detect_ffmpeg_format(file: BinaryIO) -> str | None:
    """Return the name of a file's audio format if it needs ffmpeg to decode, or else None."""
    file.seek(0)
    file.seek(id3_length(file.read(10)))
    if not _ANY_FORMAT.match(start := file.read(1024)):
        return None
    return next(name for pattern, name in FORMATS.items() if re.match(pattern, start, re.DOTALL))


def decode_to_flac(path: str | Path, name: str, flac: Path) -> None:
    """Decode the first audio track of `path` with ffmpeg, and write it to the file `flac`.

    `name` is the name of the source format, for error messages.
    """
    converter = "`sph2pipe -f wav`" if name == SHORTEN else "`ffmpeg -i FILE out.wav`"
    if not (ffmpeg := shutil.which("ffmpeg")):
        cause = f"is {name}, which we decode only with ffmpeg: install that, or convert it with"
        raise AudioError(path, f"{cause} {converter}")
    # The prefix keeps a file name with a colon from being parsed as a URL.
    source = ["-protocol_whitelist", "file", "-i", f"file:{path}"]
    command = [ffmpeg, "-nostdin", "-v", "error", *source, "-map", "0:a:0", "-y", f"file:{flac}"]
    try:
        run = subprocess.run(command, capture_output=True, timeout=FFMPEG_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        raise AudioError(path, f"is {name}, and ffmpeg failed ({error})") from error
    if run.returncode:
        reason = run.stderr.decode(errors="replace").strip().partition("\n")[0][-200:]
        advice = f"; try {converter}" if name == SHORTEN else ""
        raise AudioError(path, f"is {name}, but ffmpeg cannot decode it ({reason}){advice}")
