"""The output of `seqmodels transcribe`: its formats, on standard output or in a folder."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from seqmodels.base.errors import FileError, SeqmodelsError
from seqmodels.base.files import write_atomically
from seqmodels.data.text.cues import subtitle_cues
from seqmodels.data.text.writers import ctm_line, format_subtitles
from seqmodels.decoding.transcript import Transcript
from seqmodels.graphs.ngram import UNKNOWN

SUBTITLES = ("srt", "vtt")
_CUE_NUMBER = re.compile(r"^\d+(?=\n[\d:,.]+ --> )", re.MULTILINE)


class TranscriptOutput:
    """The destination and format of some recordings' transcripts.

    Args:
        audio: The paths of the recordings.
        file_format: "txt", "json", "srt", "vtt" or "ctm".
        folder: The folder that gets a file for each recording, or None for standard output.

    Raises:
        SeqmodelsError: If a file would be overwritten, or several recordings' subtitles would be
            printed together.
    """

    def __init__(self, audio: Sequence[str], file_format: str, folder: str | None) -> None:
        paths = [Path(path) for path in audio]
        self._format, self._ids = file_format, _names(paths) if file_format == "ctm" else {}
        self._files: dict[Path, Path] | None = None
        if folder is not None:
            # A video player finds subtitles by the recording's exact stem, spaces included.
            names = _names(paths, clean=str)
            self._files = {path: Path(folder, f"{names[path]}.{file_format}") for path in paths}
            for file in self._files.values():
                _check_absent(file)
            try:
                Path(folder).mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise FileError(folder, f"cannot be used as a folder ({error.strerror})") from error
        elif file_format in SUBTITLES and len(audio) > 1:
            raise SeqmodelsError("each recording needs its own subtitle file; add --output DIR")

    def write(self, audio: str, result: Transcript) -> None:
        """Print a recording's transcript, or write its file unless recognition failed."""
        if self._files is None:
            prefix = f"{audio}\t" if self._format == "txt" else ""
            print(prefix + self._text(audio, result), end="")
        elif not result.failed and (file := self._files.pop(Path(audio), None)):
            with write_atomically(file) as temporary:
                temporary.write_text(self._text(audio, result), "utf-8", "backslashreplace")
                _check_absent(file)

    def _text(self, audio: str, result: Transcript) -> str:
        return _formatted(result, self._format, audio, self._ids.get(Path(audio), audio))


class UtteranceOutput:
    """The printer of a stream's utterances, which together form one document in `file_format`."""

    def __init__(self, name: str, file_format: str) -> None:
        self._name, self._format = name, file_format
        self._header = format_subtitles([], file_format) if file_format in SUBTITLES else ""
        self._unprinted, self._cue_numbers = self._header, count(1)

    def write(self, result: Transcript) -> None:
        """Print an utterance at once. One without words appears only in JSON."""
        if result.tokens or self._format == "json":
            text = _formatted(result, self._format, self._name, self._name)
            text = _CUE_NUMBER.sub(lambda _: str(next(self._cue_numbers)), text)
            print(self._unprinted + text.removeprefix(self._header), end="", flush=True)
            self._unprinted = ""


def chosen_format(file_format: str | None, as_json: bool) -> str:
    """Return the format that the options `--format` and `--json` ask for."""
    if as_json and file_format not in (None, "json"):
        raise SeqmodelsError(f"--json means --format json; leave it out to get {file_format}")
    return file_format or ("json" if as_json else "txt")


def _formatted(result: Transcript, file_format: str, audio: str, recording_id: str) -> str:
    words = [word for word in result.words if word.text != UNKNOWN]
    if file_format in SUBTITLES:
        return format_subtitles(subtitle_cues(words, result.duration), file_format)
    if file_format == "ctm":
        return "".join(ctm_line(recording_id, word) for word in words)
    if file_format == "json":
        return json.dumps({"audio": audio, **_fields(result)}) + "\n"
    return result.text + "\n"


def _names(paths: list[Path], **options: Any) -> dict[Path, str]:
    from seqmodels.data.corpora.recording_names import recording_names  # slow to import

    return recording_names(paths, **options)


def _check_absent(file: Path) -> None:
    if os.path.lexists(file):
        raise FileError(file, "exists already and would be lost; choose another --output folder")


def _fields(result: Transcript) -> dict[str, Any]:
    """Return a transcript as a dict for JSON output."""
    return {
        "status": result.status,
        "text": result.text,
        **({"phrase": result.typed[0].text} if result.typed else {}),
        "score": None if result.failed else result.score,
        "words": [asdict(word) for word in result.words],
        "alternatives": [{"text": a.text, "score": a.score} for a in result.alternatives],
    }
