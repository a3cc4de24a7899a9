"""A reader of Kaldi data directories: `wav.scp`, `text`, and optional `utt2spk` and `segments`."""

import logging
import os
import re
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.builder import CorpusBuilder
from seqmodels.data.corpora.fields import BadRow, parse_channel, parse_seconds
from seqmodels.data.corpora.paths import SPLIT_PRECEDENCE, split_of, splits_by_name
from seqmodels.data.corpora.wav_scp_pipes import run_audio_command
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Utterance

log = logging.getLogger(__name__)

Row = tuple[Path, int, Utterance]  # with its file and line

_SCRATCH = re.compile(r"local|tmp|split\d+(utt)?")


def read_kaldi(folders: set[Path], corpus: CorpusBuilder) -> None:
    """Add the utterances of one or more Kaldi data directories to `corpus`.

    Kaldi's recipes keep subsets and copies of their directories, so an utterance that is in several
    is added once: as test data if any of them is a test set, and otherwise as validation data if
    any is a validation set.
    """
    splits = splits_by_name(corpus.root, chosen := _without_scratch(corpus.root, folders))
    for folder in sorted(folders - set(chosen)):
        corpus.unused["not used, as it is a working copy of a data directory"].append(folder)
    rows = {folder: list(_read_data_dir(folder, splits[folder], corpus)) for folder in chosen}
    owners: dict[Hashable, Path] = {}
    for folder in sorted(chosen, key=lambda f: (SPLIT_PRECEDENCE.index(splits[f]), -len(rows[f]))):
        for *_, utterance in rows[folder]:
            owners.setdefault(_segment_key(utterance), folder)
    kept = [row for f in chosen for row in rows[f] if owners[_segment_key(row[2])] == f]
    for path, line, utterance in kept:
        with corpus.row(path, line):
            corpus.add(utterance)
    if n_repeats := sum(map(len, rows.values())) - len(kept):
        log.info("Left out %d repeats of utterances that are in several directories", n_repeats)


def _without_scratch(root: Path, folders: set[Path]) -> list[Path]:
    """Filter out Kaldi's working directories, such as `local/` and `split4/`, unless all are such.

    A data directory inside another one is also dropped, unless its name mentions a split.
    """
    proper = {f for f in folders if not any(map(_SCRATCH.fullmatch, f.relative_to(root).parts))}
    proper = proper or folders
    return sorted(f for f in proper if proper.isdisjoint(f.parents) or split_of(f.name))


def _segment_key(utterance: Utterance) -> Hashable:
    """Return a key that is equal for utterances with the same file, times and channel."""
    return os.path.abspath(utterance.audio), utterance.start, utterance.end, utterance.channel


def _read_data_dir(folder: Path, split: str | None, corpus: CorpusBuilder) -> Iterator[Row]:
    """Yield the utterances of one Kaldi data directory, each with its source file and line."""
    names = "wav.scp", "text", "utt2spk", "segments"
    wav_scp, text, utt2spk, segments = (corpus.find(name, folder) for name in names)
    transcripts = corpus.read_keyed_lines(text)
    speakers = corpus.read_keyed_lines(utt2spk) if utt2spk.exists() else None
    sources = corpus.read_keyed_lines(wav_scp)
    recordings = {}
    for key, (line, source) in sources.items():
        with corpus.row(wav_scp, line):
            recordings[key] = _resolve_recording(source, folder, corpus)

    segmented = segments.exists()
    index, rows = (segments, corpus.read_keyed_lines(segments)) if segmented else (wav_scp, sources)
    for key, (line, value) in rows.items():
        with corpus.row(index, line):
            fields = _parse_segment(value) if segmented else (key, None, None, None)
            recording, start, end, channel = fields
            corpus.audio = recordings.get(recording)
            if recording not in sources:
                raise BadRow(f'the recording "{recording}" is not in {wav_scp.name}')
            if key not in transcripts:
                raise BadRow(f'"{key}" is not in {text.name}')
            if recording not in recordings:  # its wav.scp line has been reported already
                continue
            speaker = speakers[key][1] if speakers and key in speakers else None
            if speakers is not None and not speaker:
                corpus.problems.append(FileError(utt2spk, f'"{key}" has no speaker'))
            audio, written = recordings[recording], transcripts[key][1]
            utterance = Utterance(key, audio, split_words(written), speaker, split, start, end)
            yield index, line, replace(utterance, channel=channel, text=written)
    in_segments = {"".join(value.split()[:1]) for _, value in rows.values()}
    for key in sorted(recordings.keys() - in_segments) if segmented else ():
        with corpus.row(wav_scp, sources[key][0], recordings[key]):
            raise BadRow(f'"{key}" is not in {segments.name}')
    for key, (line, _) in transcripts.items():
        if key not in rows:
            corpus.problems.append(FileError(text, f'"{key}" is not in {index.name}', line))


def _parse_segment(value: str) -> tuple[str, float, float | None, int | None]:
    """Parse a `segments` line, after its id, into the recording id, start, end and channel.

    An end of -1, for the end of the recording, and an absent channel both become None.
    """
    fields = value.split()
    if len(fields) not in (3, 4):
        raise BadRow("needs four fields (utterance, recording, start, end), and may add a channel")
    channel = parse_channel(fields[3]) if fields[3:] else None
    if fields[3:] and channel is None:
        raise BadRow(f'the channel, "{fields[3]}", is not a number from 0')
    start, end = parse_seconds(fields[1], "start"), parse_seconds(fields[2], "end")
    return fields[0], start, None if end == -1 else end, channel


def _resolve_recording(source: str, folder: Path, corpus: CorpusBuilder) -> Path:
    """Return the audio file for a `wav.scp` entry: a path, or the saved output of a `command |`."""
    if not source:
        raise BadRow("has an id but no audio file")
    if re.search(r"\.ark:\d+$", source):
        raise BadRow("points into a Kaldi archive: write the audio to files")
    if not source.endswith("|"):
        # Kaldi's paths are relative to the recipe's folder, which is above this one.
        return corpus.find(source.strip("\"'"), folder, *folder.parents[:3], Path.cwd())
    return run_audio_command(source.removesuffix("|"), corpus.allow_commands)
