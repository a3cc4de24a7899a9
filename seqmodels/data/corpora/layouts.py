"""Reading of a corpus from disk, with detection of its format: manifest, Kaldi, Sphinx or other."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from seqmodels.base.errors import FileError, format_list
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora import folders
from seqmodels.data.corpora.aligner_files import is_aligner_table, without_aligner_files
from seqmodels.data.corpora.builder import CorpusBuilder, Skipped, read_each
from seqmodels.data.corpora.kaldi import read_kaldi
from seqmodels.data.corpora.lhotse import read_lhotse
from seqmodels.data.corpora.ljspeech import read_ljspeech_rows
from seqmodels.data.corpora.manifest import (
    has_only_labels,
    read_manifest,
    read_manifest_rows,
    read_rows_with_header,
)
from seqmodels.data.corpora.paths import (
    fold_name,
    is_audio,
    list_files,
    list_folder,
    safe_id,
    split_of,
    splits_by_name,
)
from seqmodels.data.corpora.sphinx import read_sphinx
from seqmodels.data.corpora.transcripts import spoken_letters
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.tables import AUDIO_NAME, NoHeader, Rows
from seqmodels.data.utterance import Corpus, Utterance

log = logging.getLogger(__name__)

_TABLE = re.compile(r"(.*\.(csv|tsv|jsonl|ndjson|json)|(manifest|metadata)\.txt)(\.gz)?", re.I)
_LHOTSE = re.compile(r".*(cuts|supervisions).*\.jsonl?(\.gz)?", re.I)
_LEXICON = re.compile(r"(.*[-_.])?lexiconp?(\.txt|\.tsv)?|.*\.(dic|dict|lex)", re.I)
_LANGUAGE_MODEL = re.compile(r".*\.(arpa|lm)(\.gz)?", re.I)
_PROBLEMS_LOGGED = 5
_MAX_OVERRUN = 2.0  # seconds by which a segment, such as a last subtitle, may outlast its audio

Layout = Callable[[CorpusBuilder], bool]  # adds the utterances, and returns whether it fits


def read_corpus(path: str | Path, allow_commands: bool = False) -> Corpus:
    r"""Read a speech corpus from a manifest or a folder, detecting its layout.

    A folder is read in the first of these layouts that fits:

    1. CSV, TSV or JSON manifests with the columns `audio` and `text`, and optionally `speaker`,
       `split`, `start`, `end`, `duration`, `channel` and `id`.
    2. Kaldi data directories.
    3. Sphinx `.transcription` and `.fileids` files.
    4. LibriSpeech `.trans.txt` files.
    5. A `.lab`, `.txt`, `.wrd`, `.TextGrid`, `.eaf`, `.srt` or `.vtt` file for each recording.
    6. LJSpeech's `metadata.csv`.
    7. Lhotse manifests.
    8. Clips named `DIGIT_SPEAKER_TAKE.wav`.
    9. One folder for each label.

    Bad rows, recordings with no transcript, and recordings whose transcripts disagree are logged
    and listed in `problems`, and the others are kept. Files, tiers and columns that are not used
    are logged with the reason. What `seqmodels align` wrote is never read. An utterance whose
    recording is missing or unreadable is kept, and is reported when it is used. Words are put in
    lower case without surrounding punctuation, and `text` keeps each transcript as written.

    Args:
        path: A manifest file or a corpus folder.
        allow_commands: Whether to run the shell commands that a Kaldi `wav.scp` or a Lhotse
            manifest gives as audio sources. By default such rows are reported as problems.

    Returns:
        A corpus with `utterances`, `problems`, and the paths of any `lexicon` and ARPA
        `language_model` in its folder, `etc/`, `local/dict/` or `local/lm/`. Utterances have only
        the splits that the corpus itself defines.

    Raises:
        FileError: If the path does not exist, the layout is ambiguous, or no utterance is usable.

    Examples:
        >>> from pathlib import Path
        >>> from seqmodels.data.corpora import read_corpus
        >>> _ = Path("digits.csv").write_text("audio,text,speaker\nclip.wav,Seven!,ann\n")
        >>> utterance = read_corpus("digits.csv").utterances[0]
        >>> utterance.id, utterance.words, utterance.speaker
        ('clip', ('seven',), 'ann')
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
    """Read a corpus from a manifest or a folder, without logging its bad rows.

    Unlike `read_corpus`, this returns a corpus even if it has no usable utterance.
    """
    path = Path(os.path.abspath(os.path.expanduser(path)))
    if not os.path.exists(path):
        raise FileError(path, "no such file or folder")
    if path.name == "wav.scp" or (path.name == "text" and (path.parent / "wav.scp").exists()):
        path = path.parent
    corpus = CorpusBuilder(path if path.is_dir() else path.parent, allow_commands)
    if path.is_dir():
        _read_folder(corpus)
    elif path.suffix.lower() == ".transcription":
        read_sphinx(path, corpus)
    elif is_audio(path):
        raise FileError(path, "is a recording, not a corpus: give a manifest or a folder")
    elif is_aligner_table(path):
        raise FileError(path, "is an output of `seqmodels align`, not a manifest")
    else:
        try:
            read_manifest(path, read_manifest_rows(path), None, corpus)
        except NoHeader:
            if not read_lhotse([path], corpus):
                raise
    lexicon = _find_resource(corpus.root, _LEXICON, "lexicon")
    language_model = _find_resource(corpus.root, _LANGUAGE_MODEL, "language model")
    return _finish(corpus, str(path), lexicon, language_model)


