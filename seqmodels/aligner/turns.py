"""Speaker labels and time stamps in plain text, as people and transcription services write them."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from seqmodels.data.text.words import fold_word

MIN_RISING_TIMES = 3  # clock times at the edges of lines that show them to be time stamps

_WORD = r"[^\W\d_][\w.'’-]{0,30}"
_NAME = rf"{_WORD}(?:,? [\w#][\w.'’-]{{0,30}}){{0,3}}"
_CLOCK = r"\d{1,3}[:;]\d\d(?:[:;]\d\d){0,2}(?:[.,]\d+)?"
_TIME = rf"{_CLOCK}(?: ?(?:[-–—]|-->) ?{_CLOCK})?"
_ENCLOSED_TIME = rf"[\[(<{{] ?{_TIME}(?: ?[AP]M)? ?[\])>}}]|#{_CLOCK}(?:-\d)?#"
_STAMP = re.compile(rf"{_ENCLOSED_TIME}|^\s*(?=\d+[:;]\d\d[:;]\d){_TIME}\b")
_OPENING_TIME = re.compile(rf"^\s*{_TIME}(?:\s+[-–—|](?=\s)|:)?(?:\s+|$)")
_EDGE_TIME = re.compile(
    rf"^\W*({_CLOCK})(?!\S)|^(?:\S+\s+){{1,4}}({_CLOCK})\W?$|(?::|^{_NAME})\s+({_CLOCK})\s"
)

_ROLE = r"(?: ?[(\[][^()\[\]]{1,40}[)\]])?"  # as in "Ann (Guest)"
_NUMBERED = re.compile(r"(?i)(?:unknown |unidentified )?(?:speaker|spk)(?:[ _#-]*\d+| [a-z])?")
_EMPHASIS = re.compile(r"(?<![\w*])(\*{1,3}|_{1,3})(?=[^\s*_])(.{1,80}?)\1(?![*_])")
_BULLET = re.compile(r"^\s*(?:(?:[-*+•–—]|#{1,6})\s+|>+\s*)*")
_TIMED_HEADING = re.compile(
    rf"\[?(?P<name>{_NAME})\]?{_ROLE}(?P<gap>:?\s+(?:[-–—|•·]\s+)?){_TIME}(?: ?[AP]M)?:?"
)
_HEADING = re.compile(rf"\[?(?P<name>{_NAME})\]?{_ROLE}")
_LABEL = re.compile(rf"\[?(?P<name>{_NAME})\]?{_ROLE}\s{{0,3}}(?::(?=\s|$)|：)")
# Labels that look like ordinary text: "[Ann] ", "Ann<tab>", "Ann - ", "Ann:hello", "Q. ".
_WEAK_LABEL = re.compile(
    rf"[\[(<]({_NAME})[\])>](?=.)|({_NAME})(?:\t| [-–—] |:(?=[^\W\d]))|([QA])\.\s"
)
_NAME_AND_TIME = re.compile(rf"({_NAME})\s+{_TIME}\s")
_LINE_NUMBER = re.compile(r"(\d{1,4})[.)]?(?:\s+|$)")
_INNER_LABEL = re.compile(rf"(?<=[.?!] )((?i:speaker) \w{{1,2}}|{_WORD}) {{0,3}}:(?=\s|$)")
_FOOTER = re.compile(r"Transcribed by https?://\S+|.{1,60} (?:started|stopped) transcription")

# CHAT, the format of TalkBank and CHILDES.
_CHAT_SPEAKER = re.compile(r"^\*(\w{1,7}):\s", re.MULTILINE)
_CHAT_CODE = re.compile(
    r"[\x15•]\d+_\d+[\x15•]|\[[/<>*:=!?%+^x-][^\[\]]*\]|(?<!\S)(?:\+\S+|0\w*)|\(\.+\)"
    r"|&[-+~]|(?<=\w)@[\w:]+|[<>⌈⌉⌊⌋]"
)
_CHAT_EVENT = re.compile(r"&=(\S+)|\b(xxx|yyy|www)\b")


class _Line(NamedTuple):
    """A line without time stamps: the name that may label it, what follows, and the whole line."""

    name: str
    rest: str
    whole: str
    is_certain: bool = False  # whether its form alone shows that the name is a label
    needs_repeat: bool = False  # whether the name is ordinary text unless it recurs


def split_turns(
    text: str, ends_with_colon: Callable[[str], bool]
) -> Iterator[tuple[str | None, str, str]]:
    """Split a transcript at speaker labels, and yield (speaker, possible label, text).

    Time stamps are dropped. A name is a label if it has a time stamp, is like "Speaker 1", recurs,
    or if names start most lines. Any other name before a colon at the start of a line, as in
    "Warning: ...", may have been spoken. It is yielded as the possible label, or else "" is.

    Args:
        text: The transcript as written.
        ends_with_colon: Tells whether a colon after the given word is part of its spelling.
    """
    lines = _chat_lines(text) if _CHAT_SPEAKER.search(text) else _plain_lines(text)
    lines = [
        _Line("", line.whole, line.whole)
        if line.name and ends_with_colon(line.name.split()[-1])
        else line
        for line in lines
    ]
    inner = [n for line in lines for n in _INNER_LABEL.findall(line.rest) if not ends_with_colon(n)]
    opening = [fold_word(line.name) for line in lines if line.name]
    counts = Counter([*opening, *map(fold_word, inner)])
    n_labels = sum(counts[fold_word(line.name)] > line.needs_repeat for line in lines)
    is_dialogue = 2 * n_labels > max(2, sum(bool(line.rest.strip()) for line in lines))
    certain = {fold_word(line.name) for line in lines if line.is_certain}
    names = certain | {key for key in opening if counts[key] > 1}
    names |= {fold_word(name) for name in inner if name.isupper() and counts[fold_word(name)] > 1}
    names |= set(map(fold_word, filter(_NUMBERED.fullmatch, inner)))
    has_headings = bool(names & {fold_word(line.name) for line in lines if line.needs_repeat})

    spellings: dict[str, str] = {}
    speaker, doubtful, turn = None, "", ""
    for line in lines:
        key = fold_word(line.name)
        is_label = key in names or (key and (has_headings if line.needs_repeat else is_dialogue))
        if is_label or (key and not line.needs_repeat):
            yield speaker, doubtful, turn
            speaker = spellings.setdefault(key, line.name) if is_label else speaker
            doubtful, turn, rest = "" if is_label else f"{line.name}:", "", line.rest
        else:
            rest = line.whole
        position = 0
        for found in _INNER_LABEL.finditer(rest):
            if (key := fold_word(found[1])) in names:
                yield speaker, doubtful, turn + rest[position : found.start()]
                speaker, doubtful, turn = spellings.setdefault(key, found[1]), "", ""
                position = found.end()
        turn += rest[position:] + "\n"
    yield speaker, doubtful, turn


def _chat_lines(text: str) -> list[_Line]:
    """Return the speech in a CHAT transcript, without its headers, dependent tiers and codes."""
    lines = []
    for line in re.sub(r"\n[ \t]+", " ", text).splitlines():
        if not line.startswith(("@", "%")):
            label = _CHAT_SPEAKER.match(line)
            rest = _CHAT_CODE.sub("", line[label.end() if label else 0 :].lstrip("*"))
            rest = _CHAT_EVENT.sub(lambda event: f"{{{event[1] or event[2]}}}", rest)
            lines.append(_Line(label[1] if label else "", rest, rest, is_certain=bool(label)))
    return lines


def _plain_lines(text: str) -> list[_Line]:
    text = re.sub(r"(?<!\S)>>+", "", text)  # a change of speaker, in captions
    written = _join_headings([line.strip() for line in text.splitlines() if line.strip()])
    written = [line for line in written if len(written) == 1 or not _FOOTER.fullmatch(line)]
    is_timed = _has_time_stamps([_EMPHASIS.sub(r"\2", line) for line in written])
    lines = [_parse_line(line, is_timed, len(written) > 1) for line in _unnumbered(written)]
    return _with_weak_labels(lines, is_timed)


def _unnumbered(lines: list[str]) -> list[str]:
    """Remove the line numbers of a dialogue whose lines are all numbered consecutively."""
    numbers = [int(found[1]) for found in map(_LINE_NUMBER.match, lines) if found]
    if len(lines) < 2 or not numbers or numbers != [*range(numbers[0], numbers[0] + len(lines))]:
        return lines
    rests = [_LINE_NUMBER.sub("", line, count=1) for line in lines]
    return rests if any(map(_LABEL.match, rests)) else lines


def _with_weak_labels(lines: list[_Line], is_timed: bool) -> list[_Line]:
    """Find labels that lack the usual colon and space.

    They count if they are like "Speaker 1", or if most lines start with one of a few names.
    """
    weak = {}
    for number, line in enumerate(lines):
        found = (is_timed and _NAME_AND_TIME.match(line.rest)) or _WEAK_LABEL.match(line.rest)
        name = found[found.lastindex or 0] if found and not line.name else ""
        if found and ((name[:1].isupper() and _is_name(name)) or _NUMBERED.fullmatch(name)):
            weak[number] = _Line(name, line.rest[found.end() :], line.whole, is_certain=True)
    n_names = len({line.name for line in weak.values()})
    are_labels = 2 * len(weak) > len(lines) and 1 < n_names <= 2 * len(weak) / 3
    weak = {n: line for n, line in weak.items() if are_labels or _NUMBERED.fullmatch(line.name)}
    return [weak.get(number, line) for number, line in enumerate(lines)]


def _join_headings(lines: list[str]) -> list[str]:
    """Put each time stamp on one line with its speaker, if all have a name just above or below."""
    times = {n for n, line in enumerate(lines) if re.fullmatch(_TIME, line)}
    if len(times) < 2:
        return lines
    names = {n for n, line in enumerate(lines) if _is_bare_name(line)}
    for step in (-1, 1):
        starts = {max(n, n + step) + 1 for n in times}
        headings = {n + step: f"  {lines[n]}" for n in times}
        if headings.keys() <= names and starts.isdisjoint({*times, *headings, len(lines)}):
            return [line + headings.get(n, "") for n, line in enumerate(lines) if n not in times]
    return lines


def _has_time_stamps(lines: list[str]) -> bool:
    """Return whether times such as `1:05` at the edges of lines are time stamps, and not speech.

    They are if one is in the first minute, or if several rise and are not all round.
    """
    clocks = [found[found.lastindex or 0] for found in map(_EDGE_TIME.search, lines) if found]
    times = [tuple(map(int, re.split(r"\D", clock))) for clock in clocks]
    is_rising = len(times) >= MIN_RISING_TIMES and times == sorted(times, key=lambda t: (len(t), t))
    return any(t[0] == 0 for t in times) or (is_rising and any(t[1] % 5 for t in times))


def _parse_line(written: str, is_timed: bool, has_others: bool) -> _Line:
    """Remove a line's time stamps, and find the name that may label it.

    `is_timed` says that the transcript has bare time stamps, `has_others` that it has more lines.
    """
    plain = _BULLET.sub("", _EMPHASIS.sub(r"\2", written))
    line = _STAMP.sub(" ", plain)
    if is_timed or (has_others and re.fullmatch(_TIME, line.strip())):
        line = _OPENING_TIME.sub("", line)
    has_stamp, line = line != plain, _BULLET.sub("", line).strip()
    whole = line if has_stamp else _BULLET.sub("", written)

    if has_others and (found := _TIMED_HEADING.fullmatch(line)) and _is_name(found["name"]):
        is_set_apart = found["gap"] not in (" ", ": ") or line[0] == "[" or line.count(":") > 1
        if is_timed or is_set_apart or _NUMBERED.fullmatch(found["name"]):
            return _Line(found["name"], "", whole, is_certain=True)
    if (found := _LABEL.match(line)) and _is_name(name := found["name"]):
        rest = _STAMP.sub(" ", line[found.end() :])
        rest = _OPENING_TIME.sub("", rest) if is_timed else rest
        is_marked = has_stamp or line[0] == "[" or written.startswith(("**", "__"))
        is_certain = is_marked or bool(_NUMBERED.fullmatch(name))
        is_long = "," in name or name.count(" ") > 2
        return _Line(name, rest, whole, is_certain, needs_repeat=is_long)
    if has_others and (found := _HEADING.fullmatch(line)) and _is_name(name := found["name"]):
        if _NUMBERED.fullmatch(name) and name[0].isupper():
            return _Line(name, "", whole, is_certain=True)
        is_marked = written.startswith(("**", "__", "#")) or (has_stamp and line[0] != "[")
        if is_marked and name[0].isupper() and name[-1] != ".":
            is_certain = has_stamp and not _STAMP.match(plain) and not _OPENING_TIME.match(plain)
            if is_certain or not has_stamp or " " in name:
                return _Line(name, "", whole, is_certain, needs_repeat=True)
    return _Line("", whole, whole)


def _is_bare_name(line: str) -> bool:
    is_capitalised = line.istitle() and line[-1] != "." and re.fullmatch(_NAME, line)
    return bool(is_capitalised or _NUMBERED.fullmatch(line))


def _is_name(text: str) -> bool:
    """Return whether text could be a speaker's name, unlike a phrase such as "He said"."""
    words = text.split()
    is_phrase = len(words) > 1 and words[-1].islower() and len(words[-1]) > 1
    return not is_phrase or bool(_NUMBERED.fullmatch(text))
