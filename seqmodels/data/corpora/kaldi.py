"""Kaldi data directories: `wav.scp` and `text`, with `utt2spk` and `segments` if they are there."""

import logging
import os
import re
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.collector import BadRow, Collector, parse_channel, parse_seconds
from seqmodels.data.corpora.names import PRECEDENCE, split_named, splits_by_name
from seqmodels.data.corpora.wav_scp_pipes import output_of
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Utterance

log = logging.getLogger(__name__)

Row = tuple[Path, int, Utterance]  # with its file and line

_SCRATCH = re.compile(r"local|tmp|split\d+(utt)?")


def read_kaldi(folders: set[Path], found: Collector, allow_commands: bool) -> None:
    """A recipe keeps subsets and copies of its directories. An utterance that is in several counts
    once: for testing if any of them is a test set, and otherwise for validation if any is that."""
    splits = splits_by_name(found.root, chosen := _without_scratch(found.root, folders))
    rows = {folder: _rows(folder, found, allow_commands) for folder in chosen}
    homes: dict[Hashable, Path] = {}
    for folder in sorted(chosen, key=lambda f: (PRECEDENCE.index(splits[f]), -len(rows[f]))):
        for *_, utterance in rows[folder]:
            homes.setdefault(_sound(utterance), folder)
    n_repeats = 0
    for folder in chosen:
        for path, line, utterance in rows[folder]:
            if homes[_sound(utterance)] != folder:
                n_repeats += 1
                continue
            with found.row(path, line):
                found.add(replace(utterance, split=splits[folder]))
    if n_repeats:
        log.info("Left out %d repeats of utterances that are in several directories", n_repeats)


def _without_scratch(root: Path, folders: set[Path]) -> list[Path]:
    """Without the working copies in `local/` and `split4/`, if there is anything else."""
    proper = {f for f in folders if not any(map(_SCRATCH.fullmatch, f.relative_to(root).parts))}
    proper = proper or folders
    return sorted(f for f in proper if proper.isdisjoint(f.parents) or split_named(f.name))


def _sound(utterance: Utterance) -> Hashable:
    return os.path.abspath(utterance.audio), utterance.start, utterance.end, utterance.channel


def _rows(folder: Path, found: Collector, allow_commands: bool) -> list[Row]:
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
    read = []
    for key, (line, value) in rows.items():
        with found.row(index, line):
            recording, start, end, channel = (
                _segment(value) if segmented else (key, None, None, None)
            )
            if recording not in sources:
                raise BadRow(f'the recording "{recording}" is not in {wav_scp.name}')
            if key not in transcripts:
                raise BadRow(f'"{key}" is not in {text.name}')
            if recording not in recordings:  # its line is already among the problems
                continue
            speaker = speakers[key][1] if speakers and key in speakers else None
            if speakers is not None and not speaker:
                found.problems.append(FileError(utt2spk, f'"{key}" has no speaker'))
            audio, said = recordings[recording], transcripts[key][1]
            utterance = Utterance(key, audio, split_words(said), speaker, None, start, end)
            read.append((index, line, replace(utterance, channel=channel, text=said)))
    for key, (line, _) in transcripts.items():
        if key not in rows:
            found.problems.append(FileError(text, f'"{key}" is not in {index.name}', line))
    return read


def _segment(value: str) -> tuple[str, float, float | None, int | None]:
    fields = value.split()
    if len(fields) not in (3, 4):
        raise BadRow(
            "needs four fields (utterance, recording, start and end), and may add a channel"
        )
    channel = parse_channel(fields[3]) if fields[3:] else None
    if fields[3:] and channel is None:
        raise BadRow(f'the channel, "{fields[3]}", is not a number from 0')
    start, end = parse_seconds(fields[1], "start"), parse_seconds(fields[2], "end")
    return fields[0], start, None if end == -1 else end, channel


def _recording(source: str, folder: Path, found: Collector, allow_commands: bool) -> Path:
    if not source:
        raise BadRow("has an id but no audio file")
    if re.search(r"\.ark:\d+$", source):
        raise BadRow("points into a Kaldi archive: write the audio to files")
    if not source.endswith("|"):
        # Kaldi's paths start from the recipe's folder, which is somewhere above this one.
        return found.find(source.strip("\"'"), folder, *folder.parents[:3], Path.cwd())
    return output_of(source.removesuffix("|"), allow_commands)
