"""Readers of corpora that have no manifest: transcripts beside the audio, or labels in names.

Each reader is given all the files below the corpus's root. It adds the utterances that it finds
to a `CorpusBuilder`, and returns whether the files are in its layout.
"""

import logging
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.builder import CorpusBuilder
from seqmodels.data.corpora.fields import BadRow
from seqmodels.data.corpora.paths import SPLIT_NAMES, fold_name, is_audio, split_of, splits_by_name
from seqmodels.data.corpora.transcripts import TRANSCRIPT_SUFFIXES, read_transcript
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Utterance

log = logging.getLogger(__name__)

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_DIGIT_CLIP = re.compile(r"([0-9])_([^_]+)_([0-9]+)")
_TEST_TAKES = 5  # in FSDD, the takes numbered below this are the test set
_UNSUPPORTED_SUFFIXES = frozenset(
    {".cha", ".trs", ".exb", ".stm", ".ctm", ".trn", ".ass", ".ssa", ".sbv", ".sub", ".ttml"}
    | {".lrc", ".doc", ".docx", ".odt", ".rtf", ".pdf"}
)
_LANGUAGE_TAG = re.compile(r"\.[a-z]{2,3}(-\w{2,8})?$")
_NORMALISED = re.compile(r"\.normali[sz]ed$")
_MAY_HOLD_WORDS = (".json", ".xml", ".csv", ".tsv", ".text", ".md", ".html")
_MAY_BE_LISTS, _WORKBOOKS = (".txt", ".tsv", ".csv", ".data", ""), (".xlsx", ".xls", ".ods")
_NAME_AND_TEXT = re.compile(r'[("\s]*+([^\s,;|"]++)[\W\d_]*+\w')


def read_librispeech(files: list[Path], corpus: CorpusBuilder) -> bool:
    """Add the utterances of a LibriSpeech-style corpus; return whether `files` have that layout.

    Each `SPEAKER-CHAPTER.trans.txt` lists the id and transcript of the recordings in its folder.
    """
    listings = [path for path in files if path.name.lower().endswith(".trans.txt")]
    splits = splits_by_name(corpus.root, (path.parent for path in listings))
    for listing in listings:
        with corpus.row(listing):
            for key, (_, text) in corpus.read_keyed_lines(listing).items():
                audio, speaker = corpus.find(key, listing.parent), key.partition("-")[0]
                split = splits[listing.parent]
                corpus.add(Utterance(key, audio, split_words(text), speaker, split, text=text))
    if listings:
        used = {utterance.audio for utterance in corpus.utterances}
        unlisted = [path for path in files if is_audio(path) and path not in used]
        corpus.problems += [FileError(path, "is in no .trans.txt file") for path in unlisted]
    return bool(listings)


