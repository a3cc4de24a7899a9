"""Reading of one recording's transcript file: plain or timed text, TextGrid, ELAN or subtitles."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.audio.reader import audio_info
from seqmodels.data.corpora import tiers
from seqmodels.data.corpora.builder import CorpusBuilder
from seqmodels.data.corpora.elan_tiers import select_speech_tiers
from seqmodels.data.corpora.speaker_channels import assign_speaker_channels
from seqmodels.data.text.elan import read_elan
from seqmodels.data.text.lines import read_lines, strip_markup
from seqmodels.data.text.numbers import parse_number
from seqmodels.data.text.subtitles import TIMES_IN_BRACKETS, is_timing, read_subtitles
from seqmodels.data.text.textgrid import TextGrid, parse_textgrid
from seqmodels.data.text.words import split_words
from seqmodels.data.utterance import Segment, Utterance

# In order of preference, for a recording that has several with the same words.
PLAIN_SUFFIXES = (".lab", ".txt", ".wrd")
TRANSCRIPT_SUFFIXES = (*PLAIN_SUFFIXES, ".textgrid", ".eaf", ".srt", ".vtt")
TIMIT_RATE = 16000  # Hz
SAME_LENGTH = 0.05  # seconds by which a TextGrid may differ from its recording

_NO_LABEL = re.compile(r"(\\\t)?-?\d+[.,]\d+\t-?\d+[.,]\d+\s*")  # Audacity's lines with no text
_SCORE = re.compile(r"(?<=\S) -\d+\.\d{6}$")  # HTK's log-likelihood after a label
_WORD_OF_PHONE = re.compile(r"(\S+) -?\d+\.\d{6} (\S+)")  # HTK's "phone score word"
_XLABEL = re.compile(r"^#\s*\n\s*\d+\.\d+\s+\d+\s", re.MULTILINE)  # Festival's phone labels


def read_transcript(audio: Path, beside: list[Path], corpus: CorpusBuilder) -> list[Utterance]:
    """Return the utterances, with empty ids, that a recording's transcript files describe.

    Args:
        audio: The recording.
        beside: The files of the same name as the recording.
        corpus: The corpus in which the files and tiers that are not used are recorded.

    Raises:
        FileError: If there is no transcript, one cannot be read, or two have different words.
    """
    by_suffix = {path.suffix.lower(): path for path in beside}
    sources = [p for suffix in TRANSCRIPT_SUFFIXES for p in beside if p.suffix.lower() == suffix]
    if not sources:
        raise FileError(audio, "has no .lab, .txt, .TextGrid, .eaf, .srt or .vtt of the same name")
    phones = _timit_phones(by_suffix[".phn"], audio) if ".phn" in by_suffix else None
    found, timed, grid = dict[Path, list[Utterance]](), set[Path](), tiers.Tiers()
    for path in sources:
        if (suffix := path.suffix.lower()) == ".textgrid":
            grid = read_textgrid_of(audio, path).tiers
            found[path] = tiers.from_textgrid(path, audio, grid, phones, corpus)
            timed |= {path} if tiers.find_phones(grid) else set()
        elif suffix not in PLAIN_SUFFIXES or _is_subtitles(path):
            found[path] = _from_cues(path, audio, corpus)
        else:
            text, is_timed = _read_plain_or_timed(path)
            if not _is_voice_activity(text, is_timed or len(sources) > 1):
                found[path] = [Utterance("", audio, split_words(text), text=text)]
            if suffix != ".txt" and (is_timed or _XLABEL.search(text)):
                timed.add(path)
    path, textgrid = _select_source(sources, found, timed, corpus), find_textgrid(sources)
    utterances = [replace(utterance, textgrid=textgrid) for utterance in found[path]]
    if path.suffix.lower() in PLAIN_SUFFIXES and utterances[0].start is None:
        return [replace(utterances[0], phones=phones or tiers.find_phones(grid))]
    return assign_speaker_channels(utterances)


def find_textgrid(beside: list[Path]) -> Path | None:
    """Return the TextGrid among the files that have a recording's name, or None."""
    return next((path for path in beside if path.suffix.lower() == ".textgrid"), None)


