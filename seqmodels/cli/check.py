"""`seqmodels check`: list all of a corpus's problems in one pass, before any training."""

import functools
import hashlib
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from seqmodels.aligner.orthography import is_english
from seqmodels.aligner.spoken_text import as_spoken, spoken_lexicon
from seqmodels.base.errors import AudioError, FileError, SeqmodelsError
from seqmodels.data.audio.reader import read_audio
from seqmodels.data.corpora.layouts import read_layout
from seqmodels.data.corpora.named import corpus_path
from seqmodels.data.text.words import lexicon_spellings
from seqmodels.data.utterance import SPLITS, Corpus, Utterance
from seqmodels.features.mfcc import MFCC
from seqmodels.features.npy import SUFFIX, NpyFiles
from seqmodels.graphs.arpa import read_arpa
from seqmodels.graphs.cmudict.dictionary import english_lexicon
from seqmodels.graphs.letter_lexicon import letter_lexicon
from seqmodels.graphs.lexicon import Lexicon, read_lexicon
from seqmodels.graphs.ngram import UNKNOWN

FRAMES_PER_PHONE = 3  # one for each HMM state

_analysis = functools.cache(MFCC)


@dataclass(frozen=True)
class _Clip:
    """The measurements of one readable utterance, with a hash of its content to find duplicates."""

    utterance: Utterance
    form: str  # its sample rate, or the width of its .npy features
    duration: float
    n_frames: int
    digest: bytes


def check(corpus: str, lexicon: str | None = None, allow_commands: bool = False) -> int:
    """Print a corpus's summary and problems. Return 1 if there are problems, and otherwise 0."""
    found = read_layout(corpus_path(corpus), allow_commands)
    file_errors = list(found.problems)
    if not found.utterances:
        file_errors.append(FileError(corpus, "has no usable utterances"))
    given = _read_lexicon(lexicon or found.lexicon, file_errors)
    found = as_spoken(found, given or _default_lexicon(found))
    words = Counter(word for u in found.utterances for word in u.words if word != UNKNOWN)
    known = given or english_lexicon(words)
    modelled = _language_model_words(found.language_model, given, file_errors)
    clips, audio_errors = _analyse(found.utterances)
    audio_clips, npy_clips = ([c for c in clips if _has_features(c.utterance) == w] for w in (0, 1))

    problems = {
        "Rows and files that cannot be read": list(map(str, file_errors)),
        "Unusable audio": audio_errors,
        "Empty transcripts": [u.id for u in found.utterances if not u.words],
        "Clips too short for their words": _too_short(clips, letter_lexicon(words) | known),
        "Recordings at another sample rate than most": _unusual_formats(audio_clips),
        "Features of another width than most": _unusual_formats(npy_clips),
        "The same audio more than once": _duplicates(clips),
        "Words missing from the lexicon": _missing(words, set(given)) if given else [],
    }
    not_english = [] if given else _missing(words, set(known))
    notes = {
        "Note: no lexicon is given, and CMUdict lacks": not_english,
        "Note: the language model lacks": _missing(words, modelled) if modelled else [],
    }
    print(_summary(found, clips, words))
    for title, lines in (problems | notes).items():
        if lines:
            print(f"\n{title} ({len(lines)}):", *map(_printable, lines), sep="\n  ")
    count = sum(map(len, problems.values()))
    print(f"\n{count or 'No'} problem{'' if count == 1 else 's'} found.")
    return 1 if count else 0


def _default_lexicon(corpus: Corpus) -> Lexicon:
    """Return the lexicon by which training reads the transcripts when none is given."""
    words = {word for utterance in corpus.utterances for word in utterance.words}
    if not any(map(str.isalpha, "".join(words))):
        return letter_lexicon(words)
    return english_lexicon(words) if is_english(words) else spoken_lexicon(corpus)


def _read_lexicon(path: str | Path | None, errors: list[FileError]) -> Lexicon:
    """Return the lexicon at `path`, or an empty one, appending any problems to `errors`."""
    try:
        return read_lexicon(path, errors) if path else {}
    except FileError as error:
        errors.append(error)
        return {}


def _language_model_words(path: Path | None, lexicon: Lexicon, errors: list[FileError]) -> set[str]:
    """Return the vocabulary of an ARPA file, or an empty set, appending any problem to `errors`."""
    try:
        return set(read_arpa(path, lexicon_spellings(lexicon)).words) if path else set()
    except FileError as error:
        errors.append(error)
        return set()