def read_transcribed(files: list[Path], corpus: CorpusBuilder) -> bool:
    """Add the recordings that have a transcript file of the same name; return whether any has.

    Unless the transcript names the speakers, a recording's folder is taken as its speaker.
    """
    named: dict[tuple[Path, str], dict[str, Path]] = defaultdict(dict)
    subtitled = defaultdict(list)
    for path in files:
        named[path.parent, fold_name(path.stem)][suffix := path.suffix.lower()] = path
        if suffix in (".srt", ".vtt"):  # talk.en.srt
            subtitled[path.parent, _LANGUAGE_TAG.sub("", fold_name(path.stem))].append(path)
    for key, paths in subtitled.items():
        if len({path.stem for path in paths}) == 1:  # else the spoken language is unknown
            named[key] = {path.suffix.lower(): path for path in paths} | named[key]
    companions = {
        audio: named[audio.parent, fold_name(audio.name)]
        | named[audio.parent, fold_name(audio.stem)]
        for audio in filter(is_audio, files)
    }
    if not any(beside.keys() & TRANSCRIPT_SUFFIXES for beside in companions.values()):
        companions = _match_across_folders(list(companions), files)
    transcribed = {a for a, beside in companions.items() if beside.keys() & TRANSCRIPT_SUFFIXES}
    if not transcribed:
        return False

    splits = splits_by_name(corpus.root, (audio.parent for audio in companions))
    speakers = _speakers_by_folder(corpus.root, splits)
    for audio, beside in companions.items():
        if audio not in transcribed and audio.with_suffix("") in transcribed:
            continue  # SA1.WAV.wav, a converted copy of SA1.WAV
        with corpus.row(audio):
            for utterance in read_transcript(audio, beside, corpus.problems):
                speaker = utterance.speaker or speakers[audio.parent]
                with corpus.row(audio):
                    corpus.add(replace(utterance, speaker=speaker, split=splits[audio.parent]))
    paired = {path for beside in companions.values() for path in beside.values()}
    kinds = {(path.parent, path.suffix.lower()) for path in paired}
    for path in files:
        suffix = path.suffix.lower()
        orphan = suffix in TRANSCRIPT_SUFFIXES and path not in paired
        about_corpus = re.search("readme|licen[cs]e|lexicon|\\.original$", path.stem.lower())
        if orphan and (path.parent, suffix) in kinds and not about_corpus:
            corpus.problems.append(FileError(path, "has no recording of the same name"))
    return True


def _match_across_folders(recordings: list[Path], files: list[Path]) -> dict[Path, dict[str, Path]]:
    """Map each recording to its transcript files, by suffix, matching names across folders.

    This covers `txt/` beside `wav/`, and `NAME.normalized.txt`. Among files of the same name, the
    one whose path shares most folder names with the recording's is chosen. The result is empty
    unless more than half of the recordings get a transcript.
    """
    named = defaultdict(list)
    for path in files:
        if path.suffix.lower() in TRANSCRIPT_SUFFIXES:
            named[_NORMALISED.sub("", fold_name(path.stem))].append(path)

    def companions(audio: Path) -> dict[str, Path]:
        ranks = defaultdict(list)
        for path in named[fold_name(audio.stem)]:
            ranks[len(set(path.parent.parts) & set(audio.parent.parts))].append(path)
        nearest = ranks[max(ranks, default=0)]
        is_clear = len({path.parent for path in nearest}) == 1
        return {path.suffix.lower(): path for path in nearest if is_clear}

    found = {audio: companions(audio) for audio in recordings}
    taken = {(path.parent, path.stem) for paths in found.values() for path in paths.values()}
    return found if 2 * len(taken) > len(recordings) else {}


def reject_unusable_transcripts(files: list[Path]) -> None:
    """Raise `FileError` if a recording has a transcript beside it that cannot be used.

    That is one in an unsupported format, or subtitles in several languages. Otherwise the corpus
    would seem to have none, and each folder's name would be taken as the words of its recordings.
    A file that only might be a transcript gets a warning.
    """
    stems = {(audio.parent, fold_name(audio.stem)) for audio in filter(is_audio, files)}
    for path in files:
        stem = _LANGUAGE_TAG.sub("", fold_name(path.stem))
        is_beside = {(path.parent, stem), (path.parent, fold_name(path.stem))} & stems
        if is_beside and path.suffix.lower() in _UNSUPPORTED_SUFFIXES:
            cause = "is a kind of transcript that we do not read: export it as a TextGrid or text"
            raise FileError(path, cause)
        if is_beside and path.suffix.lower() in TRANSCRIPT_SUFFIXES:
            raise FileError(path, "may be a translation: name the transcript as its recording")
    for path in files:
        if path.suffix.lower() in _MAY_HOLD_WORDS and (path.parent, fold_name(path.stem)) in stems:
            log.warning("%s and its like are not read: list any transcripts in a manifest", path)
            return