def read_recording(path: Path) -> Corpus:
    """Return a corpus of one audio file, transcribed by the file of the same name beside it."""
    if not path.is_file():
        raise FileError(path, "no such file")
    audio = Path(os.path.abspath(path))
    files = without_aligner_files([p for p in list_folder(audio.parent) if p != audio]) + [audio]
    files, corpus = [audio, *folders.find_companions(files)[audio]], CorpusBuilder(audio.parent)
    if not folders.read_transcribed(files, corpus):
        folders.reject_unread_namesakes(files)
        cause = f"has no transcript beside it: type its words into {audio.stem}.txt"
        others = "give a .TextGrid, .eaf, .srt or .vtt of that name, or add --transcribe MODEL"
        raise FileError(audio, f"{cause}, {others}")
    folders.report_unread_files(files, corpus)
    if not (found := _finish(corpus, audio.name)).utterances:
        raise found.problems[0]
    for problem in found.problems:
        log.warning("%s", problem)
    return found


def _finish(
    corpus: CorpusBuilder, name: str, lexicon: Path | None = None, model: Path | None = None
) -> Corpus:
    utterances = _fit_to_audio(corpus.utterances, corpus.problems)
    for problem in corpus.problems:
        if isinstance(problem, Skipped) and problem.audio:
            problem.id = safe_id(corpus.default_id(problem.audio))
    corpus.log_unused()
    return Corpus(name, utterances, lexicon, model, corpus.problems)


def _fit_to_audio(utterances: list[Utterance], problems: list[FileError]) -> list[Utterance]:
    """Clip end times to their recordings' durations, and clear the channel in mono recordings.

    A mono recording's channel only records the audio's origin. An utterance that starts after its
    recording ends, or ends well after it, is moved to `problems`.
    """
    paths = {u.audio for u in utterances if u.end is not None or u.channel is not None}
    infos, fitted, overruns = read_each(list(paths), audio_info, FileError), [], []
    for utterance in utterances:
        info = infos.get(utterance.audio)
        if info and info.channels == 1 and utterance.channel is not None:
            utterance = replace(utterance, channel=None)
        start, end = utterance.start or 0, utterance.end or 0
        if info and 0 < info.duration < end:
            if start >= info.duration or end - info.duration > _MAX_OVERRUN:
                cause = f"lasts {info.duration:g} s, but has a text from {start:g} to {end:g} s"
                cause += ": give times in seconds from the recording's start"
                problems.append(Skipped(utterance.audio, cause, audio=utterance.audio))
                continue
            overruns.append((end - info.duration, utterance.audio))
            utterance = replace(utterance, end=info.duration)
        fitted.append(utterance)
    if overruns:
        message = "Clipped %d segments that end past their audio, at most by %.3f s (%s)"
        log.warning(message, len(overruns), *max(overruns))
    return fitted