def _analyse(utterances: list[Utterance]) -> tuple[list[_Clip], list[str]]:
    """Extract features as training does. Return the usable clips, and the others' errors."""
    clips, errors = [], []
    for utterance in utterances:
        try:
            clips.append((_npy_clip if _has_features(utterance) else _audio_clip)(utterance))
        except AudioError as error:
            errors.append(f"{utterance.id} [{error.status}] {error}")
        except SeqmodelsError as error:  # a sample rate too low for speech
            errors.append(f"{utterance.id} [unreadable] {utterance.audio}: {error}")
    return clips, errors


def _audio_clip(utterance: Utterance) -> _Clip:
    span = utterance.start, utterance.end
    samples, rate = read_audio(utterance.audio, None, *span, utterance.channel)
    frames = _analysis(rate)(samples, utterance.audio)
    digest = hashlib.sha256(samples.tobytes()).digest()
    return _Clip(utterance, f"{rate} Hz", frames.duration, len(frames.values), digest)


def _has_features(utterance: Utterance) -> bool:
    """Return whether the utterance's file is a .npy array of features rather than audio."""
    return utterance.audio.suffix.lower() == SUFFIX


def _npy_clip(utterance: Utterance) -> _Clip:
    """Measure an utterance's .npy file. The whole file is used, since its frame rate is unknown."""
    values = NpyFiles(hop=1.0).read(replace(utterance, start=None, end=None)).values
    stretch = repr((utterance.start, utterance.end)).encode()
    digest = hashlib.sha256(values.tobytes() + stretch).digest()
    return _Clip(utterance, f"{values.shape[1]} features", 0.0, len(values), digest)


def _too_short(clips: list[_Clip], lexicon: Lexicon) -> list[str]:
    """Return a message for each clip with fewer than three frames for each of its phones."""
    lines = []
    for clip in clips:
        phones = sum(min(map(len, lexicon[w])) for w in clip.utterance.words if w != UNKNOWN)
        if clip.n_frames < FRAMES_PER_PHONE * phones:
            source = f"{clip.duration:.2f} s" if clip.duration else "its file"
            lines.append(
                f"{clip.utterance.id}: {source} gives {clip.n_frames} frames, "
                f"but its {phones} phones need {FRAMES_PER_PHONE * phones}"
            )
    return lines


def _unusual_formats(clips: list[_Clip]) -> list[str]:
    """Return a message for each file whose sample rate or feature width is not the most common."""
    forms = {clip.utterance.audio: clip.form for clip in clips}
    counts = Counter(forms.values())
    usual = max(counts, key=lambda form: counts[form], default=None)
    return [f"{path}: {form}, not {usual}" for path, form in forms.items() if form != usual]


def _duplicates(clips: list[_Clip]) -> list[str]:
    """Return a message for each group of utterances that have identical audio."""
    copies = defaultdict(list)
    for clip in clips:
        copies[clip.digest].append(clip.utterance)
    return [
        ", ".join(u.id + (f" ({u.split})" if u.split else "") for u in group)
        + (", with different transcripts" if len({u.words for u in group}) > 1 else "")
        for group in copies.values()
        if len(group) > 1
    ]


def _missing(words: Counter[str], known: set[str]) -> list[str]:
    """Return "word: count" for each word that is not in `known`, most frequent first."""
    return [f"{word}: {count}" for word, count in words.most_common() if word not in known]


def _summary(corpus: Corpus, clips: list[_Clip], words: Counter[str]) -> str:
    speakers = {utterance.speaker for utterance in corpus.utterances} - {None}
    sizes = {split: len(corpus.split(split)) for split in SPLITS}
    splits = ", ".join(f"{split} {size}" for split, size in sizes.items() if size)
    rows = {
        "Corpus": corpus.name,
        "Utterances": f"{len(corpus.utterances)} ({splits or 'no split given'})",
        "Speakers": len(speakers) or "not given",
        "Words": f"{words.total()} ({len(words)} different)",
        "Audio": f"{sum(clip.duration for clip in clips) / 60:.1f} minutes usable",
    }
    if n_files := len({c.utterance.audio for c in clips if _has_features(c.utterance)}):
        rows["Audio"] = f"{n_files} usable files of features"
    return "\n".join(_printable(f"{name:<11} {value}") for name, value in rows.items())


def _printable(line: str) -> str:
    """Escape a line's control characters, and any characters that standard output cannot encode."""
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    encoding = sys.stdout.encoding or "utf-8"
    return line.encode(encoding, "backslashreplace").decode(encoding)
