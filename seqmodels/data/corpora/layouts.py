"""Reading of a corpus from disk, with detection of its format: manifest, Kaldi, Sphinx or other."""

import logging
import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora import folders
from seqmodels.data.corpora.builder import CorpusBuilder, read_each
from seqmodels.data.corpora.kaldi import read_kaldi
from seqmodels.data.corpora.lhotse import read_lhotse
from seqmodels.data.corpora.ljspeech import read_ljspeech_rows
from seqmodels.data.corpora.manifest import read_manifest, read_manifest_rows, read_rows_with_header
from seqmodels.data.corpora.paths import is_audio, list_files, list_folder, split_of, splits_by_name
from seqmodels.data.corpora.sphinx import read_sphinx
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.tables import AUDIO_NAME, NoHeader, Rows
from seqmodels.data.utterance import Corpus, Utterance

log = logging.getLogger(__name__)

_TABLE = re.compile(r"(.*\.(csv|tsv|jsonl|ndjson|json)|(manifest|metadata)\.txt)(\.gz)?", re.I)
_LHOTSE = re.compile(r".*(cuts|supervisions).*\.jsonl?(\.gz)?", re.I)
_LEXICON = re.compile(r"(.*[-_.])?lexiconp?(\.txt|\.tsv)?|.*\.(dic|dict|lex)", re.I)
_LANGUAGE_MODEL = re.compile(r".*\.(arpa|lm)(\.gz)?", re.I)
_PROBLEMS_LOGGED = 5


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

    Bad rows are logged and listed in `problems`, and the other rows are kept. An utterance whose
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
    else:
        try:
            read_manifest(path, read_manifest_rows(path), None, corpus)
        except NoHeader:
            if not read_lhotse([path], corpus):
                raise
    lexicon = _find_resource(corpus.root, _LEXICON, "lexicon")
    language_model = _find_resource(corpus.root, _LANGUAGE_MODEL, "language model")
    utterances = _fit_to_audio(corpus.utterances)
    return Corpus(str(path), utterances, lexicon, language_model, corpus.problems)


def _fit_to_audio(utterances: list[Utterance]) -> list[Utterance]:
    """Clip end times to their recordings' durations, and clear the channel in mono recordings.

    A mono recording's channel only records the audio's origin. An utterance that starts after its
    recording ends keeps its times, and fails when used.
    """
    paths = {u.audio for u in utterances if u.end is not None or u.channel is not None}
    infos, fitted, overruns = read_each(list(paths), audio_info, FileError), [], []
    for utterance in utterances:
        info = infos.get(utterance.audio)
        if info and info.channels == 1 and utterance.channel is not None:
            utterance = replace(utterance, channel=None)
        if info and (utterance.start or 0) < info.duration < (utterance.end or 0):
            overruns.append(((utterance.end or 0) - info.duration, utterance.audio))
            utterance = replace(utterance, end=info.duration)
        fitted.append(utterance)
    if overruns:
        message = "Clipped %d segments that end past their audio, at most by %.3f s (%s)"
        log.warning(message, len(overruns), *max(overruns))
    return fitted


def _read_folder(corpus: CorpusBuilder) -> None:
    """Detect the format of the corpus in the folder `corpus.root`, and add its utterances."""
    root = corpus.root
    files, closed = list_files(root)
    corpus.problems += [FileError(path, "cannot be opened: permission denied") for path in closed]
    table_folders = {root, *(path for path in list_folder(root) if split_of(path.name))}
    tables = [p for p in files if _TABLE.fullmatch(p.name) and p.parent in table_folders]
    if _read_manifests(tables, read_rows_with_header, corpus):
        return
    if kaldi := {path.parent for path in files if path.name.lower() == "wav.scp"}:
        read_kaldi(kaldi, corpus)
    elif sphinx := [path for path in files if path.suffix.lower() == ".transcription"]:
        for path in sphinx:
            read_sphinx(path, corpus)
    elif not (
        folders.read_librispeech(files, corpus)
        or folders.read_transcribed(files, corpus)
        or _read_manifests(tables, read_ljspeech_rows, corpus)
        or read_lhotse([p for p in files if _LHOTSE.fullmatch(p.name)], corpus)
        or _read_manifests(_readable_text_files(files, root), read_manifest_rows, corpus)
    ):
        _read_labels_from_names(files, tables, corpus)


def _readable_text_files(files: list[Path], root: Path) -> list[Path]:
    """Return the readable `.txt` files directly in `root`, which may be manifests.

    Excel saves tab-separated tables as `.txt`, and LJSpeech-style lists can have any name.
    """
    texts = [path for path in files if path.parent == root and path.suffix.lower() == ".txt"]
    return list(read_each(texts, lambda path: len(read_lines(path)), FileError))


def _read_labels_from_names(files: list[Path], tables: list[Path], corpus: CorpusBuilder) -> None:
    """Add utterances labelled by their file or folder names, for a corpus with no transcripts.

    Raises `FileError` if there seem to be transcripts that could not be read, or no labels.
    """
    for path in tables:
        if any(map(AUDIO_NAME.search, read_lines(path))):
            read_rows_with_header(path)  # raises an error that says why it is not a manifest
    folders.reject_unusable_transcripts(files)
    if folders.read_digit_clips(files, corpus):
        return
    folders.reject_unsupported_lists(files, corpus.root)
    if not folders.read_label_folders(files, corpus):
        held = "recordings but no transcripts" if any(map(is_audio, files)) else "no recordings"
        cause = f'contains {held}. A manifest.csv with the columns "audio" and "text" would do'
        raise FileError(corpus.root, cause)
    log.info("%s has no transcripts, so each folder's name is taken as its words", corpus.root)


def _read_manifests(paths: list[Path], read: Callable[[Path], Rows], corpus: CorpusBuilder) -> bool:
    """Add the utterances of the files that `read` can parse into rows; return whether any can."""
    manifests = _select_manifests(corpus.root, read_each(paths, read, NoHeader))
    splits = splits_by_name(corpus.root, manifests)
    for path, rows in manifests.items():
        read_manifest(path, rows, splits[path], corpus)
    return bool(manifests)


def _select_manifests(root: Path, manifests: dict[Path, Rows]) -> dict[Path, Rows]:
    """Select which of a folder's manifests to read: the only one, or those named like `train.csv`.

    Raises `FileError` if the choice is ambiguous.
    """
    if len(manifests) < 2:
        return manifests
    splits = {path: split for path, split in splits_by_name(root, manifests).items() if split}
    in_two_formats = len({path.with_suffix("") for path in splits}) < len(splits)
    if len(splits) < 2 or in_two_formats:
        names = ", ".join(str(path.relative_to(root)) for path in manifests)
        raise FileError(root, f"contains several manifests ({names}): name the one to read")
    for path in manifests.keys() - splits.keys():
        log.warning("%s is not read, as its name gives no split", path)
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
