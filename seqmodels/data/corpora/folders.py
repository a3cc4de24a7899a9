"""Corpora that are only files in folders: transcripts beside the audio, or words in the names."""

import logging
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from seqmodels.base.errors import FileError
from seqmodels.data.corpora.collector import BadRow, Collector
from seqmodels.data.corpora.names import SPLIT_NAMES, fold, is_audio, split_named, splits_by_name
from seqmodels.data.corpora.transcripts import TRANSCRIPT_SUFFIXES, UNREAD_SUFFIXES, read_transcript
from seqmodels.data.text.words import read_lines, split_words
from seqmodels.data.utterance import Utterance

log = logging.getLogger(__name__)

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_DIGIT_CLIP = re.compile(r"([0-9])_([^_]+)_([0-9]+)")
_TEST_TAKES = 5
_LANGUAGE_TAG = re.compile(r"\.[a-z]{2,3}(-\w{2,8})?$")
_NORMALISED = re.compile(r"\.normali[sz]ed$")
_MAY_HOLD_WORDS = (".json", ".xml", ".csv", ".tsv", ".text", ".md", ".html")
_MAY_BE_LISTS, _WORKBOOKS = (".txt", ".tsv", ".csv", ".data", ""), (".xlsx", ".xls", ".ods")
_NAME_AND_TEXT = re.compile(r'[("\s]*+([^\s,;|"]++)[\W\d_]*+\w')

# Each reader takes all the files below the root, and says whether they are in its layout.


def read_librispeech(files: list[Path], found: Collector) -> bool:
    """`SPEAKER-CHAPTER.trans.txt` holds an id and its words for each recording beside it."""
    listings = [path for path in files if path.name.lower().endswith(".trans.txt")]
    splits = splits_by_name(found.root, (path.parent for path in listings))
    for listing in listings:
        with found.row(listing):
            for key, (_, text) in found.keyed_lines(listing).items():
                audio, speaker = found.find(key, listing.parent), key.partition("-")[0]
                split = splits[listing.parent]
                found.add(Utterance(key, audio, split_words(text), speaker, split, text=text))
    if listings:
        used = {utterance.audio for utterance in found.utterances}
        unlisted = [path for path in files if is_audio(path) and path not in used]
        found.problems += [FileError(path, "is in no .trans.txt file") for path in unlisted]
    return bool(listings)


def read_transcribed(files: list[Path], found: Collector) -> bool:
    """Each recording has a transcript of the same name, and its folder names its speaker."""
    named: dict[tuple[Path, str], dict[str, Path]] = defaultdict(dict)
    subtitled = defaultdict(list)
    for path in files:
        named[path.parent, fold(path.stem)][suffix := path.suffix.lower()] = path
        if suffix in (".srt", ".vtt"):  # talk.en.srt
            subtitled[path.parent, _LANGUAGE_TAG.sub("", fold(path.stem))].append(path)
    for key, paths in subtitled.items():
        if len({path.stem for path in paths}) == 1:  # of several languages, any may be the spoken
            named[key] = {path.suffix.lower(): path for path in paths} | named[key]
    companions = {
        audio: named[audio.parent, fold(audio.name)] | named[audio.parent, fold(audio.stem)]
        for audio in filter(is_audio, files)
    }
    if not any(beside.keys() & TRANSCRIPT_SUFFIXES for beside in companions.values()):
        companions = _from_elsewhere(list(companions), files)
    transcribed = {a for a, beside in companions.items() if beside.keys() & TRANSCRIPT_SUFFIXES}
    if not transcribed:
        return False

    splits = splits_by_name(found.root, (audio.parent for audio in companions))
    speakers = _speakers_by_folder(found.root, splits)
    for audio, beside in companions.items():
        if audio not in transcribed and audio.with_suffix("") in transcribed:
            continue  # SA1.WAV.wav, a converted copy of SA1.WAV
        with found.row(audio):
            for utterance in read_transcript(audio, beside, found.problems):
                speaker = utterance.speaker or speakers[audio.parent]
                with found.row(audio):
                    found.add(replace(utterance, speaker=speaker, split=splits[audio.parent]))
    paired = {path for beside in companions.values() for path in beside.values()}
    kinds = {(path.parent, path.suffix.lower()) for path in paired}
    for path in files:
        suffix = path.suffix.lower()
        orphan = suffix in TRANSCRIPT_SUFFIXES and path not in paired
        about_corpus = re.search("readme|licen[cs]e|lexicon|\\.original$", path.stem.lower())
        if orphan and (path.parent, suffix) in kinds and not about_corpus:
            found.problems.append(FileError(path, "has no recording of the same name"))
    return True


def _from_elsewhere(recordings: list[Path], files: list[Path]) -> dict[Path, dict[str, Path]]:
    """Transcripts in a tree of their own, such as `txt/` beside `wav/`, or `NAME.normalized.txt`.

    Of several with one name, it is the one whose folders are named most like the recording's.
    """
    named = defaultdict(list)
    for path in files:
        if path.suffix.lower() in TRANSCRIPT_SUFFIXES:
            named[_NORMALISED.sub("", fold(path.stem))].append(path)

    def companions(audio: Path) -> dict[str, Path]:
        ranks = defaultdict(list)
        for path in named[fold(audio.stem)]:
            ranks[len(set(path.parent.parts) & set(audio.parent.parts))].append(path)
        nearest = ranks[max(ranks, default=0)]
        is_clear = len({path.parent for path in nearest}) == 1
        return {path.suffix.lower(): path for path in nearest if is_clear}

    found = {audio: companions(audio) for audio in recordings}
    taken = {(path.parent, path.stem) for own in found.values() for path in own.values()}
    return found if 2 * len(taken) > len(recordings) else {}


