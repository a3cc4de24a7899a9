"""Evaluation of an alignment's word and phone boundaries against a reference alignment."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from unicodedata import normalize

import kaldialign
import numpy as np

from seqmodels.base.errors import FileError
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.tables import split_row
from seqmodels.data.text.words import normalise_word
from seqmodels.data.utterance import Segment
from seqmodels.graphs.lexicon_expansion import unstressed

TOLERANCES = (10, 20, 50, 100)  # ms
MIN_PAUSE = 0.05  # seconds
MAX_SEGMENTS_AT_ONCE = 4000  # in both tiers together; longer tiers are compared in parts
MIN_SPLIT_PAUSE = 0.2  # seconds; long tiers are split at longer pauses
PAUSES = frozenset({"", "sil", "sp", "pau", "epi", "h#", "#", "<sil>", "<sp>", "<p>", "<p:>"})

_CLOSURE = re.compile(r"[bdgkpt]cl")
_RELEASES = {"t": ("t", "ch"), "d": ("d", "jh")}

Tier = Sequence[Segment]
PhoneMap = Mapping[tuple[str, ...], str]  # from a sequence of reference labels to one phone


@dataclass
class BoundaryErrors:
    """An accumulator of boundary errors between alignments and their references.

    Errors are in seconds, alignment minus reference, and cover segments whose labels match.

    Attributes:
        starts: The errors of the start times.
        ends: The errors of the end times.
        after_pauses: The errors of the start times that follow a pause in the reference.
        before_pauses: The errors of the end times that precede a pause in the reference.
        n_reference: The number of reference segments, matched or not.
    """

    starts: list[float] = field(default_factory=list)
    ends: list[float] = field(default_factory=list)
    after_pauses: list[float] = field(default_factory=list)
    before_pauses: list[float] = field(default_factory=list)
    n_reference: int = 0

    def add(self, found: Tier, reference: Tier) -> None:
        """Match aligned words or phones to a reference's by label, and record the time errors."""
        self.n_reference += len(reference)
        gaps = np.array([*(s.start for s in reference), np.inf])
        gaps -= np.array([-np.inf, *(s.end for s in reference)])
        for segment, index in _matches(found, reference):
            self.starts.append(segment.start - reference[index].start)
            self.ends.append(segment.end - reference[index].end)
            if gaps[index] >= MIN_PAUSE:
                self.after_pauses.append(self.starts[-1])
            if gaps[index + 1] >= MIN_PAUSE:
                self.before_pauses.append(self.ends[-1])

    def figures(self) -> dict[str, float | None]:
        """Return the segment counts and summary statistics of the boundary errors.

        The mean and median absolute errors and the biases at pauses are in milliseconds. Each
        `within_N` is the percentage of boundaries within N ms. A statistic with no data is None.
        """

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


def comparable_words(words: Tier) -> list[Segment]:
    """Return timed words ready for comparison: in lower case, without punctuation or pauses."""
    spoken = (word for word in words if word.text.lower() not in PAUSES)
    return [Segment(text, w.start, w.end) for w in spoken if (text := normalise_word(w.text))]


def comparable_phones(phones: Tier, mapping: PhoneMap) -> list[Segment]:
    """Prepare a phone tier for comparison by converting its labels and dropping pauses.

    `mapping` is applied first, preferring the longest match. TIMIT's stop closures are then merged
    with their releases, and ARPAbet labels are put in upper case without stress digits. Others
    are put in one Unicode normal form.
    """
    merged, index, longest = list[Segment](), 0, max(map(len, mapping), default=0)
    while index < len(phones):
        labels = tuple(phone.text for phone in phones[index : index + longest])
        size = max((n for n in range(1, len(labels) + 1) if labels[:n] in mapping), default=0)
        first, index = phones[index], index + max(size, 1)
        text = mapping[labels[:size]] if size else first.text
        segment = Segment(text, first.start, phones[index - 1].end)
        closure = merged[-1].text if merged else ""
        if _CLOSURE.fullmatch(closure) and text in _RELEASES.get(closure[0], [closure[0]]):
            segment = Segment(text, merged.pop().start, segment.end)
        merged.append(segment)
    plain = [p.text[0] if _CLOSURE.fullmatch(p.text) else normalize("NFC", p.text) for p in merged]
    if any(re.fullmatch("a[aehowy]|[ei][hy]|[ou]w", text) for text in plain):  # lower-case ARPAbet
        plain = [text.upper() for text in plain]
    pairs = zip(plain, merged, strict=True)
    return [Segment(unstressed(t), p.start, p.end) for t, p in pairs if t.lower() not in PAUSES]


def read_phone_map(path: str | Path) -> PhoneMap:
    """Read a file that maps a reference alignment's phone labels to the acoustic model's phones.

    Each line has one of the model's phones, then the reference label or labels that it replaces.
    """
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


def _matches(found: Tier, reference: Tier) -> Iterator[tuple[Segment, int]]:
    """Yield (aligned segment, reference index) for equal labels in a minimum-edit alignment.

    Long tiers are split at the pauses that they share, which keeps the edit table small.
    """
    both = sorted([*found, *reference], key=lambda segment: segment.start)
    reached = np.maximum.accumulate([segment.end for segment in both])
    later = zip(both[1:], reached, strict=False)
    is_long = len(both) > MAX_SEGMENTS_AT_ONCE
    breaks = [s.start for s, end in later if s.start - end > MIN_SPLIT_PAUSE] if is_long else []
    parts: dict[int, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for side, segments in enumerate((found, reference)):
        starts = [segment.start for segment in segments]
        for index, part in enumerate(np.searchsorted(breaks, starts, "right")):
            parts[part][side].append(index)
    for ours, theirs in parts.values():
        labels = [found[n].text for n in ours], [reference[n].text for n in theirs]
        left, right = iter(ours), iter(theirs)
        for one, other in kaldialign.align(*labels, ""):
            a, b = next(left) if one else 0, next(right) if other else 0
            if one == other:
                yield found[a], b
