"""Telling a corpus's layout from its contents, and handing it to that layout's reader."""

import logging
import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora import folders
from seqmodels.data.corpora.collector import Collector
from seqmodels.data.corpora.kaldi import read_kaldi
from seqmodels.data.corpora.lhotse import read_lhotse
from seqmodels.data.corpora.ljspeech import piped_rows
from seqmodels.data.corpora.manifest import headed_rows, manifest_rows, read_manifest
from seqmodels.data.corpora.names import entries, files_under, is_audio, split_named, splits_by_name
from seqmodels.data.corpora.sphinx import read_sphinx
from seqmodels.data.text.tables import AUDIO_NAME, NoHeader, Rows
from seqmodels.data.text.words import read_lines
from seqmodels.data.utterance import Corpus, Utterance

log = logging.getLogger(__name__)

_TABLE = re.compile(r"(.*\.(csv|tsv|jsonl|ndjson|json)|(manifest|metadata)\.txt)(\.gz)?", re.I)
_LHOTSE = re.compile(r".*(cuts|supervisions).*\.jsonl?(\.gz)?", re.I)
_LEXICON = re.compile(r"(.*[-_.])?lexiconp?(\.txt|\.tsv)?|.*\.(dic|dict|lex)", re.I)
_LANGUAGE_MODEL = re.compile(r".*\.(arpa|lm)(\.gz)?", re.I)
_PROBLEMS_LOGGED = 5


def read_corpus(path: str | Path, allow_commands: bool = False) -> Corpus:
    """Read a manifest or a folder. Bad rows are logged and go to `problems`; the rest are kept.

    Splits are those that the corpus itself gives. An utterance whose recording is missing or
    unreadable is kept, and gets its status when it is used.
    """
    corpus = read_layout(path, allow_commands)
    report = "".join(f"\n  {problem}" for problem in corpus.problems[:_PROBLEMS_LOGGED])
    if len(corpus.problems) > _PROBLEMS_LOGGED:
        report += f"\n  and {len(corpus.problems) - _PROBLEMS_LOGGED} more: run `seqmodels check`"
    if not corpus.utterances:
        raise FileError(path, "has no usable utterances" + report)
    if report:
        log.warning("Going on without what could not be read in %s:%s", path, report)
    return corpus


def read_layout(path: str | Path, allow_commands: bool = False) -> Corpus:
    """The same without a report of the problems, and even if no utterance is usable."""
    path = Path(os.path.abspath(os.path.expanduser(path)))
    if not os.path.exists(path):
        raise FileError(path, "no such file or folder")
    if path.name == "wav.scp" or (path.name == "text" and (path.parent / "wav.scp").exists()):
        path = path.parent
    found = Collector(path if path.is_dir() else path.parent)
    if path.is_dir():
        _read_folder(found, allow_commands)
    elif path.suffix.lower() == ".transcription":
        read_sphinx(path, found)
    elif is_audio(path):
        raise FileError(path, "is a recording, not a corpus: give a manifest or a folder")
    else:
        try:
            read_manifest(path, manifest_rows(path), None, found)
        except NoHeader:
            if not read_lhotse([path], found, allow_commands):
                raise
    lexicon = _companion(found.root, _LEXICON, "lexicon")
    language_model = _companion(found.root, _LANGUAGE_MODEL, "language model")
    utterances = _clipped(_mono_as_it_is(found.utterances))
    return Corpus(str(path), utterances, lexicon, language_model, found.problems)


def _mono_as_it_is(utterances: list[Utterance]) -> list[Utterance]:
    """Beside a file of one channel, a channel's number only says where that was taken from."""
    mono = set()
    for audio in {utterance.audio for utterance in utterances if utterance.channel is not None}:
        with suppress(FileError):
            mono |= {audio} if audio_info(audio).channels == 1 else set()
    return [replace(u, channel=None) if u.audio in mono else u for u in utterances]


def _clipped(utterances: list[Utterance]) -> list[Utterance]:
    """Segments end no later than their recordings. One that starts too late fails when used."""
    durations = {}
    for audio in {utterance.audio for utterance in utterances if utterance.end is not None}:
        with suppress(FileError):
            durations[audio] = audio_info(audio).duration
    clipped, overruns = [], []
    for utterance in utterances:
        duration = durations.get(utterance.audio, math.inf)
        if (utterance.start or 0) < duration < (utterance.end or 0):
            overruns.append(((utterance.end or 0) - duration, utterance.audio))
            utterance = replace(utterance, end=duration)
        clipped.append(utterance)
    if overruns:
        message = "Clipped %d segments that end past their audio, at most by %.3f s (%s)"
        log.warning(message, len(overruns), *max(overruns))
    return clipped