def _read_folder(corpus: CorpusBuilder) -> None:
    """Read the corpus's folder in the first layout that fits, and check it against the others."""
    root = corpus.root
    files, closed = list_files(root)
    files = without_aligner_files(files)
    corpus.problems += [Skipped(path, "cannot be opened: permission denied") for path in closed]
    table_folders = {root, *(path for path in list_folder(root) if split_of(path.name))}
    tables = [p for p in files if _TABLE.fullmatch(p.name) and p.parent in table_folders]
    manifests = read_each(tables, read_rows_with_header, NoHeader)
    labels = {path: rows for path, rows in manifests.items() if has_only_labels(rows)}
    texts = {path: rows for path, rows in manifests.items() if path not in labels}
    others = [path for path in tables if path not in manifests]
    layouts = _layouts(files, texts, others, root)
    if any(read(corpus) for read in layouts):
        for read in layouts:  # those after the one that fits
            _compare_with_layout(read, corpus)
        for path in labels:
            corpus.unused['not used, as it has a "label" and no "text"'].append(path)
            corpus.sources[path] = None
        _report_unlisted(files, corpus)
    elif _read_manifests(labels, corpus):
        _report_unlisted(files, corpus)
    else:
        _read_labels_from_names(files, tables, corpus)
    folders.report_unread_files(files, corpus)


def _layouts(
    files: list[Path], manifests: dict[Path, Rows], tables: list[Path], root: Path
) -> Iterator[Layout]:
    """Yield a reader of `files` for each layout that has transcripts, in order of precedence."""

    def kaldi(corpus: CorpusBuilder) -> bool:
        if found := {path.parent for path in files if path.name.lower() == "wav.scp"}:
            read_kaldi(found, corpus)
        return bool(found)

    def sphinx(corpus: CorpusBuilder) -> bool:
        for path in (found := [path for path in files if path.suffix.lower() == ".transcription"]):
            read_sphinx(path, corpus)
        return bool(found)

    yield partial(_read_manifests, manifests)
    yield kaldi
    yield sphinx
    yield partial(folders.read_librispeech, files)
    yield partial(folders.read_transcribed, files)
    yield partial(_read_manifests, read_each(tables, read_ljspeech_rows, NoHeader))
    yield partial(read_lhotse, [path for path in files if _LHOTSE.fullmatch(path.name)])
    # Excel saves tab-separated tables as .txt, and LJSpeech-style lists can have any name.
    stems = {fold_name(name) for p in filter(is_audio, files) for name in (p.stem, p.name)}
    texts = [p for p in files if p.parent == root and p.suffix.lower() == ".txt"]
    texts = [p for p in texts if not (fold_name(p.stem) in stems or _LEXICON.fullmatch(p.name))]
    texts = [path for path in texts if not _TABLE.fullmatch(path.name)]
    yield partial(_read_manifests, read_each(texts, read_manifest_rows, FileError))


def _compare_with_layout(read: Layout, corpus: CorpusBuilder) -> None:
    """Read the folder in a second layout, and leave out recordings on which the two disagree."""
    try:
        if not read(other := CorpusBuilder(corpus.root)):
            return
    except FileError as error:
        corpus.unused[f"not used: {error.cause}"].append(Path(error.path))
        return
    used, unused = _describe(corpus), _describe(other)
    ours, theirs = _by_recording(corpus.utterances), _by_recording(other.utterances)
    disputed = set()
    for key, own in ours.items():
        if (letters := spoken_letters(theirs.get(key, []))) and letters != spoken_letters(own):
            cause = f"has different words in {used} and in {unused}"
            cause += ": correct or remove one, or name the manifest to read"
            corpus.problems.append(Skipped(own[0].audio, cause, audio=own[0].audio))
            disputed |= {utterance.audio for utterance in own}
    corpus.utterances = [u for u in corpus.utterances if u.audio not in disputed]
    if paths := [path for path in other.sources if not is_audio(path)]:
        corpus.unused[f"not used, as the words come from {used}"] += paths
    corpus.sources |= dict.fromkeys(paths)


def _describe(corpus: CorpusBuilder) -> str:
    """Name the files from which a corpus is read, for a message."""
    names = [path.name for path in corpus.sources if not is_audio(path)]
    if any(map(is_audio, corpus.sources)):
        return "the file of the recording's name"
    return format_list(list(dict.fromkeys(names)), 3)


def _by_recording(utterances: Iterable[Utterance]) -> dict[str, list[Utterance]]:
    groups = defaultdict(list)
    for utterance in utterances:
        groups[os.path.normpath(utterance.audio)].append(utterance)
    return groups


