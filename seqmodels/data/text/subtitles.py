"""Reading subtitles: SubRip (`.srt`) and WebVTT."""

import html
import re
from collections import defaultdict
from pathlib import Path

from seqmodels.data.text import read_lines
from seqmodels.data.utterance import Segment
from seqmodels.errors import FileError

_TIME = r"(?:(\d{1,4}):)?(\d{1,4}):(\d{1,2})(?:[.,:](\d{1,9}))?"
_TIMING = re.compile(rf"\s*{_TIME}\s*-{{1,2}}>\s*{_TIME}(\s.*)?")
_ASIDE = re.compile(r"(NOTE|STYLE|REGION)\b")
_VOICE = re.compile(r"<v(?:\.[\w.-]{0,99})? ([^<>]{1,99})>")
_NAMED = re.compile(r"(?:- |>> )?(\w[\w.'-]{0,30}(?: [\w.'-]{1,30}){0,2}): +(?=\S)")
_STYLING = re.compile(
    r"</?(?:[biucv]|font|lang|ruby|\d[\d:.]{4,})(?:[ .][^<>]{0,200})?>|\{\\[^{}]{0,200}\}"
    r"|[♪♫]|>>|^-",
    re.IGNORECASE | re.MULTILINE,
)


def read_subtitles(path: str | Path) -> dict[str, list[Segment]]:
    """Each speaker's cues, without their styling. Those of no named speaker are under ""."""
    cues = _cues(path)
    # One "Warning: ..." is speech. Where most cues begin so, those are names.
    has_names = 2 * sum(bool(_NAMED.match(cue.text)) for cue in cues) > max(len(cues), 2)
    spoken = defaultdict(list)
    for cue in cues:
        first, *voices = _VOICE.split(cue.text)
        name = _NAMED.match(first) if has_names else None
        turns = [(name[1], first[name.end() :]) if name else ("", first)]
        for speaker, text in (*turns, *zip(voices[::2], voices[1::2], strict=True)):
            if text := " ".join(html.unescape(_STYLING.sub("", text)).split()):
                spoken[html.unescape(speaker).strip()].append(Segment(text, cue.start, cue.end))
    return dict(spoken)


def _cues(path: str | Path) -> list[Segment]:
    lines = [line.strip() for line in read_lines(path)]
    is_vtt = next(filter(None, lines), "").startswith("WEBVTT")
    places = [index for index, line in enumerate(lines) if "-->" in line or _TIMING.fullmatch(line)]
    cues = []
    for place, following in zip(places, [*places[1:], len(lines)], strict=False):
        if not (timing := _TIMING.fullmatch(lines[place])):
            raise FileError(path, 'needs times like "00:01:02,500 --> 00:01:04,000"', place + 1)
        start, end = _seconds(*timing.groups("0")[:4]), _seconds(*timing.groups("0")[4:8])
        if end < start:
            raise FileError(
                path, f"the end, {end:g} s, is before the start, {start:g} s", place + 1
            )
        text = "\n".join(lines[place + 1 : following])
        if following < len(lines):  # the next cue's number, or in WebVTT its name
            text = re.sub(r"\n\n.+\Z" if is_vtt else r"(\A|\n)\d+\n*\Z", "", text)
        blocks = [b for b in text.strip().split("\n\n") if not (is_vtt and _ASIDE.match(b.strip()))]
        cues.append(Segment("\n".join(blocks), start, end))
    if not cues:
        raise FileError(path, 'has no cue, which begins like "00:01:02,500 --> 00:01:04,000"')
    return cues


def _seconds(hours: str, minutes: str, seconds: str, decimals: str) -> float:
    return float(f"{3600 * int(hours) + 60 * int(minutes) + int(seconds)}.{decimals}")
