"""Kaldi data directories: `wav.scp` and `text`, with `utt2spk` and `segments` if they are there."""

import hashlib
import re
import subprocess
from pathlib import Path

from seqmodels.data.corpora.collector import BadRow, Collector, parse_seconds
from seqmodels.data.files import cache_folder, write_atomically
from seqmodels.data.text import split_words
from seqmodels.data.utterance import Utterance
from seqmodels.errors import FileError

COMMAND_SECONDS = 600


def read_kaldi(folder: Path, split: str | None, found: Collector, allow_commands: bool) -> None:
    wav_scp, text, utt2spk, segments = (
        found.find(name, folder) for name in ("wav.scp", "text", "utt2spk", "segments")
    )
    transcripts = found.keyed_lines(text)
    speakers = found.keyed_lines(utt2spk) if utt2spk.exists() else None
    sources = found.keyed_lines(wav_scp)
    recordings = {}
    for key, (line, source) in sources.items():
        with found.row(wav_scp, line):
            recordings[key] = _recording(source, folder, found, allow_commands)

    segmented = segments.exists()
    index, rows = (segments, found.keyed_lines(segments)) if segmented else (wav_scp, sources)
    for key, (line, value) in rows.items():
        with found.row(index, line):
            recording, start, end = _segment(value) if segmented else (key, None, None)
            if recording not in sources:
                raise BadRow(f'the recording "{recording}" is not in {wav_scp.name}')
            if key not in transcripts:
                raise BadRow(f'"{key}" is not in {text.name}')
            if recording not in recordings:  # its line is already among the problems
                continue
            speaker = speakers[key][1] if speakers and key in speakers else None
            if speakers is not None and not speaker:
                found.problems.append(FileError(utt2spk, f'"{key}" has no speaker'))
            words = split_words(transcripts[key][1])
            found.add(Utterance(key, recordings[recording], words, speaker, split, start, end))
    for key, (line, _) in transcripts.items():
        if key not in rows:
            found.problems.append(FileError(text, f'"{key}" is not in {index.name}', line))


def _segment(value: str) -> tuple[str, float, float | None]:
    fields = value.split()
    if len(fields) != 3:
        raise BadRow("needs four fields: utterance, recording, start and end")
    start, end = parse_seconds(fields[1], "start"), parse_seconds(fields[2], "end")
    return fields[0], start, None if end == -1 else end


def _recording(source: str, folder: Path, found: Collector, allow_commands: bool) -> Path:
    if not source:
        raise BadRow("has an id but no audio file")
    if re.search(r"\.ark:\d+$", source):
        raise BadRow("points into a Kaldi archive: write the audio to files")
    if not source.endswith("|"):
        # Kaldi's paths start from the recipe's folder, which is somewhere above this one.
        return found.find(source.strip("\"'"), folder, *folder.parents[:3], Path.cwd())
    if not allow_commands:
        raise BadRow(
            "is a command, which was not run. If you trust it, pass --allow-commands "
            "(in training, data.allow_commands=true)"
        )
    return _output_of(source.removesuffix("|"))


def _output_of(command: str) -> Path:
    """Named by content, so a changed source is noticed and an unchanged one keeps its features."""
    try:
        run = subprocess.run(
            command,
            shell=True,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=COMMAND_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BadRow(f"the command failed: {error}") from None
    if run.returncode or not run.stdout:
        reason = run.stderr.decode(errors="replace").strip()[-200:] or "it wrote no audio"
        raise BadRow(f"the command failed with status {run.returncode}: {reason}")
    path = cache_folder() / "commands" / f"{hashlib.sha256(run.stdout).hexdigest()[:32]}.wav"
    if not path.exists():
        with write_atomically(path) as temporary:
            temporary.write_bytes(run.stdout)
    return path
