"""Reading ELAN's annotation files (`.eaf`)."""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from seqmodels.data.text import parse_number, read_lines
from seqmodels.data.utterance import Segment
from seqmodels.errors import FileError


class Tier(NamedTuple):
    name: str
    participant: str
    parent: str | None
    segments: list[Segment]


def read_elan(path: str | Path) -> list[Tier]:
    """The tiers that have text. An annotation without times takes those of the one that it refers
    to, or that it is a part of."""
    text = "\n".join(read_lines(path))
    try:
        document = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        line = error.position[0] + text[: len(text) - len(text.lstrip())].count("\n")
        raise FileError(path, f"is not valid XML ({str(error).partition(':')[0]})", line) from None
    if document.tag != "ANNOTATION_DOCUMENT":
        raise FileError(path, "is not an ELAN file")
    times = {
        slot.get("TIME_SLOT_ID"): parse_number(slot.get("TIME_VALUE", ""))
        for slot in document.iter("TIME_SLOT")
    }
    spans: dict[str | None, tuple[float, float]] = {}
    annotations = {one.get("ANNOTATION_ID"): one for one in document.iterfind("TIER/ANNOTATION/*")}
    for tier in document.iter("TIER"):
        run = []  # the parts of one annotation need times only at its two ends
        for one in tier.iter("ALIGNABLE_ANNOTATION"):
            run.append(one)
            start, end = (
                times.get(run[0].get("TIME_SLOT_REF1")),
                times.get(one.get("TIME_SLOT_REF2")),
            )
            if start is not None and end is not None:
                spans |= {part.get("ANNOTATION_ID"): (start / 1000, end / 1000) for part in run}
                run = []

    def span(name: str | None) -> tuple[float, float]:
        referred, seen = name, set()
        while referred not in spans:
            if referred in seen or referred not in annotations:
                raise FileError(path, f'the annotation "{name}" has no times')
            seen.add(referred)
            referred = annotations[referred].get("ANNOTATION_REF")
        return spans[referred]

    tiers = []
    for tier in document.iter("TIER"):
        texts: dict[tuple[float, float], list[str]] = {}
        for one in tier.iterfind("ANNOTATION/*"):
            if value := one.findtext("ANNOTATION_VALUE", "").strip():
                texts.setdefault(span(one.get("ANNOTATION_ID")), []).append(value)
        if segments := [Segment(" ".join(texts[place]), *place) for place in sorted(texts)]:
            name, participant = tier.get("TIER_ID", ""), tier.get("PARTICIPANT", "").strip()
            tiers.append(Tier(name, participant, tier.get("PARENT_REF"), segments))
    return tiers
