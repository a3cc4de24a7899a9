"""A reader of ELAN annotation files (`.eaf`)."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from seqmodels.base.errors import FileError
from seqmodels.data.text.lines import read_lines
from seqmodels.data.text.numbers import parse_number
from seqmodels.data.text.words import fold_word
from seqmodels.data.utterance import Segment

Span = tuple[float, float]  # in milliseconds
SlotTimes = dict[str | None, float | None]  # by slot id; None for an unaligned slot

_IGNORED = "%ignore%"  # SayMore's value for a stretch that is not transcribed


class Tier(NamedTuple):
    """One tier of an ELAN file.

    Attributes:
        name: The tier's id.
        participant: The speaker's name, or "" if there is none.
        parent: The name of the parent tier, or None for an independent tier.
        segments: The non-empty annotations in time order, with times in seconds.
        kind: The tier's linguistic type.
        is_coded: Whether the values come from a controlled vocabulary.
        untimed: The id of the first annotation whose times could not be resolved, if any.
    """

    name: str
    participant: str
    parent: str | None
    segments: list[Segment]
    kind: str = ""
    is_coded: bool = False
    untimed: str | None = None


def read_elan(path: str | Path, recording: Path | None = None) -> list[Tier]:
    """Read the non-empty tiers of an ELAN file, with times in seconds from the recording's start.

    An annotation without times inherits those of the annotation that it refers to or subdivides.
    `recording` selects the linked media file whose time origin is added.
    """
    document = _parse_document(path)
    spans = dict(_annotation_spans(document))
    origin = _time_origin(document, recording or Path(path))
    nodes = document.iterfind("TIER/ANNOTATION/*")
    annotations = {node.get("ANNOTATION_ID"): node for node in nodes}
    types = document.iter("LINGUISTIC_TYPE")
    coded = {t.get("LINGUISTIC_TYPE_ID") for t in types if t.get("CONTROLLED_VOCABULARY_REF")}
    ranks = _annotation_order(annotations)

    def placed(name: str | None) -> tuple[Span | None, list[int]]:
        """Return an annotation's time span, or None, and a key that sorts it within that span."""
        order: list[int] = []
        while name in annotations and ranks[name] not in order:  # references may form a cycle
            order.insert(0, ranks[name])
            if name in spans:
                return spans[name], order
            name = annotations[name].get("ANNOTATION_REF")
        return None, order

    tiers = []
    for tier in document.iter("TIER"):
        parts: dict[Span, list[tuple[list[int], str]]] = {}
        untimed = None
        for node in tier.iterfind("ANNOTATION/*"):
            if (value := node.findtext("ANNOTATION_VALUE", "").strip()) not in ("", _IGNORED):
                span, order = placed(node.get("ANNOTATION_ID"))
                if span:
                    parts.setdefault(span, []).append((order, value))
                else:
                    untimed = untimed or node.get("ANNOTATION_ID") or "?"
        segments = [
            Segment(" ".join(v for _, v in sorted(values)), *((origin + t) / 1000 for t in span))
            for span, values in sorted(parts.items())
        ]
        if segments or untimed:
            name, kind = tier.get("TIER_ID", ""), tier.get("LINGUISTIC_TYPE_REF", "")
            speaker = tier.get("PARTICIPANT", "").strip()
            speaker = speaker if re.search(r"\w", speaker) else ""  # FLEx writes *** for nobody
            parent = tier.get("PARENT_REF")
            tiers.append(Tier(name, speaker, parent, segments, kind, kind in coded, untimed))
    return tiers


def _parse_document(path: str | Path) -> Element:
    text = "\n".join(read_lines(path))
    try:
        document = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        line = error.position[0] + text[: len(text) - len(text.lstrip())].count("\n")
        raise FileError(path, f"is not valid XML ({str(error).partition(':')[0]})", line) from None
    if document.tag != "ANNOTATION_DOCUMENT":
        raise FileError(path, "is not an ELAN file")
    return document


def _time_origin(document: Element, recording: Path) -> float:
    """Return the time in the `recording`, in ms, that an ELAN document's time 0 corresponds to.

    Each linked media file has its own origin. The one whose name best matches is used.
    """

    def likeness(media: Element) -> tuple[bool, bool, bool]:
        url = media.get("RELATIVE_MEDIA_URL") or media.get("MEDIA_URL", "")
        name = PurePosixPath(fold_word(unquote(url).replace("\\", "/")))
        is_sound = media.get("MIME_TYPE", "").startswith("audio")
        same_name = name.name == fold_word(recording.name)
        return same_name, name.stem == fold_word(recording.stem), is_sound

    media = max(document.iter("MEDIA_DESCRIPTOR"), key=likeness, default=None)
    return 0 if media is None else parse_number(media.get("TIME_ORIGIN", "")) or 0


def _annotation_spans(document: Element) -> Iterator[tuple[str | None, Span]]:
    """Yield the id and the start and end, in ms, of each time-aligned ELAN annotation.

    Consecutive annotations that meet at unaligned time slots all get the span of the whole
    sequence. If an end of the sequence is unaligned too, the nearest aligned slot bounds it.
    """
    slots = document.iter("TIME_SLOT")
    times = {slot.get("TIME_SLOT_ID"): parse_number(slot.get("TIME_VALUE", "")) for slot in slots}
    before, after = _fill_forward(times, 0.0), _fill_forward(dict(reversed(times.items())), None)
    for tier in document.iter("TIER"):
        nodes, run = list(tier.iter("ALIGNABLE_ANNOTATION")), []
        for node in nodes:
            run.append(node)
            last = node.get("TIME_SLOT_REF2")
            if times.get(last) is not None or node is nodes[-1]:
                start, end = before.get(run[0].get("TIME_SLOT_REF1")), after.get(last)
                if start is not None and end is not None:
                    yield from ((part.get("ANNOTATION_ID"), (start, end)) for part in run)
                run = []


def _fill_forward(times: SlotTimes, time: float | None) -> SlotTimes:
    """Give each unaligned ELAN time slot the previous slot's time, which is at first `time`."""
    return {slot: (time := time if known is None else known) for slot, known in times.items()}


def _annotation_order(annotations: dict[str | None, Element]) -> dict[str | None, int]:
    """Map each ELAN annotation's id to its rank: file order, but following PREVIOUS_ANNOTATION."""
    following = {node.get("PREVIOUS_ANNOTATION"): name for name, node in annotations.items()}
    firsts = [name for name, node in annotations.items() if not node.get("PREVIOUS_ANNOTATION")]
    ranks: dict[str | None, int] = {}
    for name in (*firsts, *annotations):
        while name not in ranks:
            ranks[name] = len(ranks)
            name = following.get(name, name)
    return ranks
