"""Reading ELAN's annotation files (`.eaf`)."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from seqmodels.base.errors import FileError
from seqmodels.data.text.words import fold_word, parse_number, read_lines
from seqmodels.data.utterance import Segment

Span = tuple[float, float]  # in milliseconds

_IGNORED = "%ignore%"  # SayMore's value for a stretch that is not transcribed


class Tier(NamedTuple):
    name: str
    participant: str
    parent: str | None
    segments: list[Segment]
    kind: str = ""  # its linguistic type
    is_coded: bool = False  # its values come from a closed list
    untimed: str | None = None  # the id of an annotation that has no place among the segments


def read_elan(path: str | Path, recording: Path | None = None) -> list[Tier]:
    """The tiers that have text, with times from the start of the `recording`.

    An annotation without times takes those of the one that it refers to, or that it is a part of.
    """
    document = _document(path)
    spans, origin = dict(_spans(document)), _origin(document, recording or Path(path))
    annotations = {one.get("ANNOTATION_ID"): one for one in document.iterfind("TIER/ANNOTATION/*")}
    coded = {
        kind.get("LINGUISTIC_TYPE_ID")
        for kind in document.iter("LINGUISTIC_TYPE")
        if kind.get("CONTROLLED_VOCABULARY_REF")
    }
    ranks = _ranks(annotations)

    def placed(name: str | None) -> tuple[Span | None, list[int]]:
        """Its times, and its rank among the parts at each level below them."""
        order, seen = list[int](), set()
        while name in annotations and name not in seen:
            order.insert(0, ranks[name])
            if name in spans:
                return spans[name], order
            seen.add(name)
            name = annotations[name].get("ANNOTATION_REF")
        return None, order

    tiers = []
    for tier in document.iter("TIER"):
        parts: dict[Span, list[tuple[list[int], str]]] = {}
        untimed = None
        for one in tier.iterfind("ANNOTATION/*"):
            if (value := one.findtext("ANNOTATION_VALUE", "").strip()) not in ("", _IGNORED):
                span, order = placed(one.get("ANNOTATION_ID"))
                if span:
                    parts.setdefault(span, []).append((order, value))
                else:
                    untimed = untimed or one.get("ANNOTATION_ID") or "?"
        segments = [
            Segment(" ".join(v for _, v in sorted(own)), *((origin + t) / 1000 for t in span))
            for span, own in sorted(parts.items())
        ]
        if segments or untimed:
            name, kind = tier.get("TIER_ID", ""), tier.get("LINGUISTIC_TYPE_REF", "")
            who = tier.get("PARTICIPANT", "").strip()
            who = who if re.search(r"\w", who) else ""  # FLEx writes *** for nobody
            parent = tier.get("PARENT_REF")
            tiers.append(Tier(name, who, parent, segments, kind, kind in coded, untimed))
    return tiers


def _document(path: str | Path) -> Element:
    text = "\n".join(read_lines(path))
    try:
        document = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        line = error.position[0] + text[: len(text) - len(text.lstrip())].count("\n")
        raise FileError(path, f"is not valid XML ({str(error).partition(':')[0]})", line) from None
    if document.tag != "ANNOTATION_DOCUMENT":
        raise FileError(path, "is not an ELAN file")
    return document


def _origin(document: Element, recording: Path) -> float:
    """Where time 0 lies in the recording. Each linked file has its own, once they are in step."""

    def likeness(media: Element) -> tuple[bool, bool, bool]:
        url = media.get("RELATIVE_MEDIA_URL") or media.get("MEDIA_URL", "")
        name = PurePosixPath(fold_word(unquote(url).replace("\\", "/")))
        is_sound = media.get("MIME_TYPE", "").startswith("audio")
        return (
            name.name == fold_word(recording.name),
            name.stem == fold_word(recording.stem),
            is_sound,
        )

    media = max(document.iter("MEDIA_DESCRIPTOR"), key=likeness, default=None)
    return 0 if media is None else parse_number(media.get("TIME_ORIGIN", "")) or 0


def _spans(document: Element) -> Iterator[tuple[str | None, Span]]:
    """Annotations that meet at an unaligned slot share the times at the ends of their run.

    Where an end is unaligned too, the nearest time in the slots' order bounds it.
    """
    times = {
        slot.get("TIME_SLOT_ID"): parse_number(slot.get("TIME_VALUE", ""))
        for slot in document.iter("TIME_SLOT")
    }
    before, after = _carried(times, 0.0), _carried(dict(reversed(times.items())), None)
    for tier in document.iter("TIER"):
        own, run = list(tier.iter("ALIGNABLE_ANNOTATION")), []
        for one in own:
            run.append(one)
            last = one.get("TIME_SLOT_REF2")
            if times.get(last) is not None or one is own[-1]:
                start, end = before.get(run[0].get("TIME_SLOT_REF1")), after.get(last)
                if start is not None and end is not None:
                    yield from ((part.get("ANNOTATION_ID"), (start, end)) for part in run)
                run = []


def _carried(
    times: dict[str | None, float | None], time: float | None
) -> dict[str | None, float | None]:
    return {slot: (time := time if own is None else own) for slot, own in times.items()}


def _ranks(annotations: dict[str | None, Element]) -> dict[str | None, int]:
    """The file's order, except that the parts of an annotation name the part before them."""
    following = {one.get("PREVIOUS_ANNOTATION"): name for name, one in annotations.items()}
    firsts = [name for name, one in annotations.items() if not one.get("PREVIOUS_ANNOTATION")]
    ranks: dict[str | None, int] = {}
    for name in (*firsts, *annotations):
        while name not in ranks:
            ranks[name] = len(ranks)
            name = following.get(name, name)
    return ranks
