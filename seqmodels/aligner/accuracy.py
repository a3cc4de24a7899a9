"""How far an alignment's boundaries lie from a reference's."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import kaldialign
import numpy as np

from seqmodels.base.errors import FileError
from seqmodels.data.text.tables import split_row
from seqmodels.data.text.words import normalise_word, read_lines
from seqmodels.data.utterance import Segment
from seqmodels.graphs.lexicon_expansion import unstressed

TOLERANCES = (10, 20, 50, 100)  # ms
LEAST_PAUSE = 0.05  # seconds
LONG = 4000  # segments in two tiers, beyond which they are compared in parts
BREAK = 0.2  # seconds of a pause that parts them
PAUSES = frozenset({"", "sil", "sp", "pau", "epi", "h#", "#", "<sil>", "<sp>", "<p>", "<p:>"})

_CLOSURE = re.compile(r"[bdgkpt]cl")
_RELEASES = {"t": ("t", "ch"), "d": ("d", "jh")}

PhoneMap = Mapping[tuple[str, ...], str]  # from a reference's labels in a row to one of ours


@dataclass
class Errors:
    """Signed errors in seconds, alignment minus reference, of the segments that match."""

    starts: list[float] = field(default_factory=list)
    ends: list[float] = field(default_factory=list)
    after_pauses: list[float] = field(default_factory=list)  # those of the starts
    before_pauses: list[float] = field(default_factory=list)  # those of the ends
    n_reference: int = 0

    def add(self, found: Sequence[Segment], reference: Sequence[Segment]) -> None:
        self.n_reference += len(reference)
        gaps = np.array([*(s.start for s in reference), np.inf])
        gaps -= np.array([-np.inf, *(s.end for s in reference)])
        for ours, place in _matches(found, reference):
            self.starts.append(ours.start - reference[place].start)
            self.ends.append(ours.end - reference[place].end)
            if gaps[place] >= LEAST_PAUSE:
                self.after_pauses.append(self.starts[-1])
            if gaps[place + 1] >= LEAST_PAUSE:
                self.before_pauses.append(self.ends[-1])

    def figures(self) -> dict[str, float | None]:
        """In milliseconds and percent; None where there is nothing to measure."""

        def mean(values: Sequence[float] | np.ndarray, factor: float) -> float | None:
            return round(factor * float(np.mean(values)), 2) if len(values) else None

        sizes = np.round(np.abs([*self.starts, *self.ends]), 9)
        return {
            "reference": self.n_reference,
            "matched": len(self.starts),
            "mean": mean(sizes, 1000),
            "median": mean([float(np.median(sizes))] if len(sizes) else [], 1000),
            **{f"within_{ms}": mean(sizes <= ms / 1000, 100) for ms in TOLERANCES},
            "start_bias_at_pauses": mean(self.after_pauses, 1000),
            "end_bias_at_pauses": mean(self.before_pauses, 1000),
        }


def comparable_words(words: Sequence[Segment]) -> list[Segment]:
    said = (word for word in words if word.text.lower() not in PAUSES)
    return [Segment(text, w.start, w.end) for w in said if (text := normalise_word(w.text))]


def comparable_phones(phones: Sequence[Segment], mapping: PhoneMap) -> list[Segment]:
    """Mapped, the longest match first; then with closures joined to their stops, and ARPAbet in
    capitals without stress."""
    merged, place, longest = list[Segment](), 0, max(map(len, mapping), default=0)
    while place < len(phones):
        labels = tuple(phone.text for phone in phones[place : place + longest])
        size = max((n for n in range(1, len(labels) + 1) if labels[:n] in mapping), default=0)
        first, place = phones[place], place + max(size, 1)
        text = mapping[labels[:size]] if size else first.text
        own = Segment(text, first.start, phones[place - 1].end)
        closure = merged[-1].text if merged else ""
        if _CLOSURE.fullmatch(closure) and text in _RELEASES.get(closure[0], [closure[0]]):
            own = Segment(text, merged.pop().start, own.end)
        merged.append(own)
    plain = [p.text[0] if _CLOSURE.fullmatch(p.text) else p.text for p in merged]
    if any(re.fullmatch("a[aehowy]|[ei][hy]|[ou]w", text) for text in plain):  # as TIMIT writes it
        plain = [text.upper() for text in plain]
    pairs = zip(plain, merged, strict=True)
    return [Segment(unstressed(t), p.start, p.end) for t, p in pairs if t.lower() not in PAUSES]


def read_phone_map(path: str | Path) -> PhoneMap:
    """Lines of one of the alignment's phones, then the reference's label or labels for it."""
    mapping: dict[tuple[str, ...], str] = {}
    for number, line in enumerate(read_lines(path), 1):
        if cell := re.match(r'\s*"?[^\s,;"]+"? *([\t,;])', line):  # as a spreadsheet saves it
            line = " ".join(split_row([line], 0, cell[1])[0])
        ours, *theirs = line.split() if re.match(r"\s*(?!```)[^#\s,;]", line) else [""]
        if ours and not theirs:
            raise FileError(path, f'"{ours}" needs the reference\'s label after it', number)
        if ours and mapping.setdefault(tuple(theirs), ours) != ours:
            cause = f'"{" ".join(theirs)}" is already "{mapping[tuple(theirs)]}"'
            raise FileError(path, cause, number)
    return mapping


def _matches(
    found: Sequence[Segment], reference: Sequence[Segment]
) -> Iterator[tuple[Segment, int]]:
    """The segments that the least edit distance pairs with their own label, and that one's place.

    Long tiers are compared between the pauses that they share, which keeps the table small.
    """
    both = sorted([*found, *reference], key=lambda segment: segment.start)
    reached = np.maximum.accumulate([segment.end for segment in both])
    later = zip(both[1:], reached, strict=False)
    breaks = [s.start for s, end in later if s.start - end > BREAK] if len(both) > LONG else []
    parts: dict[int, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for side, segments in enumerate((found, reference)):
        starts = [segment.start for segment in segments]
        for place, part in enumerate(np.searchsorted(breaks, starts, "right")):
            parts[part][side].append(place)
    for ours, theirs in parts.values():
        labels = [found[n].text for n in ours], [reference[n].text for n in theirs]
        left, right = iter(ours), iter(theirs)
        for one, other in kaldialign.align(*labels, ""):
            a, b = next(left) if one else 0, next(right) if other else 0
            if one == other:
                yield found[a], b
