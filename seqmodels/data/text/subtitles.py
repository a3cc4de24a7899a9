"""A reader of SubRip (`.srt`) and WebVTT (`.vtt`) subtitles."""

import html
import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from seqmodels.base.errors import FileError
from seqmodels.data.text.lines import read_lines
from seqmodels.data.utterance import Segment

_TIME = r"(?:(\d{1,4}): ?)?(\d{1,4}): ?(\d{1,2})(?:[.,:] ?(\d{1,9}))?"
_ARROW = r"\s{0,9}(?:[-–—]{1,3} ?(?:>|&gt;)|→)\s{0,9}"  # "-->" and its corrupted forms
_TIMING = re.compile(rf"{_TIME}{_ARROW}{_TIME}(\s.*)?")
_TIMING_LIKE = re.compile(r"\d:\d\S{0,9} ?-->|--> ?\d{1,4}:\d|^(\d\d:\d\d:\d\d[.,]\d+\W*){2}$")
TIMES_IN_BRACKETS = re.compile(rf"^\s*\[{_TIME}{_ARROW}{_TIME}\]")
_METADATA_BLOCK = re.compile(r"(NOTE|STYLE|REGION)\b")
_VOICE = re.compile(r"<v(?:\.[\w.-]{0,99})?\s([^<>]{1,99})>")
_LABEL = re.compile(
    r"^(?:- ?|>> ?)?\[?(\w[\w.'’-]{0,30}(?:,? [\w.'’#-]{1,30}){0,3})\]?"
    r"(?: [(\[][^()\[\]\n]{0,40}[)\]])?:(?: +(?=\S)|\n)",
    re.MULTILINE,
)
_HEADING = re.compile(r"([^\W\d_][\w.'’-]{0,30}(?:,? [\w.'’()-]{1,30}){1,3})(?<!\.)\n")
_STYLING = re.compile(
    r"<rt>[^<>]{0,200}|</?(?:[biusc]|font|span|lang|ruby|rt|\d[\d:.]{4,})(?:[ .][^<>]{0,200})?>"
    r"|</v>|\{(?:\\[^{}]{0,200}|/?[biu]|y:[biu]+)\}|[♪♫]",
    re.IGNORECASE,
)
_LINE_BREAK = re.compile(r"<br ?/?>|\\[Nn]")
_SPEAKER_CHANGE = re.compile(r">>+|-->|^ *-|\\h", re.MULTILINE)
# Descriptions of non-speech sounds, such as [door slams] and (LAUGHS).
_SOUND = re.compile(r"\[([^\[\]]{1,200})\]|\(([A-Z][A-Z ,'\n-]{1,200})\)")
ROLLING_GAP = 0.1  # the most seconds between two cues of a roll-up caption


def read_subtitles(path: str | Path) -> dict[str, list[Segment]]:
    """Read a subtitle file, and return each speaker's cues with styling removed.

    Cues with no named speaker are under the key "". Cues that only describe a sound are dropped.
    """
    cues = [replace(cue, text=_strip_styling(cue.text)) for cue in _read_cues(path)]
    cues = _remove_roll_up_repeats(_headings_as_voices(cues))
    # A lone "Warning: ..." is speech. Such prefixes are names only if most cues have one.
    has_names = 2 * sum(bool(_LABEL.match(cue.text)) for cue in cues) > max(len(cues), 2)
    names = {found[1] for cue in cues if has_names and (found := _LABEL.match(cue.text))}
    if any(character.islower() for cue in cues for character in cue.text):
        names |= {name for cue in cues for name in _LABEL.findall(cue.text) if name.isupper()}

    def as_voice(found: re.Match[str]) -> str:
        return f"<v {found[1]}>" if found[1] in names else found[0]

    spoken = defaultdict(list)
    for cue in cues:
        named = cue.text if _VOICE.search(cue.text) else _LABEL.sub(as_voice, cue.text)
        parts = ["", *_VOICE.split(named)]
        for speaker, text in zip(parts[::2], parts[1::2], strict=True):
            text = _SPEAKER_CHANGE.sub(" ", html.unescape(text))
            if _SOUND.sub("", text).strip():
                text = _SOUND.sub(lambda sound: f"[{'_'.join(sound[0][1:-1].split())}]", text)
                segment = Segment(" ".join(text.split()), cue.start, cue.end)
                spoken[html.unescape(speaker).strip()].append(segment)
    return dict(spoken)


