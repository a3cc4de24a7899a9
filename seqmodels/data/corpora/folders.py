"""Readers of corpora that have no manifest: transcripts beside the audio, or labels in names.

Each reader is given all the files below the corpus's root. It adds the utterances that it finds
to a `CorpusBuilder`, and returns whether the files are in its layout.
"""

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

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_DIGIT_CLIP = re.compile(r"([0-9])_([^_]+)_([0-9]+)")
_TEST_TAKES = 5  # in FSDD, the takes numbered below this are the test set
_UNSUPPORTED_SUFFIXES = frozenset(
    {".cha", ".trs", ".exb", ".stm", ".ctm", ".trn", ".ass", ".ssa", ".sbv", ".sub", ".ttml"}
    | {".lrc", ".doc", ".docx", ".odt", ".rtf", ".pdf"}
)
_ABOUT_CORPUS = re.compile(r"readme|licen[cs]e|copying|citation|lexicon|\.original$", re.IGNORECASE)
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
    return bool(listings)


def read_transcribed(files: list[Path], corpus: CorpusBuilder) -> bool:
    """Add the recordings that have a transcript file of the same name; return whether any has.

    Unless the transcript names the speakers, a recording's folder is taken as its speaker.
    """
    companions = find_companions(files)
    transcribed = {audio for audio, own in companions.items() if any(map(_is_transcript, own))}
    if not transcribed:
        return False

    splits = splits_by_name(corpus.root, (audio.parent for audio in companions))
    speakers = speakers_by_folder(corpus.root, splits)
    for audio, beside in companions.items():
        if audio not in transcribed and audio.with_suffix("") in transcribed:
            continue  # SA1.WAV.wav, a converted copy of SA1.WAV
        corpus.sources |= dict.fromkeys(filter(_is_transcript, beside))
        with corpus.row(audio, audio=audio):
            if audio not in transcribed:
                reject_unread_namesakes(beside)
            for utterance in read_transcript(audio, beside, corpus):
                speaker = utterance.speaker or speakers[audio.parent]
                with corpus.row(audio):
                    corpus.add(replace(utterance, speaker=speaker, split=splits[audio.parent]))
    return True


def _is_transcript(path: Path) -> bool:
    return path.suffix.lower() in TRANSCRIPT_SUFFIXES


def find_companions(files: list[Path]) -> dict[Path, list[Path]]:
    """Map each recording among `files` to the other files of its name.

    Those in its own folder come first. Only if none is a transcript are `NAME.en.srt`,
    `NAME.normalized.txt` and a parallel folder, such as `txt/` beside `wav/`, tried.
    """
    companions: dict[Path, list[Path]] = {audio: [] for audio in filter(is_audio, files)}
    beside, anywhere = defaultdict(list), defaultdict(list)
    for audio in companions:
        beside[audio.parent, fold_name(audio.stem)].append(audio)
        anywhere[fold_name(audio.stem)].append(audio)
    for audio in companions:  # a.wav.txt
        beside[audio.parent, fold_name(audio.name)].append(audio)
    others = []
    for path in files:
        if path not in companions:
            owners = _same_case(beside.get((path.parent, fold_name(path.stem)), []), path.stem)
            for audio in owners:
                companions[audio].append(path)
            others += [path] if not owners and _is_transcript(path) else []

    audio_folders = {audio.parent for audio in companions}
    lacking = {audio for audio, own in companions.items() if not any(map(_is_transcript, own))}
    for path in others if lacking else ():
        is_subtitles = path.suffix.lower() in (".srt", ".vtt")
        stem = (_LANGUAGE_TAG if is_subtitles else _NORMALISED).sub("", path.stem)
        if path.parent in audio_folders:
            owners = _same_case(beside.get((path.parent, fold_name(stem)), []), stem)
        else:
            owners = _nearest(_same_case(anywhere.get(fold_name(stem), []), stem), path)
        for audio in lacking.intersection(owners):
            companions[audio].append(path)
    return companions


def _same_case(recordings: list[Path], stem: str) -> list[Path]:
    """Return the recordings named exactly `stem`, or all of them if they differ from it in case."""
    return [audio for audio in recordings if stem in (audio.stem, audio.name)] or recordings


def _nearest(recordings: list[Path], path: Path) -> list[Path]:
    """Return the recordings whose paths share the most folder names with `path`."""
    shared = [len(set(audio.parent.parts) & set(path.parent.parts)) for audio in recordings]
    most = max(shared, default=0)
    return [audio for audio, n in zip(recordings, shared, strict=True) if n == most]


def reject_unread_namesakes(companions: list[Path]) -> None:
    """Raise `FileError` if a file named as a recording may be a transcript that we cannot read."""
    for path in companions:
        if path.suffix.lower() in _UNSUPPORTED_SUFFIXES:
            cause = "is a kind of transcript that we do not read: export it as a TextGrid or text"
            raise FileError(path, cause)
        if path.suffix.lower() in _MAY_HOLD_WORDS:
            cause = "may be a transcript of a kind that we do not read"
            raise FileError(path, f"{cause}: export it as a TextGrid or text, or move it away")


def report_unread_files(files: list[Path], corpus: CorpusBuilder) -> None:
    """Record each file that could be a transcript, but that no layout has read.

    One that is stored like the transcripts that were read has lost its recording, which is a
    problem. The others are only noted as unused.
    """
    kinds = {(path.parent, path.suffix.lower()) for path in corpus.sources if _is_transcript(path)}
    by_name = any(map(is_audio, corpus.sources))
    stems = {fold_name(path.stem) for path in filter(is_audio, files)}
    suffixes = {
        *TRANSCRIPT_SUFFIXES,
        *_UNSUPPORTED_SUFFIXES,
        *_MAY_HOLD_WORDS,
        *_WORKBOOKS,
        ".jsonl",
    }
    for path in files:
        suffix = path.suffix.lower()
        if suffix not in suffixes or path in corpus.sources or _ABOUT_CORPUS.search(path.stem):
            continue
        has_recording = {fold_name(path.stem), _LANGUAGE_TAG.sub("", fold_name(path.stem))} & stems
        if has_recording and _is_transcript(path):
            corpus.unused["not used, as its recording has a nearer transcript"].append(path)
        elif by_name and (path.parent, suffix) in kinds:
            corpus.problems.append(FileError(path, "has no recording of the same name"))
        else:
            corpus.unused["not used, as it is no manifest or transcript that we can read"].append(
                path
            )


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


def speakers_by_folder(root: Path, splits: dict[Path, str | None]) -> dict[Path, str | None]:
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
        with corpus.row(path, audio=path):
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
    for path in sorted(set(filter(is_audio, files)) - set(clips)):
        corpus.unused['not used, as its folder\'s name starts with "_"'].append(path)
    splits = splits_by_name(corpus.root, (folder.parent for folder in folders))
    for path in clips:
        with corpus.row(path, audio=path):
            if path.parent == corpus.root:
                raise BadRow("is not in a label's folder")
            words = split_words(path.parent.name.replace("_", " "))
            speaker, marked, _ = path.stem.partition("_nohash_")  # as in Speech Commands
            split = splits[path.parent.parent]
            corpus.add(Utterance("", path, words, speaker if marked else None, split))
    return True