def reject_unsupported_lists(files: list[Path], root: Path) -> None:
    """Raise `FileError` if a corpus's transcripts may be in a spreadsheet or list that is not read.

    Otherwise the corpus would seem to have none, and each folder's name would be taken as the words
    of its recordings.
    """
    stems = {fold_name(audio.stem) for audio in filter(is_audio, files)}
    advice = 'a manifest.csv with the columns "audio" and "text", or move it away'
    for path in files:
        if path.parent == root and path.suffix.lower() in _WORKBOOKS:
            raise FileError(path, f"is a workbook that may hold the words: save it as {advice}")
        listed = _listed_stems(path) if path.suffix.lower() in _MAY_BE_LISTS else set()
        if 2 * len(listed & stems) > len(stems):
            raise FileError(path, f"seems to give the recordings' words: make it {advice}")


def _listed_stems(path: Path) -> set[str]:
    """Return the case-folded file names and stems that start a text file's `name text` lines."""
    try:
        rows = filter(None, map(_NAME_AND_TEXT.match, read_lines(path)))
    except FileError:
        return set()
    names = (PureWindowsPath(row[1]) for row in rows)
    return {fold_name(stem) for name in names for stem in (name.name, name.stem)}


def _speakers_by_folder(root: Path, splits: dict[Path, str | None]) -> dict[Path, str | None]:
    """Map each folder of recordings to a speaker's name, taken from the end of the folder's path.

    Components such as `train`, `dev`, `wav` and `audio` are skipped. If all folders would get the
    same speaker, they all get None.
    """
    speakers: dict[Path, str | None] = {}
    for folder, split in splits.items():
        parts = (p for p in folder.relative_to(root).parts if not (split and split_of(p)))
        names = [part for part in parts if part.lower() not in ("wav", "wavs", "audio")]
        speakers[folder] = names[-1] if names else None
    return speakers if len(set(speakers.values())) > 1 else dict.fromkeys(speakers)


def read_digit_clips(files: list[Path], corpus: CorpusBuilder) -> bool:
    """Add recordings named `DIGIT_SPEAKER_TAKE.wav`; return whether `files` have that layout.

    As in the Free Spoken Digit Dataset, takes 0 to 4 are the test set.
    """
    names = {path: _DIGIT_CLIP.fullmatch(path.stem) for path in filter(is_audio, files)}
    clips = {path: match.groups() for path, match in names.items() if match}
    pairs = {(path.parent, digit) for path, (digit, _, _) in clips.items()}
    # Clips in one folder per word are labelled by their folders instead.
    if len(clips) <= len(names) / 2 or len(pairs) == len({folder for folder, _ in pairs}) > 1:
        return False
    divided = len({int(take) < _TEST_TAKES for _, _, take in clips.values()}) > 1
    for path in names:
        with corpus.row(path):
            if path not in clips:
                raise BadRow("is not named DIGIT_SPEAKER_TAKE like the other recordings")
            digit, speaker, take = clips[path]
            split = ("test" if int(take) < _TEST_TAKES else "train") if divided else None
            corpus.add(Utterance(path.stem, path, (DIGITS[int(digit)],), speaker, split))
    return True


def read_label_folders(files: list[Path], corpus: CorpusBuilder) -> bool:
    """Add recordings stored as `[SPLIT/]LABEL/clip.wav`; return whether `files` have that layout.

    The folder's name is the transcript. Folders whose names start with `_` are skipped.
    """
    clips = [path for path in filter(is_audio, files) if not path.parent.name.startswith("_")]
    folders = {path.parent for path in clips} - {corpus.root}
    labels = {folder.name.lower() for folder in folders}
    if len(labels) < 2 or labels <= SPLIT_NAMES.keys():
        return False
    splits = splits_by_name(corpus.root, (folder.parent for folder in folders))
    for path in clips:
        with corpus.row(path):
            if path.parent == corpus.root:
                raise BadRow("is not in a label's folder")
            words = split_words(path.parent.name.replace("_", " "))
            speaker, marked, _ = path.stem.partition("_nohash_")  # as in Speech Commands
            split = splits[path.parent.parent]
            corpus.add(Utterance("", path, words, speaker if marked else None, split))
    return True