def is_timing(line: str) -> bool:
    """Return whether a line is a subtitle cue's timing, such as `00:01,000 --> 00:02,500`."""
    return bool(_TIMING.fullmatch(line.strip()))


def _strip_styling(text: str) -> str:
    lines = _STYLING.sub("", _LINE_BREAK.sub("\n", text)).replace("&gt;&gt;", ">>").split("\n")
    return "\n".join(filter(None, map(str.strip, lines)))


def _headings_as_voices(cues: list[Segment]) -> list[Segment]:
    """Mark each cue's first line as its speaker, if all are a few full names, as Teams writes."""
    names = [found[1] for cue in cues if (found := _HEADING.match(cue.text))]
    are_names = all(name != name.upper() and name[0].isupper() for name in names) and all(
        name.split()[-1].lstrip("(")[:1].isupper() or name[-1].isdigit() for name in names
    )
    if len(names) < len(cues) or len(set(names)) == len(names) or not are_names:
        return cues
    return [replace(cue, text=_HEADING.sub(r"<v \1>", cue.text, count=1)) for cue in cues]


def _remove_roll_up_repeats(cues: list[Segment]) -> list[Segment]:
    """Remove the lines that each cue of scrolling (roll-up) captions repeats from the previous one.

    Speakers also repeat themselves, so nothing is removed unless at least half of the cues do this.
    """
    rows = [cue.text.split("\n") for cue in cues]
    kept = [0] + [
        max(n for n in range(min(len(old), len(new), 4) + 1) if old[len(old) - n :] == new[:n])
        if abs(cue.start - earlier.end) <= ROLLING_GAP
        else 0
        for (earlier, old), (cue, new) in pairwise(zip(cues, rows, strict=True))
    ]
    scrolls = any(0 < n < len(new) for n, new in zip(kept, rows, strict=True))
    if not scrolls or 2 * sum(map(bool, kept)) < len(cues):
        return cues
    texts = ("\n".join(lines[n:]) for lines, n in zip(rows, kept, strict=True))
    return [replace(cue, text=text) for cue, text in zip(cues, texts, strict=True)]


def _read_cues(path: str | Path) -> list[Segment]:
    """Parse an SRT or WebVTT file into cues that have their raw text and times in seconds."""
    lines = [line.strip() for line in read_lines(path)]
    is_vtt = next(filter(None, lines), "").startswith("WEBVTT")
    starts = [i for i, line in enumerate(lines) if is_timing(line) or _TIMING_LIKE.search(line)]
    cues = []
    for index, following in zip(starts, [*starts[1:], len(lines)], strict=False):
        if not (timing := _TIMING.fullmatch(lines[index])):
            raise FileError(path, 'needs times like "00:01:02,500 --> 00:01:04,000"', index + 1)
        start, end = _seconds(*timing.groups("0")[:4]), _seconds(*timing.groups("0")[4:8])
        if end < start:
            cause = f"the end, {end:g} s, is before the start, {start:g} s"
            raise FileError(path, cause, index + 1)
        text = "\n".join(lines[index + 1 : following])
        if following < len(lines):  # remove the next cue's number or WebVTT identifier
            text = re.sub(r"\n\n.+\Z" if is_vtt else r"(\A|\n)\d+\n*\Z", "", text)
        first, *later = f"\n{text}".split("\n\n")
        blocks = [first, *(b for b in later if not (is_vtt and _METADATA_BLOCK.match(b.strip())))]
        cues.append(Segment("\n".join(blocks), start, end))
    if not cues:
        raise FileError(path, 'has no cue, which begins like "00:01:02,500 --> 00:01:04,000"')
    return cues


def _seconds(hours: str, minutes: str, seconds: str, decimals: str) -> float:
    return float(f"{3600 * int(hours) + 60 * int(minutes) + int(seconds)}.{decimals}")
