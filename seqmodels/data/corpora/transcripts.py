"""Reading of one recording's transcript file: plain or timed text, TextGrid, ELAN or subtitles."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora import tiers
from seqmodels.data.corpora.speaker_channels import assign_speaker_channels
from seqmodels.data.text.elan import read_elan
from seqmodels.data.text.lines import read_lines, strip_markup
from seqmodels.data.text.numbers import parse_number
from seqmodels.data.text.subtitles import TIMES_IN_BRACKETS, is_timing, read_subtitles
from seqmodels.data.text.textgrid import read_textgrid
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment, Utterance

# In order of preference, for a recording that has several.
PLAIN_SUFFIXES = (".lab", ".txt", ".wrd")
TRANSCRIPT_SUFFIXES = (*PLAIN_SUFFIXES, ".textgrid", ".eaf", ".srt", ".vtt")
TIMIT_RATE = 16000  # Hz

_NO_LABEL = re.compile(r"(\\\t)?-?\d+[.,]\d+\t-?\d+[.,]\d+\s*")  # Audacity's lines with no text
_SCORE = re.compile(r"(?<=\S) -\d+\.\d{6}$")  # HTK's log-likelihood after a label
_WORD_OF_PHONE = re.compile(r"(\S+) -?\d+\.\d{6} (\S+)")  # HTK's "phone score word"
_XLABEL = re.compile(r"^#\s*\n\s*\d+\.\d+\s+\d+\s", re.MULTILINE)  # Festival's phone labels


def read_transcript(
    audio: Path, beside: dict[str, Path], problems: list[FileError]
) -> list[Utterance]:
    """Return the utterances, with empty ids, that a recording's transcript files describe.

    Args:
        audio: The recording.
        beside: The files of the same name as the recording, keyed by lower-case suffix.
        problems: A list to which conflicts between transcript files are appended.
    """
    sources = [beside[suffix] for suffix in TRANSCRIPT_SUFFIXES if suffix in beside]
    if not sources:
        raise FileError(audio, "has no .lab, .txt, .TextGrid, .eaf, .srt or .vtt of the same name")
    grid = read_textgrid(beside[".textgrid"]) if ".textgrid" in beside else {}
    phones = _timit_phones(beside[".phn"], audio) if ".phn" in beside else None
    for source in sources:
        if (suffix := source.suffix.lower()) == ".textgrid":
            return assign_speaker_channels(tiers.from_textgrid(source, audio, grid, phones))
        if suffix not in PLAIN_SUFFIXES or _is_subtitles(source):
            return assign_speaker_channels(_from_cues(source, audio))
        text = _read_label_text(source, beside.get(".txt") if suffix == ".lab" else None, problems)
        if text is not None:
            phones = phones or tiers.find_phones(grid)
            return [Utterance("", audio, split_words(text), phones=phones, text=text)]
    raise FileError(sources[0], "marks where there is speech, but not what is said")


def _is_subtitles(path: Path) -> bool:
    """Return whether a text file contains subtitles, which editors often save as `.txt`."""
    return any(map(is_timing, read_lines(path)[:10]))


def _from_cues(path: Path, audio: Path) -> list[Utterance]:
    """Return one utterance for each subtitle cue or ELAN speech annotation in the file `path`."""
    if path.suffix.lower() == ".eaf":
        by_speaker = tiers.select_speech_tiers(path, read_elan(path, audio))
    else:
        by_speaker = read_subtitles(path)
    utterances: list[Utterance] = []
    for speaker, cues in by_speaker.items():
        utterances += tiers.from_turns(audio, speaker or None, cues)
    if not utterances:
        raise FileError(path, "has no words")
    return utterances


def _read_label_text(path: Path, other_file: Path | None, problems: list[FileError]) -> str | None:
    """Return the transcript in a `.lab`, `.txt` or `.wrd` file, or None if it has other labels.

    `other_file` is a `.txt` beside a `.lab`, and may be the transcript instead. If both seem to be
    transcripts but their words differ, that is appended to `problems`.
    """
    text, is_timed = _read_plain_or_timed(path)
    words = split_words(text)
    labels = [word for word in words if parse_number(word) is None]
    has_times = is_timed or len(words) >= 3 * len(labels)
    is_activity = tiers.is_voice_activity(labels)
    if has_times and is_activity:
        return None
    try:
        other = split_words(_read_plain_or_timed(other_file)[0]) if other_file else words
    except FileError:
        return text
    if other_file and other and other != words:
        is_unlike = 2 * len(set(words) & set(other)) < len(set(words))
        if not words or (is_unlike and (is_timed or is_activity or _XLABEL.search(text))):
            return None  # empty, or labels such as phones, chords or speaker turns
        problems.append(FileError(other_file, f"is not read, and has other words than {path.name}"))
    return text


def _read_plain_or_timed(path: Path) -> tuple[str, bool]:
    """Return a transcript file's text, and whether its lines had the form `start end label`.

    TIMIT, HTK and Audacity write such lines. Their times are dropped.
    """
    lines = [strip_markup(TIMES_IN_BRACKETS.sub("", line)) for line in read_lines(path)]
    lines = [line for line in lines if line.strip() and not _NO_LABEL.fullmatch(line)]
    timed = [segment for segment in map(_parse_timed_label, lines) if segment]
    if timed and len(timed) == len(lines):
        # "1 2 3" is three words. Times are sample counts or have decimals.
        like_times = timed[-1].end >= 1000 or re.search(r"[.,]\d", lines[-1].split()[1])
        placed = len(timed) > 1 or timed[0].start == 0 or "\t" in lines[0]
        if (like_times and placed) or path.suffix.lower() == ".wrd":
            return tiers.join_labels(_words_of_phones(timed) or timed), True
    return "\n".join(lines), False


def _words_of_phones(labels: list[Segment]) -> list[Segment]:
    """Return the words of an HTK phone alignment, where a word follows its first phone's score."""
    found = ((_WORD_OF_PHONE.fullmatch(label.text), label) for label in labels)
    return [replace(label, text=match[2]) for match, label in found if match and match[1] != "sil"]


def _parse_timed_label(line: str) -> Segment | None:
    """Parse a `start end label` line, keeping the file's time unit. Return None for other lines."""
    fields = line.split(maxsplit=2)
    if len(fields) == 3:
        start, end = parse_number(fields[0]), parse_number(fields[1])
        if start is not None and end is not None and 0 <= start <= end:
            return Segment(_SCORE.sub("", fields[2].strip()), start, end)
    return None


def _timit_phones(path: Path, audio: Path) -> tuple[Segment, ...]:
    """Read a TIMIT `.phn` file, converting its sample indices to seconds."""
    phones = []
    for number, line in enumerate(read_lines(path), 1):
        if phone := _parse_timed_label(line):
            phones.append(phone)
        elif line.strip():
            raise FileError(path, "needs a first sample, a last sample and a phone", number)
    rate = TIMIT_RATE
    with suppress(FileError):  # a bad recording is reported when it is used
        info = audio_info(audio)
        # A resampled copy often keeps the sample numbers of the original.
        last = phones[-1].end if phones else 0
        rate = min(info.sample_rate, TIMIT_RATE, key=lambda r: abs(last / r - info.duration))
    return tuple(Segment(phone.text, phone.start / rate, phone.end / rate) for phone in phones)