def refuse_unread_transcripts(files: list[Path]) -> None:
    """Or the names of the folders would be taken for the words."""
    stems = {(audio.parent, fold(audio.stem)) for audio in filter(is_audio, files)}
    for path in files:
        stem = _LANGUAGE_TAG.sub("", fold(path.stem))
        is_beside = {(path.parent, stem), (path.parent, fold(path.stem))} & stems
        if is_beside and path.suffix.lower() in UNREAD_SUFFIXES:
            cause = "is a kind of transcript that we do not read: export it as a TextGrid or text"
            raise FileError(path, cause)
        if is_beside and path.suffix.lower() in TRANSCRIPT_SUFFIXES:
            raise FileError(path, "may be a translation: name the transcript as its recording")
    for path in files:
        if path.suffix.lower() in _MAY_HOLD_WORDS and (path.parent, fold(path.stem)) in stems:
            log.warning(
                "%s and its like are not read: list any words of theirs in a manifest", path
            )
            return


def refuse_unread_lists(files: list[Path], root: Path) -> None:
    """The same for a file that gives most recordings their words, in a form that we do not read."""
    stems = {fold(audio.stem) for audio in filter(is_audio, files)}
    cure = 'a manifest.csv with the columns "audio" and "text", or move it away'
    for path in files:
        if path.parent == root and path.suffix.lower() in _WORKBOOKS:
            raise FileError(path, f"is a workbook that may hold the words: save it as {cure}")
        if path.suffix.lower() in _MAY_BE_LISTS and 2 * len(_named_in(path) & stems) > len(stems):
            raise FileError(path, f"seems to give the recordings' words: make it {cure}")


def _named_in(path: Path) -> set[str]:
    """The stems of the names that begin its lines, where text follows them."""
    try:
        rows = filter(None, map(_NAME_AND_TEXT.match, read_lines(path)))
    except FileError:
        return set()
    names = (PureWindowsPath(row[1]) for row in rows)
    return {fold(stem) for name in names for stem in (name.name, name.stem)}


def _speakers_by_folder(root: Path, splits: dict[Path, str | None]) -> dict[Path, str | None]:
    """One folder for everything, such as `wav/`, says nothing about who speaks."""
    speakers: dict[Path, str | None] = {}
    for folder, split in splits.items():
        names = [
            part
            for part in folder.relative_to(root).parts
            if not (split and split_named(part)) and part.lower() not in ("wav", "wavs", "audio")
        ]
        speakers[folder] = names[-1] if names else None
    return speakers if len(set(speakers.values())) > 1 else dict.fromkeys(speakers)


def read_digit_clips(files: list[Path], found: Collector) -> bool:
    """`DIGIT_SPEAKER_TAKE.wav`, as in FSDD: the first five takes are for testing."""
    names = {path: _DIGIT_CLIP.fullmatch(path.stem) for path in filter(is_audio, files)}
    clips = {path: match.groups() for path, match in names.items() if match}
    # Clips sorted into folders of words take their labels from those.
    if len(clips) <= len(names) / 2 or _sorted_by_digit(clips):
        return False
    divided = len({int(take) < _TEST_TAKES for _, _, take in clips.values()}) > 1
    for path in names:
        with found.row(path):
            if path not in clips:
                raise BadRow("is not named DIGIT_SPEAKER_TAKE like the other recordings")
            digit, speaker, take = clips[path]
            split = ("test" if int(take) < _TEST_TAKES else "train") if divided else None
            found.add(Utterance(path.stem, path, (DIGITS[int(digit)],), speaker, split))
    return True


def _sorted_by_digit(clips: dict[Path, tuple[str, ...]]) -> bool:
    pairs = {(path.parent, digit) for path, (digit, _, _) in clips.items()}
    return len(pairs) == len({folder for folder, _ in pairs}) > 1


def read_label_folders(files: list[Path], found: Collector) -> bool:
    """`LABEL/clip.wav` or `SPLIT/LABEL/clip.wav`. A name that starts with `_` is not a label."""
    clips = [path for path in filter(is_audio, files) if not path.parent.name.startswith("_")]
    folders = {path.parent for path in clips} - {found.root}
    labels = {folder.name.lower() for folder in folders}
    if len(labels) < 2 or labels <= SPLIT_NAMES.keys():
        return False
    splits = splits_by_name(found.root, (folder.parent for folder in folders))
    for path in clips:
        with found.row(path):
            if path.parent == found.root:
                raise BadRow("is not in a label's folder")
            words = split_words(path.parent.name.replace("_", " "))
            speaker, marked, _ = path.stem.partition("_nohash_")  # as in Speech Commands
            split = splits[path.parent.parent]
            found.add(Utterance("", path, words, speaker if marked else None, split))
    return True
