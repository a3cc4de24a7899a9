"""What lies beside one recording: a `.lab` or `.txt` file, TIMIT's `.phn`, or a TextGrid."""

import re
from contextlib import suppress
from pathlib import Path

from seqmodels.data.audio import audio_info
from seqmodels.data.text import parse_number, read_lines, split_words
from seqmodels.data.text.textgrid import read_textgrid
from seqmodels.data.utterance import Segment, Utterance
from seqmodels.errors import FileError

# Where a recording has several, the first gives the words.
TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".wrd", ".textgrid")
TIMIT_RATE = 16000

_PAUSES = frozenset({"sil", "sp", "pau", "h#", "#"})
_WORD_TIER = re.compile(r"(.* - )?(words?|ort(-mau)?)", re.IGNORECASE)
_PHONE_TIER = re.compile(r"(.* - )?(phones?|phonemes?|mau)", re.IGNORECASE)
_SENTENCE_TIER = re.compile(r"text|(transcript(ion)?|sentence|utterance|phrase)s?", re.IGNORECASE)


def read_transcript(audio: Path, beside: dict[str, Path]) -> list[Utterance]:
    """The utterances in a recording, still unnamed. `beside` holds its companions by suffix."""
    source = next((beside[suffix] for suffix in TRANSCRIPT_SUFFIXES if suffix in beside), None)
    if source is None:
        raise FileError(audio, "has no .lab, .txt or .TextGrid file of the same name")
    tiers = read_textgrid(beside[".textgrid"]) if ".textgrid" in beside else {}
    phones = next((tuple(tiers[name]) for name in tiers if _PHONE_TIER.fullmatch(name)), None)
    if ".phn" in beside:
        phones = _timit_phones(beside[".phn"], audio)
    if source.suffix.lower() == ".textgrid":
        return _from_tiers(source, audio, tiers, phones or None)
    return [Utterance("", audio, _words(source), phones=phones or None)]


def _words(path: Path) -> tuple[str, ...]:
    """Plain text, or lines of a start, an end and text, as TIMIT, HTK and Audacity write them."""
    lines = [line for line in read_lines(path) if line.strip()]
    timed = [segment for segment in map(_timed, lines) if segment]
    if timed and len(timed) == len(lines):
        # "1 2 3" is three words. Times are sample counts or have decimals.
        like_times = timed[-1].end >= 1000 or re.search(r"[.,]\d", lines[-1].split()[1])
        placed = len(timed) > 1 or timed[0].start == 0 or "\t" in lines[0]
        if (like_times and placed) or path.suffix.lower() == ".wrd":
            return _spoken(timed)
    return split_words(" ".join(lines))


def _timed(line: str) -> Segment | None:
    fields = line.split(maxsplit=2)
    if len(fields) == 3:
        start, end = parse_number(fields[0]), parse_number(fields[1])
        if start is not None and end is not None and 0 <= start <= end:
            return Segment(fields[2].strip(), start, end)
    return None


def _spoken(segments: list[Segment]) -> tuple[str, ...]:
    return split_words(" ".join(s.text for s in segments if s.text.lower() not in _PAUSES))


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


def _from_tiers(
    path: Path, audio: Path, tiers: dict[str, list[Segment]], phones: tuple[Segment, ...] | None
) -> list[Utterance]:
    """A tier of words is one utterance. In any other tier, each interval is one."""
    sentences = [name for name in tiers if _SENTENCE_TIER.fullmatch(name) and tiers[name]]
    words = [name for name in tiers if _WORD_TIER.fullmatch(name)]
    if len(sentences or words) > 1:
        names = " and ".join(f'"{name}"' for name in sentences or words)
        raise FileError(path, f"the tiers {names} could each be the transcript: keep one")
    if words and not sentences:
        speaker = words[0].rpartition(" - ")[0] or None
        return [Utterance("", audio, _spoken(tiers[words[0]]), speaker, phones=phones)]
    utterances = []
    for name in sentences or [name for name in tiers if not _PHONE_TIER.fullmatch(name)]:
        for interval in tiers[name]:
            if said := _spoken([interval]):
                start, end = interval.start, interval.end
                inside = tuple(
                    Segment(phone.text, max(phone.start - start, 0), min(phone.end, end) - start)
                    for phone in phones or ()
                    if start <= (phone.start + phone.end) / 2 < end
                )
                speaker = None if sentences else name
                utterances.append(
                    Utterance("", audio, said, speaker, None, start, end, inside or None)
                )
    if not utterances:
        raise FileError(path, "has no interval tier with words in it")
    return utterances
