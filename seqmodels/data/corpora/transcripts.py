"""What lies beside one recording: plain or timed text, a TextGrid, an ELAN file or subtitles."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora.speaker_channels import on_own_channels
from seqmodels.data.corpora.tiers import (
    from_textgrid,
    from_turns,
    marks_activity,
    phones_of,
    speech_in,
    text_of,
)
from seqmodels.data.text.elan import read_elan
from seqmodels.data.text.subtitles import TIMES_IN_BRACKETS, is_timing, read_subtitles
from seqmodels.data.text.textgrid import read_textgrid
from seqmodels.data.text.words import parse_number, read_lines, split_words, without_markup
from seqmodels.data.utterance import Segment, Utterance

# Where a recording has several, the first that holds words gives them.
PLAIN_SUFFIXES = (".lab", ".txt", ".wrd")
TRANSCRIPT_SUFFIXES = (*PLAIN_SUFFIXES, ".textgrid", ".eaf", ".srt", ".vtt")
UNREAD_SUFFIXES = frozenset(
    {
        ".cha",
        ".trs",
        ".exb",
        ".stm",
        ".ctm",
        ".ass",
        ".ssa",
        ".sbv",
        ".sub",
        ".ttml",
        ".lrc",
        ".trn",
    }
    | {".doc", ".docx", ".odt", ".rtf", ".pdf"}
)
TIMIT_RATE = 16000

_NO_LABEL = re.compile(r"(\\\t)?-?\d+[.,]\d+\t-?\d+[.,]\d+\s*")  # Audacity's, and their frequencies
_SCORE = re.compile(r"(?<=\S) -\d+\.\d{6}$")  # HTK's, after a label that it has aligned
_WORD_OF_PHONE = re.compile(r"(\S+) -?\d+\.\d{6} (\S+)")  # HTK's, where a word begins
_XLABEL = re.compile(r"^#\s*\n\s*\d+\.\d+\s+\d+\s", re.MULTILINE)  # Festival's phones


def read_transcript(
    audio: Path, beside: dict[str, Path], problems: list[FileError]
) -> list[Utterance]:
    """The utterances in a recording, still unnamed. `beside` holds its companions by suffix."""
    sources = [beside[suffix] for suffix in TRANSCRIPT_SUFFIXES if suffix in beside]
    if not sources:
        raise FileError(audio, "has no .lab, .txt, .TextGrid, .eaf, .srt or .vtt of the same name")
    tiers = read_textgrid(beside[".textgrid"]) if ".textgrid" in beside else {}
    phones = _timit_phones(beside[".phn"], audio) if ".phn" in beside else None
    for source in sources:
        if (suffix := source.suffix.lower()) == ".textgrid":
            return on_own_channels(from_textgrid(source, audio, tiers, phones))
        if suffix not in PLAIN_SUFFIXES or _holds_cues(source):
            return on_own_channels(_from_cues(source, audio))
        text = _text(source, beside.get(".txt") if suffix == ".lab" else None, problems)
        if text is not None:
            phones = phones or phones_of(tiers)
            return [Utterance("", audio, split_words(text), phones=phones, text=text)]
    raise FileError(sources[0], "marks where there is speech, but not what is said")


def _holds_cues(path: Path) -> bool:
    """Editors and browsers save subtitles as `.txt`."""
    return any(map(is_timing, read_lines(path)[:10]))


def _from_cues(path: Path, audio: Path) -> list[Utterance]:
    is_elan = path.suffix.lower() == ".eaf"
    spoken = speech_in(path, read_elan(path, audio)) if is_elan else read_subtitles(path)
    utterances = [u for name, own in spoken.items() for u in from_turns(audio, name or None, own)]
    if not utterances:
        raise FileError(path, "has no words")
    return utterances


def _text(path: Path, rival: Path | None, problems: list[FileError]) -> str | None:
    """None if the file holds other labels than words. `rival` might hold the words too."""
    text, is_timed = _plain_or_timed(path)
    words = split_words(text)
    labels = [word for word in words if parse_number(word) is None]
    has_times = is_timed or len(words) >= 3 * len(labels)
    is_activity = marks_activity(labels)
    if has_times and is_activity:
        return None
    try:
        other = split_words(_plain_or_timed(rival)[0]) if rival else words
    except FileError:
        return text
    if rival and other and other != words:
        is_foreign = 2 * len(set(words) & set(other)) < len(set(words))
        if not words or (is_foreign and (is_timed or is_activity or _XLABEL.search(text))):
            return None  # nothing, phones, chords, speakers' turns and the like
        problems.append(FileError(rival, f"is not read, and has other words than {path.name}"))
    return text


def _plain_or_timed(path: Path) -> tuple[str, bool]:
    """Plain text, or lines of a start, an end and text, as TIMIT, HTK and Audacity write them."""
    lines = [without_markup(TIMES_IN_BRACKETS.sub("", line)) for line in read_lines(path)]
    lines = [line for line in lines if line.strip() and not _NO_LABEL.fullmatch(line)]
    timed = [segment for segment in map(_timed, lines) if segment]
    if timed and len(timed) == len(lines):
        # "1 2 3" is three words. Times are sample counts or have decimals.
        like_times = timed[-1].end >= 1000 or re.search(r"[.,]\d", lines[-1].split()[1])
        placed = len(timed) > 1 or timed[0].start == 0 or "\t" in lines[0]
        if (like_times and placed) or path.suffix.lower() == ".wrd":
            return text_of(_words_of_phones(timed) or timed), True
    return "\n".join(lines), False


def _words_of_phones(labels: list[Segment]) -> list[Segment]:
    """HTK's alignment of phones names each word, and each pause, beside its first phone."""
    found = ((_WORD_OF_PHONE.fullmatch(label.text), label) for label in labels)
    return [replace(label, text=own[2]) for own, label in found if own and own[1] != "sil"]


def _timed(line: str) -> Segment | None:
    fields = line.split(maxsplit=2)
    if len(fields) == 3:
        start, end = parse_number(fields[0]), parse_number(fields[1])
        if start is not None and end is not None and 0 <= start <= end:
            return Segment(_SCORE.sub("", fields[2].strip()), start, end)
    return None


def _timit_phones(path: Path, audio: Path) -> tuple[Segment, ...]:
    phones = []
    for number, line in enumerate(read_lines(path), 1):
        if phone := _timed(line):
            phones.append(phone)
        elif line.strip():
            raise FileError(path, "needs a first sample, a last sample and a phone", number)
    rate = TIMIT_RATE
    with suppress(FileError):  # a bad recording gets its status when it is used
        info = audio_info(audio)
        # A resampled copy often keeps the sample numbers of the original.
        last = phones[-1].end if phones else 0
        rate = min(info.sample_rate, TIMIT_RATE, key=lambda r: abs(last / r - info.duration))
    return tuple(Segment(phone.text, phone.start / rate, phone.end / rate) for phone in phones)