def _read_folder(found: Collector, allow_commands: bool) -> None:
    root = found.root
    files, closed = files_under(root)
    found.problems += [
        FileError(folder, "cannot be opened: permission denied") for folder in closed
    ]
    tables = [
        path
        for path in files
        if _TABLE.fullmatch(path.name)
        and (path.parent == root or (path.parent.parent == root and split_named(path.parent.name)))
    ]
    if _read_manifests(tables, headed_rows, found):
        return
    if kaldi := {path.parent for path in files if path.name.lower() == "wav.scp"}:
        read_kaldi(kaldi, found, allow_commands)
    elif sphinx := [path for path in files if path.suffix.lower() == ".transcription"]:
        for path in sphinx:
            read_sphinx(path, found)
    elif not (
        folders.read_librispeech(files, found)
        or folders.read_transcribed(files, found)
        or _read_manifests(tables, piped_rows, found)
        or read_lhotse([p for p in files if _LHOTSE.fullmatch(p.name)], found, allow_commands)
        or _read_manifests(_tables_in_text(files, root), manifest_rows, found)
    ):
        _read_names(files, tables, found)


def _tables_in_text(files: list[Path], root: Path) -> list[Path]:
    """Excel saves a table with tabs as `.txt`, and lists between bars have any name."""
    tables = []
    for path in files:
        if path.parent == root and path.suffix.lower() == ".txt":
            with suppress(FileError):  # it may be anything
                read_lines(path)
                tables.append(path)
    return tables


def _read_names(files: list[Path], tables: list[Path], found: Collector) -> None:
    """The last resort: words from the names of files or folders."""
    for path in tables:
        if any(map(AUDIO_NAME.search, read_lines(path))):
            headed_rows(path)  # meant as a manifest: say why it is not one, do not guess
    folders.refuse_unread_transcripts(files)
    if folders.read_digit_clips(files, found):
        return
    folders.refuse_unread_lists(files, found.root)
    if not folders.read_label_folders(files, found):
        held = "recordings but no transcripts" if any(map(is_audio, files)) else "no recordings"
        cause = f'holds {held}. A manifest.csv with the columns "audio" and "text" would do'
        raise FileError(found.root, cause)
    log.info("%s has no transcripts, so each folder's name is taken as its words", found.root)


def _read_manifests(tables: list[Path], rows_of: Callable[[Path], Rows], found: Collector) -> bool:
    manifests = {}
    for path in tables:
        with suppress(NoHeader):
            manifests[path] = rows_of(path)
    manifests = _chosen(found.root, manifests)
    splits = splits_by_name(found.root, manifests)
    for path, rows in manifests.items():
        read_manifest(path, rows, splits[path], found)
    return bool(manifests)


def _chosen(root: Path, manifests: dict[Path, Rows]) -> dict[Path, Rows]:
    """The only manifest, or one for each split."""
    if len(manifests) < 2:
        return manifests
    splits = {path: split for path, split in splits_by_name(root, manifests).items() if split}
    in_two_formats = len({path.with_suffix("") for path in splits}) < len(splits)
    if len(splits) < 2 or in_two_formats:
        names = ", ".join(str(path.relative_to(root)) for path in manifests)
        raise FileError(root, f"holds several manifests ({names}): name the one to read")
    for path in manifests.keys() - splits.keys():
        log.warning("%s is not read, as its name gives no split", path)
    return {path: rows for path, rows in manifests.items() if path in splits}


def _companion(root: Path, name: re.Pattern[str], kind: str) -> Path | None:
    """The one file of this kind in the corpus's folder, or where Sphinx or Kaldi keeps it."""
    for folder in (root, root / "etc", root / "local" / "dict", root / "local" / "lm"):
        paths = [path for path in entries(folder) if name.fullmatch(path.name) and path.is_file()]
        if len(paths) > 1:  # Kaldi's lexiconp.txt repeats its lexicon.txt
            paths = [path for path in paths if path.name != "lexiconp.txt"]
        if len(paths) > 1:
            names = ", ".join(path.name for path in paths)
            log.warning("%s holds more than one %s (%s): name the one to use", folder, kind, names)
            return None
        if paths:
            log.info("Found the %s %s", kind, paths[0])
            return paths[0]
    return None