def spoken_letters(utterances: Iterable[Utterance]) -> str:
    """Return the letters and digits of utterances in time order, to compare two transcripts by."""
    ordered = sorted(utterances, key=lambda utterance: utterance.start or 0)
    words = (word for utterance in ordered for word in utterance.words if word[0] not in "<[")
    return re.sub(r"[-'.]", "", "".join(words))


def _select_source(
    sources: list[Path], found: dict[Path, list[Utterance]], timed: set[Path], corpus: CorpusBuilder
) -> Path:
    """Return the first of a recording's transcript files that has words, if the others agree.

    `found` has each file's utterances. The `timed` files are alignments, which may differ from the
    text by spelling out its numbers, or may have phones instead of words.
    """
    words = {path: {w for u in own for w in u.words} for path, own in found.items()}
    if not (worded := [path for path in found if words[path]]):
        if not (empty := [path for path in found if found[path]]):
            raise FileError(sources[0], "has no words, or only marks where there is speech")
        if not (marked := [path for path in empty if (found[path][0].text or "").strip()]):
            raise FileError(empty[0], "is empty: type its words, or <sil> if nothing is spoken")
        return marked[0]
    first = next((path for path in worded if path not in timed), worded[0])
    for path in sources:
        if path not in worded:
            corpus.unused["not used, as it has no words"].append(path)
        elif spoken_letters(found[path]) != spoken_letters(found[first]):
            is_alike = 2 * len(words[path] & words[first]) >= len(words[path])
            is_phones = path.suffix.lower() == ".lab" and _are_phones(words[path])
            if path not in timed or not (is_alike or is_phones):
                cause = f"has other words than {first.name}: correct or remove one of them"
                raise FileError(path, cause)
            corpus.unused["its labels are not used as words, as there is a text too"].append(path)
    return first


def _are_phones(labels: set[str]) -> bool:
    """Return whether labels are short, as phones and class numbers are, or have HTS's contexts."""
    return all(len(label) <= 3 or re.search(r"^\d|-.*\+", label) for label in labels)


def read_textgrid_of(audio: Path, path: Path) -> TextGrid:
    """Read a recording's TextGrid, with times that count from the start of the recording.

    Praat can extract a part of a sound and its TextGrid with their times preserved, but an audio
    file always starts at 0. A TextGrid that is as long as its recording is therefore moved to 0.
    """
    start, end, every_tier = grid = parse_textgrid(path)
    try:
        length = audio_info(audio).duration if start else None
    except FileError:  # a bad recording is reported when it is used
        length = None
    if length is None or abs(end - start - length) > SAME_LENGTH:
        if length is not None and end > length + SAME_LENGTH:
            cause = f"runs from {start:g} to {end:g} s, but {audio.name} lasts {length:g} s"
            raise FileError(path, f"{cause}: shift its times to those of the recording")
        return grid
    for _, segments, _ in every_tier:
        segments[:] = (
            Segment(s.text, round(s.start - start, 9), round(s.end - start, 9)) for s in segments
        )
    return TextGrid(0.0, end - start, every_tier)


def _is_subtitles(path: Path) -> bool:
    """Return whether a text file contains subtitles, which editors often save as `.txt`."""
    return any(map(is_timing, read_lines(path)[:10]))


def _from_cues(path: Path, audio: Path, corpus: CorpusBuilder) -> list[Utterance]:
    """Return one utterance for each subtitle cue or ELAN speech annotation in the file `path`."""
    if path.suffix.lower() == ".eaf":
        by_speaker = select_speech_tiers(path, read_elan(path, audio), corpus)
    else:
        by_speaker = read_subtitles(path)
    utterances: list[Utterance] = []
    for speaker, cues in by_speaker.items():
        utterances += tiers.from_turns(audio, speaker or None, cues)
    return utterances


def _is_voice_activity(text: str, is_likely: bool) -> bool:
    """Return whether a label file only marks speech and non-speech.

    A lone "speech" may be a spoken word, so the text must also have times unless `is_likely`.
    """
    words = split_words(text)
    labels = [word for word in words if parse_number(word) is None]
    return (is_likely or len(words) >= 3 * len(labels)) and tiers.is_voice_activity(labels)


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