def _report_unlisted(files: list[Path], corpus: CorpusBuilder) -> None:
    """Add a problem for each recording in the folder that has neither an utterance nor a problem.

    A copy of a listed recording in another format is not reported. Nor is anything if the corpus
    lists none of the folder's recordings, as when it is of features or of the output of commands.
    """
    listed = {utterance.audio for utterance in corpus.utterances}
    listed |= {p.audio for p in corpus.problems if isinstance(p, Skipped) and p.audio}
    recordings = list(filter(is_audio, files))
    if not (rest := [p for p in recordings if p not in listed and p.with_suffix("") not in listed]):
        return
    stems = {os.path.splitext(os.path.realpath(path))[0] for path in filter(is_audio, listed)}
    rest = [path for path in rest if os.path.splitext(os.path.realpath(path))[0] not in stems]
    if len(rest) < len(recordings) or not listed:
        cause = f"has no transcript in {_describe(corpus)}"
        corpus.problems += [Skipped(path, cause, audio=path) for path in rest]


def _read_labels_from_names(files: list[Path], tables: list[Path], corpus: CorpusBuilder) -> None:
    """Add utterances labelled by their file or folder names, for a corpus with no transcripts.

    Raises `FileError` if there seem to be transcripts that could not be read, or no labels.
    """
    for path in tables:
        if any(map(AUDIO_NAME.search, read_lines(path))):
            read_rows_with_header(path)  # raises an error that says why it is not a manifest
    if folders.read_digit_clips(files, corpus):
        return
    for companions in folders.find_companions(files).values():
        folders.reject_unread_namesakes(companions)
    folders.reject_unsupported_lists(files, corpus.root)
    if not folders.read_label_folders(files, corpus):
        held = "recordings but no transcripts" if any(map(is_audio, files)) else "no recordings"
        cause = f'contains {held}. A manifest.csv with the columns "audio" and "text" would do'
        raise FileError(corpus.root, cause)
    log.info("%s has no transcripts, so each folder's name is taken as its words", corpus.root)


def _read_manifests(manifests: dict[Path, Rows], corpus: CorpusBuilder) -> bool:
    """Add the utterances of a folder's manifests, given their rows; return whether it has any."""
    manifests = _select_manifests(manifests, corpus)
    splits = splits_by_name(corpus.root, manifests)
    for path, rows in manifests.items():
        read_manifest(path, rows, splits[path], corpus)
    return bool(manifests)


def _select_manifests(manifests: dict[Path, Rows], corpus: CorpusBuilder) -> dict[Path, Rows]:
    """Select which of a folder's manifests to read: the only one, or those named like `train.csv`.

    Raises `FileError` if the choice is ambiguous.
    """
    if len(manifests) < 2:
        return manifests
    root = corpus.root
    splits = {path: split for path, split in splits_by_name(root, manifests).items() if split}
    in_two_formats = len({path.with_suffix("") for path in splits}) < len(splits)
    if len(splits) < 2 or in_two_formats:
        names = ", ".join(str(path.relative_to(root)) for path in manifests)
        raise FileError(root, f"contains several manifests ({names}): name the one to read")
    for path in sorted(manifests.keys() - splits.keys()):
        corpus.unused["not used, as its name gives no split"].append(path)
        corpus.sources[path] = None
    return {path: rows for path, rows in manifests.items() if path in splits}


def _find_resource(root: Path, name: re.Pattern[str], kind: str) -> Path | None:
    """Find a corpus's lexicon or language model, in its root or where Sphinx or Kaldi keeps it.

    Returns the one file that matches `name`, or None if none or several do. `kind` is for the log.
    """
    for folder in (root, root / "etc", root / "local" / "dict", root / "local" / "lm"):
        paths = [p for p in list_folder(folder) if name.fullmatch(p.name) and p.is_file()]
        if len(paths) > 1:  # Kaldi's lexiconp.txt repeats its lexicon.txt
            paths = [path for path in paths if path.name != "lexiconp.txt"]
        if len(paths) > 1:
            names = ", ".join(path.name for path in paths)
            log.warning("%s has more than one %s (%s): name the one to use", folder, kind, names)
            return None
        if paths:
            log.info("Found the %s %s", kind, paths[0])
            return paths[0]
    return None
